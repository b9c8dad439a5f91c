#pragma once

#include <cmath>
#include <utility>

#include "thalweg/core/checkpoint.hpp"
#include "thalweg/core/memory.hpp"
#include "thalweg/run/feasible_set.hpp"
#include "thalweg/run/noise.hpp"
#include "thalweg/run/space.hpp"

namespace thalweg::detail {

struct Point {
  explicit Point(Index n) : x(n), g(n) { prefer_huge_pages(x, g); }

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

/// What SciPy's `maxls`, `eps` and `finite_diff_rel_step` ask for.
struct ScipySettings {
  /// In one line search. Enough to cross the range of doubles while going out, and then to close
  /// in.
  int most_trials = 60;
  Vector steps;  ///< For differences. Empty to choose them.
  bool is_relative = false;
};

/// Where a descent run stands.
struct State {
  State(FeasibleSet set, Index n, ScipySettings settings = {})
      : feasible(std::move(set)),
        scipy(std::move(settings)),
        now(n),
        previous(n),
        trial(n),
        probe(n),
        best(n),
        p(n),
        last_p(n),
        reach(n),
        steepest(n),
        stiffness(n),
        noise(n) {
    prefer_huge_pages(p, last_p, reach, steepest, stiffness);
  }

  FeasibleSet feasible;
  ScipySettings scipy;
  Point now;
  Point previous;  ///< The point that the last step left.
  Point trial;     ///< The point that the next step may go to.
  Point probe;     ///< A point that is evaluated only to learn about f near `now`.
  Point best;      ///< The lowest point seen, if that is lower than `now`.
  Vector p;        ///< The direction being searched.
  Vector last_p;
  Vector reach;      ///< The magnitude that each entry of x had at the start.
  Vector steepest;   ///< The largest magnitude that each entry of g has had.
  Vector stiffness;  ///< |Hᵢᵢ| as it was last measured, if `has_stiffness`.
  bool has_stiffness = false;
  /// What the method has learnt of the diagonal of the inverse Hessian, or null.
  const Vector* inverse_diagonal = nullptr;

  Count nit = 0;
  Count version = 0;      ///< Changes whenever the gradient does.
  bool evaluated = true;  ///< False if f and g come from a recurrence or a checkpoint.

  Noise noise;

  double unit = 1;  ///< Scales −g where its square would overflow or underflow.

  // Of `now`. A peak is a largest magnitude.
  double grad_squares = 0;
  double grad_peak = 0;
  double x_peak = 0;

  // Of the whole run.
  double reach_peak = 0;  ///< The largest x.
  double steepest_peak = 0;
  double travel = 0;  ///< The sum of the steps' peaks.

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
  /// The size of x. Relative accuracy means nothing at a minimum of 0, so a thousandth of the
  /// largest x so far (at most of 1) is added.
  double scale_peak() const { return x_peak + 1e-3 * min(reach_peak, 1.0); }
  /// A distance as a share of the size of x.
  double relative(double distance) const {
    const double scale = scale_peak();
    return scale > 0 ? distance / scale : distance;
  }
  /// The same, or as a share of the way travelled if that is more, as x may be far from its origin.
  double share(double distance) const {
    return max(relative(distance), travel > 0 ? distance / travel : 0);
  }
  double fall() const { return max(start_f - now.f, 0.0); }

  /// The size of an entry. It depends on the origin and the units, so it is only a guess at a
  /// length.
  double size(Index i) const {
    constexpr double tiny = 1e-200;  // its square must not underflow by much
    const double seen = max(abs(now.x[i]), min(reach[i] > 0 ? reach[i] : reach_peak, 1.0));
    return seen > tiny ? seen : 1;
  }

  /// The length on which f varies in an entry: the move that its steepest slope, or its stiffness,
  /// would need for the run's whole fall. One that is too short only costs a probe more, so any
  /// doubt shortens it.
  double length(Index i) const {
    double length = travel > 0 ? min(size(i), travel) : size(i);
    const double height = travel > 0 ? fall() : abs(now.f);
    if (height > 0 && height < length * steepest[i]) length = height / steepest[i];
    if (has_stiffness && height > 0 && height < length * (length * stiffness[i]))
      length = std::sqrt(height) / std::sqrt(stiffness[i]);
    return max(length, root_epsilon * abs(now.x[i]));
  }

  /// How far an entry may be moved in search of any response of f.
  double horizon(Index i) const { return max(max(abs(now.x[i]), travel), 1.0); }
  /// The same while f has shown none at all. A start of 0 says nothing of the entry's unit.
  double farthest(Index i) const { return horizon(i) / (reach[i] == 0 ? epsilon : 1); }

  bool is_noisy() const { return noise.is_beyond_rounding(max(abs(now.f), fall())); }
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
    steepest.setZero();
    has_stiffness = false;
    reach_peak = steepest_peak = travel = 0;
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
    reach_peak = max(reach_peak, space.norm(reach, infinity));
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
    travel += moved_;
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
    if (!archive.section("lengths")) {  // older runs have none
      travel = nit > 0 ? max(start_x_peak, step_peak) : 0;
      return;
    }
    archive.field("lengths.steepest", steepest);
    archive.field("lengths.steepest_peak", steepest_peak);
    archive.field("lengths.reach_peak", reach_peak);
    archive.field("lengths.travel", travel);
    archive.whole("lengths.has_stiffness", has_stiffness, 1);
    if (has_stiffness) archive.field("lengths.stiffness", stiffness);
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
      at.store(steepest, max(at(steepest), abs(at(g))));
    });
    if (tally[1] != 0 || !std::isfinite(point.f)) {
      steepest = steepest.array().isFinite().select(steepest, 0);
      return false;
    }
    grad_squares = tally[0];
    grad_peak = tally[2];
    x_peak = tally[3];
    reach_peak = max(reach_peak, x_peak);
    steepest_peak = max(steepest_peak, grad_peak);
    moved_ = tally[4];
    ++version;
    return true;
  }

  double moved_ = 0;
};

}  // namespace thalweg::detail
