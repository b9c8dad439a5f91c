#pragma once

#include <optional>

#include "thalweg/kernels/symmetric_product.hpp"
#include "thalweg/kernels/symmetry_scan.hpp"
#include "thalweg/kernels/triangle_schedule.hpp"
#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

/// A dense symmetric matrix, used where the caller keeps it.
template <class Scalar>
class DenseOperator final : public Operator {
 public:
  /// Refuses a matrix that is not finite and symmetric, unless `known_symmetric`.
  DenseOperator(SquareView<Scalar> entries, bool row_major, int threads,
                bool known_symmetric = false)
      : entries_(entries),
        row_major_(row_major),
        schedule_(entries.size, panel_rows, threads),
        diagonal_(entries.size) {
    for (Index i = 0; i < entries.size; ++i) {
      diagonal_[i] = entries.row(i)[i];
      if (!std::isfinite(diagonal_[i])) refuse_entry(i, i, diagonal_[i], diagonal_[i]);
    }
    if (known_symmetric) return;
    const SymmetryFinding finding = scan_symmetry(entries, diagonal_, schedule_.team());
    exactly_symmetric_ = finding.exact;
    if (finding.row >= 0) {
      refuse_entry(finding.row, finding.column, entry(finding.row, finding.column),
                   entry(finding.column, finding.row));
    }
  }

  Index size() const override { return entries_.size; }
  const Vector* diagonal() const override { return &diagonal_; }

  void apply(const Vector& x, Vector& y) override {
    if (size() < panel_rows) return tiny_product(entries_, x.data(), y.data());
    schedule_.run(y.data(), [&](Range rows, double* target) {
      add_symmetric_rows(entries_, rows, x.data(), target);
    });
  }

  void apply_as_given(const Products& products) override {
    if (exactly_symmetric_) return apply_all(products);
    const Team team = schedule_.team();
    parallel_for(team, 1, [&](int lane, int /*turn*/) {
      const Range part = share(size(), lane, team.lanes);
      if (row_major_) {
        multiply_rows(entries_, part, products);
      } else {
        multiply_columns(entries_, part, products);
      }
    });
  }

 private:
  using Line = Eigen::Map<const Eigen::Matrix<Scalar, Eigen::Dynamic, 1>>;

  double entry(Index i, Index j) const {
    return row_major_ ? entries_.row(i)[j] : entries_.row(j)[i];
  }

  static void multiply_rows(SquareView<Scalar> a, Range part, const Products& products) {
    for (Index i = part.begin; i < part.end; ++i) {
      const Line row(a.row(i), a.size);
      for (const auto& [in, out] : products) (*out)[i] = row.template cast<double>().dot(*in);
    }
  }

  static void multiply_columns(SquareView<Scalar> a, Range part, const Products& products) {
    for (const auto& product : products) product.out->segment(part.begin, part.size()).setZero();
    for (Index j = 0; j < a.size; ++j) {
      const Line column(a.row(j) + part.begin, part.size());
      for (const auto& [in, out] : products) {
        out->segment(part.begin, part.size()) += (*in)[j] * column.template cast<double>();
      }
    }
  }

  SquareView<Scalar> entries_;
  bool row_major_;
  bool exactly_symmetric_ = true;
  TriangleSchedule schedule_;
  Vector diagonal_;
};

}  // namespace thalweg::detail
