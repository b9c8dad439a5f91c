#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/linear/lanczos.hpp"
#include "thalweg/linear/tridiagonal.hpp"
#include "thalweg/objectives/evaluator.hpp"

// Finds out why a run failed.

namespace thalweg::detail {

/// True if a constant step has thrown x far from the start and f is still climbing. Growth alone
/// proves nothing when the step shrinks, so this is not for a schedule.
inline bool is_diverging(const State& state) {
  if (!(state.now.f > state.last_f)) return false;
  constexpr double growth = 1e5;  // of x, and so squared for f
  const double first_step = state.alpha * state.start_grad_peak;
  const double first_change = max(first_step * state.start_grad_peak, state.start_f - state.best.f);
  return state.step_peak > growth * max(first_step, state.start_x_peak) &&
         state.now.f - state.start_f > growth * first_change;
}

/// λmax of a quadratic, from the gradient of a diverged run, which is rich in its eigenvector.
/// NaN if the limits leave no room for the products.
inline double largest_eigenvalue(Evaluator& evaluator, Operator& hessian) {
  constexpr Index most_steps = 20;
  Lanczos lanczos(hessian, evaluator.space(), evaluator.state().now.g);
  Tridiagonal matrix(most_steps);
  double unit = 0;
  try {
    for (double coupling = 1; coupling > 0 && !matrix.full();) {
      evaluator.charge(1);
      const Lanczos::Row row = lanczos.step();
      if (!(row.diagonal > 0)) break;
      if (unit == 0) unit = row.diagonal;
      matrix.append(row.diagonal / unit, coupling);
      coupling = (row.next_coupling / unit) * (row.next_coupling / unit);
    }
  } catch (const Halt&) {
    return not_a_number;
  }
  return matrix.size() > 0 ? unit * matrix.positive_spectrum(8).high : not_a_number;
}

/// The slope of f along a line, as the gradient claims it and as values of f show it.
struct SlopeCheck {
  double claimed = 0;
  double observed = 0;
  bool disagrees = false;
};

/// A wrong gradient has zeros too. Compares it with the values of f towards state.probe, where it
/// has just been evaluated. They disagree if the slope u that it misses would move the minimum
/// along s by u/sᵀHs > 1% of x, and is the same over a far longer step, as noise would not be.
inline SlopeCheck check_zero(Evaluator& evaluator) {
  State& state = evaluator.state();
  const Space& space = evaluator.space();
  Point& probe = state.probe;
  if (evaluator.objective().gradient_source() == Objective::Gradient::separate) {
    probe.f = evaluator.value(probe.x);
  }
  Vector& s = state.trial.x = probe.x - state.now.x;
  const double claimed = space.dot(state.now.g, s);
  const double missed = probe.f - state.now.f - claimed;
  const double bend = abs(space.dot(probe.g, s) - claimed);
  const double length = evaluator.spread(s);
  if (!(abs(missed) > 3 * state.value_noise() && abs(missed) * length > 1e-2 * bend)) return {};
  const double longer = std::clamp(1e-3 / length, 3.0, 30.0);
  probe.x = state.now.x + longer * s;
  state.feasible.project(probe.x);
  evaluator.evaluate_probe();
  const double observed = (probe.f - state.now.f) / longer;
  const double distance = space.norm(s);
  return {claimed / distance, observed / distance,
          abs(observed - claimed - missed) < 0.1 * abs(missed)};
}

/// Along −g.
inline SlopeCheck check_slope(Evaluator& evaluator) {
  State& state = evaluator.state();
  const Vector& g = state.gradient();
  const double noise = 6 * state.value_noise();
  // Long enough for the claimed change in f to stand clear of its noise, up to 1% of x.
  const double clear = 100 * noise / evaluator.space().norm(g) / evaluator.space().norm(g);
  const double unit = 1 / evaluator.spread(g);
  const double step = min(max(FiniteDifferences::central_step * unit, clear), 0.01 * unit);
  const double distance = 2 * step * evaluator.space().norm(g);
  SlopeCheck check;
  double rise = 0;  // on both sides alike, it leaves its rounding in their difference
  for (const double side : {1.0, -1.0}) {
    Point& probe = state.probe;
    probe.x = state.now.x - side * step * g;
    state.feasible.project(probe.x);
    evaluator.evaluate_probe();
    state.p = probe.x - state.now.x;
    evaluator.differentiate(probe);
    state.feasible.hold(probe.g);
    // The trapezoid rule, as curvature does not cancel where a bound cuts one side short.
    check.claimed +=
        side * (evaluator.space().dot(g, state.p) + evaluator.space().dot(probe.g, state.p)) / 2;
    check.observed += side * (probe.f - state.now.f);
    rise = max(rise, abs(probe.f - state.now.f));
  }
  const double doubt = noise + 1e-6 * rise + 8 * step * state.noise.in_slope(evaluator.space(), g);
  check.disagrees = abs(check.observed - check.claimed) > 0.25 * abs(check.claimed) + doubt;
  return {check.claimed / distance, check.observed / distance, check.disagrees};
}

}  // namespace thalweg::detail
