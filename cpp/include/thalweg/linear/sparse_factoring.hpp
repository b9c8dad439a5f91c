#pragma once

#include <memory>
#include <optional>

#include "thalweg/preconditioners/factory.hpp"

namespace thalweg::detail {

/// Finds out what factoring a sparse matrix would cost, spending less on that than is at stake.
class SparseFactoring {
 public:
  SparseFactoring(const Operator& a, Timer& timer) : a_(a), timer_(timer) {}

  /// The cost of the cheapest way that is known and fits in memory, or infinity. `stake` is that of
  /// the iterations that are surely left, and `spent` that of those so far.
  double price(const Costs& costs, double stake, double spent) {
    if (!envelope_) envelope_ = a_.sparse_entries()->envelope();
    double banded = costs.envelope_cholesky(*envelope_);
    if (banded < stake && !(has_room() && fits_in_memory(10 * envelope_->entries)))
      banded = infinity;
    if (!plan_) consider_ordering(costs, min(stake, banded), spent);
    const double ordered = plan_ ? costs.sparse_cholesky(plan_->fill()) : infinity;
    use_plan_ = ordered < banded;
    likely_ = min(plan_ ? ordered : likely_, banded);
    return min(ordered, banded);
  }

  /// The same, or a guess if there is no ordering yet.
  double likely_price() const { return likely_; }

  /// Of the factor that `price` was for.
  Fill fill() const { return use_plan_ ? plan_->fill() : envelope_.value_or(Fill{}); }

  /// In the way that `price` found. Null if the matrix is not positive definite.
  std::unique_ptr<Operator> factor() {
    if (use_plan_) return factor_sparse(std::move(plan_), timer_);
    plan_.reset();
    return factor_sparse(std::make_unique<EnvelopeCholesky>(a_), timer_);
  }

  /// Whether the copies that any factorisation starts with would fit.
  bool has_room() const {
    const double entries = a_.sparse_entries()->entries() + static_cast<double>(a_.size());
    return entries < SparseTriangle::most_entries && fits_in_memory(50 * entries);
  }

 private:
  /// Ordering is dear itself, so it waits until a guess says that it will pay, or the run is long.
  void consider_ordering(const Costs& costs, double stake, double spent) {
    likely_ = costs.ordering() + costs.sparse_cholesky({});
    if (stake < likely_) return;
    // A level of a breadth-first search separates the graph, and fills in as a dense block.
    if (!width_) width_ = static_cast<double>(a_.sparse_entries()->widest_level());
    likely_ = costs.ordering() + costs.sparse_cholesky({0, *width_ * *width_ * *width_});
    const bool due = stake > likely_ || min(spent, stake) > 4 * costs.ordering();
    // Ordering cannot be interrupted, so a time limit must leave ample room for it.
    if (due && has_room() && !timer_.too_late_for(5e-9 * costs.ordering())) {
      plan_ = std::make_unique<SparseCholesky>(a_, timer_);
    }
  }

  const Operator& a_;
  Timer& timer_;
  std::optional<Fill> envelope_;
  std::optional<double> width_;
  std::unique_ptr<SparseCholesky> plan_;
  bool use_plan_ = false;
  double likely_ = 0;
};

}  // namespace thalweg::detail
