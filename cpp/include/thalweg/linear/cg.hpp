#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "thalweg/core/timer.hpp"
#include "thalweg/linear/column.hpp"
#include "thalweg/linear/equipment.hpp"
#include "thalweg/linear/residual_check.hpp"

namespace thalweg::detail {

struct Tolerances {
  double rtol = 0;
  double atol = 0;
  Count maxiter = 0;
  bool verify = true;  ///< False where a rough answer will do and a product is dear.
};

/// Preconditioned conjugate gradients (Hestenes and Stiefel, 1952). Each right-hand side has its
/// own recurrence, and they share each pass over the matrix.
class ConjugateGradient {
 public:
  ConjugateGradient(const Space& space, Equipment& equipment, Timer& timer)
      : space_(space), equipment_(equipment), timer_(timer), check_(space, equipment) {}

  /// Makes room for `count` right-hand sides. The caller then fills in each `b` and `x`.
  std::vector<Column>& prepare(Index count) {
    const auto size = static_cast<std::size_t>(count);
    while (columns_.size() > size) columns_.pop_back();
    columns_.reserve(size);
    while (columns_.size() < size) columns_.emplace_back(space_.size(), space_.dimension());
    active_.reserve(size);
    chosen_.reserve(size);
    products_.reserve(size);
    sums_.resize(2 * size);
    return columns_;
  }

  std::vector<Column>& columns() { return columns_; }
  const std::vector<Column>& columns() const { return columns_; }
  Count iterations() const { return iterations_; }
  Count products() const { return product_count_; }

  /// Takes the residuals of the starting points.
  void start(const Tolerances& tolerances) {
    tolerances_ = tolerances;
    iterations_ = product_count_ = checked_at_ = 0;
    active_.clear();
    chosen_.clear();
    for (Column& column : columns_) open(column);
    multiply_as_given();
    const bool indefinite = space_.any(negative_diagonal_entry(equipment_.matrix()) >= 0);
    for (Column* column : active_) {
      check_.open(*column);
      if (indefinite && column->b_norm > 0) fail(*column, Flaw::diagonal);
    }
    retire();
  }

  /// Iterates until every column has a status. `stop` is called after each iteration.
  template <class Stop>
  void run(const Stop& stop) {
    bool ready = false;  // whether rᵀM⁻¹r is up to date
    while (!active_.empty()) {
      if (iterations_ >= tolerances_.maxiter) return halt(Status::max_iterations);
      if (timer_.expired(reserved_products)) return halt(Status::max_time);
      try {
        if (review_equipment()) ready = false;
      } catch (const Halt& stop_reason) {
        for (Column* column : active_) column->flaw = Flaw::pivot;
        return halt(stop_reason.status);
      }
      if (active_.empty()) return;
      if (!ready) weigh_residuals();
      turn();
      const bool moved = step();
      ready = !check_due_columns() && moved;
      if (moved && stop()) return halt(Status::stopped);
    }
  }

  /// Gives the columns that are still running the status, unless they turn out to be solved.
  void halt(Status status) {
    for (Column* column : active_) {
      column->status = status;
      if (!column->checked) column->weigh_error();
    }
    active_.clear();
  }

  /// Leaves each column with its true residual, and each failed one at its best point.
  void finish() {
    recompute([](const Column& column) { return !column.checked; });
    recompute([](Column& column) {
      const bool at_limit =
          column.status == Status::max_iterations || column.status == Status::stopped;
      const bool keep = is_success(*column.status) || (at_limit && column.true_norm < infinity) ||
                        !(column.best_norm < column.true_norm);
      if (!keep) column.x = column.best_x;
      return !keep;
    });
  }

 private:
  /// One more iteration, and the check of the answer, which may read both triangles.
  static constexpr int reserved_products = 3;
  /// The residual of CG rises by at most √κ, so this much shows a singular matrix.
  static constexpr double singular_growth = 1e12;

  /// Iterations on a rounded matrix after which it is checked, whether or not the residual fell.
  static constexpr Count longest_trust = 64;

  void open(Column& column) {
    column.status.reset();
    column.estimates.reset();
    column.alpha = column.beta = column.rz = 0;
    column.error_weight = not_a_number;
    column.b_norm = space_.norm(column.b);
    column.target = std::max(tolerances_.rtol * column.b_norm, tolerances_.atol);
    if (column.b_norm == 0) column.x.setZero();
    column.q.setZero();
    active_.push_back(&column);
    if (space_.norm(column.x, infinity) > 0) chosen_.push_back(&column);
  }

