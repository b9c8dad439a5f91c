#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "thalweg/descent/options.hpp"
#include "thalweg/descent/stationarity.hpp"

namespace thalweg::detail {

/// The convergence tests, and the watch for a run that has stopped making progress.
class Stopping {
 public:
  Stopping(const MinimizeOptions& options, Evaluator& evaluator, bool on_parabolas)
      : options_(options),
        evaluator_(evaluator),
        state_(evaluator.state()),
        stationarity_(evaluator),
        tests_change_(options.ftol || options.fatol),
        by_default_(!options.gtol && !tests_change_ && !options.xtol),
        on_parabolas_(on_parabolas),
        toward_origin_(!state_.feasible.restricts() &&
                       evaluator.objective().is_stationary_at_origin()) {}

  void reset() {
    change_ = step_norm_ = probe_level_ = lowest_f_ = lowest_gradient_ = infinity;
    probed_at_ = progressed_at_ = state_.nit;
    accuracy_ = 0;
  }

  bool is_by_default() const { return by_default_; }

  double grad_norm() const {
    if (options_.norm == infinity) return state_.grad_peak;
    return evaluator_.space().finish_norm(state_.gradient(), options_.norm, state_.grad_squares,
                                          state_.grad_peak);
  }
  double change() const { return change_; }
  double change_limit() const {
    return options_.fatol.value_or(0) + options_.ftol.value_or(0) * abs(state_.now.f);
  }
  double step_norm() const { return step_norm_; }

  /// The relative change in x that was found to explain the gradient.
  double accuracy() const { return accuracy_; }

  /// Takes in the step just made. This is the last use of the point that it left.
  void learn() {
    if (tests_change_) change_ = abs(state_.now.f - state_.last_f);
    if (options_.xtol) {
      state_.previous.x -= state_.now.x;
      step_norm_ = evaluator_.space().norm(state_.previous.x, options_.norm);
    }
    if (state_.now.f < lowest_f_ || state_.grad_peak < lowest_gradient_)
      progressed_at_ = state_.nit;
    lowest_f_ = min(lowest_f_, state_.now.f);
    lowest_gradient_ = min(lowest_gradient_, state_.grad_peak);
  }

  /// True if some test may pass, going by a gradient that may not be the sharpest.
  bool is_near() const { return by_default_ ? is_worth_probing() : literal_verdict().has_value(); }

  /// The test that passes, given a sharp gradient.
  std::optional<Status> verdict() {
    if (state_.grad_peak == 0 && stationarity_.is_blind()) return Status::precision_limit;
    if (!by_default_) {
      const std::optional<Status> status = literal_verdict();
      return status == Status::converged_gradient && !gradient_is_certain() ? std::nullopt : status;
    }
    if (state_.grad_peak == 0 && has_faded()) return Status::unbounded;
    if (state_.grad_peak == 0 || has_reached_origin()) return Status::converged_precision;
    const double excess = stationarity_.excess(stationarity_.aim());
    probed_at_ = state_.nit;
    probe_level_ = state_.grad_peak / std::clamp(excess, 2.0, 1e4);
    if (excess > 1) return std::nullopt;
    accuracy_ = excess * stationarity_.aim();
    return Status::converged_precision;
  }

  /// True if neither f nor the gradient has set a record for a good part of the run.
  bool has_stalled() const { return state_.nit - progressed_at_ > least_patience + state_.nit / 4; }

  /// For a run that can get no further: success if it is at a minimum and its tests allow that,
  /// PRECISION_LIMIT if they do not, and nothing if it is not at a minimum.
  std::optional<Status> final_verdict() {
    const double excess = stationarity_.excess(stationarity_.acceptable());
    if (excess > 1) return std::nullopt;
    if (stationarity_.is_blind()) return Status::precision_limit;
    accuracy_ = excess * stationarity_.acceptable();
    change_ = step_norm_ = 0;
    if (by_default_) return Status::converged_precision;
    if (tests_change_) return Status::converged_function;
    return options_.xtol ? Status::converged_step : Status::precision_limit;
  }

  void persist(Archive& archive) {
    archive.field("probe_level", probe_level_);
    archive.field("lowest_f", lowest_f_);
    archive.field("lowest_gradient", lowest_gradient_);
    archive.whole("probed_at", probed_at_);
    archive.whole("progressed_at", progressed_at_);
  }

 private:
  static constexpr Count least_patience = 30;

  std::optional<Status> literal_verdict() const {
    if (state_.grad_peak <= options_.gtol.value_or(0) && grad_norm() <= options_.gtol.value_or(0)) {
      return Status::converged_gradient;
    }
    if (tests_change_ && change_ <= change_limit()) return Status::converged_function;
    if (options_.xtol && step_norm_ <= *options_.xtol) return Status::converged_step;
    return std::nullopt;
  }

  /// A differenced gradient cannot vouch for a tolerance below its own rounding error.
  bool gradient_is_certain() {
    if (!evaluator_.is_approximate() || !options_.gtol) return true;
    const Vector& error = stationarity_.measure_error();
    return evaluator_.space().norm(error, options_.norm) <= *options_.gtol;
  }

  /// On a slope that levels off with no minimum, the gradient underflows while x is still on the
  /// move.
  bool has_faded() const {
    return state_.nit > 0 && state_.last_grad_peak < 1e-100 * state_.start_grad_peak &&
           state_.step_peak > 1e-6 * max(state_.x_peak, state_.start_x_peak) &&
           !evaluator_.objective().is_quadratic();
  }

  bool has_reached_origin() const {
    return toward_origin_ && state_.x_peak <= 100 * epsilon * state_.start_x_peak;
  }

  // Probes cost evaluations, so they wait until the next step promises to be tiny.
  bool is_worth_probing() const {
    if (state_.grad_peak == 0 || has_reached_origin()) return true;
    const double next_step = state_.step_peak * (state_.grad_peak / state_.last_grad_peak);
    // While f still loses a visible share of itself, as in an exact fit, go on to the end.
    const bool falling = !on_parabolas_ && !evaluator_.is_approximate() &&
                         state_.last_f - state_.now.f > 1e-3 * abs(state_.now.f);
    const double tiny = falling ? epsilon : 100 * stationarity_.aim();
    if (!(next_step <= tiny * state_.scale_peak())) return false;
    return state_.grad_peak <= probe_level_ || state_.nit > probed_at_ + 10 + probed_at_ / 8;
  }

  const MinimizeOptions& options_;
  Evaluator& evaluator_;
  State& state_;
  Stationarity stationarity_;
  bool tests_change_;
  bool by_default_;
  bool on_parabolas_;
  bool toward_origin_;

  double change_ = infinity;
  double step_norm_ = infinity;
  double accuracy_ = 0;
  double probe_level_ = infinity;  ///< The gradient at which the next probe is expected to pass.
  Count probed_at_ = 0;
  double lowest_f_ = infinity;
  double lowest_gradient_ = infinity;
  Count progressed_at_ = 0;
};

}  // namespace thalweg::detail
