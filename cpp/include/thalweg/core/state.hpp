#pragma once

#include <cmath>
#include <utility>

#include "thalweg/core/box.hpp"
#include "thalweg/core/checkpoint.hpp"
#include "thalweg/core/space.hpp"

namespace thalweg::detail {

struct Point {
  explicit Point(Index n) : x(n), g(n) {}

  void swap(Point& other) noexcept {
    x.swap(other.x);
    g.swap(other.g);
    std::swap(f, other.f);
    std::swap(has_gradient, other.has_gradient);
  }

  Vector x;
  Vector g;
  double f = infinity;
  bool has_gradient = false;
};

/// The magnitude by which changes in an entry of x are judged. Relative accuracy means nothing for
/// an entry that tends to 0, so a thousandth of the largest value it has had (at most 1) is added.
template <class Number>
THALWEG_INLINE Number entry_scale(Number x, Number reach) {
  return abs(x) + 1e-3 * min(reach, Number(1.0));
}

/// Where a descent run stands.
struct State {
  State(Index n, bool has_bounds)
      : now(n), other(n), best(n), p(n), last_p(n), reach(n), bounded(has_bounds) {
    if (!bounded) return;
    free.resize(n);
    free_g.resize(n);
    last_free_g.resize(n);
  }

  Point now;
  Point other;  ///< Just after a step, the point it left; later, room for trial points.
  Point best;   ///< The lowest point seen, if that is lower than `now`.
  Vector p;     ///< The direction being searched.
  Vector last_p;
  Vector reach;  ///< The largest magnitude that each entry of x has had.

  bool bounded;
  Vector free;    ///< 0 where a bound holds the entry back, else 1.
  Vector free_g;  ///< The projected gradient: g where the entry is free, else 0.
  Vector last_free_g;
  Count face = 0;  ///< Changes whenever `free` does.

  Count nit = 0;
  Count version = 0;      ///< Changes whenever the gradient does.
  bool evaluated = true;  ///< False if f and g come from a recurrence or a checkpoint.

  double noise = 0;  ///< Rounding in f, as far as it has been observed.

  double unit = 1;  ///< Scales −g where its square would overflow or underflow.

  // Of `now`. A peak is a largest magnitude.
  double grad_squares = 0;
  double grad_peak = 0;
  double x_peak = 0;

  // Of the last step.
  double alpha = 0;
  double last_slope = 0;
  double last_f = infinity;
  double last_grad_peak = 0;
  double step_peak = infinity;

  // Of the start.
  double start_f = 0;
  double start_grad_peak = 0;
  double start_x_peak = 0;

  /// The gradient that directions and stopping tests use.
  const Vector& gradient() const { return bounded ? free_g : now.g; }
  const Vector& last_gradient() const { return bounded ? last_free_g : other.g; }
  double scale_peak() const {
    return entry_scale(x_peak, max(x_peak, max(start_x_peak, step_peak)));
  }
  bool improves(double f) const { return f < now.f && f < best.f && f > -infinity; }

  /// Forgets the last run. `now.x` is the new start.
  void reset() {
    reach = now.x.cwiseAbs();
    last_p.setZero();
    free.setOnes();
    now.f = other.f = best.f = last_f = step_peak = infinity;
    now.has_gradient = false;
    nit = 0;
    noise = alpha = last_slope = last_grad_peak = 0;
    grad_peak = grad_squares = not_a_number;
    unit = 1;
    evaluated = true;
  }

  /// Keeps unit·g within a range whose products are safe. Returns true if the unit changed.
  bool renew_unit() {
    constexpr double safe = 1e100;
    const double size = unit * grad_peak;
    if (size < safe && (size > 1 / safe || grad_peak == 0)) return false;
    const double old_unit = std::exchange(unit, 1 / binary_scale(grad_peak));
    if (unit == old_unit) return false;
    last_slope = 0;  // the last step says nothing in the new unit
    ++version;
    return true;
  }

  /// Takes the figures of `now`. Returns false if it is not finite.
  bool measure(const Space& space, const Box& box) {
    if (bounded) project_gradient(space, box, now);
    return take_figures(space, now, gradient(), now.x);
  }

  /// Moves to `other`, which is x + length·p. Returns false, without moving, if it is not finite.
  bool advance(const Space& space, const Box& box, double length, double slope) {
    const double old_grad_peak = grad_peak;
    if (!std::isfinite(other.f)) return false;
    if (bounded) project_gradient(space, box, other);
    if (!take_figures(space, other, bounded ? free_g : other.g, now.x)) {
      if (bounded) project_gradient(space, box, now);
      return false;
    }
    if (other.f > now.f && now.f < best.f) best = now;
    last_f = now.f;
    last_grad_peak = old_grad_peak;
    step_peak = moved_;
    alpha = length;
    last_slope = slope;
    now.swap(other);
    p.swap(last_p);
    ++nit;
    return true;
  }

  void persist(Archive& archive) {
    archive.field("x", now.x);
    archive.field("g", now.g);
    archive.field("last_p", last_p);
    archive.field("reach", reach);
    archive.whole("nit", nit);
    archive.field("f", now.f);
    archive.field("best_f", best.f);
    if (best.f < now.f) archive.field("best_x", best.x);
    if (archive.is_loading()) best.has_gradient = false;
    archive.field("unit", unit);
    archive.field("noise", noise);
    archive.field("alpha", alpha);
    archive.field("last_slope", last_slope);
    archive.field("last_f", last_f);
    archive.field("last_grad_peak", last_grad_peak);
    archive.field("step_peak", step_peak);
    archive.field("start_f", start_f);
    archive.field("start_grad_peak", start_grad_peak);
    archive.field("start_x_peak", start_x_peak);
  }

 private:
  THALWEG_INLINE bool take_figures(const Space& space, const Point& point, const Vector& g,
                                   const Vector& from) {
    const auto tally = space.reduce<2, 3>([&](auto at, auto& t) {
      const auto x = at(point.x);
      t[0] += at(g) * at(g);
      t[1] += (x - x) + (at(g) - at(g));  // 0 unless one of them is not finite
      t[2] = max(t[2], abs(at(g)));
      t[3] = max(t[3], abs(x));
      t[4] = max(t[4], abs(x - at(from)));
      at.store(reach, max(at(reach), abs(x)));
    });
    if (tally[1] != 0 || !std::isfinite(point.f)) return false;
    grad_squares = tally[0];
    grad_peak = tally[2];
    x_peak = tally[3];
    moved_ = tally[4];
    ++version;
    return true;
  }

  void project_gradient(const Space& space, const Box& box, const Point& point) {
    free_g.swap(last_free_g);
    bool changed = false;
    for (Index i = 0; i < free.size(); ++i) {
      const bool held = box.blocks(i, point.x[i], -point.g[i]);
      if (free[i] != (held ? 0 : 1)) changed = true;
      free[i] = held ? 0 : 1;
      free_g[i] = held ? 0 : point.g[i];
    }
    if (space.any(changed)) ++face;
  }

  double moved_ = 0;
};

}  // namespace thalweg::detail
