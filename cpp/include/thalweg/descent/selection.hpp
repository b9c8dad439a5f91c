#pragma once

#include <memory>
#include <type_traits>
#include <variant>

#include "thalweg/descent/options.hpp"

// Turns the options into a direction and a step rule, and refuses what makes no sense.

namespace thalweg::detail {

inline bool is_preconditioned(const MinimizeOptions& options) {
  const auto* kind = std::get_if<Precondition>(&options.precondition);
  return kind == nullptr || (*kind != Precondition::none && *kind != Precondition::automatic);
}

inline Method best_method(const MinimizeOptions& options, Objective& objective, Index n) {
  // Up to here a dense matrix costs about as much as the pairs of L-BFGS, and is more robust.
  constexpr Index small = 100;
  if (is_one_of<Fixed, Schedule, BarzilaiBorwein>(options.step)) return Steepest{};
  if (options.bounds || options.comm) return LBFGS{};
  if (objective.constant_hessian() != nullptr) return CG{};
  if (objective.has_hessian() && !objective.is_quadratic()) return Newton{};
  if (n <= small && !is_preconditioned(options)) return BFGS{};
  return LBFGS{};
}

inline Step best_step(const Method& method) {
  if (is_one_of<Steepest>(method)) return BarzilaiBorwein{};
  return Wolfe{};
}

/// The options, checked, with every Auto replaced by a choice.
inline MinimizeOptions resolve(MinimizeOptions options, Objective& objective, Index n) {
  require(n > 0 || options.comm, "x0 is empty; give at least one unknown");
  require(objective.size() < 0 || objective.size() == n, "x0 has ", n,
          " entries but the objective has ", objective.size(), " unknowns; make them agree");
  require_tolerance("rtol", options.rtol.value_or(0));
  require_tolerance("gtol", options.gtol.value_or(0));
  require_tolerance("ftol", options.ftol.value_or(0));
  require_tolerance("fatol", options.fatol.value_or(0));
  require_tolerance("xtol", options.xtol.value_or(0));
  require(options.norm >= 1, "norm must be 1 or more, or infinity, not ", options.norm);
  require(options.maxfev.value_or(1) >= 1, "maxfev must be 1 or more, as the start is evaluated");
  require_valid_limits(options);
  if (options.bounds) require_valid_bounds(*options.bounds, n);
  constexpr double working_vectors = 22;
  require_memory(bytes_of(n, 1) * working_vectors, "x0", "use fewer unknowns");

  if (is_one_of<Auto>(options.method)) options.method = best_method(options, objective, n);
  if (is_one_of<Auto>(options.step)) options.step = best_step(options.method);
  require(is_one_of<Steepest>(options.method) || !is_one_of<BarzilaiBorwein>(options.step),
          "step BarzilaiBorwein is a rule for steepest descent; use that method or another step");
  require(!options.bounds || is_one_of<Steepest, CG, LBFGS>(options.method),
          "bounds cannot be used with this method; use auto, lbfgs, cg or steepest");
  require(!is_preconditioned(options) || !is_one_of<Coordinate, BFGS>(options.method),
          "precondition cannot be used with this method; use auto, lbfgs, cg, newton or steepest");
  return options;
}

/// Null for none. A quadratic that cannot be factored gets none, and its run finds out why.
inline std::unique_ptr<Operator> make_preconditioner(const MinimizeOptions& options,
                                                     Objective& objective, Index n, Ranks* ranks) {
  if (const auto* map = std::get_if<LinearMap>(&options.precondition)) {
    return std::make_unique<MatrixFreeOperator>(*map, n, "precondition", ranks);
  }
  const Precondition kind = std::get<Precondition>(options.precondition);
  if (kind == Precondition::none) return nullptr;
  if (kind <= Precondition::jacobi && objective.hessian_diagonal() != nullptr) {
    return std::make_unique<Jacobi>(*objective.hessian_diagonal());
  }
  Operator* hessian = objective.constant_hessian();
  require_entries(kind, hessian);
  if (hessian == nullptr || hessian->diagonal() == nullptr) return nullptr;
  Timer timer;
  timer.start(infinity, options.poll);
  return make_from_entries(kind, *hessian, options.threads, timer);
}

/// Calls make(settings) for the alternative that the variant holds, which is not Auto.
template <class Made, class Variant, class Make>
std::unique_ptr<Made> make_chosen(const Variant& choice, const Make& make) {
  return std::visit(
      [&](const auto& settings) -> std::unique_ptr<Made> {
        if constexpr (std::is_same_v<decltype(settings), const Auto&>) {
          return nullptr;
        } else {
          return make(settings);
        }
      },
      choice);
}

}  // namespace thalweg::detail
