#pragma once

#include <algorithm>

#include "thalweg/core/line.hpp"
#include "thalweg/linear/tridiagonal.hpp"
#include "thalweg/objectives/evaluator.hpp"
#include "thalweg/steps/step_rule.hpp"

namespace thalweg::detail {

/// Looks for a way down from a stationary point. A start with a symmetry that f shares leads any
/// gradient method to a saddle, since no gradient ever breaks that symmetry.
class SaddleSearch {
 public:
  SaddleSearch(Evaluator& evaluator, Index n)
      : evaluator_(evaluator),
        space_(evaluator.space()),
        state_(evaluator.state()),
        residual_(n),
        product_(n) {}

  /// Returns a step along the new state.p that lowers f, or `no_step`.
  double escape(Line& line) {
    // Each product costs about an iteration, so their number is a small share of the run's.
    if (!find_unbent_direction(max(least_products, state_.nit / 4), line.noise())) return no_step;
    const double slope = space_.dot(state_.gradient(), state_.p);
    state_.p *= (slope > 0 ? -1 : 1) / evaluator_.spread(state_.p);
    const double clear_fall = 100 * line.noise() + epsilon * epsilon * abs(state_.start_f);
    for (const double alpha : {1e-1, 1e-1, 1e-2, 1e-3}) {
      line.aim(space_.dot(state_.gradient(), state_.p));
      if (line.at(alpha, Want::value).change < -clear_fall &&
          std::isfinite(line.at(alpha, Want::gradient).change)) {
        return alpha;
      }
      line.set_aside();
      state_.p = -state_.p;  // at an inflection, only one side falls
    }
    return no_step;
  }

  /// For a quadratic, where one direction that clearly curves down proves that there is no minimum.
  bool curves_down() {
    if (!find_unbent_direction(least_products, 0)) return false;
    return curvatures_.low < -1e-8 * curvatures_.high;
  }

 private:
  static constexpr Count least_products = 4;

  double length(Index i) const {
    if (!state_.feasible.is_free(i)) return 0;
    return FiniteDifferences::length(state_.now.x[i], state_.reach[i]);
  }

  /// Builds conjugate directions from a vector with no symmetry, until one fails to curve up.
  bool find_unbent_direction(Count products, double noise) {
    for (Index i = 0; i < residual_.size(); ++i) {
      residual_[i] = length(i) > 0 ? scatter(space_.offset() + i, 7) : 0;
    }
    state_.p.setZero();
    double last_squares = infinity;
    curvatures_ = {0, 0};
    for (Count k = 0; k < min(products, space_.dimension()); ++k) {
      const double squares = space_.dot(residual_, residual_);
      if (!(squares > 1e-10)) return false;  // the rest would be rounding
      const double beta = squares / std::exchange(last_squares, squares);
      for (Index i = 0; i < residual_.size(); ++i) {
        state_.p[i] = length(i) * residual_[i] + beta * state_.p[i];
      }
      evaluator_.hessian_product(state_.p, product_);
      const double curvature = space_.dot(state_.p, product_);
      curvatures_ = {curvature / squares, max(curvatures_.high, curvature / squares)};
      if (!(curvature > noise * squares)) return std::isfinite(curvature);
      for (Index i = 0; i < residual_.size(); ++i) {
        residual_[i] -= length(i) * product_[i] / curvature * squares;
      }
    }
    return false;
  }

  Evaluator& evaluator_;
  const Space& space_;
  State& state_;
  Vector residual_;
  Vector product_;
  Interval curvatures_;  ///< Along the last direction, and the highest along any.
};

}  // namespace thalweg::detail
