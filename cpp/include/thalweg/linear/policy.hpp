#pragma once

#include <memory>

#include "thalweg/linear/equipment.hpp"
#include "thalweg/linear/options.hpp"
#include "thalweg/preconditioners/jacobi.hpp"

namespace thalweg::detail {

/// Null for no preconditioner.
inline std::unique_ptr<Operator> make_preconditioner(const Preconditioner& choice,
                                                     const Operator* matrix, Index n) {
  if (const auto* map = std::get_if<LinearMap>(&choice)) {
    return std::make_unique<MatrixFreeOperator>(*map, n, "precondition");
  }
  const Precondition kind = std::get<Precondition>(choice);
  if (kind == Precondition::none) return nullptr;
  if (matrix != nullptr && matrix->diagonal() != nullptr) {
    return std::make_unique<Jacobi>(*matrix->diagonal());
  }
  require(kind == Precondition::automatic,
          "precondition names a method that needs a matrix's entries; pass an operator instead");
  return nullptr;
}

/// Chooses what CG iterates with.
class Policy final : public Equipment {
 public:
  Policy(Operator& matrix, const SolveOptions& options)
      : Equipment(matrix, nullptr),
        owned_(make_preconditioner(options.precondition, &matrix, matrix.size())) {
    use_preconditioner(owned_.get());
  }

  const char* precondition_name() const {
    return !owned_ ? "none" : owned_->diagonal() != nullptr ? "jacobi" : "operator";
  }
  static const char* precision_name() { return "double"; }

 private:
  std::unique_ptr<Operator> owned_;
};

}  // namespace thalweg::detail