  /// Returns true if the recurrence has to start afresh.
  bool review_equipment() {
    const Operator* working = &equipment_.working();
    const bool was_mixed = equipment_.is_mixed();
    const bool changed = equipment_.review(pace());
    // A factor would magnify the drift of a rounded matrix, without limit if A is singular.
    if (changed && was_mixed) {
      renew_residuals();
      retire();
      return true;
    }
    if (working != &equipment_.working()) {
      for (Column* column : active_) check_.reschedule(*column);
      checked_at_ = iterations_;
    }
    if (!changed) return false;
    for (Column* column : active_) column->last_rz = 0;
    return renewed_ = true;
  }

  /// After trouble that a rounded matrix or factor may be to blame for: gives that up, and goes on
  /// from the true residuals. Returns false if there is nothing to give up.
  bool start_again() {
    if (!equipment_.fall_back()) return false;
    renew_residuals();
    return true;
  }

  void renew_residuals() {
    for (Column* column : active_) {
      if (!column->status || !is_success(*column->status)) column->status.reset();
    }
    chosen_ = active_;
    multiply_as_given();
    for (Column* column : active_) check_.reopen(*column);
    const auto is_sound = [](const Column* column) { return column->checked; };
    chosen_.erase(std::remove_if(chosen_.begin(), chosen_.end(), is_sound), chosen_.end());
    multiply_as_given();
    for (Column* column : chosen_) check_.open(*column);
    checked_at_ = iterations_;
    renewed_ = true;
  }

  Pace pace() const {
    Pace pace{iterations_, static_cast<Index>(active_.size()), 0};
    for (const Column* column : active_) {
      const double goal = std::max(column->target, epsilon * column->b_norm);
      pace.remaining = std::max(pace.remaining, column->residual_norm() / goal);
    }
    return pace;
  }

  const Products& products_of(const std::vector<Column*>& columns, Vector Column::* in,
                              Vector Column::* out) {
    products_.clear();
    for (Column* column : columns) products_.push_back({&(column->*in), &(column->*out)});
    return products_;
  }

  /// q = A·x for the chosen columns.
  void multiply_as_given() {
    if (chosen_.empty()) return;
    equipment_.matrix().apply_as_given(products_of(chosen_, &Column::x, &Column::q));
    ++product_count_;
  }

  const Vector* weights() const {
    return equipment_.preconditioner() != nullptr ? equipment_.preconditioner()->diagonal()
                                                  : nullptr;
  }

  bool needs_z() const { return equipment_.preconditioner() != nullptr && weights() == nullptr; }

  /// Completes the partial sums rᵀr and rᵀM⁻¹r of all active columns in one reduction.
  void combine_residuals() {
    space_.combine(sums_.data(), static_cast<Index>(2 * active_.size()));
    for (std::size_t k = 0; k < active_.size(); ++k) {
      active_[k]->rr = sums_[2 * k];
      active_[k]->rz = sums_[2 * k + 1];
    }
  }

  void precondition() {
    equipment_.preconditioner()->apply_all(products_of(active_, &Column::r, &Column::z));
    for (std::size_t k = 0; k < active_.size(); ++k) {
      sums_[2 * k + 1] = space_.partial_dot(active_[k]->r, active_[k]->z);
    }
  }

  void weigh_residuals() {
    for (std::size_t k = 0; k < active_.size(); ++k) {
      sums_[2 * k] = sums_[2 * k + 1] = space_.partial_dot(active_[k]->r, active_[k]->r);
    }
    if (equipment_.preconditioner() != nullptr) precondition();
    combine_residuals();
  }

  void turn() {
    for (Column* column : active_) {
      if (renewed_) column->estimates.reset();
      column->turn(space_, needs_z() ? column->z : column->r, weights());
    }
    renewed_ = false;
  }

