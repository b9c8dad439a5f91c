#pragma once

#include <memory>

#include "thalweg/operators/data_storage.hpp"
#include "thalweg/operators/make.hpp"
#include "thalweg/operators/matrix_free.hpp"
#include "thalweg/operators/symmetric_part.hpp"

namespace thalweg::detail {

template <class Scalar>
std::unique_ptr<Operator> operator_on(const MatrixView& a, DenseEntries<Scalar> entries,
                                      int threads) {
  const SquareView<Scalar> square{entries.data, a.rows, entries.stride};
  return std::make_unique<DenseOperator<Scalar>>(square, a.by_rows, threads, a.is_checked);
}

template <class Int>
std::unique_ptr<Operator> operator_on(const MatrixView& a, SparseView<Int> lines, int threads) {
  require_sound_indices(lines, a.stored, "A");
  return std::make_unique<SparseOperator<Int>>(lines, a.by_rows, threads,
                                               rounding_asymmetry(a.was_single));
}

inline std::unique_ptr<Operator> operator_on(const MatrixView& /*a*/, const MatrixFree& map,
                                             int /*threads*/) {
  return std::make_unique<SymmetricMap>(map);
}

THALWEG_ENTRY std::unique_ptr<Operator> make_operator(const MatrixView& a, int threads,
                                                      SameFlags /*flags*/) {
  require_square(a.rows, a.columns);
  std::unique_ptr<Operator> given =
      std::visit([&](const auto& entries) { return operator_on(a, entries, threads); }, a.entries);
  if (given->asymmetry().is_mistake()) given->refuse_as_asymmetric();
  if (given->asymmetry().asymmetric_pairs == 0) return given;
  return std::make_unique<SymmetricPart>(std::move(given), threads);
}

/// Dense floats are replaced, in the view, by a copy in doubles.
THALWEG_ENTRY std::unique_ptr<DataMatrix> make_data(MatrixView& x, int threads,
                                                    SameFlags /*flags*/) {
  using Made = std::unique_ptr<DataMatrix>;
  const Index width = x.by_rows ? x.columns : x.rows;
  const Index lines = x.by_rows ? x.rows : x.columns;
  if (const auto* floats = std::get_if<DenseEntries<float>>(&x.entries)) {
    const Eigen::Map<const Eigen::MatrixXf, 0, Eigen::OuterStride<>> given(
        floats->data, width, lines, Eigen::OuterStride<>(floats->stride));
    const auto copy = std::make_shared<Matrix>(given.cast<double>());
    x.entries = DenseEntries<double>{copy->data(), width};
    x.owner = copy;
  }
  if (const auto* dense = std::get_if<DenseEntries<double>>(&x.entries)) {
    const DenseData::Lines stored(dense->data, width, lines, Eigen::OuterStride<>(dense->stride));
    return std::make_unique<DenseData>(stored, x.by_rows, threads, x.is_checked);
  }
  const auto sparse = [&](auto stored) -> Made {
    require_sound_indices(stored, x.stored, "X");
    return std::make_unique<SparseData<typename decltype(stored)::Integer>>(stored, x.by_rows,
                                                                            threads);
  };
  if (const auto* narrow = std::get_if<SparseView<std::int32_t>>(&x.entries))
    return sparse(*narrow);
  require(x.has_entries(), "X must be a dense or a sparse matrix, not an operator");
  return sparse(std::get<SparseView<std::int64_t>>(x.entries));
}

}  // namespace thalweg::detail
