#pragma once

#include <memory>
#include <tuple>

#include "thalweg/steps/step_rule.hpp"

namespace thalweg {

/// The same α in every iteration, even when f rises.
struct Fixed {
  double size = 0;

  static constexpr detail::StepTraits traits{"Fixed", detail::StepTraits::constant};
  auto fields() { return std::tie(size); }
};

namespace detail {

class FixedRule final : public StepRule {
 public:
  explicit FixedRule(const Fixed& settings) : size_(settings.size) {
    require_positive("size", size_);
  }

  double choose(Line& /*line*/, const State& /*state*/, const Proposal& /*proposal*/) override {
    return size_;
  }

 private:
  double size_;
};

inline std::unique_ptr<StepRule> make_rule(const Fixed& settings, const Space& /*space*/) {
  return std::make_unique<FixedRule>(settings);
}

}  // namespace detail
}  // namespace thalweg
