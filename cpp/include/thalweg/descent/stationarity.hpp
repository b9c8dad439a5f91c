#pragma once

#include <cmath>

#include "thalweg/objectives/noise_meter.hpp"

namespace thalweg::detail {

/// The backward error: the least η with |gᵢ| ≤ η·rᵢ for all i, where the response rᵢ is the change
/// in gᵢ for a relative change in x. It bounds the error in x from below, entry by entry. Responses
/// are measured, by gradients at nearby points, so a poor model of the Hessian cannot fool it.
class Stationarity {
 public:
  Stationarity(Evaluator& evaluator, NoiseMeter& meter)
      : evaluator_(evaluator),
        meter_(meter),
        state_(evaluator.state()),
        response_(state_.p.size()) {}

  void reset() {
    draws_ = -1;
    travelled_ = 0;
    restored_ = false;
  }

  /// Takes in the step just made. Returns true if that has outdated the responses.
  bool learn() {
    if (draws_ < 0) return false;
    travelled_ += state_.relative(state_.step_peak);
    if (travelled_ <= radius) return false;
    reset();
    return true;
  }

  /// False if `backward_error` is known to exceed the tolerance, which costs no evaluation to tell.
  bool may_pass(double tolerance, double margin) const {
    if (draws_ < 0) return true;
    const double error = compare(margin);
    return error <= tolerance || is_worth_a_draw(error / tolerance);
  }

  /// Probes only as far as is needed to compare it with the tolerance. An entry of g that is within
  /// `margin` times its noise counts as 0.
  double backward_error(double tolerance, double margin) {
    // A resumed run may have been given another objective.
    if (draws_ < 0 || restored_) begin();
    double error = compare(margin);
    while (error > tolerance ? is_worth_a_draw(error / tolerance) : is_unexamined()) {
      draw();
      error = compare(margin);
    }
    return error;
  }

  void persist(Archive& archive) {
    if (!(draws_ >= 0 || archive.is_loading()) || !archive.section("response")) return;
    archive.field("response.entries", response_);
    archive.field("response.travelled", travelled_);
    archive.field("response.allowance", allowance_);
    archive.whole("response.draws", draws_, most_draws);
    restored_ = restored_ || archive.is_loading();
  }

 private:
  /// Relative to x. It is 1000 times the floor, so that a kink or a jump in g cannot pass for one.
  static constexpr double distance = 1e-6;
  /// How far x may move, relatively, before its responses are measured again.
  static constexpr double radius = 1e-2;
  /// One probe may miss an entry's response by cancellation; another pattern of signs will not.
  static constexpr int most_draws = 3;

  void begin() {
    reset();
    draws_ = 0;
    allowance_ = 1;
    response_.setZero();
    for (Index i = 0; evaluator_.is_approximate() && i < response_.size(); ++i) {
      response_[i] = evaluator_.differences().curvature(i) * abs(state_.now.x[i]);
    }
  }

  bool is_worth_a_draw(double excess) const {
    // Of n responses that are normal variates, the least is about 1/n of the usual one.
    const double luck = 10 * static_cast<double>(evaluator_.space().dimension());
    return draws_ < most_draws && (draws_ == 0 || excess < max(100.0, draws_ == 1 ? luck : 0));
  }

  /// A gradient of exactly 0 passes any test, but may have been rounded to that.
  bool is_unexamined() const {
    return draws_ == 0 && !evaluator_.is_approximate() && state_.noise.measured_at < 0;
  }

  void draw() {
    // The edge of f's domain may be very near.
    for (const double length :
         {max(distance, 100 * state_.noise.relative), distance / 30, distance / 1000}) {
      if (!probe(length) || (draws_ == 0 && trim_allowance(length) && !probe(length))) continue;
      const bool rough = is_rough();
      response_ = response_.cwiseMax(state_.probe.g.cwiseAbs() / length);
      if (rough) meter_.measure();
      break;
    }
    ++draws_;
  }

