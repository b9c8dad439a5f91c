#pragma once

#include <functional>
#include <utility>
#include <vector>

#include "thalweg/linear/loop.hpp"

namespace thalweg::detail {

/// What is tried for a column that has failed on a singular or nearly singular matrix.
///
/// CG diverges along a null vector if b has a part, however small, outside the range of A. That
/// vector is taken out of the residual, and CG goes on. With a preconditioner this may take each
/// null vector in turn. Without one it takes only the part of b itself, so that comes second.
class Rescue {
 public:
  /// Called after each iteration, with the products that it took. Returns a reason to stop, if any.
  using Watch = std::function<std::optional<Status>(Count products)>;

  Rescue(const Space& space, WorkingSystem& system, Timer& timer, Count most_iterations,
         Watch watch)
      : space_(space),
        system_(system),
        plain_system_(system.matrix(), nullptr),
        timer_(timer),
        left_(most_iterations),
        watch_(std::move(watch)) {}

  static bool may_help(const Column& column, const WorkingSystem& system, bool is_automatic) {
    if (column.has(Flaw::singular)) return true;
    if (!is_automatic || system.matrix().diagonal() == nullptr) return false;
    return column.has(Flaw::pivot) ||
           (system.preconditioner() != nullptr &&
            (column.status == Status::precision_limit || column.has(Flaw::curvature) ||
             column.has(Flaw::preconditioner) || column.status == Status::not_finite));
  }

  /// The column must be finished. It is left with any better x, to be finished again.
  void run(Column& column, const Vector& start, const Tolerances& tolerances) {
    try {
      attempt_all(column, start, tolerances);
    } catch (const Halt& reason) {
      column.status = reason.status;
    }
  }

  /// Whether an answer came from CG with no preconditioner.
  bool is_plain() const { return is_plain_; }

 private:
  /// Enough for the rigid motions of a solid.
  static constexpr std::size_t most_null_vectors = 8;
  /// Of one round of refinement, which is more than the errors in the null vectors can spoil.
  static constexpr double round_tolerance = 1e-6;
  /// A product within so many times its rounding is 0.
  static constexpr double noise_margin = 30;

  void attempt_all(Column& column, const Vector& start, const Tolerances& tolerances) {
    const bool is_stalled = column.status == Status::precision_limit;
    Count patience = left_;
    if (is_stalled) {
      // At the floor that rounding sets, only a smaller x or luck can do better.
      const double floor = rounding_in(column.x);
      const bool is_large = floor > 1e4 * epsilon * column.b_norm;
      if (is_large && deflate(column, start, column.x, system_)) return;
      const bool is_at_floor = column.plain_norm < noise_margin * floor && !has_found_null_;
      if (is_at_floor && column.plain_norm > 10 * column.target) return;
      if (is_at_floor) patience = min<Count>(left_, 1000);
    } else if (column.has(Flaw::singular) && deflate(column, start, column.p, system_)) {
      return;
    }
    if (system_.preconditioner() == nullptr && !column.has(Flaw::pivot)) return;

    LinearLoop loop(space_, plain_system_, timer_);
    const Column& plain =
        solve(loop, column.b, start, {tolerances.rtol, tolerances.atol, patience});
    if (offer(column, plain.x, plain.plain_norm, plain_system_) && is_success(*plain.status)) {
      column.estimates = plain.estimates;
      column.error_weight = plain.error_weight;
      column.status = Status::precision_limit;  // until it has been judged
    } else if (plain.has(Flaw::singular)) {
      deflate(column, start, plain.p, plain_system_);
    }
  }

