#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "thalweg/kernels/sweep.hpp"
#include "thalweg/operators/operator.hpp"
#include "thalweg/preconditioners/cholesky/elimination.hpp"

namespace thalweg::detail {

/// Applies A⁻¹ through a left-looking supernodal Cholesky factorisation (Ng and Peyton, 1993).
/// Neighbouring columns with the same rows form a supernode, which is a dense block.
class SparseCholesky final : public Operator {
 public:
  /// A value, a share of an index, and of the unused upper parts of the blocks.
  static constexpr double bytes_per_entry = 12;

  /// Makes the plan only.
  SparseCholesky(const Operator& a, Timer& timer)
      : scales_(unit_scales(*a.diagonal())),
        plan_(triangle_of(a, scales_), most_entries(a.size()), timer) {}

  Index size() const override { return scales_.size(); }

  /// Its work is infinite if the factor would not fit in memory.
  Fill fill() const { return plan_.fill; }

  /// Factors A + shift·diag(A). Returns false if that is not positive definite.
  bool factor(double shift, Timer& timer) {
    if (nodes_.empty()) lay_out();
    values_.setZero();
    places_.resize(size());
    // Each finished supernode waits in the list of the next one that it has to update.
    std::vector<int> heads(nodes_.size(), -1);
    const auto enlist = [&](int s) {
      Supernode& node = nodes_[s];
      if (node.done < node.height)
        node.next = std::exchange(heads[owners_[row_of(node, node.done)]], s);
    };
    const Elimination::Lines columns = plan_.rows.transpose();
    WorkMeter meter(timer);
    for (int s = 0; s < static_cast<int>(nodes_.size()); ++s) {
      Supernode& node = nodes_[s];
      load(columns, shift, node);
      for (int source = heads[s]; source >= 0;) {
        const int waiting = nodes_[source].next;
        meter.add(update(nodes_[source], node));
        enlist(std::exchange(source, waiting));
      }
      if (!finish(node)) return false;
      enlist(s);
    }
    return true;
  }

  void apply(const Vector& x, Vector& y) override {
    const auto& order = plan_.order.indices();
    for (Index i = 0; i < size(); ++i) work_[i] = scales_[order[i]] * x[order[i]];
    for (const Supernode& node : nodes_) {
      const int* rows = &rows_[node.rows];
      for (int j = 0; j < node.width; ++j) {
        const double* l = column(node, j);
        const double known = work_[node.first + j] *= l[j];
        for (int i = j + 1; i < node.height; ++i) work_[rows[i]] -= l[i] * known;
      }
    }
    for (auto node = nodes_.rbegin(); node != nodes_.rend(); ++node) {
      const int* rows = &rows_[node->rows];
      for (int j = node->width - 1; j >= 0; --j) {
        const double* l = column(*node, j);
        double sum = work_[node->first + j];
        for (int i = node->height - 1; i > j; --i) sum -= l[i] * work_[rows[i]];
        work_[node->first + j] = sum * l[j];
      }
    }
    for (Index i = 0; i < size(); ++i) y[order[i]] = scales_[order[i]] * work_[i];
  }

 private:
  /// Wider blocks would run no faster, and waste more above their diagonals.
  static constexpr int widest = 64;

  /// Its diagonal holds the inverses of the factor's.
  struct Supernode {
    int first = 0;
    int width = 0;
    int height = 0;
    Index rows = 0;    ///< Where its row indices start.
    Index values = 0;  ///< Where its columns start.
    int done = 0;      ///< Its rows that have had their updates.
    int next = -1;
  };

  static double most_entries(Index n) {
    const double full = static_cast<double>(n) * static_cast<double>(n + 1) / 2;
    return fits_in_memory(bytes_per_entry * full) ? infinity : available_memory() / bytes_per_entry;
  }

  int row_of(const Supernode& node, int i) const { return rows_[node.rows + i]; }
  double* column(const Supernode& node, int j) {
    return &values_[node.values + Index{j} * node.height];
  }

  void lay_out() {
    require_memory(bytes_per_entry * fill().entries * (fill().work < infinity ? 1 : 2),
                   "precondition cholesky", "use ichol or jacobi");
    const auto n = static_cast<int>(size());
    Index rows = 0;
    Index values = 0;
    for (int j = 0; j < n; ++j) {
      const bool continues = j > 0 && plan_.parents[j - 1] == j &&
                             plan_.counts[j - 1] == plan_.counts[j] + 1 &&
                             nodes_.back().width < widest;
      if (!continues) {
        nodes_.push_back({j, 0, plan_.counts[j], rows, values});
        rows += plan_.counts[j];
      }
      ++nodes_.back().width;
      values += nodes_.back().height;
      owners_.push_back(static_cast<int>(nodes_.size()) - 1);
    }
    rows_.resize(rows);
    values_.resize(values);
    prefer_huge_pages(values_);
    work_.resize(n);
    list_rows();
  }

