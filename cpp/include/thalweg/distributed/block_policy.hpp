#pragma once

#include <array>
#include <cmath>
#include <memory>
#include <optional>

#include "thalweg/distributed/agreement.hpp"
#include "thalweg/linear/equipment.hpp"
#include "thalweg/linear/forecast.hpp"
#include "thalweg/linear/options.hpp"
#include "thalweg/linear/sparse_factoring.hpp"

namespace thalweg::detail {

/// Chooses what CG iterates with in a shared run: Jacobi, or a factor of each rank's own block,
/// none of which communicates. All ranks change together, by the costs of the slowest.
class BlockPolicy final : public Equipment {
 public:
  /// Collective.
  BlockPolicy(Operator& a, const SolveOptions& options, Timer& timer, Ranks& ranks)
      : Equipment(a, nullptr),
        block_(a.own_block() != nullptr ? *a.own_block() : a),
        timer_(timer),
        ranks_(ranks),
        threads_(options.threads),
        sparse_(block_, timer) {
    require_same(ranks, {{"precondition", options.precondition},
                         {"precision", options.precision == Precision::mixed}});
    require(options.precision != Precision::mixed,
            "precision mixed cannot be used with comm; use auto or double");
    if (const auto* map = std::get_if<LinearMap>(&options.precondition)) {
      adopt(Precondition::automatic, ranks.together([&] {
        return std::make_unique<MatrixFreeOperator>(*map, a.size(), "precondition", &ranks);
      }));
      return;
    }
    const Precondition kind = std::get<Precondition>(options.precondition);
    require(kind != Precondition::lowrank,
            "precondition lowrank cannot be used with comm; use auto, jacobi, ichol or cholesky");
    require_entries(kind, &a);
    automatic_ = kind == Precondition::automatic && a.diagonal() != nullptr;
    if (kind == Precondition::jacobi || (automatic_ && has_uneven_diagonal())) {
      adopt(Precondition::jacobi, std::make_unique<Jacobi>(*a.diagonal()));
    } else if (kind > Precondition::jacobi) {
      ordered_ = kind;
    }
  }

  const char* precondition_name() const override { return name_of(kind_); }

  bool review(const Pace& pace) override {
    const Precondition before = kind_;
    if (const auto kind = ordered_) {
      factor(*kind, [&] { return make_from_entries(*kind, block_, threads_, timer_); });
      ordered_.reset();
    } else if (pace.iterations > 0 && automatic_ && forecast_.update(pace)) {
      upgrade(pace.columns);
    }
    if (pace.iterations == 0 || kind_ != before) {
      forecast_.restart(pace);
      next_stake_ = least_stake;
    }
    return kind_ != before;
  }

 private:
  /// Weighing a change takes a reduction. So it waits until this many iterations are at stake, and
  /// then until twice as many are.
  static constexpr double least_stake = 16;

  /// What this rank's block would cost, and then what the slowest rank's would.
  enum Price : std::uint8_t { iteration, cholesky, cholesky_solve, ichol, ichol_solve, prices };
  using Prices = std::array<double, prices>;

  void adopt(Precondition kind, std::unique_ptr<Operator> made) {
    owned_ = std::move(made);
    use_preconditioner(owned_.get());
    kind_ = kind;
    if (kind == Precondition::cholesky) automatic_ = false;
  }

  bool has_uneven_diagonal() {
    std::array<double, 2> peaks{-infinity, -infinity};
    for (const double entry : *block_.diagonal()) {
      peaks = {max(peaks[0], entry), max(peaks[1], -entry)};
    }
    ranks_.combine(peaks.data(), 0, 2);
    return peaks[0] > -peaks[1];
  }

  /// Runs work that may run out of time on this rank alone. Throws Halt on all if it did on any.
  template <class Work>
  void within_time(double* peaks, Index count, const Work& work) {
    std::array<double, prices + 1> shared{};
    ranks_.attempt([&] {
      try {
        work();
      } catch (const Halt&) {
        shared.back() = 1;
      }
    });
    std::copy_n(peaks, count, shared.begin());
    ranks_.combine(shared.data(), 0, shared.size());
    if (shared.back() > 0) throw Halt{Status::max_time};
    std::copy_n(shared.begin(), count, peaks);
  }

  /// `make` returns null if the block is not positive definite, and then neither is A.
  template <class Make>
  void factor(Precondition kind, const Make& make) {
    std::unique_ptr<Operator> made;
    double indefinite = 0;
    within_time(&indefinite, 1, [&] {
      made = block_.size() > 0 ? make() : std::make_unique<Jacobi>(Vector());
      indefinite = made ? 0 : 1;
    });
    if (indefinite > 0) throw Halt{Status::not_positive_definite};
    adopt(kind, std::move(made));
  }

  Prices own_prices(Index columns, double stake) {
    if (block_.size() == 0) return {};
    const Costs costs(block_, columns);
    if (block_.dense_rows() != nullptr) {
      // The product reads half of the block, and all of the coupling.
      const double reach =
          2 * static_cast<double>(ranks_.dimension()) / static_cast<double>(block_.size()) - 1;
      const bool fits = fits_in_memory(DenseCholesky<double>::bytes(block_.size()));
      return {reach * costs.iteration(), fits ? costs.dense_cholesky(8) : infinity,
              costs.substitution(8), infinity, infinity};
    }
    const double each = costs.iteration();
    const double price = sparse_.price(costs, stake * each, forecast_.done() * each);
    return {each, price, costs.sparse_substitution(sparse_.fill()),
            sparse_.has_room() ? costs.incomplete_cholesky() : infinity,
            costs.incomplete_substitution()};
  }

  void upgrade(Index columns) {
    const double stake = forecast_.surely_left();
    if (stake < next_stake_) return;
    next_stake_ = 2 * stake;
    Prices price{};
    within_time(price.data(), prices, [&] { price = own_prices(columns, stake); });

    const bool has_ichol = kind_ == Precondition::ichol;
    const double going_on = stake * (price[iteration] + (has_ichol ? price[ichol_solve] : 0));
    // On a mesh, exact blocks take about the square root of the iterations, and more for more cuts.
    const double ranks = ranks_.count();
    const double left = ranks > 1 ? 3 * std::sqrt(stake * std::sqrt(ranks)) : 2;
    const double exact = price[cholesky] + left * (price[iteration] + price[cholesky_solve]);
    // IC(0) of blocks typically takes a third of Jacobi's.
    const double incomplete = price[ichol] + stake / 3 * (price[iteration] + price[ichol_solve]);
    if (exact < going_on) {
      factor(Precondition::cholesky, [&] {
        return block_.dense_rows() == nullptr
                   ? sparse_.factor()
                   : make_from_entries(Precondition::cholesky, block_, threads_, timer_);
      });
    } else if (!has_ichol && incomplete < going_on) {
      factor(Precondition::ichol,
             [&] { return make_from_entries(Precondition::ichol, block_, threads_, timer_); });
    }
  }

  Operator& block_;
  Timer& timer_;
  Ranks& ranks_;
  int threads_;
  SparseFactoring sparse_;
  Forecast forecast_;

  std::unique_ptr<Operator> owned_;
  Precondition kind_ = Precondition::none;  ///< `automatic` stands for the caller's own.
  std::optional<Precondition> ordered_;     ///< To be made before the next iteration.
  bool automatic_ = false;                  ///< Whether a stronger one may still be chosen.
  double next_stake_ = least_stake;
};

}  // namespace thalweg::detail
