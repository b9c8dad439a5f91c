#pragma once

#include <memory>
#include <type_traits>
#include <variant>

#include "thalweg/descent/options.hpp"
#include "thalweg/directions/linear.hpp"
#include "thalweg/preconditioners/jacobi.hpp"

// Turns the options into a direction and a step rule, and refuses what makes no sense.

namespace thalweg::detail {

inline bool is_preconditioned(const MinimizeOptions& options) {
  const auto* kind = std::get_if<Precondition>(&options.precondition);
  return kind == nullptr || (*kind != Precondition::none && *kind != Precondition::automatic);
}

/// Whether the choices are left to us, for a quadratic whose entries are known.
inline bool suits_linear_loop(const MinimizeOptions& options, Objective& objective) {
  const Operator* hessian = objective.constant_hessian();
  return hessian != nullptr && hessian->diagonal() != nullptr && !options.bounds &&
         std::holds_alternative<Auto>(options.method) && std::holds_alternative<Auto>(options.step);
}

inline Method best_method(const MinimizeOptions& options, Objective& objective, Index n) {
  // Up to here a dense matrix costs about as much as the pairs of L-BFGS, and is more robust.
  constexpr Index most_for_dense = 100;
  const StepTraits step = traits_of(options.step);
  if (!step.searches() || step.needs_gradient) return Steepest{};
  if (options.bounds || options.comm) return LBFGS{};
  if (objective.constant_hessian() != nullptr) return CG{};
  if (objective.has_hessian() && !objective.is_quadratic()) return Newton{};
  if (n <= most_for_dense && !is_preconditioned(options)) return BFGS{};
  return LBFGS{};
}

/// The names of the methods that support something, for an error.
template <class... Methods>
std::string methods_with(MethodTraits::Support support, const std::variant<Methods...>& /*all*/) {
  std::string names;
  for (const MethodTraits& method : {traits_of(Method{Methods{}})...}) {
    if ((method.supports & support) != 0) append(names, names.empty() ? "" : ", ", method.name);
  }
  return names;
}

inline void require_support(const MinimizeOptions& options) {
  const MethodTraits method = traits_of(options.method);
  const auto require_if = [&](bool is_needed, MethodTraits::Support support, const auto&... words) {
    if (!is_needed || (method.supports & support) != 0) return;
    refuse(words..., "; use one of ", methods_with(support, options.method));
  };
  require_if(options.comm != nullptr, MethodTraits::ranks, "method cannot be ", method.name,
             " with comm");
  require_if(options.bounds.has_value(), MethodTraits::bounds,
             "bounds cannot be used with this method");
  require_if(is_preconditioned(options), MethodTraits::preconditioner,
             "precondition cannot be used with this method");
  const StepTraits step = traits_of(options.step);
  require(method.follows_gradient || !step.needs_gradient, "step ", step.name,
          " is a rule for steepest descent; use that method or another step");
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
  constexpr double working_vectors = 27;
  require_memory(bytes_of(n, 1) * working_vectors, "x0", "use fewer unknowns");

  if (std::holds_alternative<Auto>(options.method))
    options.method = best_method(options, objective, n);
  if (std::holds_alternative<Auto>(options.step)) {
    options.step = traits_of(options.method).follows_gradient ? Step{BarzilaiBorwein{}} : Wolfe{};
  }
  require_support(options);
  return options;
}

/// A named preconditioner, which is built when it is first applied, and so within the limits of the
/// run. A quadratic that cannot be factored gets none, and its run finds out why.
class DeferredPreconditioner final : public Operator {
 public:
  explicit DeferredPreconditioner(std::unique_ptr<WorkingSystem> system)
      : system_(std::move(system)) {}

  Index size() const override { return system_->matrix().size(); }

  void apply(const Vector& x, Vector& y) override {
    try {
      if (!is_built_) system_->review({0, 1, 1});
    } catch (const Halt& halt) {
      if (halt.status != Status::not_positive_definite) throw;
    }
    is_built_ = true;
    if (system_->preconditioner() != nullptr) return system_->preconditioner()->apply(x, y);
    y = x;
  }

 private:
  std::unique_ptr<WorkingSystem> system_;
  bool is_built_ = false;
};

/// Null for none.
inline std::unique_ptr<Operator> make_preconditioner(const MinimizeOptions& options,
                                                     Evaluator& evaluator) {
  const Space& space = evaluator.space();
  if (const auto* map = std::get_if<LinearMap>(&options.precondition)) {
    return std::make_unique<MatrixFreeOperator>(*map, space.size(), "precondition", space.ranks());
  }
  const Precondition kind = std::get<Precondition>(options.precondition);
  if (kind == Precondition::none) return nullptr;
  if (kind == Precondition::automatic || kind == Precondition::jacobi) {
    const Operator* hessian = evaluator.objective().constant_hessian();
    const Vector* diagonal =
        hessian != nullptr ? hessian->diagonal() : evaluator.objective().hessian_diagonal();
    require_entries(diagonal != nullptr || kind == Precondition::automatic);
    return diagonal != nullptr ? std::make_unique<Jacobi>(*diagonal) : nullptr;
  }
  auto system =
      evaluator.objective().hessian_system({kind, Precision::full, options.threads}, evaluator);
  require_entries(system != nullptr);
  return std::make_unique<DeferredPreconditioner>(std::move(system));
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

inline std::unique_ptr<Direction> make_linear_direction(const MinimizeOptions& options,
                                                        Evaluator& evaluator) {
  const Preconditioner choice =
      is_preconditioned(options) ? options.precondition : Precondition::automatic;
  const auto n = static_cast<double>(evaluator.space().size());
  const double gtol = options.gtol.value_or(0) / std::pow(n, max(1 / options.norm - 0.5, 0.0));
  return std::make_unique<LinearDirection>(
      evaluator,
      evaluator.objective().hessian_system({choice, Precision::automatic, options.threads},
                                           evaluator),
      gtol);
}

}  // namespace thalweg::detail