  void list_rows() {
    std::vector<int> marks(size(), -1);
    for (int i = 0; i < size(); ++i) {
      // Any column of a supernode leads up to its last one, which then stands for them all.
      const auto last = [&](int j) {
        return nodes_[owners_[j]].first + nodes_[owners_[j]].width - 1;
      };
      const auto add = [&](int j) {
        rows_[nodes_[owners_[j]].rows + nodes_[owners_[j]].done++] = i;
      };
      add(i);
      plan_.walk_row(
          i, marks, [&](int j) { return j == last(j) ? plan_.parents[j] : last(j); },
          [&](int j) {
            if (j == last(j)) add(j);
          });
    }
  }

  void load(const Elimination::Lines& columns, double shift, const Supernode& node) {
    for (int i = 0; i < node.height; ++i) places_[row_of(node, i)] = i;
    for (int j = 0; j < node.width; ++j) {
      for (Elimination::Lines::InnerIterator entry(columns, node.first + j); entry; ++entry) {
        column(node, j)[places_[entry.index()]] = entry.value();
      }
      column(node, j)[j] += shift;
    }
  }

  /// Writes Σ L[i, k]·L[j, k] over the first `depth` columns k, for the rows i from j on.
  void multiply(const Supernode& node, int j, int depth, double* out) {
    const double* l = column(node, 0) + j;
    const Index stride = node.height;
    const Index count = node.height - j;
    constexpr int packs = 4;
    Index i = 0;
    for (; i + packs * Pack::width <= count; i += packs * Pack::width) {
      std::array<Pack, packs> sums{};
      for (Index k = 0; k < depth * stride; k += stride) {
        unroll<packs>([&](auto p) THALWEG_INLINE_LAMBDA {
          sums[p] = multiply_add(Pack::load(l + k + i + p * Pack::width), l[k], sums[p]);
        });
      }
      unroll<packs>([&](auto p)
                        THALWEG_INLINE_LAMBDA { sums[p].store(out + i + p * Pack::width); });
    }
    for (; i + Pack::width <= count; i += Pack::width) {
      Pack sum = 0.0;
      for (Index k = 0; k < depth * stride; k += stride)
        sum = multiply_add(Pack::load(l + k + i), l[k], sum);
      sum.store(out + i);
    }
    for (; i < count; ++i) {
      double sum = 0;
      for (Index k = 0; k < depth * stride; k += stride) sum += l[k + i] * l[k];
      out[i] = sum;
    }
  }

  /// Subtracts the source's part from the target. Returns the multiplications that took.
  Index update(Supernode& source, const Supernode& target) {
    const int first = source.done;
    const int* rows = &rows_[source.rows];
    while (source.done < source.height && rows[source.done] < target.first + target.width)
      ++source.done;
    const int count = source.done - first;
    const int height = source.height - first;
    const bool in_bulk =
        source.width >= 12 && count >= 8;  // enough to repay a matrix product's set-up
    if (in_bulk) {
      if (products_.size() < Index{height} * count) products_.resize(Index{height} * widest);
      const Eigen::Map<const Matrix> l(column(source, 0), source.height, source.width);
      Eigen::Map<Matrix>(products_.data(), height, count).noalias() =
          l.bottomRows(height) * l.middleRows(first, count).transpose();
    }
    for (int j = first; j < source.done; ++j) {
      if (!in_bulk) multiply(source, j, source.width, work_.data());
      const double* terms = in_bulk ? &products_[Index{j - first} * (height + 1)] : work_.data();
      double* to = column(target, rows[j] - target.first);
      for (int i = j; i < source.height; ++i) to[places_[rows[i]]] -= terms[i - j];
    }
    return Index{height} * count * source.width;
  }

  bool finish(Supernode& node) {
    for (int j = 0; j < node.width; ++j) {
      VectorView l(column(node, j) + j, node.height - j);
      if (j > 0) {
        multiply(node, j, j, work_.data());
        l -= work_.head(l.size());
      }
      if (!(l[0] > 8 * epsilon)) return false;
      const double inverse = 1 / std::sqrt(l[0]);
      l *= inverse;
      l[0] = inverse;
    }
    node.done = node.width;
    return true;
  }

  Vector scales_;
  Elimination plan_;
  std::vector<Supernode> nodes_;
  std::vector<int> owners_;  ///< The supernode of each column.
  std::vector<int> rows_;
  std::vector<int> places_;  ///< Where each row is in the supernode at hand.
  Vector values_;
  Vector work_;
  Vector products_;
};

}  // namespace thalweg::detail
