#pragma once

#include <cmath>
#include <utility>

#include "thalweg/core/checkpoint.hpp"
#include "thalweg/run/feasible_set.hpp"
#include "thalweg/run/noise.hpp"
#include "thalweg/run/space.hpp"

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

/// The length on which an entry of x is taken to vary. One that has only been 0 tells nothing.
inline double typical_length(double x, double reach) {
  const double seen = max(abs(x), min(reach, 1.0));
  return seen > 1e-200 ? seen : 1;
}

/// What SciPy's `maxls`, `eps` and `finite_diff_rel_step` ask for.
struct PeerSettings {
  /// In one line search. Enough to cross the range of doubles while going out, and then to close
  /// in.
  int most_trials = 60;
  Vector steps;  ///< For differences. Empty to choose them.
  bool is_relative = false;
};

/// Where a descent run stands.
struct State {
  State(FeasibleSet set, Index n, PeerSettings settings = {})
      : feasible(std::move(set)),
        peer(std::move(settings)),
        now(n),
        previous(n),
        trial(n),
        probe(n),
        best(n),
        p(n),
        last_p(n),
        reach(n),
        noise(n) {}

  FeasibleSet feasible;
  PeerSettings peer;
  Point now;
  Point previous;  ///< The point that the last step left.
  Point trial;     ///< The point that the next step may go to.
  Point probe;     ///< A point that is evaluated only to learn about f near `now`.
  Point best;      ///< The lowest point seen, if that is lower than `now`.
  Vector p;        ///< The direction being searched.
  Vector last_p;
  Vector reach;  ///< The largest magnitude that each entry of x has had.

  Count nit = 0;
  Count version = 0;      ///< Changes whenever the gradient does.
  bool evaluated = true;  ///< False if f and g come from a recurrence or a checkpoint.

  Noise noise;

  double unit = 1;  ///< Scales −g where its square would overflow or underflow.

  // Of `now`. A peak is a largest magnitude.
  double grad_squares = 0;
  double grad_peak = 0;
  double x_peak = 0;
  double reach_peak = 0;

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
  const Vector& gradient() const { return feasible.projected(now.g); }
  const Vector& last_gradient() const { return feasible.last_projected(previous.g); }
  double scale_peak() const { return entry_scale(x_peak, reach_peak); }
  /// A distance as a share of the size of x.
  double relative(double distance) const {
    const double scale = scale_peak();
    return scale > 0 ? distance / scale : distance;
  }
  double length(Index i) const { return typical_length(now.x[i], reach[i]); }
  double value_noise() const { return noise.in_change(now.f); }

  /// Whether the last step changed the slope along it by clearly more than the noise in g, as it
  /// must to tell the curvature (the noise control condition of Shi, Xie, Byrd and Nocedal).
  bool has_clear_secant(const Space& space) const {
    if (noise.peak == 0) return true;
    return space.dot(gradient(), last_p) - last_slope > 3 * noise.in_slope(space, last_p);
  }

  bool improves(double f) const { return f < now.f && f < best.f && f > -infinity; }

  /// Forgets the last run. `now.x` is the new start.
  void reset() {
    reach = now.x.cwiseAbs();
    last_p.setZero();
    now.f = trial.f = best.f = last_f = step_peak = infinity;
    now.has_gradient = false;
    nit = 0;
    noise.clear();
    feasible.reset();
    alpha = last_slope = last_grad_peak = 0;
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
  bool measure(const Space& space) {
    feasible.enter_face(now.x, now.g);
    reach_peak = space.norm(reach, infinity);
    return take_figures(space, now, gradient(), now.x);
  }

  /// Moves to `trial`, which is x + length·p. Returns false, without moving, if it is not finite.
  bool advance(const Space& space, double length, double slope) {
    const double old_grad_peak = grad_peak;
    if (!std::isfinite(trial.f)) return false;
    feasible.enter_face(trial.x, trial.g);
    if (!take_figures(space, trial, feasible.projected(trial.g), now.x)) {
      feasible.enter_face(now.x, now.g);
      return false;
    }
    if (trial.f > now.f && now.f < best.f) best = now;
    last_f = now.f;
    last_grad_peak = old_grad_peak;
    step_peak = moved_;
    alpha = length;
    last_slope = slope;
    previous.swap(now);
    now.swap(trial);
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
    noise.persist(archive);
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
    reach_peak = max(reach_peak, x_peak);
    moved_ = tally[4];
    ++version;
    return true;
  }

  double moved_ = 0;
};

}  // namespace thalweg::detail
