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
  Halo halo;                    ///< Its columns. The scales and the fields have ghosts too.
  SparseRows<double> storage;   ///< Of `a`, unless that is the caller's.
  Buffer<double> scales;        ///< For a unit diagonal, and 0 for an unknown with no energy.
  Buffer<double> masses;        ///< Σᵢ aᵢᵢ·vᵢ² for each basis vector v. Empty on the finest level.
  Buffer<std::uint8_t> fields;  ///< Such as the direction of a displacement. Empty if there is one.
  Buffer<int> nodes;            ///< With modes, the unknowns of a node are aggregated together.
  Matrix modes;                 ///< A column for each unknown.
};

/// The prolongator that is constant on each aggregate.
inline SpreadRows<float> piecewise_constant(const Aggregates& aggregates, int size) {
  SparseRows<float> p;
  p.width = aggregates.coarse.width();
  for (int i = 0; i < size; ++i) {
    if (aggregates.of[i] != Aggregates::none) p.add(aggregates.of[i], 1);
    p.end_row();
  }
  return {std::move(p), aggregates.coarse};
}

/// The same after a step of Jacobi on the strong entries, with the weak ones added to the diagonal.
/// That matrix is diagonally dominant, so ρ(D⁻¹A) ≤ 2 and the usual weight of 4/(3ρ) is ⅔.
inline std::optional<SparseRows<float>> smoothed_constants(const Strength& strength,
                                                           const Aggregates& aggregates,
                                                           const RowBuilder& builder) {
  constexpr double weight = 2.0 / 3;
  const RowView a = strength.matrix();
  const int* of = aggregates.of.data();
  return builder.build<float>(a, 2, aggregates.coarse.width(), infinity, [&] {
    return [&, sum = RowSum(aggregates.coarse.width())](int i, SparseRows<float>& p) mutable {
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

/// The Galerkin product PᵀAP, a row at a time, unless it has more than `most_growth` times the
/// entries of A. Each rank forms the terms of its own rows of A. P gets its ghost rows. Collective.
inline std::optional<Grid> coarse_grid(const Grid& fine, SpreadRows<float>& prolongator,
                                       double most_growth, const RowBuilder& builder) {
  add_ghost_rows(prolongator, fine.halo);
  const RowView a = fine.a;
  const Layout& layout = fine.halo.layout();
  const RowsView<float> p = prolongator.rows.view();
  const SparseRows<float> restrictor = transposed(p.first_rows(a.size), builder.team(p.entries()));
  const RowsView<float> r = restrictor.view();
  Grid coarse;
  coarse.masses.resize(p.width);
  const double work = 3 * a.mean_length();
  // Near a border, several ranks have a part of one coarse row.
  const double most_entries =
      most_growth * (a.entries() + 1 + 8 * a.mean_length() * (a.width - a.size));
  auto product = builder.build<double>(r, work, p.width, most_entries, [&] {
    return [&, ra = RowSum(a.width), rap = RowSum(p.width)](int row, auto& rows) mutable {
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
  if (layout.any(!product)) return std::nullopt;
  SpreadRows<double> sum = fold_rows(std::move(*product), prolongator.columns);
  if (layout.sum(sum.rows.view().entries() - most_growth * (a.entries() + 1)) > 0)
    return std::nullopt;
  prolongator.columns.fold(coarse.masses, Halo::add);
  coarse.storage = std::move(sum.rows);
  coarse.halo = std::move(sum.columns);
  coarse.a = coarse.storage.view();
  return coarse;
}

}  // namespace thalweg::detail
