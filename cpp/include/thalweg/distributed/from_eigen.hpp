#pragma once

#include <functional>
#include <memory>

#include "thalweg/distributed/agreement.hpp"
#include "thalweg/distributed/dense_rows.hpp"
#include "thalweg/distributed/shared_matrix.hpp"
#include "thalweg/distributed/sparse_rows.hpp"
#include "thalweg/operators/from_eigen.hpp"

// Wraps one rank's rows in place, as operators/from_eigen.hpp does a whole matrix.

namespace thalweg::detail {

template <class Derived>
RowsHandle make_rows(const Eigen::MatrixBase<Derived>& a, const Ranks& ranks, int threads) {
  require_all_columns(ranks, a.cols());
  const auto wrap = [&](const auto& stored) -> RowsHandle {
    using Scalar = typename std::decay_t<decltype(stored)>::Scalar;
    return std::make_shared<RowsOfDense<Scalar>>(stored.data(), stored.outerStride(),
                                                 stored.IsRowMajor != 0, ranks, threads);
  };
  if constexpr (has_entries_of<Derived, double, float> && is_stored<Derived>) {
    if (a.derived().innerStride() == 1) return wrap(a.derived());
  }
  return wrap_copy<Matrix>(a.derived(), wrap);
}

template <class Derived>
RowsHandle make_rows(const Eigen::SparseMatrixBase<Derived>& a, const Ranks& ranks, int threads) {
  require_all_columns(ranks, a.cols());
  const auto wrap = [&](const auto& stored) -> RowsHandle {
    return std::make_shared<RowsOfSparse<typename Derived::StorageIndex>>(
        lines_of(stored, "A"), ranks, threads, symmetry_tolerance<typename Derived::Scalar>);
  };
  if constexpr (has_entries_of<Derived, double> && is_stored<Derived> && Derived::IsRowMajor) {
    if (is_packed(a.derived())) return wrap(a.derived());
  }
  return wrap_copy<SparseCopy<Derived>>(a.derived(), wrap);
}

/// Collective. `make` returns this rank's rows, or null if it has an operator on its slice.
inline OperatorHandle share_rows(Ranks& ranks, const std::function<RowsHandle()>& make) {
  RowsHandle rows = ranks.together(make);
  require_same(ranks, {{"the form of A (entries or an operator)", rows != nullptr}});
  return rows ? std::make_shared<SharedMatrix>(std::move(rows), ranks) : nullptr;
}

/// Collective.
inline OperatorHandle share_map(const MatrixFree& a, Ranks& ranks) {
  share_rows(ranks, [] { return nullptr; });
  return ranks.together([&] { return std::make_shared<SymmetricMap>(a, &ranks); });
}

/// The matrix of a solver: its rows in this process, and how to wrap it, whole or shared.
struct MatrixSource {
  Index rows;
  std::function<OperatorHandle(Ranks* ranks, int threads)> wrap;
};

template <class Derived>
MatrixSource source_of(const Eigen::EigenBase<Derived>& a) {
  const auto wrap = [&a](Ranks* ranks, int threads) {
    if (ranks == nullptr) return make_operator(a.derived(), threads);
    return share_rows(*ranks, [&] { return make_rows(a.derived(), *ranks, threads); });
  };
  return {a.rows(), wrap};
}

inline MatrixSource source_of(const MatrixFree& a) {
  const auto wrap = [&a](Ranks* ranks, int threads) {
    return ranks == nullptr ? make_operator(a, threads) : share_map(a, *ranks);
  };
  return {a.size, wrap};
}

}  // namespace thalweg::detail
