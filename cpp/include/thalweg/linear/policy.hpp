#pragma once

#include <cmath>
#include <memory>
#include <optional>

#include "thalweg/linear/equipment.hpp"
#include "thalweg/linear/forecast.hpp"
#include "thalweg/linear/options.hpp"
#include "thalweg/linear/rounding.hpp"
#include "thalweg/linear/sparse_factoring.hpp"

namespace thalweg::detail {

/// Chooses what CG iterates with. It starts cheap, and moves up to a stronger preconditioner when
/// that costs less than the iterations that are left. It counts work, so that runs repeat.
class Policy final : public Equipment {
 public:
  Policy(Operator& a, const SolveOptions& options, Timer& timer)
      : Equipment(a, nullptr),
        a_(a),
        timer_(timer),
        threads_(options.threads),
        may_round_(options.precision != Precision::full),
        rounding_(a, options),
        sparse_(a, timer) {
    if (const auto* map = std::get_if<LinearMap>(&options.precondition)) {
      adopt(Precondition::automatic,
            std::make_unique<MatrixFreeOperator>(*map, a.size(), "precondition"));
      return;
    }
    const Precondition kind = std::get<Precondition>(options.precondition);
    require_entries(kind, &a);
    automatic_ = kind == Precondition::automatic && a.diagonal() != nullptr;
    // A constant diagonal changes nothing, and would only be read in each iteration.
    const bool uneven =
        automatic_ && a.size() > 0 && a.diagonal()->minCoeff() < a.diagonal()->maxCoeff();
    if (uneven || kind == Precondition::jacobi) {
      adopt(Precondition::jacobi, std::make_unique<Jacobi>(*a.diagonal()));
    } else if (kind > Precondition::jacobi) {
      ordered_ = kind;
    }
  }

  const char* precondition_name() const override { return name_of(kind_); }
  const char* precision_name() const override { return has_rounded_ ? "mixed" : "double"; }

  bool review(const Pace& pace) override {
    const Count generation = generation_;
    if (ordered_) fill_order(Costs(a_, pace.columns));
    if (pace.iterations == 0) {
      forecast_.restart(pace);
      round(0, pace);
    } else if (generation == generation_ && forecast_.update(pace)) {
      if (kind_ != Precondition::cholesky) round(forecast_.left(), pace);
      const Costs costs(a_, pace.columns);
      if (single_) replace_single(costs);
      if (automatic_) a_.dense_rows() != nullptr ? upgrade_dense(costs) : upgrade_sparse(costs);
    }
    if (generation != generation_) forecast_.restart(pace);
    return generation != generation_;
  }

  bool fall_back() override {
    use_working(a_);
    if (rounding_.drop()) return true;
    if (single_) ordered_ = Precondition::cholesky;
    return single_;
  }

 private:
  void adopt(Precondition kind, std::unique_ptr<Operator> made) {
    if (!made) throw Halt{Status::not_positive_definite};
    owned_ = std::move(made);
    use_preconditioner(owned_.get());
    kind_ = kind;
    ++generation_;
    if (kind == Precondition::cholesky) automatic_ = false;
  }

  void round(double iterations, const Pace& pace) {
    rounding_.consider(iterations, pace.columns, timer_);
    use_working(rounding_.working());
    has_rounded_ = has_rounded_ || is_mixed();
  }

  void fill_order(const Costs& costs) {
    if (*ordered_ == Precondition::cholesky && a_.dense_rows() != nullptr) {
      factor_dense(costs);
    } else {
      adopt(*ordered_, make_from_entries(*ordered_, a_, threads_, timer_));
    }
    ordered_.reset();
  }

  /// The cost of the iterations that are surely left, each with `extra` for its preconditioner.
  double at_stake(const Costs& costs, double extra = 0) const {
    return forecast_.surely_left() * (costs.iteration(rounding_.bytes()) + extra);
  }

  bool prefers_single(const Costs& costs) const {
    return may_round_ && !tried_single_ && costs.dense_cholesky(4) < costs.dense_cholesky(8);
  }

  void factor_dense(const Costs& costs) {
    // Free the old before making the new.
    use_working(a_);
    rounding_.forgo();
    use_preconditioner(nullptr);
    owned_.reset();
    kind_ = Precondition::none;
    single_ = false;
    if (prefers_single(costs)) {
      auto factors = factor_in_single(a_, threads_, timer_);
      tried_single_ = true;
      if (factors) {
        single_ = has_rounded_ = true;
        return adopt(Precondition::cholesky, std::move(factors));
      }
      if (automatic_ && !fits_in_memory(DenseCholesky<double>::bytes(a_.size()))) {
        return adopt(Precondition::jacobi, std::make_unique<Jacobi>(*a_.diagonal()));
      }
    }
    adopt(Precondition::cholesky, make_from_entries(Precondition::cholesky, a_, threads_, timer_));
  }

  void replace_single(const Costs& costs) {
    if (at_stake(costs, costs.substitution(4)) > costs.dense_cholesky(8) &&
        fits_in_memory(DenseCholesky<double>::bytes(a_.size()))) {
      factor_dense(costs);
    }
  }

  void upgrade_dense(const Costs& costs) {
    const double bytes = prefers_single(costs) ? 4 : 8;
    const double cholesky = costs.dense_cholesky(bytes);
    const double remaining = forecast_.left() * costs.iteration(rounding_.bytes());
    if (!tried_cheaper_ && min(remaining / 2, cholesky / 3) > costs.low_rank()) {
      tried_cheaper_ = true;
      auto low_rank = std::make_unique<LowRank>(a_);
      if (low_rank->looks_promising(timer_) && low_rank->complete(threads_, timer_)) {
        return adopt(Precondition::lowrank, std::move(low_rank));
      }
    }
    if (at_stake(costs) > cholesky &&
        fits_in_memory(DenseCholesky<float>::bytes(a_.size()) * bytes / 4)) {
      factor_dense(costs);
    }
  }

  void upgrade_sparse(const Costs& costs) {
    const double extra = kind_ == Precondition::ichol ? costs.incomplete_substitution() : 0;
    const double stake = at_stake(costs, extra);
    const double cholesky =
        sparse_.price(costs, stake, forecast_.done() * (costs.iteration() + extra));
    if (stake > cholesky) return adopt(Precondition::cholesky, sparse_.factor());
    // IC(0) typically needs a quarter of Jacobi's iterations, if it needs little shift.
    const double share = (1 + costs.incomplete_substitution() / costs.iteration()) / 4;
    const bool pays = stake > costs.ordering() &&
                      stake * (1 - share) > costs.incomplete_cholesky() &&
                      sparse_.likely_price() > 3 * stake;
    if (tried_cheaper_ || !pays || !sparse_.has_room()) return;
    tried_cheaper_ = true;
    auto factors = std::make_unique<IncompleteCholesky>(a_);
    if (factors->factor(0.1, timer_)) adopt(Precondition::ichol, std::move(factors));
  }

  Operator& a_;
  Timer& timer_;
  int threads_;
  bool may_round_;
  Rounding rounding_;
  SparseFactoring sparse_;
  Forecast forecast_;

  std::unique_ptr<Operator> owned_;
  Precondition kind_ = Precondition::none;  ///< `automatic` stands for the caller's own.
  std::optional<Precondition> ordered_;     ///< To be made before the next iteration.
  Count generation_ = 0;
  bool automatic_ = false;  ///< Whether a stronger preconditioner may still be chosen.
  bool single_ = false;     ///< Whether the factor is in single precision.
  bool tried_single_ = false;
  bool tried_cheaper_ = false;
  bool has_rounded_ = false;
};

}  // namespace thalweg::detail
