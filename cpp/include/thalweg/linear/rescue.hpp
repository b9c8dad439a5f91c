#pragma once

#include <functional>
#include <utility>

#include "thalweg/linear/loop.hpp"
#include "thalweg/linear/null_space.hpp"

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

  /// No one solve within it takes more iterations than `tolerances` allow.
  Rescue(const Space& space, WorkingSystem& system, Timer& timer, const Tolerances& tolerances,
         Count most_iterations, Watch watch)
      : space_(space),
        system_(system),
        plain_system_(system.matrix(), nullptr),
        timer_(timer),
        tolerances_(tolerances),
        left_(most_iterations),
        watch_(std::move(watch)),
        nulls_(space, system.matrix()) {}

  static bool may_help(const Column& column, const WorkingSystem& system, bool is_automatic) {
    if (is_suspect(column)) return true;
    if (!is_automatic || system.matrix().diagonal() == nullptr) return false;
    return column.has(Flaw::pivot) ||
           (system.preconditioner() != nullptr &&
            (column.status == Status::precision_limit || column.has(Flaw::curvature) ||
             column.has(Flaw::preconditioner) || column.status == Status::not_finite));
  }

  /// The column must be finished. It is left with any better x, to be finished again.
  void run(Column& column, const Vector& start) {
    try {
      attempt_all(column, start);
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
  /// Of a suspect, below which there was no null vector in it.
  static constexpr double least_kept = 1e-12;
  static constexpr int most_rounds = 6;
  /// A product within so many times its rounding is 0.
  static constexpr double noise_margin = 30;

  /// Where rounding has left the zero eigenvalues above 0, CG wanders off with no breakdown.
  static bool is_suspect(const Column& column) {
    return column.has(Flaw::singular) ||
           (column.status == Status::max_iterations && column.plain_norm > 10 * column.lowest_norm);
  }

  void attempt_all(Column& column, const Vector& start) {
    Tolerances plainly = tolerances_;
    if (column.status == Status::precision_limit) {
      // At the floor that rounding sets, only a smaller x or luck can do better.
      const double floor = rounding_in(column.x);
      const bool is_large = floor > 1e4 * epsilon * column.b_norm;
      if (is_large && deflate_preconditioned(column, start)) return;
      if (has_found_null_ && deflate_plain(column, start)) return;
      const bool is_at_floor = column.plain_norm < noise_margin * floor && !has_found_null_;
      if (is_at_floor && column.plain_norm > 10 * column.target) return;
      if (is_at_floor) plainly.maxiter = 1000;
    } else if (is_suspect(column)) {
      if (deflate_preconditioned(column, start) || deflate_plain(column, start)) return;
      if (system_.preconditioner() == nullptr) return;
    }

    const bool is_deflated = is_suspect(column) || has_found_null_;
    LinearLoop loop(space_, plain_system_, timer_);
    const Column& plain = solve(loop, column.b, start, plainly);
    if (offer(column, plain.x, plain.plain_norm, plain_system_) && is_success(*plain.status)) {
      column.estimates = plain.estimates;
      column.error_weight = plain.error_weight;
      column.status = Status::precision_limit;  // until it has been judged
    } else if (!is_deflated && is_suspect(plain)) {
      deflate_plain(column, start);
    }
  }

  /// With the preconditioner. A patternless vector has a part along every null vector.
  bool deflate_preconditioned(Column& column, const Vector& start) {
    if (system_.preconditioner() == nullptr) return false;
    Deflated inverse(*system_.preconditioner(), nulls_);
    WorkingSystem system(system_.matrix(), &inverse);
    return deflate(column, start, system, [&](const Column& /*failed*/) {
      const auto draw = static_cast<int>(nulls_.size());
      const auto entry = [&](Index i) { return scatter(space_.offset() + i, draw); };
      return Vector(Vector::NullaryExpr(space_.size(), entry));
    });
  }

  /// Without one, the only null vector that CG can meet is the part of b outside the range.
  bool deflate_plain(Column& column, const Vector& start) {
    Vector r = column.b - product(start, true);
    return deflate(column, start, plain_system_,
                   [&](const Column& failed) { return &failed == &column ? r : failed.b; });
  }

  /// Returns whether the column has the least-squares solution now. suspect(column) gives a vector
  /// with a part along a null vector on which that column has failed.
  template <class Suspect>
  bool deflate(Column& column, const Vector& start, WorkingSystem& system, const Suspect& suspect) {
    LinearLoop loop(space_, system, timer_);
    nulls_.clear();
    if (!add_null_vector(loop, suspect(column))) return false;
    Vector x = start;
    for (double before = infinity;;) {
      Vector r = column.b - product(x, true);
      const double whole = space_.norm(r);
      offer(column, x, whole, system);
      nulls_.project_out(r);
      const double inside = space_.norm(r);
      const double outside = whole * std::sqrt(max(0.0, 1 - inside / whole * inside / whole));
      // Within the target if that can be, and else until the distance is known to four digits.
      const double aim = outside < column.target
                             ? column.target * std::sqrt(1 - std::pow(outside / column.target, 2))
                             : min(column.target, 0.01 * outside);
      if (!(inside > aim) || inside > before / 2) {
        const bool is_done = inside <= max(aim, noise_margin * rounding_in(x));
        if (is_done && outside > inside && whole <= column.plain_norm)
          column.fail(Flaw::out_of_range);
        return is_done && (whole <= column.target || outside > column.target);
      }
      const Column& step =
          solve(loop, r, zeros(), {max(round_tolerance, aim / inside / 2), 0, left_});
      if (step.status == Status::not_positive_definite || is_suspect(step)) {
        if (!add_null_vector(loop, suspect(step))) return false;
      } else {
        x += step.x;
        before = inside;
      }
      nulls_.project_out(x -= start);
      x += start;
    }
  }

  /// Takes from v what A can see of it, and keeps the rest in each component where there is any.
  bool add_null_vector(LinearLoop& loop, Vector v) {
    if (nulls_.size() == most_null_vectors) return false;
    v /= space_.norm(v);
    Eigen::ArrayXd lengths = nulls_.lengths(v);
    Eigen::ArrayXd kept = (lengths > 0).select(lengths.inverse(), 0);
    for (int round = 0, is_last = 0;; ++round) {
      nulls_.project_out(v);
      lengths = nulls_.lengths(v);
      kept = (kept * lengths > least_kept).select(kept * lengths, 0);
      if (!(kept > 0).any()) return false;
      nulls_.scale(v, (kept > 0).select(lengths.inverse(), 0));
      const Vector image = product(v, false);
      const double noise = noise_margin * rounding_in(v);
      if (is_last != 0 || space_.norm(image) <= noise) break;
      if (round == most_rounds) return false;
      const Column& seen = solve(loop, image, zeros(), {1e-5, noise / 3, left_});
      v -= seen.x;
      // A has an eigenvalue that its own rounding has left just below 0.
      is_last = seen.has(Flaw::singular) && space_.norm(image) < 1e10 * noise ? 1 : 0;
    }
    nulls_.add(std::move(v));
    return has_found_null_ = true;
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
                      Tolerances tolerances) {
    tolerances.maxiter = min(left_, min(tolerances.maxiter, tolerances_.maxiter));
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

  const Space& space_;
  WorkingSystem& system_;
  WorkingSystem plain_system_;
  Timer& timer_;
  Tolerances tolerances_;
  Count left_;
  Watch watch_;
  NullSpace nulls_;
  Count products_ = 0;  ///< That have not been reported.
  bool has_found_null_ = false;
  bool is_plain_ = false;
};

}  // namespace thalweg::detail
