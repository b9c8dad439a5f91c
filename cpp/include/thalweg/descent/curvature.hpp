#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/descent/diagnosis.hpp"
#include "thalweg/run/line.hpp"
#include "thalweg/steps/step_rule.hpp"

namespace thalweg::detail {

/// Looks for what a run cannot see from its own course: a flat direction that it has not yet felt,
/// or one that curves down. It takes conjugate directions p of the Hessian, from a random vector.
/// The minimum along each is |gᵀp|/pᵀHp times p away, and together they estimate the error in x.
class CurvatureSearch {
 public:
  explicit CurvatureSearch(Evaluator& evaluator)
      : evaluator_(evaluator),
        space_(evaluator.space()),
        state_(evaluator.state()),
        scales_(space_.size()),
        residual_(space_.size()),
        product_(space_.size()),
        order_(space_.size()) {}

  void reset() {
    is_unbent_ = curves_down_ = false;
    slope_check_ = {};
  }

  const SlopeCheck& slope_check() const { return slope_check_; }

  /// Returns the distance to the minimum, as far as it was seen. Overwrites state.p.
  double search(bool is_ill_conditioned) {
    reset();
    is_resolved_ = true;
    const Count products = begin(is_ill_conditioned);
    const Count most = space_.dimension() * (space_.dimension() <= valley_products ? 1 : 3);
    double distance = 0;
    double last_squares = infinity;
    double length_squared = 0;  // of p, in the scaled unknowns
    double lowest = infinity;
    double highest = 0;
    // Curvatures that are far apart mark a valley, which may hide an even flatter direction.
    for (Count k = 0; k < products || (k < valley_products && highest > valley_spread * lowest);
         ++k) {
      const double squares = space_.dot(residual_, residual_);
      if (!(squares > exhausted) || k == most) break;
      const double beta = squares / std::exchange(last_squares, squares);
      length_squared = squares + beta * beta * length_squared;
      state_.p = scales_.cwiseProduct(residual_) + beta * state_.p;
      evaluator_.hessian_product(state_.p, product_);
      const double curvature = space_.dot(state_.p, product_);
      if (!std::isfinite(curvature)) break;
      if (k == 0 && is_gradient_differenced()) slope_check_ = check_zero(evaluator_);
      lowest = min(lowest, curvature / length_squared);
      highest = max(highest, curvature / length_squared);

      const double slope_noise = state_.noise.in_slope(space_, state_.p);
      const double doubt =
          evaluator_.curvature_error(state_.p, slope_noise, highest * length_squared);
      // A curvature that is lost in its error may be that of a symmetry, which does no harm.
      const double assumed = abs(curvature) > doubt ? abs(curvature) : doubt / 30;
      const double slope = abs(space_.dot(state_.gradient(), state_.p)) + slope_noise;
      if (slope > 0)
        distance = std::hypot(distance, slope / assumed * space_.norm(state_.p, infinity));
      is_resolved_ = lowest > resolution * highest;
      curves_down_ = lowest < -1e-8 * highest;
      is_unbent_ = curvature <= doubt;
      if (is_unbent_) break;
      residual_ -= squares / curvature * scales_.cwiseProduct(product_);
    }
    return distance;
  }

  /// False if the curvatures were too far apart for the lowest to be trusted.
  bool is_resolved() const { return is_resolved_; }

  /// For a quadratic, where one direction that clearly curves down proves that there is no minimum.
  bool curves_down() const { return curves_down_; }

