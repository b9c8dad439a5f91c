#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>

#include "thalweg/directions/scaling.hpp"
#include "thalweg/directions/secant_pairs.hpp"

namespace thalweg {

/// The limited-memory quasi-Newton method, in O(memory·n) memory and time for each iteration.
struct LBFGS {
  /// The steps that are remembered. Left empty, it is at most 20, and 8 for the largest problems.
  std::optional<Count> memory{};
};

namespace detail {

/// Nocedal's two-loop recursion, with the loops run on a table of the products sᵢᵀyⱼ. The vectors
/// then take three passes and three reductions, whatever the memory. With bounds, all products are
/// over the free entries.
class LbfgsDirection final : public Direction {
 public:
  LbfgsDirection(Index memory, Evaluator& evaluator, Operator* preconditioner)
      : evaluator_(evaluator),
        space_(evaluator.space()),
        preconditioner_(preconditioner),
        pairs_(space_.size(), memory),
        diagonal_(preconditioner == nullptr ? space_.size() : 0),
        work_(preconditioner != nullptr || evaluator.state().bounded ? space_.size() : 0),
        preconditioned_(preconditioner != nullptr ? space_.size() : 0),
        table_(memory, memory),
        weights_(memory),
        inverse_sy_(memory),
        sums_(space_.tallies(2 * memory)) {}

  Proposal propose(State& state) override {
    const bool informed = gamma_ > 0;
    if (!informed && preconditioner_ == nullptr) guess_inverse_hessian(evaluator_, diagonal_);
    const Index first = face_ == state.face ? max<Index>(pairs_.size() - 1, 0) : 0;
    for (Index j = first; j < pairs_.size(); ++j) tabulate(state, j);
    face_ = state.face;
    first_loop();
    apply_initial_inverse(state, informed ? gamma_ : 1);
    second_loop();
    const double slope = assemble(state);
    if (informed) return Proposal::natural(slope);
    return Proposal::blind(slope, preconditioner_ != nullptr ? 1 : 0);
  }

  void learn(const State& state) override {
    if (has_grown_old(++age_, space_) && !evaluator_.objective().is_quadratic()) {
      restart();
      return;
    }
    pairs_.push();
    VectorView s = pairs_.s(pairs_.size() - 1);
    VectorView y = pairs_.y(pairs_.size() - 1);
    space_.update([&](auto at) {
      at.store(s, at(state.now.x) - at(state.other.x));
      at.store(y, at(state.now.g) - at(state.other.g));
    });
    // The gradient may be infinite in an entry that a bound holds.
    for (Index i = 0; state.bounded && i < y.size(); ++i) y[i] = std::isfinite(y[i]) ? y[i] : 0;
    const ConstVectorView free_y = free_part(state, pairs_.size() - 1);
    if (preconditioner_ != nullptr) {
      fit_preconditioner(s, free_y);
    } else {
      fit_diagonal(s, free_y);
    }
    if (gamma_ == 0) pairs_.clear();
  }

  bool restart() override {
    pairs_.clear();
    age_ = 0;
    return std::exchange(gamma_, 0) > 0;
  }

  void persist(Archive& archive) override {
    if (!archive.section(preconditioner_ != nullptr ? "preconditioned_lbfgs" : "lbfgs")) return;
    archive.field("lbfgs.gamma", gamma_);
    archive.whole("lbfgs.age", age_);
    if (gamma_ > 0) archive.field("lbfgs.diagonal", diagonal_);
    pairs_.persist(archive);
    face_ = -1;
  }

 private:
  double& sy(Index i, Index j) { return table_(pairs_.slot(i), pairs_.slot(j)); }

  ConstVectorView free_part(const State& state, Index pair) {
    if (state.bounded) work_ = pairs_.y(pair).cwiseProduct(state.free);
    return {state.bounded ? work_.data() : pairs_.y(pair).data(), space_.size()};
  }

  void fit_diagonal(const VectorView& s, const ConstVectorView& y) {
    const auto step = [&](auto at) THALWEG_INLINE_LAMBDA { return at(s); };
    const auto change = [&](auto at) THALWEG_INLINE_LAMBDA { return at(y); };
    const Secant secant = measure_secant(space_, diagonal_, step, change);
    if (!secant.is_usable()) return;
    if (evaluator_.objective().is_quadratic()) {
      gamma_ = 1 / secant.y_norm;  // a fixed shape keeps all the directions conjugate
      return;
    }
    update_diagonal(space_, diagonal_, secant, step, change);
    // The scale sᵀy/yᵀDy errs on the short side and sᵀD⁻¹s/sᵀy on the long: go a quarter of the
    // way.
    gamma_ = std::sqrt(std::sqrt(secant.y_norm * secant.s_norm));
  }

  void fit_preconditioner(const VectorView& s, const ConstVectorView& y) {
    work_ = y;
    preconditioner_->apply(work_, preconditioned_);
    const auto sums = space_.reduce<2>([&](auto at, auto& t) {
      t[0] += at(s) * at(work_);
      t[1] += at(work_) * at(preconditioned_);
    });
    const double gamma = sums[0] / sums[1];
    if (gamma > 0 && gamma < infinity) gamma_ = gamma;
  }