  /// Leaves the change in g over a relative move in state.probe. False if it is not finite.
  bool probe(double length) {
    Point& probe = state_.probe;
    for (Index i = 0; i < probe.x.size(); ++i) {
      const double scale = abs(state_.now.x[i]) + allowance_ * absolute_scale(i);
      const double offset = length * scale * scatter(evaluator_.space().offset() + i, draws_);
      probe.x[i] =
          state_.feasible.nudge(i, state_.now.x[i], state_.feasible.is_free(i) ? offset : 0);
    }
    evaluator_.evaluate_gradient(probe);
    probe.g -= state_.now.g;
    state_.feasible.hold(probe.g);
    return !std::isnan(evaluator_.space().norm(probe.g, infinity));
  }

  /// Whether the probe shows signs of noise that has not been measured: a change in g with few
  /// digits, or a change in f that is far from (g + ½y)ᵀs.
  bool is_rough() const {
    if (evaluator_.is_approximate() || state_.noise.value + state_.noise.peak > 0) return false;
    const Point& probe = state_.probe;
    std::array<double, 4> tally{};
    for (Index i = 0; i < probe.x.size(); ++i) {
      const double s = probe.x[i] - state_.now.x[i];
      tally[0] += s * state_.gradient()[i];
      tally[1] += s * probe.g[i];
      tally[2] = max(tally[2], abs(probe.g[i]));
      tally[3] = max(tally[3], probe.g[i] != 0 ? grain(probe.g[i]) : 0);
    }
    evaluator_.space().combine(tally.data(), 2, 2);
    const auto [linear, bend, change, grid] = tally;
    const double surprise =
        probe.f == state_.now.f ? 0 : abs(probe.f - state_.now.f - linear - bend / 2);
    return grid > 1e-4 * change || surprise > abs(bend) + 100 * state_.value_noise();
  }

  /// What is added to an entry's size in case it tends to 0.
  double absolute_scale(Index i) const {
    const double largest = max(state_.reach[i], state_.x_peak);
    return entry_scale(0.0, largest > 0 ? largest : 1);
  }

  /// An entry may be tiny and yet matter, such as the factor of a huge exponential. Then its
  /// absolute scale changes f out of proportion to the run's fall. Returns true if it was cut.
  bool trim_allowance(double length) {
    constexpr double proportion = 1e4;
    double rise = 0;
    for (Index i = 0; i < response_.size(); ++i) {
      const double scale = absolute_scale(i);
      if (abs(state_.now.x[i]) < scale) rise += abs(state_.probe.g[i]) * length * scale;
    }
    rise = evaluator_.space().sum(rise);
    const double fall = abs(state_.start_f - state_.now.f);
    const double harmless = proportion * (length * length * fall + state_.value_noise());
    if (rise <= harmless || state_.grad_peak == 0) return false;
    allowance_ = std::sqrt(harmless / rise);
    return true;
  }

  double compare(double margin) const {
    const Vector& g = state_.gradient();
    const Noise& noise = state_.noise;
    // Of n levels that were each measured from a few points, some are far too low.
    const double doubt =
        evaluator_.is_approximate() ? 1 : std::sqrt(evaluator_.space().dimension());
    const bool noisy = state_.grad_peak <= margin * noise.peak;
    double error = 0;
    for (Index i = 0; i < g.size(); ++i) {
      if (g[i] == 0 || (noisy && abs(g[i]) <= margin * doubt * noise.gradient[i])) continue;
      error = max(error, abs(g[i]) / response_[i]);
    }
    return evaluator_.space().largest(error);
  }

  Evaluator& evaluator_;
  NoiseMeter& meter_;
  State& state_;
  Vector response_;
  int draws_ = -1;  ///< The probes that went into it, or -1 if it is unknown.
  double travelled_ = 0;
  double allowance_ = 1;  ///< The share of the absolute scale that probes use.
  bool restored_ = false;
};

}  // namespace thalweg::detail
