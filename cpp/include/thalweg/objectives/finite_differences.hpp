#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/run/state.hpp"

namespace thalweg::detail {

/// Gradients from values. Forward differences do until the end is near. Then central ones also give
/// each Hᵢᵢ, with which (f(x + heᵢ) − f(x))/h − ½h·Hᵢᵢ is as good nearby, at half the cost.
class FiniteDifferences {
 public:
  /// The relative steps that balance truncation against rounding: √ε and ∛ε.
  static constexpr double forward_step = 1.5e-8;
  static constexpr double central_step = 6e-6;

  FiniteDifferences(Index n, State& state)
      : state_(state), shifted_(n), centre_(n), steps_(n), curvatures_(n) {}

  void reset() { central_ = centred_ = false; }

  bool is_central() const { return central_; }

  /// The next gradient is from central differences.
  void centre() {
    central_ = true;
    centred_ = false;
  }

  /// Whether central differences were taken so near the current point that new ones would agree.
  bool is_centred() const {
    return centred_ && bias_at(state_.now.x) <= max(state_.noise.peak, state_.grad_peak / 100);
  }

  /// |Hᵢᵢ| at the centre.
  double curvature(Index i) const { return abs(curvatures_[i]); }

  /// True if f was the same at every point around the centre, and there was such a point.
  bool is_blind() const { return centred_ && blind_; }

  /// Fills point.g, and at a new centre the noise in it. value(x) evaluates f, and is only given
  /// feasible points. The bias that is tolerated away from the centre is a hundredth of `size`.
  template <class Value>
  void differentiate(const Value& value, Point& point, double size) {
    shifted_ = point.x;
    const auto along = [&](Index i) {
      return [&, i](double moved) {
        shifted_[i] = moved;
        const double f = value(shifted_);
        shifted_[i] = point.x[i];
        return f - point.f;
      };
    };
    if (!central_) {
      for (Index i = 0; i < shifted_.size(); ++i) point.g[i] = forward(along(i), i, point);
      return;
    }
    centred_ = centred_ && bias_at(point.x) < size / 100;
    for (Index i = 0; centred_ && i < shifted_.size(); ++i) {
      point.g[i] = corrected(along(i), i, point.x[i]);
      centred_ = !std::isnan(point.g[i]);
    }
    if (!centred_) take_centre(along, point);
  }

  void persist(Archive& archive) {
    archive.whole("central", central_, 1);
    if (!(centred_ || archive.is_loading()) || !archive.section("differences")) return;
    archive.field("differences.centre", centre_);
    archive.field("differences.steps", steps_);
    archive.field("differences.curvatures", curvatures_);
    archive.whole("differences.blind", blind_, 1);
    centred_ = true;
  }

 private:
  /// The parabola through f at x and at two more points.
  struct Fit {
    double step = 0;  ///< To the first of them.
    double slope = 0;
    double curvature = 0;
    double signal = 0;  ///< The larger change in f.
    double noise = 0;   ///< In those changes.
  };

  /// A change in f is trusted from this many times its noise; a smaller one needs a longer step.
  static constexpr double clear_signal = 300;

  double length(Index i, double x) const { return typical_length(x, state_.reach[i]); }

  /// The caller's step, or 0.
  double given_step(Index i, double x) const {
    const PeerSettings& peer = state_.peer;
    return peer.steps.size() == 0 ? 0 : peer.steps[i] * (peer.is_relative ? abs(x) : 1);
  }

  /// Hᵢᵢ is off by about the relative distance from the centre, and so a slope by h/2 times that.
  double bias_at(const Vector& x) const {
    double distance = 0;
    double correction = 0;
    for (Index i = 0; i < x.size(); ++i) {
      distance = max(distance, abs(x[i] - centre_[i]) / max(length(i, x[i]), abs(steps_[i])));
      correction = max(correction, abs(steps_[i]) * curvature(i) / 2);
    }
    return distance < 1e-2 ? distance * correction : infinity;
  }

  double noise_in(double f, double rise, double other_rise = 0) const {
    const double grid = min(grain(rise), grain(other_rise));
    return max(max(epsilon * abs(f), 2 * state_.noise.value), grid < infinity ? grid : 0);
  }

  template <class Change>
  double forward(const Change& change, Index i, const Point& point) const {
    const double x = point.x[i];
    const double given = given_step(i, x);
    const double step = x + given != x ? given : forward_step * length(i, x);
    const double moved = state_.feasible.nudge(i, x, step);
    if (moved == x) return 0;
    const double rise = change(moved);
    // A longer forward step would only trade noise for bias.
    const bool is_clear = std::isfinite(rise) && abs(rise) > clear_signal * noise_in(point.f, rise);
    return is_clear ? rise / (moved - x) : central(change, i, point).slope;
  }

