#pragma once

#include <memory>
#include <optional>

#include "thalweg/preconditioners/candidate.hpp"
#include "thalweg/preconditioners/cholesky/dense.hpp"
#include "thalweg/preconditioners/cholesky/envelope.hpp"
#include "thalweg/preconditioners/cholesky/supernodal.hpp"
#include "thalweg/preconditioners/jacobi.hpp"

namespace thalweg::detail {

/// Factors with the least shift that works, as rounding may leave a semidefinite matrix slightly
/// indefinite. Null if A is truly indefinite.
template <class Factors, class... Entries>
std::unique_ptr<Operator> with_least_shift(std::unique_ptr<Factors> factors, Timer& timer,
                                           const Entries&... entries) {
  const double rounding = 16 * epsilon * static_cast<double>(factors->size());
  for (const double shift : {0.0, rounding, 1e-7, 1e-4}) {
    if (factors->factor(entries..., shift, timer)) return factors;
  }
  return nullptr;
}

/// In single precision first, where that pays.
class DenseCholeskyCandidate final : public Candidate {
 public:
  explicit DenseCholeskyCandidate(const BuildSettings& settings) : settings_(settings) {}

  bool applies(const Operator& /*a*/) const override { return true; }
  bool is_exact() const override { return true; }
  bool is_rounded() const override { return is_rounded_; }

  Estimate estimate(Operator& a, const Outlook& outlook, Timer& /*timer*/) override {
    return estimate_in(entry_bytes(a, outlook.costs), a, outlook.costs);
  }

  std::unique_ptr<Operator> build(Operator& a, const Costs& costs, bool is_requested,
                                  Timer& timer) override {
    if (entry_bytes(a, costs) == sizeof(float)) {
      auto factors = std::make_unique<DenseCholesky<float>>(a.size(), settings_.threads);
      // Shifted by its own rounding it seldom breaks down, and CG needs few steps to undo the
      // shift.
      is_rounded_ = factors->factor(*a.dense_rows(), is_requested ? 0 : 1e-6, timer);
      settings_.may_round = false;
      if (is_rounded_) return factors;
      factors.reset();
      if (!is_requested && !fits_in_memory(DenseCholesky<double>::bytes(a.size()))) {
        return std::make_unique<Jacobi>(*a.diagonal());
      }
    }
    is_rounded_ = false;
    return with_least_shift(std::make_unique<DenseCholesky<double>>(a.size(), settings_.threads),
                            timer, *a.dense_rows());
  }

 private:
  static Estimate estimate_in(double bytes, const Operator& a, const Costs& costs) {
    const double n = costs.n;
    const double factoring = n * n * n / 6 * Costs::multiplication(bytes) + 3 * costs.entries;
    return {factoring / costs.lanes, 2 * costs.dense_pass(bytes, 1) / costs.lanes + 20 * n,
            bytes < 8 ? 10.0 : 1.0, DenseCholesky<double>::bytes(a.size()) * bytes / 8};
  }

  double entry_bytes(const Operator& a, const Costs& costs) const {
    const auto total = [&](double bytes) {
      const Estimate each = estimate_in(bytes, a, costs);
      return each.setup + each.iterations * (costs.iteration() + each.application);
    };
    return settings_.may_round && total(4) < total(8) ? 4 : 8;
  }

  BuildSettings settings_;
  bool is_rounded_ = false;
};

/// Within the envelope if that is narrow, and else supernodal in a fill-reducing order.
class SparseCholeskyCandidate final : public Candidate {
 public:
  bool applies(const Operator& /*a*/) const override { return true; }
  bool is_exact() const override { return true; }

  Estimate estimate(Operator& a, const Outlook& outlook, Timer& timer) override {
    const Costs& costs = outlook.costs;
    const Estimate banded = in_envelope(a, costs);
    const double budget = min(outlook.budget, banded.setup);
    Estimate guess = supernodal(costs, {});
    guess.setup += ordering(costs);
    if (!plan_ && budget > guess.setup) {
      // A level of a breadth-first search separates the graph, and fills in as a dense block.
      if (!width_) width_ = static_cast<double>(a.sparse_entries()->widest_level());
      guess.setup = ordering(costs) + supernodal(costs, {0, *width_ * *width_ * *width_}).setup;
      // Ordering is dear itself, so it waits until the guess says that it will pay, or the run is
      // long.
      const bool is_due = budget > guess.setup || min(outlook.spent, budget) > 4 * ordering(costs);
      if (is_due && fits_in_memory(guess.bytes) && !timer.too_late_for(5e-9 * ordering(costs))) {
        plan_ = std::make_unique<SparseCholesky>(a, timer);
      }
    }
    guess.is_guess = true;
    const Estimate ordered = plan_ ? supernodal(costs, plan_->fill()) : guess;
    is_banded_ = banded.setup < (plan_ ? ordered.setup : max(guess.setup, outlook.budget));
    return is_banded_ ? banded : ordered;
  }

  std::unique_ptr<Operator> build(Operator& a, const Costs& costs, bool is_requested,
                                  Timer& timer) override {
    if (is_requested)
      is_banded_ = in_envelope(a, costs).setup < ordering(costs) + supernodal(costs, {}).setup;
    if (is_banded_) return with_least_shift(std::make_unique<EnvelopeCholesky>(a), timer);
    if (!plan_) plan_ = std::make_unique<SparseCholesky>(a, timer);
    return with_least_shift(std::move(plan_), timer);
  }

 private:
  static double ordering(const Costs& costs) { return 50 * costs.entries + 300 * costs.n; }

  static Estimate for_factor(const Costs& costs, Fill fill, double setup) {
    return {setup, (2 * fill.entries + 10 * costs.n) * costs.columns / costs.column_lanes(), 2,
            50 * (costs.entries + costs.n) + 10 * fill.entries};
  }

  static Estimate supernodal(const Costs& costs, Fill fill) {
    const double scattering = 20 * costs.entries + 150 * costs.n + 10 * fill.entries;
    return for_factor(costs, fill, 3 * fill.work * Costs::multiplication(8) + scattering);
  }

  Estimate in_envelope(const Operator& a, const Costs& costs) {
    if (!envelope_) envelope_ = a.sparse_entries()->envelope();
    const double waiting = 3 * costs.entries + 40 * costs.n + 15 * envelope_->entries;
    return for_factor(costs, *envelope_, 2 * envelope_->work * Costs::multiplication(8) + waiting);
  }

  std::optional<Fill> envelope_;
  std::optional<double> width_;
  std::unique_ptr<SparseCholesky> plan_;
  bool is_banded_ = false;
};

inline std::unique_ptr<Candidate> make_cholesky_candidate(const Operator& a,
                                                          const BuildSettings& settings) {
  if (a.dense_rows() != nullptr) return std::make_unique<DenseCholeskyCandidate>(settings);
  return std::make_unique<SparseCholeskyCandidate>();
}

}  // namespace thalweg::detail