  /// Returns whether the column has the least-squares solution now.
  bool deflate(Column& column, const Vector& start, Vector suspect, WorkingSystem& system) {
    LinearLoop loop(space_, system, timer_);
    nulls_.clear();
    if (!add_null_vector(loop, std::move(suspect))) return false;
    Vector x = start;
    for (double before = infinity;;) {
      Vector r = column.b - product(x, true);
      const double whole = space_.norm(r);
      project(r);
      const double inside = space_.norm(r);
      const double outside = whole * std::sqrt(max(0.0, 1 - inside / whole * inside / whole));
      // Within the target if that can be, and else until the distance is known to four digits.
      const double aim = outside < column.target
                             ? column.target * std::sqrt(1 - std::pow(outside / column.target, 2))
                             : min(column.target, 0.01 * outside);
      if (!(inside > aim) || inside > before / 2) {
        const bool is_done = inside <= max(aim, noise_margin * rounding_in(x));
        if (offer(column, x, whole, system) && is_done && outside > inside) {
          column.fail(Flaw::out_of_range);
        }
        return is_done && (whole <= column.target || outside > column.target);
      }
      const Column& step =
          solve(loop, r, zeros(), {max(round_tolerance, aim / inside / 2), 0, left_});
      if (step.has(Flaw::singular)) {
        if (!add_null_vector(loop, step.p)) return false;
      } else {
        x += step.x;
        before = inside;
      }
      x -= start;
      project(x);
      x += start;
    }
  }

  /// Takes from v what A can see of it, and keeps the rest unless that is nearly nothing.
  bool add_null_vector(LinearLoop& loop, Vector v) {
    if (nulls_.size() == most_null_vectors) return false;
    v /= space_.norm(v);
    double kept = 1;
    for (int round = 0; round < 4; ++round) {
      project(v);
      const double length = space_.norm(v);
      kept *= length;
      if (!(kept > 1e-6)) return false;
      v /= length;
      const Vector image = product(v, false);
      const double noise = rounding_in(v);
      if (space_.norm(image) > noise_margin * noise) {
        const Column& seen = solve(loop, image, zeros(), {1e-5, noise_margin * noise / 3, left_});
        v -= seen.x;
        if (!seen.has(Flaw::singular)) continue;
        // A has an eigenvalue that its own rounding has left just below 0.
        v /= space_.norm(v);
      }
      nulls_.push_back(std::move(v));
      return has_found_null_ = true;
    }
    return false;
  }

  bool offer(Column& column, const Vector& x, double residual_norm, const WorkingSystem& system) {
    // A tie goes to the newcomer, which has no stray null vector in it.
    if (!(residual_norm <= max(column.target, 1.001 * column.plain_norm))) return false;
    column.x = x;
    column.true_norm = column.plain_norm = residual_norm;
    column.best_norm = infinity;
    column.checked = false;
    is_plain_ = is_plain_ || &system == &plain_system_;
    return true;
  }

  const Column& solve(LinearLoop& loop, const Vector& b, const Vector& start,
                      const Tolerances& tolerances) {
    Column& column = loop.prepare(1)[0];
    column.b = b;
    column.x = start;
    loop.start(tolerances);
    for (Count counted = 0; loop.advance();) {
      --left_;
      products_ += loop.products() - std::exchange(counted, loop.products());
      if (const auto reason = watch_(std::exchange(products_, 0))) loop.halt(*reason);
    }
    loop.finish();
    const bool is_cut = column.status == Status::max_time || column.status == Status::stopped ||
                        (column.status == Status::max_iterations && left_ == 0);
    if (is_cut) throw Halt{*column.status};
    return column;
  }

  Vector zeros() const { return Vector::Zero(space_.size()); }

  Vector product(const Vector& v, bool as_given) {
    Vector image(space_.size());
    as_given ? system_.matrix().apply_as_given({{&v, &image}}) : system_.matrix().apply(v, image);
    ++products_;
    return image;
  }

  /// About ε·‖|A|·|v|‖: random signs keep the terms from cancelling.
  double rounding_in(const Vector& v) {
    Vector shaken = v;
    for (Index i = 0; i < v.size(); ++i) shaken[i] *= scatter(space_.offset() + i, 0);
    return 2 * epsilon * space_.norm(product(shaken, false));
  }

  void project(Vector& v) const {
    for (int pass = 0; pass < 2; ++pass) {
      for (const Vector& null : nulls_) v -= space_.dot(null, v) * null;
    }
  }

  const Space& space_;
  WorkingSystem& system_;
  WorkingSystem plain_system_;
  Timer& timer_;
  Count left_;
  Watch watch_;
  std::vector<Vector> nulls_;  ///< Orthonormal.
  Count products_ = 0;         ///< That have not been reported.
  bool has_found_null_ = false;
  bool is_plain_ = false;
};

}  // namespace thalweg::detail
