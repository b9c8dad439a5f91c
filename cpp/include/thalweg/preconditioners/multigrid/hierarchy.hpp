#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "thalweg/preconditioners/cholesky/supernodal.hpp"
#include "thalweg/preconditioners/multigrid/modes.hpp"
#include "thalweg/preconditioners/multigrid/transfer.hpp"
#include "thalweg/preconditioners/multigrid/units.hpp"

namespace thalweg::detail {

/// What a set-up leaves for the next one, on a matrix with the same pattern.
struct MultigridPlan {
  std::optional<Buffer<int>> order;  ///< The old index by the new. Empty if they are the same.
  std::vector<Aggregates> aggregates;
};

/// The levels of smoothed aggregation (Vaněk, Mandel and Brezina, 1996).
struct Hierarchy {
  struct Level {
    Smoother smoother;
    Buffer<float> residual;
    std::optional<Transfer> transfer;  ///< Absent if smoothing alone will do.
  };

  Buffer<int> order;
  Buffer<double> scales;  ///< Of the finest level, in that order.
  std::vector<Level> levels;
  std::optional<SupernodalFactor> coarsest;
  Buffer<float> coarsest_vector;
};

class HierarchyBuilder {
 public:
  HierarchyBuilder(MultigridPlan& plan, Team team, Timer& timer)
      : plan_(plan), builder_(team, timer) {}

  /// Returns nothing if A turns out not to be positive semidefinite.
  std::optional<Hierarchy> build(RowView a, const Matrix& near_null) {
    // The coarsest factor takes at most size³/6 multiplications, which is 20 for each entry of A.
    const double coarse_enough = std::cbrt(120.0 * a.entries());
    Grid grid = finest_grid(a, near_null);
    Buffer<double> fine_scales;
    SparseRows<float> p;
    for (;;) {
      if (!find_scales(grid)) return std::nullopt;
      const bool is_last = !made_.levels.empty() && grid.size() <= coarse_enough;
      SparseRows<float> next_p;
      std::optional<Grid> coarse = is_last ? std::nullopt : coarsen(grid, next_p);
      if (is_last && !factor(grid)) return std::nullopt;
      std::optional<Smoother> smoother;
      if (!is_last) smoother.emplace(grid.a, grid.scales, builder_);
      if (!made_.levels.empty()) {
        Hierarchy::Level& above = made_.levels.back();
        const Buffer<double>& scales = made_.levels.size() == 1 ? made_.scales : fine_scales;
        above.transfer.emplace(std::move(p), above.smoother, scales, grid.scales);
      }
      (made_.levels.empty() ? made_.scales : fine_scales) = std::move(grid.scales);
      if (smoother) made_.levels.push_back({std::move(*smoother), Buffer<float>(grid.size()), {}});
      if (!coarse) break;
      grid = std::move(*coarse);
      p = std::move(next_p);
    }
    for (int i = 0; i < a.size && !units_.empty(); ++i) made_.scales[i] *= units_[old(i)];
    return std::move(made_);
  }

 private:
  /// Rounding P to single precision leaves a null vector with at most this energy for its mass.
  static constexpr double null_energy = 4e-14;

  int old(int i) const { return made_.order.empty() ? i : made_.order[i]; }

  Grid finest_grid(RowView a, const Matrix& near_null) {
    if (!plan_.order) plan_.order = local_order(a);
    made_.order = *plan_.order;
    Grid grid;
    grid.a = a;
    if (near_null.cols() == 0 && is_scaled_laplacian(a) && find_scales(grid)) {
      units_ = smooth_units(a, grid.scales, builder_);
    }
    if (!made_.order.empty() || !units_.empty()) {
      grid.storage = copied(a);
      grid.a = grid.storage.view();
    }
    const FieldLayout layout = find_fields(a);
    if (near_null.cols() > 0) {
      grid.modes.resize(near_null.cols(), a.size);
      std::vector<int> numbers(a.size / layout.count, -1);
      for (int i = 0, count = 0; i < a.size; ++i) {
        int& number = numbers[layout.node(old(i))];
        grid.nodes.push_back(number < 0 ? number = count++ : number);
        grid.modes.col(i) = near_null.row(old(i));
      }
    } else if (layout.count > 1) {
      for (int i = 0; i < a.size; ++i) grid.fields.push_back(layout.field(old(i)));
    }
    return grid;
  }

  /// Sweeps, aggregates and threads all do better if neighbours have close numbers.
  static Buffer<int> local_order(RowView a) {
    constexpr int cached = 4096;
    if (a.size < cached || far_share(a) < 0.1) return {};
    BreadthFirst search(a);
    return search.widest < a.size / 4 ? std::move(search.order) : Buffer<int>();
  }

  /// In the new order and the new units.
  SparseRows<double> copied(RowView a) const {
    Buffer<int> places(a.size);
    SparseRows<double> rows;
    rows.width = a.size;
    rows.starts.resize(Index{a.size} + 1);
    builder_.for_rows(a, [&](int i) {
      places[old(i)] = i;
      rows.starts[i + 1] = a.length(old(i));
    });
    rows.lay_out();
    builder_.for_rows(a, [&](int i) {
      int place = rows.starts[places[i]];
      a.each(i, [&](int j, double value) {
        rows.columns[place] = places[j];
        rows.values[place++] = units_.empty() ? value : units_[i] * value * units_[j];
      });
    });
    return rows;
  }

