#pragma once

#include <cmath>

#include "thalweg/preconditioners/multigrid/builder.hpp"
#include "thalweg/preconditioners/pattern.hpp"

namespace thalweg::detail {

/// Whether A looks like a Laplacian whose unknowns have been scaled, as by mixed units or in a
/// normalised graph Laplacian: no positive entries beside the diagonal, and yet negative row sums.
inline bool is_scaled_laplacian(RowView a, const Layout& layout) {
  int balance = 0;
  int positive = 0;
  sample_rows(a, [&](int i) {
    double sum = 0;
    double diagonal = 0;
    a.each(i, [&](int j, double value) {
      sum += value;
      diagonal += j == i ? value : 0;
      positive += j != i && value > 0 ? 1 : 0;
    });
    balance += sum < -0.01 * diagonal ? 9 : -1;
  });
  return layout.sum(balance - 2 * positive) > 0;
}

/// A positive u that A nearly annihilates, so that diag(u)·A·diag(u) does so to the constants. It
/// comes from weighted Jacobi sweeps on A·u = 0, from the scales for a unit diagonal.
inline Buffer<double> smooth_units(RowView a, Halo& halo, const Buffer<double>& scales,
                                   const RowBuilder& builder) {
  constexpr int sweeps = 24;
  Buffer<double> units = scales;
  Buffer<double> next(a.size);
  for (int sweep = 0; sweep < sweeps; ++sweep) {
    builder.for_rows(a, [&](int i) {
      double sum = 0;
      a.each(i, [&](int j, double value) { sum += value * units[j]; });
      next[i] = max(units[i] - 0.8 * scales[i] * scales[i] * sum, 0.2 * units[i]);
    });
    units.swap(next);
    halo.extend(units);
  }
  return units;
}

}  // namespace thalweg::detail
