#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "thalweg/core/memory.hpp"
#include "thalweg/kernels/parallel.hpp"

// The entries of a symmetric matrix, as preconditioners and rounded copies read them.

namespace thalweg::detail {

/// The scale s for which sᵢ·aᵢⱼ·sⱼ has a unit diagonal, and so no entry beyond ±1. A semidefinite
/// matrix may have an empty row, for which any scale will do.
inline double unit_scale(double diagonal) { return diagonal > 0 ? 1 / std::sqrt(diagonal) : 1; }

inline Vector unit_scales(const Vector& diagonal) { return diagonal.unaryExpr(&unit_scale); }

/// A dense matrix in either precision. One of the two pointers is set.
struct DenseRows {
  const double* doubles = nullptr;
  const float* floats = nullptr;
  Index size = 0;
  Index stride = 0;

  double entry(Index i, Index j) const {
    return doubles != nullptr ? doubles[i * stride + j] : floats[i * stride + j];
  }

  /// Writes sᵢ·aᵢⱼ·sⱼ for the columns j of row i.
  void read_scaled(Index i, Range columns, const Vector& scales, double* to) const {
    VectorView target(to, columns.size());
    const Index first = i * stride + columns.begin;
    const auto weights = scales.segment(columns.begin, columns.size());
    if (doubles != nullptr) {
      target = scales[i] * ConstVectorView(doubles + first, columns.size()).cwiseProduct(weights);
    } else {
      for (Index j = 0; j < columns.size(); ++j) to[j] = scales[i] * floats[first + j] * weights[j];
    }
  }
};

/// A sparse lower triangle with a unit diagonal, by rows. Each row ends with its diagonal entry.
struct SparseTriangle {
  static constexpr double most_entries = std::numeric_limits<int>::max() / 4.0;  // room to order it

  SparseTriangle(Index n, double entries) {
    require(entries < most_entries, "precondition cannot factor a matrix this large; use jacobi");
    require_memory(12 * entries, "precondition", "use jacobi");
    starts.reserve(static_cast<std::size_t>(n) + 1);
    starts.push_back(0);
    columns.reserve(static_cast<std::size_t>(entries));
    values.reserve(static_cast<std::size_t>(entries));
  }

  int size() const { return static_cast<int>(starts.size()) - 1; }
  Range off_diagonal(int i) const { return {starts[i], starts[i + 1] - 1}; }

  void add(Index column, double value) {
    if (value == 0) return;
    columns.push_back(static_cast<int>(column));
    values.push_back(value);
  }

  void end_row() {
    add(size(), 1);
    starts.push_back(static_cast<int>(values.size()));
  }

  std::vector<int> starts;
  std::vector<int> columns;
  std::vector<double> values;
};

/// The size of a Cholesky factor.
struct Fill {
  double entries = 0;
  double work = 0;  ///< Multiplications.
};

class SparseEntries {
 public:
  virtual double entries() const = 0;
  virtual SparseTriangle triangle(const Vector& scales) const = 0;

  /// Of a factor in the given order, that holds each row from its first entry on.
  virtual Fill envelope() const = 0;

  /// The most vertices in one level of a breadth-first search of the matrix's graph.
  virtual Index widest_level() const = 0;

 protected:
  ~SparseEntries() = default;
};

}  // namespace thalweg::detail
