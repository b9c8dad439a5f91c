#pragma once

#include "thalweg/fitting/step_solver.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// By conjugate gradients, with the columns scaled to about unit norm.
class IterativeSteps final : public StepSolver {
 public:
  IterativeSteps(FitState& state, Timer& timer) : state_(state), timer_(timer) {}

  bool take_jacobian() override { return true; }

  bool factor(const Mask& is_free, double damping, const Matrix* /*curvature*/) override {
    shifts_ = damping * state_.scales.cwiseAbs2();
    const auto diagonal = state_.mean_weight() * state_.norms.array().square() + shifts_.array();
    inverses_ = (is_free && state_.norms.array() > 0).select(diagonal.inverse(), 0);
    // An undamped step is evidence, and must not miss what a small gradient hides.
    tolerance_ = damping > 0 ? 1e-2 : 1e-7;
    return true;
  }

  void solve(const Vector& b, Vector& p) override {
    p.setZero(b.size());
    r_ = b;
    d_ = inverses_.cwiseProduct(r_);
    double rz = r_.dot(d_);
    // Below its own rounding, b has a part that is outside the range of a singular matrix.
    const double rounding = 4 * epsilon * state_.influence_norm;
    const double target =
        max(tolerance_ * tolerance_ * rz, rounding * rounding / state_.mean_weight());
    for (Index k = 0; rz > target && k < most_sweeps * (b.size() + most_sweeps); ++k) {
      timer_.check();
      state_.jacobian.multiply(d_, image_);
      if (state_.weights.size() > 0) image_.array() *= state_.weights.array();
      state_.jacobian.multiply_transposed(image_, q_);
      q_ += shifts_.cwiseProduct(d_);
      const double alpha = rz / d_.dot(q_);
      if (!(alpha > 0 && alpha < infinity)) return;
      p += alpha * d_;
      r_ -= alpha * q_;
      const double last = std::exchange(rz, r_.dot(inverses_.cwiseProduct(r_)));
      d_ = inverses_.cwiseProduct(r_) + rz / last * d_;
    }
  }

  const char* name() const override { return "cg"; }

 private:
  static constexpr Index most_sweeps = 10;

  FitState& state_;
  Timer& timer_;
  Vector shifts_;
  Vector inverses_;
  Vector r_;
  Vector d_;
  Vector q_;
  Vector image_;
  double tolerance_ = 0;
};

}  // namespace thalweg::detail
