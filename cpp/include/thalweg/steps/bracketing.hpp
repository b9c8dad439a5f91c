#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/steps/first_trial.hpp"
#include "thalweg/steps/interpolation.hpp"
#include "thalweg/steps/step_rule.hpp"

namespace thalweg::detail {

/// Finds a step with sufficient decrease and |φ′(α)| ≤ curvature·|φ′(0)|: it goes out until a
/// minimum is enclosed, and then closes in on it by safeguarded interpolation.
class Bracketing {
 public:
  Bracketing(Line& line, double decrease, double curvature, Want want)
      : line_(line), decrease_(decrease), curvature_(curvature), want_(want) {
    reopen();
  }

  double search(double alpha, int most_trials) {
    double noise = line_.noise();
    for (int trial = 0; trial < most_trials; ++trial) {
      Sample sample = sample_for_decrease(line_, alpha);
      const bool low_enough = decreases_enough(line_, sample, decrease_) &&
                              sample.change <= low_.change + line_.noise();
      if (low_enough || !line_.slope_is_dear()) sample = line_.at(alpha, want_);
      if (low_enough && is_flat_enough(sample)) return alpha;
      if (line_.noise() > noise) reopen();  // earlier verdicts may have been rounding
      noise = line_.noise();

      if (low_enough && sample.slope < 0) {
        crept_ = high_.alpha < infinity && sample.slope < 0.9 * low_.slope &&
                 sample.alpha - low_.alpha < 0.1 * (high_.alpha - low_.alpha);
        earlier_ = std::exchange(low_, sample);
      } else {
        crept_ = false;
        high_ = sample;
        high_is_usable_ = low_enough && std::isfinite(sample.change);
      }
      alpha = high_.alpha < infinity ? close_in() : go_out();
      if (!(alpha > low_.alpha && alpha < high_.alpha) || has_collapsed()) break;
    }
    return settle();
  }

 private:
  /// An interpolated trial keeps this share of the bracket from its ends.
  static constexpr double margin = 1e-3;

  /// The tenfold strides that lead off a hill from a point within rounding of its top.
  static constexpr int patience = 8;

  void reopen() {
    earlier_ = low_ = {0, 0, 0, line_.slope()};
    high_ = {infinity};
    high_is_usable_ = crept_ = false;
    widths_ = {infinity, infinity};
  }

  bool is_flat_enough(const Sample& sample) const {
    if (abs(sample.slope) <= -curvature_ * line_.slope()) return true;
    if (abs(sample.slope) <= line_.slope_noise()) return true;
    // At a kink of a projected path the slope jumps, and may never be small.
    const bool bent =
        abs(sample.linear_change - sample.alpha * line_.slope()) > -1e-3 * sample.linear_change;
    return bent && sample.slope > 0 && curvature_ > 1e-3;
  }

  /// Whether the values of two samples differ by enough to be worth interpolating.
  bool values_tell(const Sample& a, const Sample& b) const {
    const double span = (b.alpha - a.alpha) * (abs(a.slope) + abs(b.slope));
    return max(span, abs(b.change - a.change)) > 1000 * line_.noise();
  }

  double go_out() {
    double guess = values_tell(earlier_, low_) ? cubic_minimum(earlier_, low_) : not_a_number;
    if (!(guess > low_.alpha)) guess = secant_minimum(earlier_, low_);
    // With no minimum in sight the stride grows, so that an endless line is soon recognised.
    const double boldest = low_.alpha * growth_;
    const bool is_concave = low_.slope < earlier_.slope;
    if (!is_concave || ++concave_trials_ > patience) growth_ *= 4;
    if (!(guess > low_.alpha)) return boldest;
    // At t from the top of a hill of width w, a cubic puts the valley at w²/t, and not at w.
    if (is_concave) guess = min(guess, low_.alpha * max(3.0, std::sqrt(guess / low_.alpha)));
    return std::clamp(guess, low_.alpha * (1 + margin * curvature_), 25 * boldest);
  }

  double close_in() {
    const double width = high_.alpha - low_.alpha;
    const bool slow = width > 0.5 * widths_[0];
    widths_ = {widths_[1], width};
    if (std::isnan(high_.change)) {
      retreat_ = low_.alpha > 0 ? 0.5 : 0.3 * retreat_;
      return low_.alpha + retreat_ * width;
    }
    if (crept_) return middle();
    const double guess = interpolate();
    const bool converging = abs(guess - last_guess_) < 0.25 * last_move_;
    last_move_ = abs(guess - last_guess_);
    last_guess_ = guess;
    if (!(guess >= low_.alpha && guess <= high_.alpha) || (slow && !converging)) return middle();
    const double gap = width * margin * (high_.slope > 0 && high_is_usable_ ? curvature_ : 1);
    return std::clamp(guess, low_.alpha + gap, high_.alpha - gap);
  }

  double interpolate() const {
    if (std::isnan(high_.slope)) return parabola_minimum(low_, high_);
    if (!values_tell(low_, high_)) return secant_minimum(low_, high_);
    // Against a steep wall, a cubic would cut the step by only a third at a time.
    if (high_.slope > 0 && growth_exponent(low_, high_) > 2) return power_minimum(low_, high_);
    const double cubic = cubic_minimum(low_, high_);
    const double parabola = parabola_minimum(low_, high_);
    // After a rise the cubic tends to go too far, and the parabola not far enough (Moré, Thuente).
    return high_.change > low_.change && parabola < cubic ? 0.5 * (cubic + parabola) : cubic;
  }

  double middle() const {
    const bool spans_decades = low_.alpha > 0 && high_.alpha > 100 * low_.alpha;
    return spans_decades ? std::sqrt(low_.alpha) * std::sqrt(high_.alpha)
                         : 0.5 * (low_.alpha + high_.alpha);
  }

  bool has_collapsed() {
    const double width = high_.alpha - low_.alpha;
    return width < infinity &&
           (width <= margin * curvature_ * low_.alpha || width <= line_.resolution());
  }

  /// The best that was found, if it is a gain.
  double settle() const {
    if (high_is_usable_ && abs(high_.slope) < abs(low_.slope)) return high_.alpha;
    const bool gained = low_.change < -line_.noise() || low_.slope > 0.9 * line_.slope();
    return gained ? low_.alpha : no_step;
  }

  Line& line_;
  double decrease_;
  double curvature_;
  Want want_;
  Sample low_;      ///< Acceptably low, with f still falling.
  Sample earlier_;  ///< The `low_` before that.
  Sample high_;     ///< Beyond a minimum.
  bool high_is_usable_ = false;
  bool crept_ =
      false;  ///< The last trial barely left `low_`, so the model is wrong, as at a barrier.
  std::array<double, 2> widths_{};
  int concave_trials_ = 0;
  double growth_ = 10;
  double retreat_ = 1;
  double last_guess_ = infinity;
  double last_move_ = 0;
};

}  // namespace thalweg::detail
