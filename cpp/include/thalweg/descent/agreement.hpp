#pragma once

#include <functional>
#include <string>
#include <utility>

#include "thalweg/descent/options.hpp"
#include "thalweg/run/agreement.hpp"

// What a minimisation needs of its options and its start, for several ranks to share it.

namespace thalweg::detail {

template <class Choice>
void require_same_choice(Ranks& ranks, const char* name, Choice& choice) {
  require_same(ranks, {{name, choice.index()}});
  for_each_field(choice, [&](const auto& field) {
    // The steps of a Schedule are compared as they are taken.
    if constexpr (!std::is_invocable_v<decltype(field), Count>)
      require_same(ranks, {{name, field}});
  });
}

/// Refuses what needs all of x in one place.
inline void require_shareable(const Objective& objective) {
  require(objective.size() < 0,
          "fun is a built-in objective, which cannot be used with comm; pass a function");
  require(objective.gradient_source() != Objective::Gradient::none,
          "jac is missing, and finite differences cannot be used with comm; give the gradient");
  require(!objective.has_hessian(), "hess and hessp cannot be used with comm; leave them out");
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
  options.threads = threads_for_rank(ranks, options.threads);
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
