#pragma once

#include <cmath>
#include <memory>
#include <optional>

#include "thalweg/directions/beta.hpp"
#include "thalweg/directions/direction.hpp"

namespace thalweg {

/// Nonlinear conjugate gradients: p = −g + β·p′.
struct CG {
  Beta beta = Beta::dai_kou;
  /// Start again from −g after this many iterations; 0 never does. Left empty, it restarts when
  /// the directions stop being conjugate. A direction that points uphill always restarts.
  std::optional<Count> restart{};
};

namespace detail {

class ConjugateDirection final : public Direction {
 public:
  ConjugateDirection(const CG& settings, const Space& space, Operator* preconditioner)
      : settings_(settings), space_(space), z_(preconditioner, space.size()) {
    require(settings.restart.value_or(0) >= 0, "restart must be a count of iterations");
  }

  Proposal propose(State& state) override {
    const Vector& z = z_.current(state);
    const Vector& g = state.gradient();
    if (beta_ == 0) return {point_downhill(space_, state, z)};
    const double beta = beta_;
    const double slope = space_.reduce<1>([&](auto at, auto& t) {
      const auto p = beta * at(state.last_p) - at(z);
      at.store(state.p, p);
      t[0] += at(g) * p;
    })[0];
    if (state.bounded) state.p.array() *= state.free.array();
    return {slope};
  }

  void learn(const State& state) override {
    const BetaTerms terms = measure(state);
    ++age_;
    beta_ = beta_of(settings_.beta, terms);
    const double slope = beta_ * terms.gp - terms.gg;
    if (!(slope < -least_descent * terms.gg && slope > -infinity) || is_due(terms)) restart();
    pp_ = terms.gg - 2 * beta_ * terms.gp + beta_ * beta_ * terms.pp;
  }

  bool restart() override {
    age_ = 0;
    return std::exchange(beta_, 0) != 0;
  }

  void persist(Archive& archive) override {
    if (!archive.section("cg")) return;
    archive.field("cg.beta", beta_);
    archive.field("cg.pp", pp_);
    archive.whole("cg.age", age_);
  }

 private:
  /// A direction must keep this share of the slope that −g has.
  static constexpr double least_descent = 1e-3;
  /// Powell's bound on |gᵀg′| / gᵀg, which is 0 while the directions are conjugate.
  static constexpr double most_overlap = 0.2;

  BetaTerms measure(const State& state) {
    const Vector& z = z_.current(state);
    const Vector& last_z = z_.last(state);
    const Vector& g = state.gradient();
    const Vector& last_g = state.last_gradient();
    const auto sums = space_.reduce<5>([&](auto at, auto& t) {
      const auto y = at(g) - at(last_g);
      t[0] += at(g) * at(z);
      t[1] += at(last_g) * at(last_z);
      t[2] += y * at(z);
      t[3] += y * (at(z) - at(last_z));
      t[4] += at(g) * at(state.last_p);
    });
    return {
        sums[0], sums[1], sums[2], sums[3], sums[4], state.last_slope, beta_ == 0 ? sums[1] : pp_};
  }

  bool is_due(const BetaTerms& terms) const {
    if (settings_.restart) return age_ == *settings_.restart;
    // The formulas with gᵀy on top fall to 0 by themselves after a poor step; the others jam.
    const bool jams = settings_.beta == Beta::fletcher_reeves || settings_.beta == Beta::dai_yuan ||
                      settings_.beta == Beta::conjugate_descent;
    return jams && abs(terms.gg - terms.gy) > most_overlap * terms.gg;
  }

  CG settings_;
  const Space& space_;
  PreconditionedGradient z_;
  double beta_ = 0;
  double pp_ = 0;
  Count age_ = 0;  ///< Iterations since the last restart.
};

inline std::unique_ptr<Direction> make_direction(const CG& settings, Evaluator& evaluator,
                                                 Operator* preconditioner) {
  return std::make_unique<ConjugateDirection>(settings, evaluator.space(), preconditioner);
}

}  // namespace detail
}  // namespace thalweg
