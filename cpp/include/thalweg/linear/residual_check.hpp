#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/linear/column.hpp"
#include "thalweg/linear/equipment.hpp"

namespace thalweg::detail {

/// Judges a column by its true residual. Nothing else may declare it solved.
class ResidualCheck {
 public:
  ResidualCheck(const Space& space, Equipment& equipment) : space_(space), equipment_(equipment) {}

  /// Judges the start, given q = A·x.
  void open(Column& column) const {
    column.best_norm = infinity;
    column.setbacks = 0;
    measure(column);
    column.adopt_residual(true);
    reschedule(column);
  }

  /// The same for an iterate of a recurrence that is given up. If it is worse than the best point,
  /// x goes back to that, is left unchecked, and needs `open`.
  void reopen(Column& column) const {
    if (column.status) return column.adopt_residual(true);
    measure(column);
    column.adopt_residual(true);
    column.setbacks = 0;
    reschedule(column);
    // The residual of a sound run may well rise, while its error falls.
    if (column.true_norm < tolerated_rise * column.best_norm || column.true_norm <= column.target)
      return;
    column.x = column.best_x;
    column.status.reset();
    column.checked = false;
  }

  /// Sets the level of the next check, for a matrix that the recurrence is just starting on.
  void reschedule(Column& column) const {
    column.trusted_fall = equipment_.is_mixed() ? first_fall : epsilon;
    column.true_norm = column.residual_norm();
    column.check_level = std::max(column.target, column.trusted_fall * column.true_norm);
  }

  /// Judges an iterate, given q = A·x, and prepares the recurrence to go on if it falls short.
  /// Returns false if the rounded matrix in the recurrence is too coarse.
  bool review(Column& column) const {
    if (equipment_.is_mixed()) return correct(column);
    const double claimed = column.residual_norm();
    const double record = column.best_norm;
    measure(column);
    const bool misled = column.true_norm > tolerated_gap * claimed;
    column.adopt_residual(misled);
    if (column.status) return true;

    column.setbacks = column.true_norm < real_gain * record ? 0 : column.setbacks + 1;
    if (column.setbacks >= most_setbacks) column.status = Status::precision_limit;
    const double aim = std::min(column.target, least_fall * column.true_norm);
    column.check_level = std::max(aim, (misled ? fall_when_misled : epsilon) * column.true_norm);
    return true;
  }

  /// Takes the true residual, given q = A·x, and leaves it in q.
  void measure(Column& column) const {
    column.q = column.b - column.q;
    column.true_norm = space_.norm(column.q);
    if (!std::isfinite(column.true_norm) || std::isnan(space_.norm(column.x, infinity))) {
      column.true_norm = infinity;
      if (!column.status) column.status = Status::not_finite;
    } else if (is_swamped(column)) {
      column.true_norm = infinity;
      column.status = Status::not_positive_definite;
      column.flaw = Flaw::singular;
    } else if (column.true_norm <= column.target) {
      column.status = Status::converged_residual;
    } else if (column.true_norm < column.best_norm) {
      column.best_norm = column.true_norm;
      column.best_x = column.x;
    }
  }

 private:
  /// A recurrence that is off by more than this has a direction not worth keeping.
  static constexpr double tolerated_gap = 2;
  /// Between checks the recurrence must fall this far, so that a lack of gain means something.
  static constexpr double least_fall = 0.25;
  /// Near the floor that rounding sets, checks come this often.
  static constexpr double fall_when_misled = 0.01;
  static constexpr double real_gain = 0.8;
  static constexpr int most_setbacks = 3;

  static constexpr double tolerated_rise = 1000;
  /// On a rounded matrix: the fall before the first check, and the gap, as a share of the residual,
  /// at which later ones aim. A larger gap would disturb the direction that is kept.
  static constexpr double first_fall = 0.03;
  static constexpr double aimed_gap = 0.1;

  /// A reliable update (Sleijpen and van der Vorst, 1996): the true residual replaces that of the
  /// recurrence, and the direction is kept. The gap between the two sets the time of the next.
  bool correct(Column& column) const {
    const double before = column.true_norm;
    const double claimed = column.residual_norm();
    measure(column);
    const double share = relative_gap(column);
    column.adopt_residual(!(share < 0.5));
    if (column.status) return is_success(*column.status);
    const double drift = share * claimed / before;
    column.trusted_fall = std::clamp(drift / aimed_gap, 0.03 * column.trusted_fall, 0.3);
    // Aim a little below the target, which the gap might otherwise keep it from.
    column.check_level = std::max(0.95 * column.target, column.trusted_fall * column.true_norm);
    return drift < 0.1 || share < aimed_gap;
  }

  /// The gap between the true residual, in q, and r, as a share of r. It is taken in the norm of
  /// M⁻¹, as the recurrence feels it. Overwrites r and z.
  double relative_gap(Column& column) const {
    column.r -= column.q * (1 / column.scale);
    Operator* preconditioner = equipment_.preconditioner();
    if (preconditioner != nullptr) preconditioner->apply(column.r, column.z);
    const double squares = space_.dot(column.r, preconditioner != nullptr ? column.z : column.r);
    return squares > 0 ? std::sqrt(squares / column.rz) : 0;
  }

  /// True if x passes, but is so large that rounding in A·x outweighs b, so that it passes by luck.
  bool is_swamped(const Column& column) const {
    const Vector* diagonal = equipment_.matrix().diagonal();
    if (diagonal == nullptr || column.true_norm > column.target) return false;
    const double terms = space_.reduce<0, 1>([&](auto at, auto& t) {
      t[0] = max(t[0], abs(epsilon * at(*diagonal) * at(column.x)));
    })[0];
    return terms > std::max(0.1 * column.b_norm, column.target);
  }

  const Space& space_;
  Equipment& equipment_;
};

}  // namespace thalweg::detail
