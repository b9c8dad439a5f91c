#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "thalweg/descent/asymptote.hpp"
#include "thalweg/descent/curvature.hpp"
#include "thalweg/descent/extrapolation.hpp"
#include "thalweg/descent/literal_tests.hpp"
#include "thalweg/descent/stationarity.hpp"

namespace thalweg::detail {

/// The stopping rule. The error in x is extrapolated from the course of the run. When that meets
/// the aim, or the gradient is down to its noise or rounding, a few probes check it. The run ends
/// if the checked error meets the aim, or if nothing more can be had: that is a success unless more
/// was asked for, or the noise leaves x unknown.
class Stopping {
 public:
  Stopping(const MinimizeOptions& options, Evaluator& evaluator, NoiseMeter& meter, bool zigzags)
      : options_(options),
        evaluator_(evaluator),
        state_(evaluator.state()),
        meter_(meter),
        literal_(options, evaluator),
        extrapolation_(state_),
        stationarity_(evaluator, meter),
        curvature_(evaluator),
        asymptote_(evaluator),
        zigzags_(zigzags),
        by_default_(!options.rtol && !literal_.are_given()),
        floor_(evaluator.is_approximate() ? 1e-8 : 1e-9),
        aim_(choose_aim()) {}

  void reset() {
    asymptote_.reset();
    forget_course();
  }

  /// After a step that no method chose.
  void forget_course() {
    literal_.reset();
    extrapolation_.reset();
    stationarity_.reset();
    curvature_.reset();
    check_level_ = lowest_f_ = lowest_gradient_ = infinity;
    progressed_at_ = state_.nit;
    polished_at_ = checked_version_ = -1;
  }

  const LiteralTests& literal_tests() const { return literal_; }
  CurvatureSearch& curvature() { return curvature_; }
  const CurvatureSearch& curvature() const { return curvature_; }

  /// The estimated relative error in x. Infinite if the run has shown nothing to go by.
  double error() const {
    if (checked_version_ == state_.version) return checked_error_;
    // Unchecked, a sudden fall in the gradient is believed only in part.
    const double error = min(extrapolation_.confirmed_error(), 1e4 * extrapolation_.error());
    return max(error, max(state_.noise.relative, epsilon));
  }

  /// Takes in the step just made.
  void learn() {
    literal_.learn();
    extrapolation_.learn();
    asymptote_.learn();
    if (stationarity_.learn() && check_level_ > 0) check_level_ = infinity;
    if (state_.now.f < lowest_f_ - 6 * state_.noise.value || state_.grad_peak < lowest_gradient_) {
      progressed_at_ = state_.nit;
    }
    lowest_f_ = min(lowest_f_, state_.now.f);
    lowest_gradient_ = min(lowest_gradient_, state_.grad_peak);
  }

  /// The steps since f or the gradient last set a record.
  Count idle_steps() const { return state_.nit - progressed_at_; }
  bool has_stalled() const { return idle_steps() > 30 + state_.nit / 4; }

  /// True if a test may pass, going by a gradient that may not be the sharpest. Evaluates nothing.
  bool is_near() const { return literal_.verdict() || is_worth_checking() || is_dithering(); }

  /// How the run ends here, if it does, given a sharp gradient.
  std::optional<Status> verdict() {
    if (is_blind()) return Status::precision_limit;
    if (const auto status = literal_.verdict()) return status;
    if (is_dithering()) return check(true);
    return is_worth_checking() ? check(false) : std::nullopt;
  }

  /// The same for a run that can get no further. Nothing if it is not at a minimum.
  std::optional<Status> final_verdict() {
    if (is_blind()) return Status::precision_limit;
    if (const auto status = literal_.verdict()) return status;
    const auto status = check(true);
    return !status && asymptote_.has_levelled_off() ? Status::unbounded : status;
  }

  /// After a failed search. Returns true if the run was only going on for more digits.
  bool stop_polishing() {
    if (!meets_aim() || !is_polishing()) return false;
    polished_at_ = state_.nit;
    return true;
  }

  void persist(Archive& archive) {
    archive.field("lowest_f", lowest_f_);
    archive.field("lowest_gradient", lowest_gradient_);
    archive.whole("progressed_at", progressed_at_);
    if (archive.section("check")) archive.field("check.level", check_level_);
    extrapolation_.persist(archive);
    stationarity_.persist(archive);
    asymptote_.persist(archive);
  }

