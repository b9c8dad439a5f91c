#pragma once

#include <Eigen/OrderingMethods>
#include <numeric>
#include <vector>

#include "thalweg/operators/entries.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// The plan of a sparse Cholesky factorisation: a fill-reducing order (approximate minimum degree),
/// the matrix in that order, and the size of each column of the factor.
struct Elimination {
  using Lines = Eigen::SparseMatrix<double, Eigen::ColMajor, int>;

  /// Gives up, with infinite work, on a factor of more than `most_entries`.
  Elimination(const SparseTriangle& lower, double most_entries, Timer& timer) {
    const int n = lower.size();
    // The rows of the lower triangle are the columns of the upper.
    const Lines upper = Eigen::Map<const Lines>(n, n, lower.starts.back(), lower.starts.data(),
                                                lower.columns.data(), lower.values.data());
    Eigen::AMDOrdering<int>()(upper.selfadjointView<Eigen::Upper>(), order);
    timer.check();
    const Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> places = order.inverse();
    rows.resize(n, n);
    rows.selfadjointView<Eigen::Upper>() = upper.selfadjointView<Eigen::Upper>().twistedBy(places);
    count(most_entries, timer);
  }

  /// Calls visit(j) for each column j < i that has an entry in row i of the factor. These are the
  /// paths up the elimination tree from the entries of A. `next(j)` is the way up.
  template <class Next, class Visit>
  void walk_row(int i, std::vector<int>& marks, const Next& next, const Visit& visit) const {
    for (Lines::InnerIterator entry(rows, i); entry; ++entry) {
      for (int j = entry.index(); j < i && std::exchange(marks[j], i) != i; j = next(j)) visit(j);
    }
  }

  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;  ///< Old index by new.
  Lines rows;                ///< Its columns are the rows of the reordered lower triangle.
  std::vector<int> parents;  ///< The first row below the diagonal in each column, or -1.
  std::vector<int> counts;   ///< The entries of each column.
  Fill fill{0, infinity};

 private:
  void count(double most_entries, Timer& timer) {
    const auto n = static_cast<int>(rows.cols());
    parents.assign(n, -1);
    counts.assign(n, 1);
    std::vector<int> marks(n, -1);
    WorkMeter meter(timer);
    for (int i = 0; i < n; ++i) {
      Index length = 1;
      const auto next = [&](int j) { return parents[j] < 0 ? parents[j] = i : parents[j]; };
      walk_row(i, marks, next, [&](int j) {
        ++counts[j];
        ++length;
      });
      meter.add(length);
      fill.entries += static_cast<double>(length);
      if (fill.entries > most_entries) return;
    }
    fill.work = 0;
    for (const double length : counts) fill.work += length * (length + 1) / 2;
  }
};

}  // namespace thalweg::detail
