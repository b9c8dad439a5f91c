#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/core/checkpoint.hpp"
#include "thalweg/run/line.hpp"
#include "thalweg/run/state.hpp"

namespace thalweg::detail {

/// The step that says no acceptable one was found.
inline constexpr double no_step = 0;

/// What a step rule says of itself, as the static member `traits` of its settings.
struct StepTraits {
  enum Kind : std::uint8_t {
    search,        ///< It looks at f, and is indifferent to the length of p.
    backtracking,  ///< It looks at f, from a step that is given.
    constant,      ///< The same step each time, whatever f does.
    scheduled,     ///< A step that is given, whatever f does.
  };

  const char* name;
  Kind kind = search;
  bool needs_gradient = false;  ///< Whether it serves only a method that follows the gradient.

  bool searches() const { return kind == search || kind == backtracking; }
};

/// Chooses how far to go along a line. As with a direction, only `learn` and `reset` may change
/// what `persist` saves.
class StepRule : public Interface {
 public:
  /// Returns α > 0, or `no_step`.
  virtual double choose(Line& line, const State& state, const Proposal& proposal) = 0;

  virtual void learn(const State& /*state*/) {}
  virtual void reset() {}
  virtual void persist(Archive& /*archive*/) {}
};

/// Armijo's test. Where rounding in f hides the decrease, it is made on the slope instead, which
/// is the same test on a parabola (Hager and Zhang's approximate Wolfe condition).
inline bool decreases_enough(const Line& line, const Sample& sample, double fraction) {
  if (!(abs(sample.change) <= line.noise()) || -sample.linear_change > 4 * line.noise()) {
    return sample.change <= fraction * sample.linear_change && sample.change < 0;
  }
  return sample.slope <= (2 * fraction - 1) * line.slope();
}

/// The sample at α, with its slope if `decreases_enough` needs that.
inline Sample sample_for_decrease(Line& line, double alpha) {
  const Sample sample = line.at(alpha, Want::value);
  return abs(sample.change) <= line.noise() ? line.at(alpha, Want::gradient) : sample;
}

inline void require_fraction(const char* name, double value) {
  require(value > 0 && value < 1, name, " must lie strictly between 0 and 1, not ", value);
}

inline void require_positive(const char* name, double value) {
  require(value > 0 && value < infinity, name, " must be a positive finite number, not ", value);
}

}  // namespace thalweg::detail