 private:
  /// The backward error that is left by rounding alone.
  static constexpr double rounding = 1e-14;
  /// The backward error must be this share of the aim, as it can be far below the error itself.
  static constexpr double backward_share = 0.1;
  /// Noise that leaves a larger relative error than this has hidden the minimum.
  static constexpr double largest_noisy_error = 0.05;

  /// 0 if the run is not to end on an estimate. Steps on a built-in objective are cheap.
  double choose_aim() const {
    if (!by_default_) return options_.rtol.value_or(0);
    if (evaluator_.objective().size() >= 0) return 0;
    if (options_.peer) return options_.peer->rtol;
    return zigzags_ ? floor_ * backward_share : floor_ / backward_share;
  }

  double backward_aim() const { return backward_share * aim_; }

  bool meets_aim() const {
    if (!(extrapolation_.confirmed_error() <= aim_)) return false;
    if (!by_default_ || !options_.peer) return true;
    const double fall = -0.5 * state_.alpha * state_.last_slope;
    return state_.grad_peak <= options_.peer->gtol ||
           fall <= options_.peer->ftol * max(1.0, abs(state_.now.f));
  }

  /// Whether full precision is expected within ten steps (four, to match a peer), or a tenth as
  /// many as were taken.
  bool is_polishing() const {
    if (!by_default_ || polished_at_ == state_.nit || idle_steps() > 2) return false;
    const double digits = std::log10(extrapolation_.next_step() / rounding);
    const double steps = max(options_.peer ? 4.0 : 10.0, 0.1 * static_cast<double>(state_.nit));
    return digits > -1 && digits < steps * extrapolation_.digits_per_step();
  }

  /// How many times its noise the gradient may be at the floor: more, the longer it has stayed put.
  double noise_margin() const { return 3 + static_cast<double>(min<Count>(idle_steps(), 30)); }

  bool is_at_noise() const {
    return state_.grad_peak <= noise_margin() * state_.noise.peak &&
           state_.last_f - state_.now.f <= 10 * state_.value_noise();
  }

  /// Rounding in a sum over data can keep single entries of g from the last digit. Newton's steps
  /// on a built-in objective then move x by rounding alone, each at the price of a Hessian.
  bool is_dithering() const {
    const Objective& objective = evaluator_.objective();
    return by_default_ && objective.size() >= 0 &&
           std::holds_alternative<Newton>(options_.method) && !objective.is_quadratic() &&
           state_.relative(state_.step_peak) <= 100 * rounding;
  }

  bool is_worth_checking() const {
    if (!by_default_ && !options_.rtol) {
      return is_at_noise() && options_.gtol != 0.0 && literal_.are_below_noise() &&
             state_.grad_peak <= check_level_ && stationarity_.may_pass(rounding, noise_margin());
    }
    if (state_.grad_peak == 0 || has_reached_origin()) return true;
    const bool meets = meets_aim() && state_.grad_peak <= check_level_;
    const bool at_rounding = extrapolation_.next_step() <= 100 * rounding;
    if (!((meets || at_rounding) && !is_polishing()) && !is_at_noise()) return false;
    return stationarity_.may_pass(meets ? backward_aim() : rounding, noise_margin());
  }

  std::optional<Status> check(bool is_stuck) {
    if (asymptote_.has_run_away()) return std::nullopt;
    if (has_reached_origin()) return conclude_at_origin();
    if (is_at_noise() && !evaluator_.is_approximate()) meter_.measure();  // it may have changed
    const double margin = is_stuck ? 10 * noise_margin() : noise_margin();
    const double least = is_stuck ? floor_ : rounding;
    const double tolerance =
        max(least, meets_aim() && state_.grad_peak <= check_level_ ? backward_aim() : 0);
    const double backward = stationarity_.backward_error(tolerance, margin);
    if (backward > tolerance) {
      if (is_stuck) record(max(backward, error()));
      return std::nullopt;
    }
    return check_error(backward, backward <= least);
  }

