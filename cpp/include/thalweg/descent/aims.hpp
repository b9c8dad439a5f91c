#pragma once

#include <cmath>

#include "thalweg/descent/options.hpp"
#include "thalweg/stopping/certificate.hpp"
#include "thalweg/stopping/literal_tests.hpp"

// What each kind of caller asks of the stopping rule.

namespace thalweg::detail {

/// Only those know their size.
inline bool is_built_in_objective(const Objective& objective) { return objective.size() >= 0; }

inline LiteralTolerances tolerances_of(const MinimizeOptions& options) {
  return {options.gtol, options.ftol, options.fatol, options.xtol, options.norm};
}

inline Aim aim_of(const MinimizeOptions& options, const Objective& objective) {
  constexpr double eight_digits = 1e-8;
  constexpr double spare_digits = 1e-4;  // which one more step on the same model gives
  constexpr double parabolic = 1e-2;     // the distance within which f is taken to be a parabola
  const bool is_differenced = objective.gradient_source() == Objective::Gradient::none;
  const bool is_built_in = is_built_in_objective(objective);
  const bool by_default = !options.rtol && !tolerances_of(options).are_given();

  Aim aim;
  aim.ends_runs = by_default || options.rtol;
  aim.is_strict = options.rtol.has_value();
  aim.needed = options.rtol.value_or(is_differenced ? 10 * eight_digits : eight_digits);
  aim.pursued = options.rtol.value_or(is_differenced ? aim.needed / 10 : spare_digits * aim.needed);
  if (by_default && options.scipy) {
    aim.needed = aim.pursued = options.scipy->rtol;
    aim.gtol = options.scipy->gtol;
    aim.ftol = options.scipy->ftol;
  }
  // Newton's step squares the distance. A run whose steps are given keeps to them.
  aim.partial = aim.needed;
  aim.early = traits_of(options.step).searches()
                  ? max(aim.needed, min(std::sqrt(aim.needed), parabolic))
                  : aim.needed;
  // With a gradient, a method's last digits cost fewer calls than it would save to measure early.
  if (by_default && !options.scipy && !is_differenced) aim.early = min(aim.early, 10 * aim.needed);
  if (!traits_of(options.step).searches()) aim.pursued = aim.needed;
  if (is_built_in && by_default) {  // its steps are cheap, so it goes on to the rounding
    aim.early = aim.partial = 0;
    aim.pursued = 4 * epsilon;
  }
  aim.in_valleys = options.rtol ? min(aim.pursued, spare_digits * eight_digits) : aim.pursued;
  aim.least = is_built_in && objective.is_convex() ? 1 : options.scipy ? 2 : 4;
  aim.few = 12;
  if (traits_of(options.method).learns_curvature && traits_of(options.step).searches())
    aim.patience = 100;
  aim.share = is_built_in && objective.is_convex() ? 0 : 0.1;
  aim.is_convex = objective.is_convex();
  aim.rescues = options.scipy_settings.most_trials >= ScipySettings().most_trials / 10;
  aim.trusts_gradient = is_built_in;
  return aim;
}

}  // namespace thalweg::detail