  /// Returns false at a negative diagonal entry.
  bool find_scales(Grid& grid) const {
    grid.scales.resize(grid.size());
    builder_.for_rows(grid.a, [&](int i) {
      double diagonal = 0;
      grid.a.each(i, [&](int j, double value) { diagonal = j == i ? value : diagonal; });
      const double floor = grid.masses.empty() ? 0 : null_energy * grid.masses[i];
      // Entries that were computed in single precision leave a 0 this far off.
      const bool is_negative = !(diagonal >= -1e-6 / null_energy * floor);
      const double for_none = grid.masses.empty() ? 1 : 0;
      grid.scales[i] = is_negative ? -1 : diagonal > floor ? 1 / std::sqrt(diagonal) : for_none;
    });
    return std::find(grid.scales.begin(), grid.scales.end(), -1) == grid.scales.end();
  }

  /// Those of an earlier set-up are kept for as long as the same connections are strong.
  const Aggregates& aggregates_for(const Strength& strength) {
    std::vector<Aggregates>& kept = plan_.aggregates;
    const std::size_t level = made_.levels.size();
    if (level >= kept.size() || kept[level].fingerprint != strength.fingerprint() ||
        static_cast<int>(kept[level].of.size()) != strength.matrix().size) {
      while (kept.size() > level) kept.pop_back();
      kept.emplace_back(strength, builder_);
    }
    return kept[level];
  }

  /// Returns the next grid, and sets the prolongator, unless the grid hardly coarsens.
  std::optional<Grid> coarsen(const Grid& grid, SparseRows<float>& p) {
    return grid.modes.size() > 0 ? coarsen_modes(grid, p) : coarsen_constants(grid, p);
  }

  std::optional<Grid> coarsen_constants(const Grid& grid, SparseRows<float>& p) {
    // Coarse stencils are wider and flatter.
    const double theta = made_.levels.empty() ? 0.48 : 0.35;
    std::optional<Strength> strength(std::in_place, grid.a, grid.fields, grid.scales.data(), theta,
                                     builder_);
    const Aggregates& aggregates = aggregates_for(*strength);
    if (!shrinks(grid, aggregates.count)) return std::nullopt;
    auto smoothed = smoothed_constants(*strength, aggregates, builder_);
    strength.reset();
    std::optional<Grid> coarse =
        project(grid, smoothed, [&] { return piecewise_constant(aggregates); }, p);
    if (!coarse || grid.fields.empty()) return coarse;
    coarse->fields.resize(aggregates.count);
    for (int i = 0; i < grid.size(); ++i) {
      if (aggregates.of[i] != Aggregates::none) coarse->fields[aggregates.of[i]] = grid.fields[i];
    }
    return coarse;
  }

  std::optional<Grid> coarsen_modes(const Grid& grid, SparseRows<float>& p) {
    constexpr double theta = 0.3;
    const SparseRows<double> graph = node_graph(grid, builder_);
    LocalModes local(grid, aggregates_for({graph.view(), {}, nullptr, theta, builder_}), builder_);
    if (!shrinks(grid, local.p.width)) return std::nullopt;
    auto smoothed = smoothed_modes(grid, local.p.view(), builder_);
    std::optional<Grid> coarse = project(grid, smoothed, [&] { return std::move(local.p); }, p);
    if (!coarse) return coarse;
    coarse->nodes = std::move(local.nodes);
    coarse->modes = std::move(local.modes);
    return coarse;
  }

  static bool shrinks(const Grid& grid, int size) { return size > 0 && size < 0.9 * grid.size(); }

  /// On a graph with hubs a smoothed prolongator fills the coarse matrix, so the plain one is
  /// taken.
  template <class Plain>
  std::optional<Grid> project(const Grid& grid, std::optional<SparseRows<float>>& smoothed,
                              const Plain& plain, SparseRows<float>& p) const {
    if (smoothed) {
      p = std::move(*smoothed);
      auto coarse = coarse_grid(grid, p.view(), 1.5 * grid.a.entries(), builder_);
      if (coarse) return coarse;
    }
    p = plain();
    return coarse_grid(grid, p.view(), infinity, builder_);
  }

  /// Rounding in the cycle gives the right-hand side a part of 1e-7 along any null vector, so the
  /// factor is of A + σ·diag(masses), which bounds what becomes of that.
  bool factor(Grid& grid) {
    const SparseRows<double> a = symmetrised(grid.a);
    const auto structure = std::make_shared<FactorStructure>(a.view(), 1, builder_.timer());
    structure->complete(a.view(), builder_.timer());
    SupernodalFactor& coarsest = made_.coarsest.emplace(structure);
    made_.coarsest_vector.resize(grid.size());
    for (const double sigma : {1e-10, 1e-7, 1e-4}) {
      for (int i = 0; i < grid.size(); ++i) {
        double& scale = grid.scales[i];
        if (scale > 0) scale = 1 / std::sqrt(1 / (scale * scale) + sigma * grid.masses[i]);
      }
      if (coarsest.factor({a.view(), grid.scales.data()}, builder_.timer())) return true;
    }
    return false;
  }

  MultigridPlan& plan_;
  RowBuilder builder_;
  Hierarchy made_;
  Buffer<double> units_;  ///< In the old order. Empty if they are all 1.
};

}  // namespace thalweg::detail