  /// Fills in sᵢᵀyⱼ for i ≤ j, and leaves each sᵢᵀg in `weights_`.
  void tabulate(const State& state, Index j) {
    const Vector& g = state.gradient();
    const ConstVectorView y = free_part(state, j);
    space_.reduce_blocks(sums_, 2 * (j + 1), [&](Range block, double* sums) {
      for (Index i = 0; i <= j; ++i) {
        const VectorView s = pairs_.s(i);
        const auto dots = sweep_range<2, 0>(block, [&](auto at, auto& t) {
          t[0] += at(s) * at(y);
          t[1] += at(s) * at(g);
        });
        sums[2 * i] += dots[0];
        sums[2 * i + 1] += dots[1];
      }
    });
    for (Index i = 0; i <= j; ++i) {
      sy(i, j) = sums_(2 * i, 0);
      weights_[i] = sums_(2 * i + 1, 0);
    }
  }

  void first_loop() {
    for (Index i = pairs_.size() - 1; i >= 0; --i) {
      inverse_sy_[i] = sy(i, i) > 0 ? 1 / sy(i, i) : 0;  // a pair without curvature is ignored
      double dot = weights_[i];
      for (Index j = i + 1; j < pairs_.size(); ++j) dot -= weights_[j] * sy(i, j);
      weights_[i] = dot * inverse_sy_[i];
    }
  }

  static void hold(const State& state, Range block, Vector& v) {
    if (state.bounded) update_range(block, [&](auto at) { at.store(v, at(state.free) * at(v)); });
  }

  /// p = H₀(g − Σ weightᵢ·yᵢ), with each yᵢᵀp left in `sums_`.
  void apply_initial_inverse(State& state, double gamma) {
    Vector& p = state.p;
    const auto subtract = [&](Range block) {
      update_range(block, [&](auto at) { at.store(p, at(state.gradient())); });
      for (Index i = 0; i < pairs_.size(); ++i) add_multiple(block, -weights_[i], pairs_.y(i), p);
      hold(state, block, p);
    };
    if (preconditioner_ != nullptr) {
      space_.reduce_blocks(sums_, 0, [&](Range block, double* /*sums*/) { subtract(block); });
      preconditioner_->apply(p, preconditioned_);
    }
    space_.reduce_blocks(sums_, pairs_.size(), [&](Range block, double* sums) {
      if (preconditioner_ != nullptr) {
        update_range(block, [&](auto at) { at.store(p, gamma * at(preconditioned_)); });
        hold(state, block, p);
      } else {
        subtract(block);
        update_range(block, [&](auto at) { at.store(p, gamma * at(diagonal_) * at(p)); });
      }
      for (Index i = 0; i < pairs_.size(); ++i) sums[i] += dot_range(block, pairs_.y(i), p);
    });
  }

  void second_loop() {
    for (Index i = 0; i < pairs_.size(); ++i) {
      double dot = sums_(i, 0);
      for (Index j = 0; j < i; ++j) dot += weights_[j] * sy(j, i);
      weights_[i] -= dot * inverse_sy_[i];
    }
  }

  /// p = −(p + Σ weightᵢ·sᵢ). Returns gᵀp.
  double assemble(State& state) {
    Vector& p = state.p;
    space_.reduce_blocks(sums_, 1, [&](Range block, double* sums) {
      for (Index i = 0; i < pairs_.size(); ++i) add_multiple(block, weights_[i], pairs_.s(i), p);
      hold(state, block, p);
      update_range(block, [&](auto at) { at.store(p, -at(p)); });
      sums[0] += dot_range(block, state.gradient(), p);
    });
    return sums_(0, 0);
  }

  const Evaluator& evaluator_;
  const Space& space_;
  Operator* preconditioner_;
  SecantPairs pairs_;
  Vector diagonal_;
  Vector work_;
  Vector preconditioned_;
  Matrix table_;
  Vector weights_;
  Vector inverse_sy_;
  Matrix sums_;
  double gamma_ = 0;  ///< H₀ is this times the diagonal or M⁻¹. 0 until a step shows curvature.
  Count age_ = 0;
  Count face_ = -1;  ///< The free entries for which the table holds.
};

/// More memory saves evaluations, and costs little while the pairs fit in a few megabytes.
inline Count default_memory(Count n) {
  constexpr Count cheap_entries = 1 << 19;
  return min(std::clamp<Count>(cheap_entries / n, 8, 20), 2 + 3 * n);
}

inline std::unique_ptr<Direction> make_direction(const LBFGS& settings, Evaluator& evaluator,
                                                 Operator* preconditioner) {
  const Count memory = settings.memory.value_or(default_memory(evaluator.space().dimension()));
  require(memory >= 1, "memory must be 1 or more, not ", memory);
  return std::make_unique<LbfgsDirection>(memory, evaluator, preconditioner);
}

}  // namespace detail
}  // namespace thalweg
