#pragma once

#include <algorithm>

#include "thalweg/kernels/simd.hpp"
#include "thalweg/operators/operator.hpp"
#include "thalweg/preconditioners/low_rank.hpp"

namespace thalweg::detail {

/// Counted work, in nanoseconds of a notional core. Only ratios matter, and those only to a factor
/// of two: near a tie, either choice is good.
class Costs {
 public:
  Costs(const Operator& a, Index columns)
      : n_(static_cast<double>(a.size())),
        entries_(a.sparse_entries() != nullptr ? a.sparse_entries()->entries() : n_ * n_ / 2),
        dense_(a.dense_rows() != nullptr),
        columns_(static_cast<double>(columns)),
        lanes_(std::min(a.team().lanes, most_useful_lanes)),
        rank_(static_cast<double>(LowRank::most_columns(a.size()))) {}

  /// An iteration with Jacobi, on dense entries of so many bytes.
  double iteration(double bytes = 8) const {
    const double product = dense_ ? pass(bytes, 2) : 1.2 * entries_ * columns_;
    return (product + 3 * n_ * columns_) / lanes_ + 100;
  }

  /// Making a rounded copy, and the corrections that it needs.
  double rounding() const { return 3 * entries_ / lanes_ + 4 * iteration(); }

  double low_rank() const { return n_ * rank_ * rank_ * 0.5; }

  /// One iteration's solves with a dense factor.
  double substitution(double bytes) const {
    return 2 * pass(bytes, 1) / std::min(lanes_, columns_);
  }

  /// A dense factorisation, and the few iterations after it.
  double dense_cholesky(double bytes) const {
    const double iterations = bytes < 8 ? 4 : 2;
    const double factoring = n_ * n_ * n_ / 6 * multiplication(bytes) + 3 * entries_;
    return factoring / lanes_ + iterations * (iteration() + substitution(bytes));
  }

  /// Ordering a sparse matrix and counting its factor.
  double ordering() const { return 50 * entries_ + 300 * n_; }

  double sparse_cholesky(Fill fill) const {
    const double scattering = 20 * entries_ + 150 * n_ + (10 + 4 * columns_) * fill.entries;
    return 3 * fill.work * multiplication(8) + scattering + 2 * iteration();
  }

  double envelope_cholesky(Fill fill) const {
    const double waiting = 3 * entries_ + 40 * n_ + (15 + 2 * columns_) * fill.entries;
    return 2 * fill.work * multiplication(8) + waiting + 2 * iteration();
  }

  /// One iteration's solves with such a factor.
  double sparse_substitution(Fill fill) const {
    return (2 * fill.entries + 10 * n_) * columns_ / std::min(lanes_, columns_);
  }

  /// Whether the envelope is cheaper than even the least that an ordered factor could cost.
  bool suits_envelope(Fill fill) const {
    return envelope_cholesky(fill) < ordering() + sparse_cholesky({});
  }

  double incomplete_cholesky() const { return (10 + entries_ / n_ / 2) * entries_; }

  /// One iteration's solves with it, which wait on each other and so cannot be shared out.
  double incomplete_substitution() const {
    return (1.2 * entries_ + 10 * n_) * columns_ / std::min(lanes_, columns_);
  }

 private:
  /// About as many cores as saturate a memory bus.
  static constexpr int most_useful_lanes = 8;

  static double multiplication(double bytes) { return 0.06 * bytes / Pack::width; }

  /// Reading the dense triangle, and `uses` multiplications for each entry and column.
  double pass(double bytes, double uses) const {
    constexpr double cache = 4e6;
    const double reading = bytes / (entries_ * bytes > cache ? 8 : 24);
    return entries_ *
           std::max(reading, 1.5 * uses * columns_ * multiplication(std::max(bytes, 4.0)));
  }

  double n_;
  double entries_;
  bool dense_;
  double columns_;
  double lanes_;
  double rank_;
};

}  // namespace thalweg::detail