  /// One iteration for all active columns. Returns false, moving none, if one broke down.
  bool step() {
    std::optional<double> free_dot;
    if (active_.size() == 1) {
      free_dot = equipment_.working().apply_with_dot(active_[0]->p, active_[0]->q);
    } else {
      equipment_.working().apply_all(products_of(active_, &Column::p, &Column::q));
    }
    ++product_count_;
    for (std::size_t k = 0; k < active_.size(); ++k) {
      sums_[k] = free_dot ? *free_dot : space_.partial_dot(active_[k]->p, active_[k]->q);
    }
    space_.combine(sums_.data(), static_cast<Index>(active_.size()));
    // A rank's callback is heard in that reduction, while x is still the iterate that it saw.
    if (const auto reason = space_.reason_to_stop()) halt(*reason);
    if (active_.empty() || !choose_lengths()) return false;

    for (std::size_t k = 0; k < active_.size(); ++k) {
      Column& column = *active_[k];
      const Tally<2> tally = column.step(space_, weights());
      sums_[2 * k] = tally[0];
      sums_[2 * k + 1] = tally[1];
      column.last_rz = column.rz;
      column.estimates.record(column.alpha, column.beta);
    }
    if (needs_z()) precondition();
    combine_residuals();
    ++iterations_;
    return true;
  }

  /// Sets each α from the curvatures pᵀAp in `sums_`.
  bool choose_lengths() {
    bool sound = true;
    for (std::size_t k = 0; k < active_.size(); ++k) {
      Column& column = *active_[k];
      const double length = column.rz / sums_[k];
      if (column.rz > 0 && length > 0 && length < infinity) {
        column.alpha = length;
        continue;
      }
      sound = false;
      fail(column, column.rz > 0 ? Flaw::curvature : Flaw::preconditioner);
      if (!std::isfinite(sums_[k] + column.rz)) column.status = Status::not_finite;
    }
    return sound;
  }

  /// Recomputes the residuals that the recurrence says are small. Returns true if r changed.
  bool check_due_columns() {
    chosen_.clear();
    bool ended = false;
    for (Column* column : active_) {
      const double claimed = column->residual_norm();
      if (!column->status && claimed <= column->check_level) {
        column->weigh_error();
        if (tolerances_.verify) chosen_.push_back(column);
        if (!tolerances_.verify) column->status = Status::converged_residual;
      } else if (!column->status && claimed > singular_growth * column->best_norm) {
        fail(*column, Flaw::singular);
      }
      ended = ended || column->status;
    }
    const bool overdue = equipment_.is_mixed() && iterations_ >= checked_at_ + longest_trust;
    if (chosen_.empty() && !ended && !overdue) return false;
    if (ended && start_again()) chosen_.clear();
    if (equipment_.is_mixed()) include_all_columns();
    multiply_as_given();
    checked_at_ = iterations_;
    // A run that outlasts n iterations is delayed by rounding, and would be more so on a copy.
    bool trusted = !equipment_.is_mixed() || iterations_ <= space_.dimension();
    for (Column* column : chosen_) trusted = check_.review(*column) && trusted;
    if (!trusted) start_again();
    retire();
    return true;
  }

  /// A pass over the true matrix costs several iterations, so it serves every column.
  void include_all_columns() {
    for (Column* column : active_) column->weigh_error();
    chosen_ = active_;
  }

  static void fail(Column& column, Flaw flaw) {
    column.status = Status::not_positive_definite;
    column.flaw = flaw;
  }

  void retire() {
    const auto ended = [](const Column* column) { return column->status.has_value(); };
    active_.erase(std::remove_if(active_.begin(), active_.end(), ended), active_.end());
  }

  template <class Select>
  void recompute(const Select& select) {
    chosen_.clear();
    for (Column& column : columns_) {
      if (select(column)) chosen_.push_back(&column);
    }
    multiply_as_given();
    for (Column* column : chosen_) {
      const std::optional<Status> cause = column->status;
      check_.measure(*column);
      column->adopt_residual(true);
      if (cause == Status::stopped) column->status = cause;
    }
  }

  const Space& space_;
  Equipment& equipment_;
  Timer& timer_;
  ResidualCheck check_;
  Tolerances tolerances_;
  std::vector<Column> columns_;
  std::vector<Column*> active_;
  std::vector<Column*> chosen_;
  Products products_;
  std::vector<double> sums_;
  Count iterations_ = 0;
  Count checked_at_ = 0;
  Count product_count_ = 0;
  bool renewed_ = false;
};

}  // namespace thalweg::detail