  /// NaN if the step no longer fits, or f is not finite there.
  template <class Change>
  double corrected(const Change& change, Index i, double x) const {
    if (steps_[i] == 0) return 0;
    const double moved = x + steps_[i];
    if (state_.feasible.clip(i, moved) != moved) return not_a_number;
    const double slope = slope_from(change(moved), moved - x, curvatures_[i]);
    return std::isfinite(slope) ? slope : not_a_number;
  }

  EIGEN_DONT_INLINE static double slope_from(double rise, double step, double curvature) {
    const double slope = rise / step - 0.5 * step * curvature;
    return abs(slope) < 8 * epsilon * abs(rise / step) ? 0 : slope;  // all that is left is rounding
  }

  template <class Along>
  void take_centre(const Along& along, Point& point) {
    double signal = 0;
    for (Index i = 0; i < shifted_.size(); ++i) {
      const Fit fit = central(along(i), i, point);
      const double h = abs(steps_[i] = fit.step);
      point.g[i] = fit.slope;
      curvatures_[i] = fit.curvature;
      signal = max(signal, fit.signal);
      state_.noise.gradient[i] = h > 0 && std::isfinite(fit.noise) ? fit.noise / h : 0;
    }
    double response = 0;
    double peak = 0;
    double truncation = 0;
    for (Index i = 0; i < shifted_.size(); ++i) {
      if (!state_.feasible.is_free(i)) continue;
      const double h = abs(steps_[i]);
      const double varies_over = max(length(i, point.x[i]), 10 * h);
      peak = max(peak, state_.noise.gradient[i]);
      response = max(response, curvature(i) * varies_over);
      // h²f‴/6, where f‴ is taken to be f″ over the length on which f varies.
      truncation = max(truncation, h * h * curvature(i) / varies_over / 6);
    }
    state_.noise.peak = peak;
    state_.noise.relative = response > 0 ? (peak + truncation) / response : 0;
    centre_ = point.x;
    blind_ = signal == 0 && !steps_.isZero(0);
    centred_ = true;
  }

  /// Starts from the step ∛(noise/f) that Moré and Wild give, and lengthens it until it is clear.
  template <class Change>
  Fit central(const Change& change, Index i, const Point& point) const {
    const double x = point.x[i];
    const double room = max(state_.feasible.high(i) - x, x - state_.feasible.low(i));
    const double longest = min(room / 2, 0.1 * max(1.0, abs(x)));
    const double height = max(abs(point.f), state_.start_f - point.f);
    const double share = state_.noise.value > 0 ? min(state_.noise.value / height, 1e-6) : 0;
    double step = min(longest, max(central_step, std::cbrt(share)) * length(i, x));
    step = max(step, min(room / 2, given_step(i, x)));
    for (bool is_first = true;; is_first = false) {
      const Fit fit = fit_parabola(change, i, point, step);
      // A minimum that is narrow beside x, as of a line in a spectrum, bends f far more than that.
      const double bend = abs(fit.curvature) * step * step;
      if (is_first && bend > 1e-4 * height && given_step(i, x) == 0 && height > 1e6 * fit.noise) {
        step *= max(std::sqrt(1e-7 * height / bend), 1e-4);
        continue;
      }
      if (!(fit.signal <= clear_signal * fit.noise) || step >= longest) return fit;
      const double shortfall = fit.signal > 0 ? clear_signal * fit.noise / fit.signal : 1e4;
      step = min(longest, step * std::clamp(std::sqrt(2 * shortfall), 3.0, 100.0));
    }
  }

  /// Takes one point on each side where the bounds and the domain of f allow that.
  template <class Change>
  Fit fit_parabola(const Change& change, Index i, const Point& point, double step) const {
    const FeasibleSet& feasible = state_.feasible;
    const double x = point.x[i];
    double first = feasible.nudge(i, x, step);
    double second = feasible.nudge(i, x, -step);
    if (first == x) return {};
    if (second == first) second = feasible.clip(i, x + 2 * (first - x));
    double first_rise = change(first);
    double second_rise = change(second);
    if (!std::isfinite(first_rise)) {
      std::swap(first, second);
      std::swap(first_rise, second_rise);
    }
    if (std::isfinite(first_rise) && !std::isfinite(second_rise)) {
      second = feasible.clip(i, x + 2 * (first - x));
      second_rise = change(second);
    }
    const double a = first - x;
    const double b = second - x;
    const double curvature =
        b != 0 && b != a ? 2 * (second_rise / b - first_rise / a) / (b - a) : 0;
    return {a, slope_from(first_rise, a, curvature), curvature,
            max(abs(first_rise), abs(second_rise)), noise_in(point.f, first_rise, second_rise)};
  }

  State& state_;
  Vector shifted_;
  bool central_ = false;

  // Of the last central differences, if `centred_`.
  Vector centre_;
  Vector steps_;
  Vector curvatures_;
  bool centred_ = false;
  bool blind_ = false;
};

}  // namespace thalweg::detail
