#pragma once

#include <memory>
#include <optional>

#include "thalweg/descent/diagnosis.hpp"
#include "thalweg/descent/selection.hpp"
#include "thalweg/descent/stopping.hpp"
#include "thalweg/objectives/sampled_line.hpp"

namespace thalweg::detail {

/// The one descent loop: a direction, a step rule, the stopping tests and an observer.
class DescentLoop : Interface {
 public:
  /// `is_watched` says whether the observer is active, on this rank or another.
  DescentLoop(const MinimizeOptions& options, Evaluator& evaluator,
              std::unique_ptr<Direction> direction, Observer& observer, bool is_watched)
      : options_(options),
        evaluator_(evaluator),
        state_(evaluator.state()),
        observer_(observer),
        is_watched_(is_watched),
        meter_(evaluator),
        direction_(std::move(direction)),
        line_(make_line()),
        rule_(make_chosen<StepRule>(
            options.step,
            [&](const auto& settings) { return make_rule(settings, evaluator.space()); })),
        stopping_(options, evaluator, meter_, direction_->zigzags()),
        step_kind_(traits_of(options.step).kind),
        searches_(traits_of(options.step).searches()),
        persistent_(options.gtol == 0.0 && options.maxiter) {}

  const Stopping& stopping() const { return stopping_; }
  const SlopeCheck& slope_check() const {
    return slope_check_.disagrees ? slope_check_ : stopping_.curvature().slope_check();
  }

  void reset() {
    forget_course();
    stopping_.reset();
    slope_check_ = {};
    failed_at_ = -1;
  }

  double grad_norm() const { return stopping_.literal_tests().grad_norm(); }

  /// Completes the start, whose f is known. Returns false if it is not finite.
  bool begin() {
    if (std::isfinite(state_.now.f) && evaluator_.is_approximate()) meter_.measure();
    evaluator_.differentiate(state_.now);
    state_.evaluated = true;
    if (!state_.measure(evaluator_.space())) return false;
    state_.start_grad_peak = state_.grad_peak;
    state_.start_x_peak = state_.x_peak;
    observer_.amend(state_.now.f, grad_norm());
    return true;
  }

  /// Iterates from the current state. May also end by throwing Halt.
  Status run() {
    constexpr Count default_maxiter = 100'000;
    const Count last = state_.nit + min(options_.maxiter.value_or(default_maxiter), unlimited / 2);
    for (;;) {
      const Status status = descend(last);
      if (!searches_ || evaluator_.objective().is_convex() || slope_check().disagrees)
        return status;
      if (line_->is_parabola()) {
        return stopping_.curvature().curves_down() ? Status::not_positive_definite : status;
      }
      const double alpha = stopping_.curvature().escape(*line_);
      if (alpha == no_step) return status;
      if (state_.nit == last) return Status::max_iterations;
      if (!line_->advance(alpha)) return status;
      state_.last_slope = 0;  // this step says nothing about the next
      forget_course();
      if (is_asked_to_stop()) return Status::stopped;
    }
  }

  /// Lets the state see the last trial, which may be the best point.
  void set_aside() { line_->set_aside(); }

  Iterate iterate() const {
    return {state_.now.x, state_.now.g, state_.now.f,       grad_norm(),
            state_.alpha, state_.nit,   evaluator_.values()};
  }

  void persist(Archive& archive) {
    direction_->persist(archive);
    rule_->persist(archive);
    line_->persist(archive);
    stopping_.persist(archive);
  }

 private:
  std::unique_ptr<Line> make_line() {
    auto line = direction_->make_line();
    if (!line && !state_.feasible.restricts()) line = evaluator_.objective().make_line(evaluator_);
    if (!line) line = std::make_unique<SampledLine>(evaluator_, meter_);
    return line;
  }

  Status descend(Count last) {
    for (;;) {
      if (const auto status = test_convergence()) return *status;
      if (state_.nit == last) return Status::max_iterations;

      if (needs_noise_measured()) meter_.measure();
      const double alpha = choose_step();
      if (alpha == no_step && recover()) continue;
      if (alpha == no_step && !persistent_) return conclude();
      if (alpha == no_step) {
        stand_still();
      } else if (!take(alpha)) {
        return state_.now.f > state_.last_f ? Status::diverged : Status::not_finite;
      }

      if (is_asked_to_stop()) return Status::stopped;
      if (step_kind_ == StepTraits::constant && is_diverging(state_)) return Status::diverged;
      if (is_stuck()) return conclude();
    }
  }

