#pragma once

#include <algorithm>
#include <cmath>

#include "thalweg/fitting/state.hpp"

namespace thalweg::detail {

/// For each unknown, the distance over which its column changes, and the steps that follow from it.
class Lengths {
 public:
  /// A response this many times the noise gives a column two digits.
  static constexpr double clarity = 100;

  explicit Lengths(const FitState& state) : measured(state.size()), state_(state) {}

  /// The part of a norm over all residuals that falls on the rows of one column.
  double share(Index j) const { return shares.size() > 0 ? shares[j] : 1; }
  double noise(Index j) const { return share(j) * state_.noise(); }

  double of(Index j) const { return measured[j] > 0 ? measured[j] : guess(j); }

  /// No step goes farther, even if nothing can be seen short of it.
  double horizon(Index j) const {
    const double length = measured[j] > 0 ? measured[j] : state_.reach[j];
    return length > 0 ? length / 10 : infinity;
  }

  double step(Index j, bool is_central) const { return balance(j, of(j), is_central); }

  /// For a move of all unknowns at once. One that is linear by itself is not so beside the others.
  double joint_step(Index j) const { return balance(j, min(of(j), guess(j)), false); }

  double shortest(Index j) const { return 4 * epsilon * abs(state_.now.x[j]); }

  Vector measured;  ///< 0 where it is not.
  Vector shares;    ///< Empty if every column is full.

 private:
  /// A start seldom explains more than 97% of the data.
  static constexpr double signal_over_residual = 30;
  /// Leaves a forward difference six digits, where the start is the answer.
  static constexpr double least_signal = 1e-4;

  /// The entry's own size, within what moves the residuals by no less than they are, and by no more
  /// than the signal. So a far origin does not pass for a long length.
  double guess(Index j) const {
    const double norm = state_.norms[j];
    if (!(norm > 0)) return state_.reach[j] > 0 ? state_.reach[j] : 1;
    const double terms = state_.rounding / epsilon;
    const double seen = max(state_.residual_norm, min(state_.start_norm, terms));
    const double signal = max(signal_over_residual * seen, least_signal * terms);
    return std::clamp(state_.reach[j], share(j) * state_.residual_norm / norm,
                      share(j) * signal / norm);
  }

  /// Balances the truncation h/2L against the noise 2ν/(h‖J‖), or (h/L)²/6 against ν/(h‖J‖) for a
  /// central difference (Gill, Murray and Wright, 1981).
  double balance(Index j, double length, bool is_central) const {
    if (!(state_.norms[j] > 0 && length > 0 && state_.noise() > 0)) {
      return (is_central ? std::cbrt(epsilon) : std::sqrt(epsilon)) * (length > 0 ? length : 1);
    }
    const double blur = noise(j) / state_.norms[j];
    const double best =
        length * (is_central ? std::cbrt(3 * blur / length) : 2 * std::sqrt(blur / length));
    const double cautious = measured[j] > 0 ? best : min(best, horizon(j) / clarity);
    return max(min(max(cautious, clarity * blur), horizon(j)), shortest(j));
  }

  const FitState& state_;
};

}  // namespace thalweg::detail