  /// Returns a step along state.p that lowers f, or `no_step`, if the search ended on a direction
  /// in which f does not curve up.
  double escape(Line& line) {
    if (!is_unbent_) return no_step;
    const double slope = space_.dot(state_.gradient(), state_.p);
    state_.p *= (slope > 0 ? -1 : 1) / evaluator_.spread(state_.p);
    const double clear_fall = 10 * line.noise() + epsilon * epsilon * abs(state_.start_f);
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

 private:
  /// Up to this many unknowns, every direction is tried.
  static constexpr Count few_unknowns = 4;
  static constexpr Count ordinary_products = 2;
  static constexpr Count valley_products = 10;
  static constexpr double valley_spread = 10;
  /// Differences of gradients are good to 1e-8 of the highest curvature: two digits of this share.
  static constexpr double resolution = 1e-6;
  static constexpr Count few_steps = 3;
  /// CG cannot shrink the part of its residual that curves down, which is about 1 at first. So once
  /// the squares are this small, the chance that there is such a part is about their root.
  static constexpr double exhausted = 1e-6;

  /// Sets the scales and the first residual, and returns the number of products that is called for.
  Count begin(bool is_ill_conditioned) {
    // Only an entry that is far smaller than the rest is taken to have a unit of its own.
    for (Index i = 0; i < scales_.size(); ++i) scales_[i] = state_.length(i);
    if (space_.dimension() > few_unknowns)
      scales_ = scales_.cwiseMin(space_.norm(scales_, infinity) / 100);
    state_.p.setZero();
    const Count affordable =
        max(is_ill_conditioned ? valley_products : few_unknowns, state_.nit / 10);
    const bool tries_all = space_.dimension() <= affordable;
    const bool is_symmetric = !tries_all && state_.nit > few_steps && break_ties();
    for (Index i = 0; !is_symmetric && i < residual_.size(); ++i) residual_[i] = random(i);
    state_.feasible.hold(residual_);
    return tries_all ? space_.dimension() : products_called_for(is_symmetric);
  }

  bool is_gradient_differenced() const {
    return !evaluator_.objective().has_hessian() && !evaluator_.is_approximate();
  }

  double random(Index i) const { return scatter(space_.offset() + i, 7); }

  /// A start that shares a symmetry with f leads any gradient method to a saddle, as no gradient
  /// breaks that symmetry. The signs are a run of few steps, or entries that are still equal.
  Count products_called_for(bool is_symmetric) const {
    constexpr Count many = 20;
    const Objective& objective = evaluator_.objective();
    if (state_.nit <= few_steps && objective.has_hessian()) return 50 * many;
    if (state_.nit <= few_steps) return state_.nit == 0 ? 3 * many : many;
    const bool cheap = objective.has_hessian() && !objective.is_quadratic();
    return max(cheap ? many : ordinary_products, is_symmetric ? 2 + state_.nit / 4 : 0);
  }

  /// Sets the residual to a random vector among those that move apart the free entries which are
  /// equal in size, or 0. A symmetric Hessian keeps it among them. Returns false if there are none.
  bool break_ties() {
    const Vector& x = state_.now.x;
    Index count = 0;
    for (Index i = 0; i < x.size(); ++i) {
      if (state_.feasible.is_free(i)) order_[count++] = i;
    }
    std::sort(order_.begin(), order_.begin() + count,
              [&](Index i, Index j) { return abs(x[i]) < abs(x[j]); });
    residual_.setZero();
    for (Index first = 0, end = 0; first < count; first = end) {
      const double size = abs(x[order_[first]]);
      double sum = 0;
      while (end < count && abs(x[order_[end]]) <= size * (1 + 1e3 * epsilon))
        sum += random(order_[end++]);
      const double mean = size > 0 ? sum / static_cast<double>(end - first) : 0;
      for (const Index i : order_.segment(first, end - first)) {
        residual_[i] = (x[i] < 0 ? -1 : 1) * (random(i) - mean);
      }
    }
    return space_.norm(residual_, infinity) > 0;
  }

  Evaluator& evaluator_;
  const Space& space_;
  State& state_;
  Vector scales_;
  Vector residual_;
  Vector product_;
  Eigen::VectorX<Index> order_;
  SlopeCheck slope_check_;
  bool is_unbent_ = false;  ///< Along the last direction, f does not clearly curve up.
  bool curves_down_ = false;
  bool is_resolved_ = true;
};

}  // namespace thalweg::detail
