#pragma once

#include <array>
#include <vector>

#include "thalweg/kernels/symmetric_product.hpp"

namespace thalweg::detail {

/// Σ |aᵢⱼ − aⱼᵢ| over rows × columns. It is 0 only if those entries are finite and mirrored.
template <class Scalar>
double asymmetry_in_tile(SquareView<Scalar> a, Range rows, Range columns) {
  using Lanes = PackOf<Scalar>;
  constexpr int width = Lanes::width;
  const Index row_end = rows.end - rows.size() % width;
  const Index column_end = columns.end - columns.size() % width;
  Lanes sums = Scalar{0};
  for (Index i = rows.begin; i < row_end; i += width) {
    for (Index j = columns.begin; j < min(column_end, i + width); j += width) {
      std::array<Lanes, width> mirror{};
      unroll<width>([&](auto r)
                        THALWEG_INLINE_LAMBDA { mirror[r] = Lanes::load(a.row(j + r) + i); });
      transpose(mirror.data());
      Lanes block = Scalar{0};
      unroll<width>([&](auto r) THALWEG_INLINE_LAMBDA {
        block += abs(Lanes::load(a.row(i + r) + j) - mirror[r]);
      });
      sums += block;
    }
  }
  double sum = sums.sum();
  for (Index i = rows.begin; i < rows.end; ++i) {
    for (Index j = i < row_end ? column_end : columns.begin; j < columns.end; ++j) {
      sum += abs(a.row(i)[j] - a.row(j)[i]);
    }
  }
  return sum;
}

/// Whether |aᵢⱼ − aⱼᵢ| ≤ tolerance·(√|aᵢᵢaⱼⱼ| + |aᵢⱼ|), which is false for NaN and infinity.
inline bool is_mirrored(double entry, double mirror, double diagonal_scale, double tolerance) {
  return abs(entry - mirror) - tolerance * (diagonal_scale + abs(entry)) <= 0;
}

/// The asymmetry that rounding explains in a matrix that was computed in the given precision.
constexpr double rounding_asymmetry(bool is_single) { return is_single ? 1e-5 : 1e-11; }

template <class Scalar>
inline constexpr double symmetry_tolerance = rounding_asymmetry(sizeof(Scalar) == sizeof(float));

struct SymmetryFinding {
  bool exact = true;
  Index row = -1;  ///< With `column`, an entry that is not finite or not mirrored, if there is one.
  Index column = -1;
};

/// The first flawed entry of a tile that is known not to be exactly symmetric.
template <class Scalar>
SymmetryFinding judge_tile(SquareView<Scalar> a, const Vector& root_diagonal, Range rows,
                           Range columns) {
  for (Index i = rows.begin; i < rows.end; ++i) {
    for (Index j = columns.begin; j < columns.end; ++j) {
      const double scale = root_diagonal[i] * root_diagonal[j];
      const double gap = abs(double{a.row(i)[j]} - a.row(j)[i]);
      if (gap < symmetry_tolerance<Scalar> * scale) continue;
      if (!is_mirrored(a.row(i)[j], a.row(j)[i], scale, symmetry_tolerance<Scalar>)) {
        return {false, i, j};
      }
    }
  }
  return {false, -1, -1};
}

/// Reads every entry once, in tiles that fit in cache beside their mirror images.
/// The diagonal must be finite.
template <class Scalar>
SymmetryFinding scan_symmetry(SquareView<Scalar> a, const Vector& diagonal, Team team) {
  constexpr Index tile = 128;
  const Vector root_diagonal = diagonal.cwiseAbs().cwiseSqrt();
  const Index strips = (a.size + tile - 1) / tile;
  std::vector<SymmetryFinding> findings(strips);
  parallel_tasks(team, strips, [&](Index task) {
    const Index strip = strips - 1 - task;  // the long strips first, so that threads end together
    const Range rows{strip * tile, min(a.size, (strip + 1) * tile)};
    for (Index first = 0; first < rows.end && findings[strip].row < 0; first += tile) {
      const Range columns{first, min(a.size, first + tile)};
      if (asymmetry_in_tile(a, rows, columns) == 0) continue;
      findings[strip] = judge_tile(a, root_diagonal, rows, columns);
    }
  });
  SymmetryFinding overall;
  for (const SymmetryFinding& finding : findings) {
    if (finding.row >= 0) return finding;
    overall.exact = overall.exact && finding.exact;
  }
  return overall;
}

}  // namespace thalweg::detail
