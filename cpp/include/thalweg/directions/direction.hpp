#pragma once

#include "thalweg/core/checkpoint.hpp"
#include "thalweg/core/state.hpp"
#include "thalweg/objectives/evaluator.hpp"
#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

struct Proposal {
  double slope = 0;         ///< gᵀp.
  bool has_length = false;  ///< True if α = 1 is the natural step, as in Newton's method.
};

/// Chooses where to search. A limit may cut an iteration short, so only `learn` and `restart`
/// may change what `persist` saves.
class Direction : public Interface {
 public:
  /// Writes state.p.
  virtual Proposal propose(State& state) = 0;

  /// Takes in the step just made, from state.other to state.now.
  virtual void learn(const State& /*state*/) {}

  /// Drops what was learnt. Returns false if there was nothing to drop.
  virtual bool restart() { return false; }

  virtual void persist(Archive& /*archive*/) {}
};

/// z = M⁻¹g on the free entries, which is g itself with no preconditioner.
class PreconditionedGradient {
 public:
  PreconditionedGradient(Operator* preconditioner, Index n)
      : preconditioner_(preconditioner), z_(is_identity() ? 0 : n), last_z_(z_.size()) {}

  bool is_identity() const { return preconditioner_ == nullptr; }

  const Vector& current(const State& state) {
    if (is_identity()) return state.gradient();
    if (version_ != state.version) {
      preconditioner_->apply(state.gradient(), last_z_);
      if (state.bounded) last_z_.array() *= state.free.array();
      z_.swap(last_z_);
      version_ = state.version;
    }
    return z_;
  }

  /// z before the step just made. Call `current` first.
  const Vector& last(const State& state) const {
    return is_identity() ? state.last_gradient() : last_z_;
  }

 private:
  Operator* preconditioner_;
  Vector z_;
  Vector last_z_;
  Count version_ = -1;
};

/// Sets p = −z and returns gᵀp.
inline double point_downhill(const Space& space, State& state, const Vector& z) {
  const Vector& g = state.gradient();
  return -space.reduce<1>([&](auto at, auto& t) {
    t[0] += at(g) * at(z);
    at.store(state.p, -at(z));
  })[0];
}

}  // namespace thalweg::detail
