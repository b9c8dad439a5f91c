#pragma once

#include <cmath>

#include "thalweg/objectives/evaluator.hpp"

namespace thalweg::detail {

/// The test of the default stopping rule: each entry of the gradient must be no larger than the
/// change that moving x in its last digits makes to it. That change is measured, by a few gradients
/// at nearby points, so the test has no units and is not fooled by a poor model of the Hessian.
class Stationarity {
 public:
  explicit Stationarity(Evaluator& evaluator)
      : evaluator_(evaluator),
        state_(evaluator.state()),
        response_(state_.p.size()),
        error_(evaluator.is_approximate() ? state_.p.size() : 0) {}

  /// The relative change in x that a run aims to explain its gradient by.
  double aim() const { return evaluator_.is_approximate() ? 1e-10 : 1e-14; }

  /// The same for a run that can get no further, as when f has much rounding of its own.
  double acceptable() const { return evaluator_.is_approximate() ? 1e-8 : 1e-9; }

  /// How many times too large the gradient is for that relative change: at most 1 to pass.
  double excess(double tolerance) {
    if (has_run_away()) return infinity;
    if (evaluator_.is_approximate()) measure_error();
    response_.setZero();
    double distance = leverage * tolerance;
    double excess = infinity;
    allowance_ = 1;
    for (int draw = 0; draw < most_draws && excess > 1; ++draw) {
      bool finite = probe(distance, draw);
      if (finite && draw == 0 && trim_allowance(distance)) finite = probe(distance, draw);
      if (!finite) {
        distance /= std::sqrt(leverage);  // the edge of f's domain is very near
        continue;
      }
      response_ = response_.cwiseMax(state_.probe.g.cwiseAbs() / distance);
      excess = compare(tolerance);
      if (draw > 0 && excess > hopeless) break;
    }
    return excess;
  }

  /// The rounding error of each entry of a differenced gradient.
  const Vector& measure_error() {
    if (error_version_ != state_.version) {
      state_.probe = state_.now;
      evaluator_.differentiate(state_.probe, &error_);
      error_version_ = state_.version;
    }
    return error_;
  }

  /// True if differences saw f change in no entry, and the run has not seen it fall either.
  bool is_blind() {
    return evaluator_.is_approximate() && state_.now.f != 0 && !(state_.now.f < state_.start_f) &&
           evaluator_.space().norm(state_.now.g, infinity) == 0 &&
           evaluator_.space().norm(measure_error(), infinity) == 0;
  }

 private:
  /// Probes go this much further than the tolerance, so that a kink or a jump cannot pass.
  static constexpr double leverage = 1000;
  /// One probe may miss an entry's response by cancellation; another pattern of signs will not.
  static constexpr int most_draws = 3;
  static constexpr double hopeless = 100;

  /// Far out in a valley with no floor, any gradient is at rounding level. There, unlike at a
  /// minimum, it accounts for the fall in f over the distance travelled.
  bool has_run_away() const {
    if (state_.x_peak <= 10 * max(1.0, state_.start_x_peak)) return false;
    const double work = evaluator_.space().reduce<1>(
        [&](auto at, auto& t) { t[0] += abs(at(state_.gradient()) * at(state_.now.x)); })[0];
    return work > 0.01 * (state_.start_f - state_.now.f) + epsilon * abs(state_.now.f);
  }

  /// Leaves the change in g over a relative move in state.other. False if it is not finite.
  bool probe(double distance, int draw) {
    Point& near = state_.probe;
    for (Index i = 0; i < near.x.size(); ++i) {
      const bool held = !state_.feasible.is_free(i);
      const double scale = abs(state_.now.x[i]) + allowance_ * leeway(i);
      const double offset =
          held ? 0 : distance * scale * scatter(evaluator_.space().offset() + i, draw);
      near.x[i] = state_.feasible.nudge(i, state_.now.x[i], offset);
    }
    evaluator_.evaluate_gradient(near);
    near.g -= state_.now.g;
    state_.feasible.hold(near.g);
    return !std::isnan(evaluator_.space().norm(near.g, infinity));
  }

  /// What is added to an entry's size in case it tends to 0.
  double leeway(Index i) const { return entry_scale(0.0, max(state_.reach[i], state_.x_peak)); }

  /// An entry may be tiny and yet matter, such as the factor of a huge exponential. Then the leeway
  /// shows as a change in f out of proportion to the run's fall. Returns true if it had to be cut.
  bool trim_allowance(double distance) {
    constexpr double proportion = 1e4;
    double rise = 0;
    for (Index i = 0; i < response_.size(); ++i) {
      if (abs(state_.now.x[i]) < leeway(i)) rise += abs(state_.probe.g[i]) * distance * leeway(i);
    }
    rise = evaluator_.space().sum(rise);
    const double noise = max(state_.noise, epsilon * abs(state_.now.f));
    const double fall = abs(state_.start_f - state_.now.f);
    const double harmless = proportion * distance * distance * fall + leverage * leverage * noise;
    if (rise <= harmless) return false;
    allowance_ = std::sqrt(harmless / rise);
    return true;
  }

  double compare(double tolerance) const {
    const Vector& g = state_.gradient();
    double excess = 0;
    for (Index i = 0; i < g.size(); ++i) {
      const double allowed = tolerance * response_[i] + (error_.size() > 0 ? 2 * error_[i] : 0);
      if (g[i] != 0) excess = max(excess, abs(g[i]) / allowed);
    }
    return evaluator_.space().largest(excess);
  }

  Evaluator& evaluator_;
  State& state_;
  Vector response_;
  Vector error_;
  double allowance_ = 1;  ///< The share of the leeway that probes use.
  Count error_version_ = -1;
};

}  // namespace thalweg::detail
