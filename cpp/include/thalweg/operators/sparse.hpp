#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "thalweg/kernels/sparse_product.hpp"
#include "thalweg/kernels/symmetry_scan.hpp"
#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

/// A copy of a sparse matrix with the entries of each line in order, and repeats added up.
template <class Int>
class SortedLines {
 public:
  static bool is_needed(SparseView<Int> a) {
    bool sorted = true;
    for (Index i = 0; i < a.lines && sorted; ++i) {
      for (Index k = a.starts[i] + 1; k < a.ends[i]; ++k) sorted &= a.indices[k - 1] < a.indices[k];
    }
    return !sorted;
  }

  SparseView<Int> copy(SparseView<Int> a) {
    require_memory(bytes_of(a.entries(), 2), "a sorted copy of A", "sort its indices first");
    values_.reserve(a.entries());
    indices_.reserve(a.entries());
    starts_.push_back(0);
    std::vector<std::pair<Index, Index>> order;
    for (Index i = 0; i < a.lines; ++i) {
      order.clear();
      for (Index k = a.starts[i]; k < a.ends[i]; ++k) order.emplace_back(a.indices[k], k);
      std::sort(order.begin(), order.end());
      Index last = -1;
      for (const auto& [index, k] : order) {
        if (std::exchange(last, index) != index) {
          indices_.push_back(a.indices[k]);
          values_.push_back(0);
        }
        values_.back() += a.values[k];
      }
      starts_.push_back(static_cast<Int>(values_.size()));
    }
    return {values_.data(), indices_.data(), starts_.data(), a.lines, a.width};
  }

 private:
  std::vector<double> values_;
  std::vector<Int> indices_;
  std::vector<Int> starts_;
};

/// A sparse symmetric matrix, used where the caller keeps it if its lines are sorted.
template <class Int>
class SparseOperator final : public Operator, SparseEntries {
 public:
  /// The indices must be sound. Refuses a matrix that is not finite and symmetric, to `tolerance`.
  SparseOperator(SparseView<Int> a, bool by_rows, int threads, double tolerance)
      : a_(SortedLines<Int>::is_needed(a) ? sorted_.copy(a) : a),
        by_rows_(by_rows),
        team_(choose_team(threads, entries(), sparse_grain)),
        turns_(static_cast<int>(std::clamp(entries() / team_.lanes / chunk_grain, 1.0, 8.0))),
        diagonal_(a.lines),
        dots_(team_.lanes * turns_) {
    require_square(a.lines, a.width);
    for (Index chunk = 0; chunk < dots_.size(); ++chunk) {
      chunks_.push_back(a_.share_of_lines(chunk, dots_.size()));
    }
    require_symmetric(tolerance);
  }

  Index size() const override { return a_.lines; }
  const Vector* diagonal() const override { return &diagonal_; }
  const SparseEntries* sparse_entries() const override { return this; }
  Team team() const override { return team_; }

  void apply(const Vector& x, Vector& y) override { apply_with_dot(x, y); }

  std::optional<double> apply_with_dot(const Vector& x, Vector& y) override {
    parallel_chunks(team_, turns_, [&](int chunk) {
      dots_[chunk] = multiply(chunks_[chunk], x.data(), y.data());
    });
    return dots_.sum();
  }

  void apply_all(const Products& products) override {
    const Index block =
        1 + static_cast<Index>(cached_entries * static_cast<double>(size()) / (entries() + 1));
    parallel_chunks(team_, turns_, [&](int chunk) {
      const Range lines = chunks_[chunk];
      for (Index first = lines.begin; first < lines.end; first += block) {
        for (const auto& [in, out] : products) {
          multiply({first, min(first + block, lines.end)}, in->data(), out->data());
        }
      }
    });
  }

  void apply_as_given(const Products& products) override {
    if (by_rows_ || exactly_symmetric_) return apply_all(products);
    for (const auto& [in, out] : products) {
      out->setZero();
      for (Index j = 0; j < size(); ++j) a_.add(j, (*in)[j], out->data());
    }
  }

  double entries() const override { return static_cast<double>(a_.entries()); }

