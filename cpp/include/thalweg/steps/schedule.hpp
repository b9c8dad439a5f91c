#pragma once

#include <functional>
#include <memory>
#include <tuple>
#include <utility>

#include "thalweg/steps/step_rule.hpp"

namespace thalweg {

/// α = size(k) in iteration k = 1, 2, …, even when f rises.
struct Schedule {
  std::function<double(Count)> size;

  static constexpr detail::StepTraits traits{"Schedule", detail::StepTraits::scheduled};
  auto fields() { return std::tie(size); }
};

namespace detail {

class ScheduleRule final : public StepRule {
 public:
  explicit ScheduleRule(Schedule settings) : settings_(std::move(settings)) {
    require(static_cast<bool>(settings_.size), "Schedule needs a function from k to the step");
  }

  double choose(Line& /*line*/, const State& state, const Proposal& /*proposal*/) override {
    const double alpha = settings_.size(state.nit + 1);
    require(alpha > 0 && alpha < infinity, "step is a Schedule that gave ", alpha,
            " for k = ", state.nit + 1, "; it must give positive finite steps");
    return alpha;
  }

 private:
  Schedule settings_;
};

inline std::unique_ptr<StepRule> make_rule(const Schedule& settings, const Space& /*space*/) {
  return std::make_unique<ScheduleRule>(settings);
}

}  // namespace detail
}  // namespace thalweg
