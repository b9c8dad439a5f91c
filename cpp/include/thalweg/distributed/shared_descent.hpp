#pragma once

#include <array>
#include <functional>
#include <string>
#include <utility>

#include "thalweg/descent/options.hpp"
#include "thalweg/distributed/agreement.hpp"

// What a minimisation needs of its options and its start, for several ranks to share it.

namespace thalweg::detail {

using Figures = std::array<double, 3>;

template <class Settings>
Figures figures_of(const Settings& /*settings*/) {
  static_assert(std::is_empty_v<Settings> || std::is_same_v<Settings, Schedule>,
                "list these settings, so that ranks can compare them");
  return {};
}
inline Figures figures_of(const CG& cg) {
  return {static_cast<double>(cg.beta), static_cast<double>(cg.restart.value_or(-1))};
}
inline Figures figures_of(const LBFGS& lbfgs) {
  return {static_cast<double>(lbfgs.memory.value_or(-1))};
}
inline Figures figures_of(const Fixed& rule) { return {rule.size}; }
inline Figures figures_of(const Armijo& rule) { return {rule.initial, rule.shrink, rule.slope}; }
inline Figures figures_of(const Wolfe& rule) { return {rule.slope, rule.curvature.value_or(-1)}; }

template <class Choice>
void require_same_choice(Ranks& ranks, const char* name, const Choice& choice) {
  const Figures figures = std::visit([](const auto& chosen) { return figures_of(chosen); }, choice);
  require_same(
      ranks, {{name, choice.index()}, {name, figures[0]}, {name, figures[1]}, {name, figures[2]}});
}

/// Refuses what needs all of x in one place.
inline void require_shareable(const MinimizeOptions& options, const Objective& objective) {
  require(objective.size() < 0,
          "fun is a built-in objective, which cannot be used with comm; pass a function");
  require(objective.gradient_source() != Objective::Gradient::none,
          "jac is missing, and finite differences cannot be used with comm; give the gradient");
  require(!objective.has_hessian(), "hess and hessp cannot be used with comm; leave them out");
  require(is_one_of<Auto, Steepest, CG, LBFGS>(options.method),
          "method cannot be coordinate, bfgs or newton with comm; use auto, lbfgs, cg or steepest");
}

/// Collective. Checks that the ranks' options agree, and has them agree on a Schedule's steps.
inline void share_options(MinimizeOptions& options, const Objective& objective, Ranks& ranks) {
  require(ranks.dimension() > 0, "x0 is empty on every rank; give at least one unknown");
  require_same_choice(ranks, "method", options.method);
  require_same_choice(ranks, "step", options.step);
  require_same(ranks, {{"jac", static_cast<int>(objective.gradient_source())},
                       {"precondition", options.precondition},
                       {"rtol", options.rtol},
                       {"gtol", options.gtol},
                       {"norm", options.norm},
                       {"ftol", options.ftol},
                       {"fatol", options.fatol},
                       {"xtol", options.xtol},
                       {"maxiter", options.maxiter},
                       {"maxfev", options.maxfev}});
  options.threads = threads_for_rank(options.threads);
  auto* schedule = std::get_if<Schedule>(&options.step);
  if (schedule == nullptr || !schedule->size) return;
  schedule->size = [&ranks, own = std::move(schedule->size)](Count k) {
    double alpha = 0;
    ranks.attempt([&] { alpha = own(k); });
    require_same(ranks, {{"step", alpha}});
    return alpha;
  };
}

/// Collective. All ranks must start afresh (null), or all from the same moment of one run.
inline void require_same_start(Ranks& ranks, const Checkpoint* checkpoint) {
  std::string text;
  if (checkpoint != nullptr) {
    for (const auto& [name, number] : checkpoint->numbers) {
      append(text, name, std::hash<double>{}(std::isnan(number) ? infinity : number));
    }
  }
  require(first_difference(ranks, {{"x0", std::hash<std::string>{}(text)}}) == nullptr,
          "x0 must be a start on every rank, or on every rank a result of the same run");
}

}  // namespace thalweg::detail
