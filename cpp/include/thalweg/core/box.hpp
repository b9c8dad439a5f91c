#pragma once

#include <algorithm>
#include <optional>

#include "thalweg/core/text.hpp"
#include "thalweg/core/types.hpp"

namespace thalweg {

/// lower ≤ x ≤ upper, entry by entry. An infinite entry means no bound.
struct Bounds {
  Vector lower;
  Vector upper;
};

namespace detail {

/// The feasible set, which is everything unless a finite bound was given.
class Box {
 public:
  Box(const std::optional<Bounds>& bounds, Index n) {
    if (!bounds) return;
    require(bounds->lower.size() == n && bounds->upper.size() == n,
            "bounds must have a low and a high value for each of the ", n, " entries of x0");
    for (Index i = 0; i < n; ++i) {
      const double low = bounds->lower[i];
      const double high = bounds->upper[i];
      require(low <= high && low < infinity && high > -infinity, "bounds for entry ", i, " are (",
              low, ", ", high, "), which no number satisfies; give low <= high");
      if (low > -infinity || high < infinity) bounds_ = &*bounds;
    }
  }

  bool restricts() const { return bounds_ != nullptr; }
  double low(Index i) const { return restricts() ? bounds_->lower[i] : -infinity; }
  double high(Index i) const { return restricts() ? bounds_->upper[i] : infinity; }
  double clip(Index i, double value) const { return std::clamp(value, low(i), high(i)); }

  /// Whether a bound stops entry i, now at `value`, from moving the way of `heading`.
  bool blocks(Index i, double value, double heading) const {
    return (heading <= 0 && value <= low(i)) || (heading >= 0 && value >= high(i));
  }

  /// value + offset if that is feasible, else as far as possible to the roomier side.
  double nudge(Index i, double value, double offset) const {
    if (clip(i, value + offset) == value + offset) return value + offset;
    const double reach = std::abs(offset);
    return clip(i, high(i) - value > value - low(i) ? value + reach : value - reach);
  }

  void project(Vector& x) const {
    if (restricts()) x = x.cwiseMax(bounds_->lower).cwiseMin(bounds_->upper);
  }

 private:
  const Bounds* bounds_ = nullptr;
};

}  // namespace detail
}  // namespace thalweg
