#pragma once

#include <Eigen/SparseCore>
#include <memory>
#include <type_traits>
#include <utility>

#include "thalweg/operators/data_matrix.hpp"
#include "thalweg/operators/dense.hpp"
#include "thalweg/operators/matrix_free.hpp"
#include "thalweg/operators/sparse.hpp"

// Wraps Eigen's matrices in place. Only one that has no contiguous lines of numbers is evaluated.

namespace thalweg::detail {

/// Shared, so that it can also keep alive a matrix that had to be evaluated.
using OperatorHandle = std::shared_ptr<Operator>;
using DataHandle = std::shared_ptr<DataMatrix>;

/// Evaluates `a` as a Plain, and returns what `wrap` makes of that, which then owns it.
template <class Plain, class Derived, class Wrap>
auto wrap_copy(const Derived& a, const Wrap& wrap) {
  static_assert(std::is_arithmetic_v<typename Derived::Scalar>, "the matrix must be real");
  auto copy = std::make_shared<const Plain>(a.template cast<double>());
  auto wrapper = wrap(*copy);
  auto* address = wrapper.get();
  using Both = std::pair<decltype(copy), decltype(wrapper)>;
  return decltype(wrapper)(std::make_shared<Both>(std::move(copy), std::move(wrapper)), address);
}

template <class Derived, class... Scalars>
inline constexpr bool has_entries_of = (std::is_same_v<typename Derived::Scalar, Scalars> || ...);

template <class Derived>
inline constexpr bool is_stored =
    (Derived::Flags & (Eigen::DirectAccessBit | Eigen::CompressedAccessBit)) != 0;

template <class Derived>
using SparseCopy = Eigen::SparseMatrix<double, Eigen::RowMajor, typename Derived::StorageIndex>;

template <class Derived>
auto lines_of(const Derived& a, const char* name) {
  const SparseView<typename Derived::StorageIndex> view{
      a.valuePtr(), a.innerIndexPtr(), a.outerIndexPtr(), a.outerSize(), a.innerSize()};
  require_sound_indices(view, view.entries(), name);
  return view;
}

template <class Derived>
bool is_packed(const Derived& a) {
  return a.isCompressed() && a.outerIndexPtr()[0] == 0;
}

template <class Derived>
OperatorHandle make_operator(const Eigen::MatrixBase<Derived>& a, int threads) {
  require_square(a.rows(), a.cols());
  const auto wrap = [threads](const auto& stored) -> OperatorHandle {
    using Scalar = typename std::decay_t<decltype(stored)>::Scalar;
    const SquareView<Scalar> view{stored.data(), stored.rows(), stored.outerStride()};
    return std::make_shared<DenseOperator<Scalar>>(view, stored.IsRowMajor != 0, threads);
  };
  if constexpr (has_entries_of<Derived, double, float> && is_stored<Derived>) {
    if (a.derived().innerStride() == 1) return wrap(a.derived());
  }
  return wrap_copy<Matrix>(a.derived(), wrap);
}

template <class Derived>
OperatorHandle make_operator(const Eigen::SparseMatrixBase<Derived>& a, int threads) {
  require_square(a.rows(), a.cols());
  const auto wrap = [threads](const auto& stored) -> OperatorHandle {
    return std::make_shared<SparseOperator<typename Derived::StorageIndex>>(
        lines_of(stored, "A"), stored.IsRowMajor != 0, threads,
        symmetry_tolerance<typename Derived::Scalar>);
  };
  if constexpr (has_entries_of<Derived, double> && is_stored<Derived>) {
    if (is_packed(a.derived())) return wrap(a.derived());
  }
  return wrap_copy<SparseCopy<Derived>>(a.derived(), wrap);
}

inline OperatorHandle make_operator(const MatrixFree& a, int /*threads*/) {
  return std::make_shared<SymmetricMap>(a);
}

inline OperatorHandle make_operator(OperatorHandle a, int /*threads*/) { return a; }

template <class Type, class = void>
inline constexpr bool is_matrix = false;

template <class Type>
inline constexpr bool
    is_matrix<Type, std::void_t<decltype(make_operator(std::declval<const Type&>(), 0))>> = true;

/// A matrix as it is, or a callable as a MatrixFree that refers to it.
template <class Type>
decltype(auto) as_matrix(const Type& a, [[maybe_unused]] Index size) {
  if constexpr (is_matrix<Type>) {
    return a;
  } else {
    return MatrixFree{size, std::cref(a)};
  }
}

template <class Derived>
DataHandle make_data(const Eigen::MatrixBase<Derived>& x, int threads) {
  const auto wrap = [threads](const auto& stored) -> DataHandle {
    const bool by_rows = stored.IsRowMajor != 0;
    const DenseData::Lines lines(stored.data(), by_rows ? stored.cols() : stored.rows(),
                                 by_rows ? stored.rows() : stored.cols(),
                                 Eigen::OuterStride<>(stored.outerStride()));
    return std::make_shared<DenseData>(lines, by_rows, threads);
  };
  if constexpr (has_entries_of<Derived, double> && is_stored<Derived>) {
    if (x.derived().innerStride() == 1) return wrap(x.derived());
  }
  return wrap_copy<Matrix>(x.derived(), wrap);
}

template <class Derived>
DataHandle make_data(const Eigen::SparseMatrixBase<Derived>& x, int threads) {
  const auto wrap = [threads](const auto& stored) -> DataHandle {
    return std::make_shared<SparseData<typename Derived::StorageIndex>>(
        lines_of(stored, "X"), stored.IsRowMajor != 0, threads);
  };
  if constexpr (has_entries_of<Derived, double> && is_stored<Derived>) {
    if (is_packed(x.derived())) return wrap(x.derived());
  }
  return wrap_copy<SparseCopy<Derived>>(x.derived(), wrap);
}

inline DataHandle make_data(DataHandle x, int /*threads*/) { return x; }

}  // namespace thalweg::detail
