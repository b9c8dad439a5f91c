#pragma once

#include <cmath>

#include "thalweg/run/line.hpp"
#include "thalweg/run/state.hpp"

namespace thalweg::detail {

/// The step that moves no entry of x by more than its own size. A longer one can leap over the
/// nearest valley, onto a plateau where the gradient vanishes.
inline double cautious_step(const Space& space, const State& state) {
  constexpr double least_size = 1e-6;  // a smaller entry would only waste trials
  const double length = state.x_peak > 0 ? state.x_peak : 1;
  double pace = 0;
  for (Index i = 0; i < state.p.size(); ++i) {
    const double x = abs(state.now.x[i]);
    const double size = x > 0 ? max(x, least_size * length) : length;
    // An entry that a bound stops first cannot leap.
    const double end = state.now.x[i] + std::copysign(size, state.p[i]);
    const bool is_stopped = end <= state.feasible.low(i) || end >= state.feasible.high(i);
    pace = max(pace, abs(state.p[i]) / (is_stopped ? length : size));
  }
  return 1 / space.largest(pace);
}

/// The step to try first, which does not depend on the units of f.
inline double first_trial(Line& line, const State& state, const Proposal& proposal) {
  if (proposal.has_length) {
    // Expect no more than the last fall in f (Fletcher). The margin lets α = 1 through at the end.
    const double fall = state.last_f - state.now.f;
    return fall > 100 * line.noise() ? min(1.0, 2.02 * fall / -line.slope()) : 1;
  }
  if (proposal.guess > 0) return proposal.guess;
  // Midway between the last step, and the one that would give the same first-order fall.
  const double alpha = state.alpha * std::sqrt(min(state.last_slope / line.slope(), 100.0));
  return alpha > 0 && alpha < infinity ? alpha : cautious_step(line.space(), state);
}

}  // namespace thalweg::detail
