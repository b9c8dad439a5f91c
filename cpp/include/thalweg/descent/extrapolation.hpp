#pragma once

#include <cmath>

#include "thalweg/run/state.hpp"

namespace thalweg::detail {

/// Estimates the error in x from the course of the run, at no cost. Near a minimum the gradient is
/// in proportion to the error. So if x moved by d while ‖g‖ fell from G, the error that is left is
/// d·‖g‖/(G − ‖g‖). That stretch covers the last one or two tenfold falls. Norms are peaks.
class Extrapolation {
 public:
  explicit Extrapolation(const State& state) : state_(state) {}

  void reset() {
    long_ = short_ = {};
    settled_distance_ = earlier_step_ = last_step_ = infinity;
  }

  /// Takes in the step just made.
  void learn() {
    earlier_step_ = std::exchange(last_step_, state_.step_peak);
    if (long_.steps == 0) long_ = short_ = {state_.last_grad_peak};
    long_.extend(last_step_);
    short_.extend(last_step_);
    if (state_.grad_peak <= short_.first_gradient / 10 && short_.steps >= 2) {
      long_ = std::exchange(short_, {state_.grad_peak});
      settled_distance_ = long_.distance;
    } else if (long_.distance > 100 * settled_distance_ &&
               state_.grad_peak > long_.first_gradient) {
      // The run only paused there, as on the floor of a long valley.
      long_ = short_ = {};
      settled_distance_ = infinity;
    }
  }

  /// Whether the gradient has fallen enough to tell.
  bool is_informed() const { return long_.first_gradient > 2 * state_.grad_peak; }

  /// The relative error in x, given that g may be off by its noise. Infinite if not informed.
  double error() const {
    if (!is_informed()) return infinity;
    const double share =
        max(state_.grad_peak, state_.noise.peak) / (long_.first_gradient - state_.grad_peak);
    return state_.relative(long_.distance * share);
  }

  /// The same, but no less than the last step, or a tenth of the one before. A sudden fall in the
  /// gradient may only have laid bare a flatter direction, which the next steps would show.
  double confirmed_error() const { return max(error(), recent_step()); }

  double recent_step() const { return state_.relative(max(last_step_, earlier_step_ / 10)); }

  /// The relative length of the next step, if it shrinks as the gradient just did.
  double next_step() const {
    return state_.relative(state_.step_peak * (state_.grad_peak / state_.last_grad_peak));
  }

  /// The digits that a step gains: the last one, or on average over the stretch if that is more.
  double digits_per_step() const {
    const double last = std::log10(state_.last_grad_peak / state_.grad_peak);
    return max(last, std::log10(long_.first_gradient / state_.grad_peak) / long_.steps);
  }

  void persist(Archive& archive) {
    if (!archive.section("course")) return;
    archive.field("course.long.gradient", long_.first_gradient);
    archive.field("course.long.distance", long_.distance);
    archive.field("course.long.steps", long_.steps);
    archive.field("course.short.gradient", short_.first_gradient);
    archive.field("course.short.distance", short_.distance);
    archive.field("course.short.steps", short_.steps);
    archive.field("course.settled_distance", settled_distance_);
    archive.field("course.last_step", last_step_);
    archive.field("course.earlier_step", earlier_step_);
  }

 private:
  /// Some steps that end at the current point.
  struct Stretch {
    double first_gradient = 0;
    double distance = 0;
    double steps = 0;

    void extend(double step) {
      distance += step;
      ++steps;
    }
  };

  const State& state_;
  Stretch long_;
  Stretch short_;  ///< Replaces the long one once the gradient has fallen tenfold over it.
  double settled_distance_ = infinity;  ///< Its distance when it last did.
  double last_step_ = infinity;
  double earlier_step_ = infinity;
};

}  // namespace thalweg::detail