  bool is_asked_to_stop() {
    return is_watched_ && evaluator_.space().any(observer_.notify(iterate()));
  }

  void forget_course() {
    direction_->reset();
    rule_->reset();
    stopping_.forget_course();
  }

  // Success is judged only on a gradient that was evaluated afresh and as accurately as possible.
  std::optional<Status> test_convergence() {
    if (!stopping_.is_near()) return std::nullopt;
    const double claimed = state_.grad_peak;
    if (evaluator_.sharpen()) {
      observer_.amend(state_.now.f, grad_norm());
      if (line_->is_parabola() && state_.grad_peak > 2 * claimed) direction_->restart();
    }
    return stopping_.verdict();
  }

  bool needs_noise_measured() const {
    if (!searches_ || line_->is_parabola()) return false;
    if (state_.noise.measured_at < 0 && direction_->differences_gradients()) return true;
    const bool idles =
        stopping_.idle_steps() > 2 + state_.nit / 16 && state_.relative(state_.step_peak) < 1e-2;
    return meter_.is_outdated() || (idles && meter_.is_due());
  }

  double choose_step() {
    stopping_.curvature().reset();  // its direction is about to be overwritten
    if (step_kind_ == StepTraits::search && state_.renew_unit()) {
      direction_->restart();
      rule_->reset();
    }
    Proposal proposal = direction_->propose(state_);
    proposal.slope = state_.feasible.keep_inside(state_.now.x, state_.p, proposal.slope);
    if (searches_ && !(proposal.slope < 0 && proposal.slope > -infinity)) return no_step;
    line_->aim(proposal.slope);
    const double alpha = rule_->choose(*line_, state_, proposal);
    if (alpha == no_step) line_->set_aside();
    return alpha;
  }

  bool take(double alpha) {
    if (!line_->advance(alpha)) return false;
    direction_->learn(state_);
    rule_->learn(state_);
    stopping_.learn();
    // Forward differences are off by about 1e-8 of the scale of x, which short steps would feel.
    const bool short_step = state_.step_peak < 1e-4 * state_.scale_peak();
    if (evaluator_.is_approximate() && short_step && !evaluator_.differences().is_central()) {
      evaluator_.take_central_differences();
    }
    return true;
  }

  /// gtol = 0 asks for exactly maxiter iterations, so one that finds no step has length 0.
  void stand_still() {
    evaluator_.watch_clock();
    state_.alpha = 0;
    ++state_.nit;
  }

  /// After a failed search: a better gradient, knowledge of the noise or a fresh direction each
  /// earns another try.
  bool recover() {
    if (stopping_.stop_polishing()) return true;
    // The search itself may move the centre of the differences, so this could go on for ever.
    const bool is_new = std::exchange(failed_at_, state_.nit) != state_.nit;
    const bool is_sharper =
        (is_new || !state_.evaluated) && evaluator_.sharpen() &&
        evaluator_.space().any(state_.now.g != state_.probe.g || state_.now.f != state_.probe.f);
    if (is_sharper) return true;
    return (!line_->is_parabola() && meter_.measure()) || direction_->restart();
  }

  bool is_stuck() const {
    if (persistent_) return false;
    return searches_ ? stopping_.has_stalled() : state_.step_peak == 0 && !stopping_.is_near();
  }

  /// The status of a run that can get no further.
  Status conclude() {
    evaluator_.sharpen();
    if (!line_->is_parabola() && meter_.measure()) evaluator_.sharpen();
    if (const auto status = stopping_.final_verdict()) return *status;
    if (!searches_ || line_->is_parabola()) return Status::precision_limit;
    if (line_->met_non_finite()) return Status::not_finite;
    if (!evaluator_.is_approximate()) slope_check_ = check_slope(evaluator_);
    return slope_check_.disagrees ? Status::line_search_failed : Status::precision_limit;
  }

  const MinimizeOptions& options_;
  Evaluator& evaluator_;
  State& state_;
  Observer& observer_;
  bool is_watched_;
  NoiseMeter meter_;
  std::unique_ptr<Direction> direction_;
  std::unique_ptr<Line> line_;
  std::unique_ptr<StepRule> rule_;
  Stopping stopping_;
  SlopeCheck slope_check_;
  Count failed_at_ = -1;  ///< The last iteration in which a search failed.
  StepTraits::Kind step_kind_;
  bool searches_;
  bool persistent_;
};

}  // namespace thalweg::detail
