#pragma once

#include <Eigen/SparseCore>
#include <cmath>
#include <vector>

#include "thalweg/core/types.hpp"

namespace problems {

using thalweg::Index;
using thalweg::Matrix;
using thalweg::Vector;

/// The Kac-Murdock-Szegő matrix ρ^|i−j|, with condition number below ((1 + ρ)/(1 − ρ))².
inline Matrix decaying(Index n, double rho = 0.8) {
  return Matrix::NullaryExpr(n, n, [rho](Index i, Index j) {
    return std::pow(rho, static_cast<double>(std::abs(i - j)));
  });
}

/// The five-point Laplacian of a square.
inline Eigen::SparseMatrix<double> grid(int side) {
  const int n = side * side;
  std::vector<Eigen::Triplet<double>> entries;
  for (int i = 0; i < n; ++i) {
    entries.emplace_back(i, i, 4);
    for (const int j : {i % side > 0 ? i - 1 : -1, i - side}) {
      if (j >= 0) entries.insert(entries.end(), {{i, j, -1}, {j, i, -1}});
    }
  }
  Eigen::SparseMatrix<double> a(n, n);
  a.setFromTriplets(entries.begin(), entries.end());
  return a;
}

inline Vector wave(Index n) {
  return Vector::NullaryExpr(n, [](Index i) { return std::cos(static_cast<double>(i * i)); });
}

/// Has its minimum at (2, 4).
inline double valley(const Vector& x, Vector& g) {
  const double gap = x[1] - x[0] * x[0];
  g << 2 * (x[0] - 2) - 120 * x[0] * gap, 60 * gap;
  return (x[0] - 2) * (x[0] - 2) + 30 * gap * gap;
}

inline bool is_close(const Matrix& actual, const Matrix& expected, double tolerance) {
  return ((actual - expected).array().abs() <= tolerance).all();
}

}  // namespace problems