  /// For a point whose backward error has passed. It is final if that is down to rounding.
  std::optional<Status> check_error(double backward, bool is_final) {
    const bool is_clean = state_.noise.relative <= floor_;
    const bool is_trusted = is_final && is_clean && !options_.rtol &&
                            (evaluator_.objective().is_convex() || literal_.are_given());
    double extrapolated = extrapolation_.is_informed() ? extrapolation_.error() : 0;
    // In a narrow valley the gradient falls by fits and starts, and the last steps tell more.
    if (is_final && is_clean && !zigzags_)
      extrapolated = min(extrapolated, 100 * extrapolation_.recent_step());
    const bool is_ill_conditioned = extrapolated > 100 * max(backward, state_.noise.relative);
    const bool is_spared = is_trusted || (!is_ill_conditioned && has_seen_every_direction());
    double seen = is_spared ? 0 : state_.relative(curvature_.search(is_ill_conditioned));
    if (curvature_.slope_check().disagrees) {
      return asymptote_.has_levelled_off() ? Status::unbounded : Status::line_search_failed;
    }
    // A direction that the run has not felt may be a curved valley, which flattens on its floor.
    if (!is_final && seen > extrapolated) seen *= min(seen / extrapolated, 30.0);
    record(max(max(extrapolated, seen), max(backward, state_.noise.relative)));
    if (!is_final && (checked_error_ > aim_ || !curvature_.is_resolved())) {
      check_level_ =
          curvature_.is_resolved() ? state_.grad_peak * min(aim_ / checked_error_, 0.5) : 0;
      return std::nullopt;
    }
    return conclude(is_clean);
  }

  Status conclude(bool is_clean) {
    if (asymptote_.has_levelled_off()) return Status::unbounded;
    if (checked_error_ <= aim_ ||
        (by_default_ && is_clean && (!evaluator_.is_approximate() || is_located())))
      return Status::converged_precision;
    if (by_default_) return is_located() ? Status::converged_noise : Status::precision_limit;
    const bool may_rest = is_clean || (is_located() && !literal_.are_below_noise());
    return (may_rest ? literal_.verdict_at_rest() : std::nullopt).value_or(Status::precision_limit);
  }

  /// To match a peer, which looks for no saddle at all, the search is left out after n steps. Only
  /// a symmetry holds a run to a saddle for so long, and that leaves entries equal or at 0.
  bool has_seen_every_direction() const {
    const Vector& x = state_.now.x;
    if (!options_.peer || state_.nit <= x.size() || !extrapolation_.is_informed()) return false;
    const double apart = 1e-6 * state_.x_peak;
    for (Index i = 0; i < x.size(); ++i) {
      const auto gaps = (x.head(i).array().abs() - abs(x[i])).abs();
      if (abs(x[i]) <= apart || (gaps <= apart).any()) return false;
    }
    return true;
  }

  void record(double error) {
    checked_error_ = max(error, epsilon);
    checked_version_ = state_.version;
  }

  /// For a minimum at 0 no error is small beside x, so it is also set against the start, up to 1.
  /// A start that differences cannot tell from 0 even by the last digits of f gives no scale.
  bool is_located() const {
    const bool is_rounding =
        evaluator_.is_approximate() && state_.noise.value <= 4 * epsilon * abs(state_.now.f);
    const double start =
        state_.start_x_peak > 0 && !is_rounding ? min(state_.start_x_peak, 1.0) : 1;
    return checked_error_ <= state_.relative(largest_noisy_error * max(state_.x_peak, start));
  }

  /// Where the minimiser is known to be 0, the gradient has no rounding to end on.
  bool has_reached_origin() const {
    return evaluator_.objective().is_stationary_at_origin() && !state_.feasible.restricts() &&
           state_.x_peak <= 100 * epsilon * state_.start_x_peak;
  }

  Status conclude_at_origin() {
    if (!evaluator_.objective().is_convex()) curvature_.search(false);
    record(state_.relative(state_.x_peak));
    return Status::converged_precision;
  }

  /// True if differences saw f change in no entry, and the run has not seen it fall either.
  bool is_blind() const {
    return evaluator_.differences().is_blind() && state_.now.f != 0 &&
           !(state_.now.f < state_.start_f);
  }

  const MinimizeOptions& options_;
  Evaluator& evaluator_;
  State& state_;
  NoiseMeter& meter_;
  LiteralTests literal_;
  Extrapolation extrapolation_;
  Stationarity stationarity_;
  CurvatureSearch curvature_;
  AsymptoteWatch asymptote_;
  bool zigzags_;
  bool by_default_;
  double floor_;  ///< The backward error that a smooth run must reach.
  double aim_;

  double check_level_ = infinity;  ///< The gradient at which the next check is expected to pass.
  double checked_error_ = infinity;
  Count checked_version_ = -1;
  Count polished_at_ = -1;
  double lowest_f_ = infinity;
  double lowest_gradient_ = infinity;
  Count progressed_at_ = 0;
};

}  // namespace thalweg::detail
