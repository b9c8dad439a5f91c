#pragma once

#include <memory>
#include <optional>
#include <tuple>

#include "thalweg/steps/bracketing.hpp"
#include "thalweg/steps/exact.hpp"

namespace thalweg {

/// A search for f(x + αp) ≤ f(x) + slope·α·gᵀp with |φ′(α)| ≤ curvature·|φ′(0)|.
struct Wolfe {
  double slope = 1e-4;
  /// Left empty, it is loose for Newton-like directions and tight for the others, and Newton's
  /// method asks for a slope of at least 0.2.
  std::optional<double> curvature{};

  static constexpr detail::StepTraits traits{"Wolfe"};
  auto fields() { return std::tie(slope, curvature); }
};

namespace detail {

class WolfeRule final : public StepRule {
 public:
  explicit WolfeRule(const Wolfe& settings) : settings_(settings) {
    require(settings.slope > 0 && settings.slope < 0.5,
            "slope must lie strictly between 0 and 0.5, not ", settings.slope);
    if (!settings.curvature) return;
    require_fraction("curvature", *settings.curvature);
    require(*settings.curvature > settings.slope, "curvature must be larger than slope");
  }

  double choose(Line& line, const State& state, const Proposal& proposal) override {
    if (line.is_parabola()) return vertex_of(line);
    const double curvature =
        settings_.curvature.value_or(max(proposal.flatness, 2 * settings_.slope));
    const double decrease = max(settings_.slope, settings_.curvature ? 0 : proposal.decrease);
    Bracketing search(line, decrease, curvature, Want::gradient);
    return search.search(first_trial(line, state, proposal), state.scipy.most_trials);
  }

 private:
  Wolfe settings_;
};

inline std::unique_ptr<StepRule> make_rule(const Wolfe& settings, const Space& /*space*/) {
  return std::make_unique<WolfeRule>(settings);
}

}  // namespace detail
}  // namespace thalweg
