#pragma once

#include <cmath>

#include "thalweg/linear/column.hpp"

namespace thalweg::detail {

/// Tells, before a step is taken, whether its direction shows A to be indefinite or singular.
class BreakdownTest {
 public:
  BreakdownTest(const Space& space, const Operator& a, double largest_diagonal)
      : space_(space), a_(a), largest_diagonal_(largest_diagonal) {}

  /// Gives the column a status if it cannot step.
  void examine(Column& column) const {
    if (!std::isfinite(column.curvature + column.rz)) {
      column.status = Status::not_finite;
    } else if (!(column.rz > 0)) {
      column.fail(Flaw::preconditioner);
    } else if (!column.can_step()) {
      column.fail(relative_curvature(column) < -rounded_zero ? Flaw::curvature : Flaw::singular);
    } else if (a_.diagonal() == nullptr) {
      // Unknowns on very different scales would pass for a null vector.
      if (column.residual_norm() > singular_growth * column.best_norm) column.fail(Flaw::singular);
    } else if (flatness(column) > column.flatness_level) {
      // The test takes a pass over p, so the next waits until half of the way to null is gone.
      const double margin = relative_curvature(column) / null_curvature;
      column.flatness_level = flatness(column) * std::clamp(std::sqrt(margin), 2.0, 1e3);
      if (margin < 1) column.fail(Flaw::singular);
    }
  }

 private:
  /// The rounding in pᵀAp.
  static constexpr double null_curvature = 32 * epsilon;
  /// How far below 0 single precision may leave an eigenvalue that should be 0.
  static constexpr double rounded_zero = 1e-7;

  /// The residual of CG rises by at most √κ, so this much shows a singular matrix.
  static constexpr double singular_growth = 1e12;

  /// pᵀMp / pᵀAp, from the recurrence.
  static double flatness(const Column& column) {
    return column.rz * column.estimates.direction_growth(column.beta) / column.curvature;
  }

  /// pᵀAp / pᵀDp, for the diagonal D of A. If that is unknown, M times the largest Ritz value
  /// stands in.
  double relative_curvature(const Column& column) const {
    const Vector* diagonal = a_.diagonal();
    if (column.curvature == 0) return 0;
    if (diagonal == nullptr)
      return 1 / flatness(column) / max(column.estimates.spectrum(1).high, 0.0);
    return column.curvature / space_.reduce<1>([&](auto at, auto& t) {
      // An empty row would hide its null vector.
      const auto weight = if_negative(-at(*diagonal), at(*diagonal), largest_diagonal_);
      t[0] += at(column.p) * weight * at(column.p);
    })[0];
  }

  const Space& space_;
  const Operator& a_;
  double largest_diagonal_;
};

}  // namespace thalweg::detail
