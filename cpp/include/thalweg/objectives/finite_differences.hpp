#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/core/feasible_set.hpp"
#include "thalweg/core/state.hpp"

namespace thalweg::detail {

/// Gradients from values. Forward differences cost half as much and do until the end is near.
class FiniteDifferences {
 public:
  /// The relative steps that balance truncation against rounding: √ε and ∛ε.
  static constexpr double forward_step = 1.5e-8;
  static constexpr double central_step = 6e-6;

  FiniteDifferences(Index n, const FeasibleSet& feasible) : feasible_(feasible), shifted_(n) {}

  bool is_central() const { return central_; }
  void set_central(bool central) { central_ = central; }

  /// The length on which entry i is taken to vary. An entry that has only been 0 tells nothing.
  static double length(double x, double reach) {
    const double seen = std::max(abs(x), std::min(reach, 1.0));
    return seen > 1e-200 ? seen : 1;
  }

  /// Fills point.g, and `error` (unless it is null) with the part of each entry that may be
  /// rounding. value(x) evaluates f, and is only given feasible points.
  template <class Value>
  void differentiate(const Value& value, Point& point, const Vector& reach, Vector* error) {
    shifted_ = point.x;
    for (Index i = 0; i < shifted_.size(); ++i) {
      const auto change = [&](double moved) {
        shifted_[i] = moved;
        const double f = value(shifted_);
        shifted_[i] = point.x[i];
        return f - point.f;
      };
      const Estimate estimate = derivative(change, i, point, reach[i]);
      point.g[i] = estimate.slope;
      if (error != nullptr) (*error)[i] = estimate.error;
    }
  }

 private:
  struct Estimate {
    double slope = 0;
    double signal = 0;  ///< The largest change in f that was seen.
    double error = 0;
  };

  /// A change in f is trusted from this many roundings; a smaller one asks for a longer step.
  static constexpr double clear_signal = 1000;

  template <class Change>
  Estimate derivative(const Change& change, Index i, const Point& point, double reach) const {
    const double x = point.x[i];
    const double room = std::max(feasible_.high(i) - x, x - feasible_.low(i));
    if (room == 0) return {};
    const double noise = epsilon * abs(point.f);
    const double longest = std::min(room / 2, 0.1 * std::max(1.0, abs(x)));
    double step = std::min(longest, (central_ ? central_step : forward_step) * length(x, reach));
    for (;;) {
      Estimate estimate =
          central_ ? second_order(change, i, x, step) : first_order(change, i, x, step);
      if (!(estimate.signal <= clear_signal * noise)) {
        estimate.error = 2 * noise / step;
        return estimate;
      }
      if (step >= longest) return estimate;
      const double shortfall = estimate.signal > 0 ? clear_signal * noise / estimate.signal : 1e4;
      step = std::min(longest, step * std::clamp(std::sqrt(2 * shortfall), 3.0, 100.0));
    }
  }

  template <class Change>
  Estimate first_order(const Change& change, Index i, double x, double step) const {
    double moved = feasible_.nudge(i, x, step);
    double rise = change(moved);
    if (!std::isfinite(rise) && feasible_.nudge(i, x, -step) != moved) {
      moved = feasible_.nudge(i, x, -step);  // the edge of f's domain may lie on one side only
      rise = change(moved);
    }
    return {moved != x ? rise / (moved - x) : 0, abs(rise)};
  }

  /// The slope of the parabola through x and two more points, one on each side where possible.
  template <class Change>
  Estimate second_order(const Change& change, Index i, double x, double step) const {
    double near = feasible_.nudge(i, x, step);
    double far = feasible_.nudge(i, x, -step);
    if (far == near) far = feasible_.clip(i, x + 2 * (near - x));
    double near_rise = change(near);
    double far_rise = change(far);
    if (!std::isfinite(near_rise)) {
      std::swap(near, far);
      std::swap(near_rise, far_rise);
    }
    if (std::isfinite(near_rise) && !std::isfinite(far_rise)) {
      far = feasible_.clip(i, x + 2 * (near - x));
      far_rise = change(far);
    }
    const double a = near - x;
    const double b = far - x;
    if (a == 0 || b == 0 || a == b) return first_order(change, i, x, 2 * step);
    return {(near_rise / a * b - far_rise / b * a) / (b - a), max(abs(near_rise), abs(far_rise))};
  }

  const FeasibleSet& feasible_;
  Vector shifted_;
  bool central_ = false;
};

}  // namespace thalweg::detail
