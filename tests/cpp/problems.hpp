#pragma once

#include <cmath>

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

inline Vector wave(Index n) {
  return Vector::NullaryExpr(n, [](Index i) { return std::cos(static_cast<double>(i * i)); });
}

/// Has its minimum at (2, 4).
inline double valley(const Vector& x, Vector& g) {
  const double gap = x[1] - x[0] * x[0];
  g << 2 * (x[0] - 2) - 120 * x[0] * gap, 60 * gap;
  return (x[0] - 2) * (x[0] - 2) + 30 * gap * gap;
}

inline bool near(const Matrix& actual, const Matrix& expected, double tolerance) {
  return ((actual - expected).array().abs() <= tolerance).all();
}

}  // namespace problems
