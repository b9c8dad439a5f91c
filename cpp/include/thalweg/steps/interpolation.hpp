#pragma once

#include <cmath>

#include "thalweg/run/line.hpp"

// Minimisers of models through two samples of a line. Each is NaN if its model has no minimum.

namespace thalweg::detail {

/// From the two slopes alone, so rounding in f cannot disturb it.
inline double secant_minimum(const Sample& a, const Sample& b) {
  const double width = b.alpha - a.alpha;
  if (!((b.slope > a.slope) == (width > 0)) || b.slope == a.slope) return not_a_number;
  return a.alpha + width * (a.slope / (a.slope - b.slope));
}

/// From both values and the slope at a.
inline double parabola_minimum(const Sample& a, const Sample& b) {
  const double width = b.alpha - a.alpha;
  const double excess = b.change - a.change - a.slope * width;
  return excess > 0 ? a.alpha - 0.5 * width * (a.slope * width / excess) : not_a_number;
}

/// The p for which φ(a) + φ′(a)·t + c·tᵖ has the value and the slope of b.
inline double growth_exponent(const Sample& a, const Sample& b) {
  const double width = b.alpha - a.alpha;
  return (b.slope - a.slope) * width / (b.change - a.change - a.slope * width);
}

/// The minimiser of that model, for φ′(a) < 0 < φ′(b).
inline double power_minimum(const Sample& a, const Sample& b) {
  const double share = std::pow(a.slope / (a.slope - b.slope), 1 / (growth_exponent(a, b) - 1));
  return a.alpha + (b.alpha - a.alpha) * share;
}

/// From both values and both slopes, for a.alpha < b.alpha.
inline double cubic_minimum(const Sample& a, const Sample& b) {
  const double width = b.alpha - a.alpha;
  const double bend = a.slope + b.slope - 3 * (b.change - a.change) / width;
  const double unit = std::abs(bend) + std::abs(a.slope) + std::abs(b.slope);  // avoids overflow
  const double root =
      unit * std::sqrt((bend / unit) * (bend / unit) - (a.slope / unit) * (b.slope / unit));
  return a.alpha + width * ((root + bend - a.slope) / (2 * root + b.slope - a.slope));
}

}  // namespace thalweg::detail
