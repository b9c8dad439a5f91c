#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "thalweg/preconditioners/multigrid/coarsening.hpp"
#include "thalweg/run/space.hpp"

// Coarsening that keeps given vectors, such as the rigid motions of a solid.

namespace thalweg::detail {

/// A row for each label, which lists the indices that have it. A negative label is none.
inline SparseRows<float> members_of(const Buffer<int>& labels, int count) {
  SparseRows<float> rows;
  rows.width = count;
  for (const int label : labels) {
    if (label >= 0) rows.add(label, 1);
    rows.end_row();
  }
  return transposed(rows.view());
}

/// The graph of the nodes, as an M-matrix of the squared norms of the scaled blocks.
inline SparseRows<double> node_graph(const Grid& grid, const RowBuilder& builder) {
  const int count = 1 + *std::max_element(grid.nodes.begin(), grid.nodes.end());
  const SparseRows<float> members = members_of(grid.nodes, count);
  const double work = 1.0 * grid.a.entries() / grid.size();
  const auto make = [&] {
    return [&, sum = RowSum(count)](int node, SparseRows<double>& rows) mutable {
      members.view().each(node, [&](int i, float /*one*/) {
        grid.a.each(i, [&](int j, double value) {
          const double entry = grid.scales[i] * value * grid.scales[j];
          sum.add(grid.nodes[j], entry * entry);
        });
      });
      sum.drain([&](int j, double squares) {
        rows.add(j, j == node ? std::sqrt(squares) : -std::sqrt(squares));
      });
    };
  };
  return builder.build<double>(members.view(), work, count, infinity, make).value();
}

/// Makes the columns orthonormal, and drops those that depend on earlier ones. Returns how many are
/// left, Q, and gives `weights` the rows of R in block = QR.
inline Index orthonormalise(Eigen::Ref<Matrix> block, Eigen::Ref<Matrix> weights) {
  constexpr double independence = 1e-7;  // the prolongator is in single precision
  Index rank = 0;
  weights.setZero();
  for (Index c = 0; c < block.cols(); ++c) {
    const double before = block.col(c).norm();
    for (Index k = 0; k < 2 * rank; ++k) {  // twice is enough
      const double part = block.col(k % rank).dot(block.col(c));
      block.col(c) -= part * block.col(k % rank);
      weights(c, k % rank) += part;
    }
    const double after = block.col(c).norm();
    if (!(after > independence * before)) continue;
    block.col(rank) = block.col(c) / after;
    weights(c, rank++) = after;
  }
  return rank;
}

/// The tentative prolongator: an orthonormal basis for the modes on each aggregate of nodes.
struct LocalModes {
  LocalModes(const Grid& fine, const Aggregates& aggregates, const RowBuilder& builder) {
    Buffer<int> labels(fine.size());
    for (int i = 0; i < fine.size(); ++i) {
      labels[i] = fine.scales[i] > 0 ? aggregates.of[fine.nodes[i]] : Aggregates::none;
    }
    const SparseRows<float> members = members_of(labels, aggregates.count);
    const Index count = fine.modes.rows();
    Matrix bases = fine.modes;
    modes.resize(count, count * aggregates.count);
    std::vector<Index> firsts(aggregates.count + 1);
    builder.for_rows(members.view(), [&](int k) {
      const int* own = members.columns.data() + members.starts[k];
      Matrix block(members.view().length(k), count);
      for (Index i = 0; i < block.rows(); ++i) block.row(i) = bases.col(own[i]);
      firsts[k + 1] = orthonormalise(block, modes.middleCols(k * count, count));
      for (Index i = 0; i < block.rows(); ++i) bases.col(own[i]) = block.row(i);
    });
    for (int k = 0; k < aggregates.count; ++k) {
      for (Index c = 0; c < firsts[k + 1]; ++c) {
        modes.col(firsts[k] + c) = modes.col(k * count + c);
        nodes.push_back(k);
      }
      firsts[k + 1] += firsts[k];
    }
    modes.conservativeResize(count, firsts.back());
    p.width = static_cast<int>(firsts.back());
    for (int i = 0; i < fine.size(); ++i) {
      const Range columns =
          labels[i] < 0 ? Range{} : Range{firsts[labels[i]], firsts[labels[i] + 1]};
      for (Index c = 0; c < columns.size(); ++c) p.add(columns.begin + c, bases(c, i));
      p.end_row();
    }
  }

  SparseRows<float> p;
  Buffer<int> nodes;  ///< Of the coarse grid, as are the modes.
  Matrix modes;
};

/// ρ(D⁻¹A), by the power method.
inline double spectral_radius(const Grid& grid, const RowBuilder& builder) {
  constexpr int steps = 8;
  constexpr double shortfall = 1.1;
  const ConstVectorView scales(grid.scales.data(), grid.size());
  Vector x = Vector::NullaryExpr(grid.size(), [](Index i) { return scatter(i, 0); });
  Vector y(grid.size());
  for (int step = 0; step < steps; ++step) {
    y = scales.cwiseProduct(x) / x.norm();
    builder.for_rows(grid.a, [&](int i) {
      double sum = 0;
      grid.a.each(i, [&](int j, double value) { sum += value * y[j]; });
      x[i] = scales[i] * sum;
    });
  }
  return max(1.0, shortfall * x.norm());
}

/// (I − ω·D⁻¹A)·T, with ω = 4/(3ρ).
inline std::optional<SparseRows<float>> smoothed_modes(const Grid& grid, RowsView<float> t,
                                                       const RowBuilder& builder) {
  const double weight = 4 / (3 * spectral_radius(grid, builder));
  const auto count = static_cast<double>(grid.modes.rows());
  return builder.build<float>(grid.a, count, t.width, 2.0 * grid.a.entries(), [&, weight] {
    return [&, weight, sum = RowSum(t.width)](int i, SparseRows<float>& p) mutable {
      const double step = weight * grid.scales[i] * grid.scales[i];
      sum.add(1, t, i);
      grid.a.each(i, [&](int j, double value) { sum.add(-step * value, t, j); });
      sum.drain_into(p);
    };
  });
}

}  // namespace thalweg::detail