  SparseTriangle triangle(const Vector& scales) const override {
    SparseTriangle lower(size(), (entries() + static_cast<double>(size())) / 2);
    for (Index i = 0; i < size(); ++i) {
      for (Index k = a_.starts[i]; k < a_.ends[i] && a_.index(k) < i; ++k) {
        lower.add(a_.index(k), scales[i] * a_.values[k] * scales[a_.index(k)]);
      }
      lower.end_row();
    }
    return lower;
  }

  Fill envelope() const override {
    Fill fill;
    for (Index i = 0; i < size(); ++i) {
      if (a_.line(i).size() == 0) continue;
      const auto length = static_cast<double>(max<Index>(i - a_.index(a_.starts[i]), 0));
      fill.entries += length;
      fill.work += length * length / 2;
    }
    return fill;
  }

  Index widest_level() const override {
    std::vector<char> seen(size());
    std::vector<Index> level;
    std::vector<Index> next;
    std::size_t widest = 0;
    for (Index root = 0; root < size(); ++root) {
      if (std::exchange(seen[root], 1) == 0) level.push_back(root);
      for (; !level.empty(); level.swap(next), next.clear()) {
        widest = max(widest, level.size());
        for (const Index i : level) {
          for (Index k = a_.starts[i]; k < a_.ends[i]; ++k) {
            if (std::exchange(seen[a_.index(k)], 1) == 0) next.push_back(a_.index(k));
          }
        }
      }
    }
    return static_cast<Index>(widest);
  }

 private:
  /// Entries in a chunk, so that a late thread's share can be taken over.
  static constexpr double chunk_grain = 65536;
  /// Entries that stay in cache while they serve several products.
  static constexpr double cached_entries = 8192;

  /// Returns xᵀy over the lines.
  double multiply(Range lines, const double* x, double* y) const {
    return a_.is_block() ? multiply_as<true>(lines, x, y) : multiply_as<false>(lines, x, y);
  }

  template <bool Block>
  double multiply_as(Range lines, const double* x, double* y) const {
    const SparseView<Int> a = a_;
    double dot = 0;
    for (Index i = lines.begin; i < lines.end; ++i)
      dot += x[i] * (y[i] = a.template dot<Block>(i, x));
    return dot;
  }

  /// Going down the lines meets the entries beyond the diagonal of each earlier line in order, so
  /// one cursor for each line finds every mirror image.
  void require_symmetric(double tolerance) {
    std::vector<Int> cursors(size());
    for (Index i = 0; i < size(); ++i) {
      Int k = a_.starts[i];
      while (k < a_.ends[i] && a_.index(k) < i) ++k;
      diagonal_[i] = k < a_.ends[i] && a_.index(k) == i ? a_.values[k++] : 0;
      if (!std::isfinite(diagonal_[i])) compare(i, i, diagonal_[i], diagonal_[i], tolerance);
      cursors[i] = k;
    }
    // The entries of line j before index i have no mirror image. Returns the one at i.
    const auto advance = [&](Index j, Index i) {
      Int& k = cursors[j];
      for (; k < a_.ends[j] && a_.index(k) < i; ++k)
        compare(j, a_.index(k), a_.values[k], 0, tolerance);
      return k < a_.ends[j] && a_.index(k) == i ? a_.values[k++] : 0;
    };
    for (Index i = 0; i < size(); ++i) {
      for (Index k = a_.starts[i]; k < a_.ends[i] && a_.index(k) < i; ++k) {
        const double mirror = advance(a_.index(k), i);
        if (a_.values[k] - mirror != 0) compare(i, a_.index(k), a_.values[k], mirror, tolerance);
      }
    }
    for (Index j = 0; j < size(); ++j) advance(j, size());
  }

  void compare(Index line, Index index, double entry, double mirror, double tolerance) {
    exactly_symmetric_ = exactly_symmetric_ && entry == mirror;
    const double scale = std::sqrt(abs(diagonal_[line])) * std::sqrt(abs(diagonal_[index]));
    if (is_mirrored(entry, mirror, scale, tolerance)) return;
    refuse_entry(a_.origin + (by_rows_ ? line : index), a_.origin + (by_rows_ ? index : line),
                 entry, mirror);
  }

  SortedLines<Int> sorted_;
  SparseView<Int> a_;
  bool by_rows_;
  bool exactly_symmetric_ = true;
  Team team_;
  int turns_;
  Vector diagonal_;
  Vector dots_;
  std::vector<Range> chunks_;
};

}  // namespace thalweg::detail
