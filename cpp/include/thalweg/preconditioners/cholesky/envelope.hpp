#pragma once

#include <cmath>
#include <vector>

#include "thalweg/kernels/sweep.hpp"
#include "thalweg/operators/operator.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// The size of a factor in the given order, that holds each row from its first entry on.
inline Fill envelope_fill(RowView a) {
  Fill fill;
  for (int i = 0; i < a.size; ++i) {
    const double length = a.length(i) > 0 ? max(i - a.columns[a.starts[i]], 0) : 0;
    fill.entries += length;
    fill.work += length * length / 2;
  }
  return fill;
}

/// Applies A⁻¹ through a Cholesky factor that holds each row from its first entry to the diagonal.
/// For a banded matrix that is all the fill there is, and it needs no ordering and no indices.
class EnvelopeCholesky final : public Operator {
 public:
  explicit EnvelopeCholesky(const Operator& a)
      : scales_(unit_scales(*a.diagonal())),
        lower_(triangle_of(a, scales_)),
        inverses_(a.size()),
        team_(a.team()) {
    ends_.push_back(0);
    for (int i = 0; i < lower_.size(); ++i) {
      ends_.push_back(ends_.back() + i - lower_.columns[lower_.starts[i]]);
    }
    require_memory(bytes_of(ends_.back(), 1), "precondition cholesky", "use amg, ichol or jacobi");
  }

  Index size() const override { return scales_.size(); }
  const Pivots* pivots() const override { return &pivots_; }

  /// Factors A + shift·diag(A). Returns false if that is not positive definite.
  bool factor(double shift, Timer& timer) {
    values_.setZero(ends_.back() + overrun);
    Vector row = Vector::Zero(size() + overrun);
    WorkMeter meter(timer);
    pivots_ = {};
    pivots_.is_whole = shift == 0;
    for (int i = 0; i < lower_.size(); ++i) {
      const Range span = envelope(i);
      double* own = entries(i);
      const Range given = lower_.off_diagonal(i);
      for (Index k = given.begin; k < given.end; ++k)
        own[lower_.columns[k] - span.begin] = lower_.values[k];
      double pivot = 1 + shift;
      for (Index j = span.begin; j < i; ++j) {
        const Index first = max(span.begin, envelope(j).begin);
        const double known = padded_dot(&row[first], entries(j + 1) - (j - first), j - first);
        row[j] = (own[j - span.begin] - known) * inverses_[j];
        pivot -= row[j] * row[j];
      }
      for (Index j = span.begin; j < i; ++j) own[j - span.begin] = std::exchange(row[j], 0);
      if (!(pivot > 8 * epsilon)) return false;
      pivots_.note(inverses_[i] = 1 / std::sqrt(pivot));
      meter.add(span.size() * (span.size() + 16) / 4);
    }
    return true;
  }

  void apply(const Vector& x, Vector& y) override {
    for (Index i = 0; i < size(); ++i) {
      const Range span = envelope(i);
      const ConstVectorView row(entries(i), span.size());
      y[i] = (scales_[i] * x[i] - row.dot(y.segment(span.begin, span.size()))) * inverses_[i];
    }
    for (Index i = size() - 1; i >= 0; --i) {
      const Range span = envelope(i);
      const double known = y[i] * inverses_[i];
      VectorView earlier(&y[span.begin], span.size());
      add_multiple({0, span.size()}, -known, ConstVectorView(entries(i), span.size()), earlier);
      y[i] = scales_[i] * known;
    }
  }

  void apply_all(const Products& products) override { apply_side_by_side(team_, products); }

 private:
  static constexpr Index overrun = 2 * Pack::width;

  Range envelope(Index i) const { return {i - (ends_[i + 1] - ends_[i]), i}; }
  double* entries(Index i) { return &values_[ends_[i]]; }

  /// Reads whole packs, past the end. The row has zeros there, as it is filled from the left.
  THALWEG_INLINE static double padded_dot(const double* row, const double* other, Index count) {
    Pack even = 0.0;
    Pack odd = 0.0;
    for (Index k = 0; k < count; k += overrun) {
      even = multiply_add(Pack::load(row + k), Pack::load(other + k), even);
      odd =
          multiply_add(Pack::load(row + k + Pack::width), Pack::load(other + k + Pack::width), odd);
    }
    return (even + odd).sum();
  }

  Vector scales_;
  SparseTriangle lower_;
  Vector inverses_;  ///< Of the factor's diagonal.
  Pivots pivots_;
  Team team_;
  std::vector<Index> ends_;
  Vector values_;
};

}  // namespace thalweg::detail
