#pragma once

#include <tuple>

#include "thalweg/kernels/symmetric_product.hpp"
#include "thalweg/kernels/symmetry_scan.hpp"
#include "thalweg/kernels/triangle_schedule.hpp"
#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

/// A dense symmetric matrix, used where the caller keeps it.
template <class Scalar>
class DenseOperator final : public Operator {
 public:
  /// Refuses a matrix that is not finite and symmetric, unless `known_symmetric`. An error counts
  /// rows and columns from `origin`.
  DenseOperator(SquareView<Scalar> entries, bool row_major, int threads,
                bool known_symmetric = false, Index origin = 0)
      : entries_(entries),
        row_major_(row_major),
        schedule_(entries.size, panel_rows, threads),
        diagonal_(entries.size) {
    rows_ = {nullptr, nullptr, entries.size, entries.stride};
    std::get<const Scalar*&>(std::tie(rows_.doubles, rows_.floats)) = entries.data;
    for (Index i = 0; i < entries.size; ++i) {
      diagonal_[i] = entries.row(i)[i];
      if (!std::isfinite(diagonal_[i])) {
        refuse_entry(origin + i, origin + i, diagonal_[i], diagonal_[i]);
      }
    }
    if (known_symmetric) return;
    const SymmetryFinding finding = scan_symmetry(entries, diagonal_, schedule_.team());
    exactly_symmetric_ = finding.exact;
    if (finding.row >= 0) {
      refuse_entry(origin + finding.row, origin + finding.column,
                   entry(finding.row, finding.column), entry(finding.column, finding.row));
    }
  }

  Index size() const override { return entries_.size; }
  const Vector* diagonal() const override { return &diagonal_; }

  const DenseRows* dense_rows() const override { return &rows_; }
  Team team() const override { return schedule_.team(); }

  void apply(const Vector& x, Vector& y) override {
    if (size() < panel_rows) return tiny_product(entries_, x.data(), y.data());
    const Product product{&x, &y};
    apply_batch(&product, 1);
  }

  void apply_all(const Products& products) override {
    in_batches(products, [this](const Product* batch, Index count) { apply_batch(batch, count); });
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

  void apply_batch(const Product* batch, Index count) {
    TriangleSchedule<double>::Targets sums{};
    for (Index k = 0; k < count; ++k) sums[k] = batch[k].out->data();
    schedule_.run(sums, count, [&](Range rows, const auto& targets) {
      // A panel stays in cache for all the products.
      const Index step = count == 1 ? rows.size() : panel_rows;
      for (Index first = rows.begin; first < rows.end; first += step) {
        for (Index k = 0; k < count; ++k) {
          add_symmetric_rows(entries_, {first, min(first + step, rows.end)}, batch[k].in->data(),
                             targets[k]);
        }
      }
    });
  }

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
  DenseRows rows_;
  bool row_major_;
  bool exactly_symmetric_ = true;
  TriangleSchedule<double> schedule_;
  Vector diagonal_;
};

}  // namespace thalweg::detail
