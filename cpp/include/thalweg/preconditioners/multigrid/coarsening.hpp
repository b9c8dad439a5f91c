#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "thalweg/preconditioners/multigrid/aggregates.hpp"

namespace thalweg::detail {

/// A level's matrix, with what is known of the vectors that it nearly annihilates. Those are the
/// constants in each field, unless there are `modes`.
struct Grid {
  int size() const { return a.size; }

  RowView a;
  SparseRows<double> storage;   ///< Of `a`, unless that is the caller's.
  Buffer<double> scales;        ///< For a unit diagonal, and 0 for an unknown with no energy.
  Buffer<double> masses;        ///< Σᵢ aᵢᵢ·vᵢ² for each basis vector v. Empty on the finest level.
  Buffer<std::uint8_t> fields;  ///< Such as the direction of a displacement. Empty if there is one.
  Buffer<int> nodes;            ///< With modes, the unknowns of a node are aggregated together.
  Matrix modes;                 ///< A column for each unknown.
};

/// The prolongator that is constant on each aggregate.
inline SparseRows<float> piecewise_constant(const Aggregates& aggregates) {
  SparseRows<float> p;
  p.width = aggregates.count;
  for (const int aggregate : aggregates.of) {
    if (aggregate != Aggregates::none) p.add(aggregate, 1);
    p.end_row();
  }
  return p;
}

/// The same after a step of Jacobi on the strong entries, with the weak ones added to the diagonal.
/// That matrix is diagonally dominant, so ρ(D⁻¹A) ≤ 2 and the usual weight of 4/(3ρ) is ⅔.
inline std::optional<SparseRows<float>> smoothed_constants(const Strength& strength,
                                                           const Aggregates& aggregates,
                                                           const RowBuilder& builder) {
  constexpr double weight = 2.0 / 3;
  const RowView a = strength.matrix();
  const int* of = aggregates.of.data();
  return builder.build<float>(a, 2, aggregates.count, infinity, [&] {
    return [&, sum = RowSum(aggregates.count)](int i, SparseRows<float>& p) mutable {
      if (of[i] == Aggregates::none) return;
      double strong = 0;
      double diagonal = 0;
      a.each(i, [&](int j, double value) {
        if (strength.depends(i, j, value)) {
          strong -= value;
          if (of[j] != Aggregates::none) sum.add(of[j], -value);
        } else if (strength.is_alike(i, j)) {
          diagonal += value;
        }
      });
      diagonal = max(diagonal, strong);
      sum.add(of[i], diagonal * (1 - weight) / weight);
      sum.drain_into(p, weight / diagonal);
    };
  });
}

/// The Galerkin product PᵀAP, a row at a time, unless it has more than `most_entries`.
inline std::optional<Grid> coarse_grid(const Grid& fine, RowsView<float> p, double most_entries,
                                       const RowBuilder& builder) {
  const RowView a = fine.a;
  const SparseRows<float> restrictor = transposed(p, builder.team(p.entries()));
  const RowsView<float> r = restrictor.view();
  Grid coarse;
  coarse.masses.resize(p.width);
  const double work = 3.0 * a.entries() / a.size;
  auto product = builder.build<double>(r, work, p.width, most_entries, [&] {
    return [&, ra = RowSum(a.size), rap = RowSum(p.width)](int row, auto& rows) mutable {
      double mass = 0;
      r.each(row, [&](int i, double weight) {
        ra.add(weight, a, i);
        const double scale = fine.scales[i];
        mass += weight * weight * (fine.masses.empty() ? 1 / (scale * scale) : fine.masses[i]);
      });
      ra.drain([&](int i, double weight) { rap.add(weight, p, i); });
      rap.drain_into(rows);
      coarse.masses[row] = mass;
    };
  });
  if (!product) return std::nullopt;
  coarse.storage = std::move(*product);
  coarse.a = coarse.storage.view();
  return coarse;
}

}  // namespace thalweg::detail
