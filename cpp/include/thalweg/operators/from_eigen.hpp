#pragma once

#include <memory>
#include <type_traits>
#include <utility>

#include "thalweg/operators/dense.hpp"
#include "thalweg/operators/matrix_free.hpp"

namespace thalweg::detail {

/// Shared, so that it can also keep alive a matrix that had to be evaluated.
using OperatorHandle = std::shared_ptr<Operator>;

template <class Type>
inline constexpr bool is_dense = std::is_base_of_v<Eigen::MatrixBase<Type>, Type>;

/// Wraps a dense matrix in place. Only an expression with no contiguous lines is evaluated.
template <class Derived>
OperatorHandle make_operator(const Eigen::MatrixBase<Derived>& a, int threads) {
  using Scalar = typename Derived::Scalar;
  static_assert(std::is_arithmetic_v<Scalar>, "A must be real");
  require_square(a.rows(), a.cols());
  constexpr bool supported = std::is_same_v<Scalar, double> || std::is_same_v<Scalar, float>;
  if constexpr (supported && (Derived::Flags & Eigen::DirectAccessBit) != 0) {
    if (a.derived().innerStride() == 1) {
      const SquareView<Scalar> view{a.derived().data(), a.rows(), a.derived().outerStride()};
      return std::make_shared<DenseOperator<Scalar>>(view, Derived::IsRowMajor != 0, threads);
    }
  }
  auto copy = std::make_shared<const Matrix>(a.template cast<double>());
  const SquareView<double> view{copy->data(), copy->rows(), copy->rows()};
  auto wrapper = std::make_unique<DenseOperator<double>>(view, false, threads);
  return {wrapper.release(), [copy](const Operator* finished) { delete finished; }};
}

inline OperatorHandle make_operator(OperatorHandle a, int /*threads*/) { return a; }

}  // namespace thalweg::detail
