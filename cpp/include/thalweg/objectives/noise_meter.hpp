#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "thalweg/objectives/evaluator.hpp"

namespace thalweg::detail {

/// Measures the noise in f and g at the current point. Along a short line, differences remove the
/// smooth part of a function and leave its noise (Moré and Wild, 2011). Two calls are enough to
/// show that there is none, or that it is as it was; else it takes six.
class NoiseMeter {
 public:
  explicit NoiseMeter(Evaluator& evaluator)
      : evaluator_(evaluator),
        space_(evaluator.space()),
        state_(evaluator.state()),
        noise_(state_.noise),
        stride_(space_.size()),
        gradients_(evaluator.is_approximate() ? 0 : space_.size(), points) {}

  /// Measures, unless that was done at this point. Returns true if the noise proved much higher.
  bool measure() {
    if (is_current()) return false;
    const double known_value = noise_.in_change(state_.now.f);
    const double known_peak = noise_.peak;
    double spacing = shortest_spacing;
    while (!tabulate(spacing) && spacing < longest_spacing) spacing *= 30;
    noise_.measured_at = state_.nit;
    noise_.measured_f = state_.now.f;
    noise_.measured_size = state_.scale_peak();
    const bool higher = noise_.in_change(state_.now.f) > 2 * known_value;
    if (higher && evaluator_.is_approximate()) evaluator_.take_central_differences();
    return higher || noise_.peak > 2 * known_peak;
  }

  /// Whether a mere sign of noise is worth a measurement. They are spaced out, in case it misleads.
  bool is_due() const { return noise_.measured_at < 0 || state_.nit > 2 * noise_.measured_at + 4; }

  /// Whether f or x has changed so much since noise was found that the noise may have too.
  bool is_outdated() const {
    const double then = abs(noise_.measured_f);
    const double now = abs(state_.now.f);
    const bool has_grown = noise_.peak > 0 && !evaluator_.is_approximate() &&
                           state_.scale_peak() > 10 * noise_.measured_size;
    return has_grown ||
           (noise_.value > 0 && max(then, now) > 10 * min(then, now) + 1e3 * noise_.value);
  }

 private:
  static constexpr int points = 7;
  using Row = std::array<double, points>;

  /// Relative to x: several steps of float32, and so short that a smooth g is a straight line.
  static constexpr double shortest_spacing = 1e-6;
  static constexpr double longest_spacing = 1e-2;
  /// Noise below this share of a first difference is below the floor of the stopping rule.
  static constexpr double negligible = 1e-4;
  /// The second difference of independent errors has √6 times their deviation.
  static constexpr double growth = 2.45;

  /// Whether the last measurement was made here, or found noise one tiny step ago.
  bool is_current() const {
    return noise_.measured_at == state_.nit ||
           (noise_.measured_at == state_.nit - 1 &&
            noise_.relative > negligible * shortest_spacing && !evaluator_.is_approximate() &&
            state_.relative(state_.step_peak) < noise_.relative);
  }

  /// Updates the levels. Returns false if the points are too close for the function to change.
  bool tabulate(double spacing) {
    aim(spacing);
    values_[0] = state_.now.f;
    if (gradients_.rows() > 0) gradients_.col(0) = state_.now.g;
    if (!sample(1, 1) || !sample(2, 2)) return true;
    const Glance glance = first_glance();
    if (glance.first == 0) return false;
    if (glance.is_smooth) {
      noise_.value = 0;
      if (!evaluator_.is_approximate()) noise_.peak = noise_.relative = 0;
      return true;
    }
    if (spacing == shortest_spacing && is_as_known(glance)) return true;
    for (int j = 3; j < points; ++j) {
      if (!sample(j, j)) return true;
    }
    return take_levels(spacing);
  }

  void aim(double spacing) {
    for (Index i = 0; i < stride_.size(); ++i) {
      const double x = state_.now.x[i];
      const double span =
          state_.feasible.is_free(i) ? (points - 1) * spacing * state_.length(i) : 0;
      const double end = state_.feasible.nudge(i, x, span * scatter(space_.offset() + i, 6));
      stride_[i] = (end - x) / (points - 1);
    }
  }

  /// Fills a column of the table from x + t·stride. Returns false if f is not finite there.
  bool sample(int column, double t) {
    Point& probe = state_.probe;
    probe.x = state_.now.x + t * stride_;
    state_.feasible.project(probe.x);
    evaluator_.evaluate_probe();
    values_.at(column) = probe.f;
    if (evaluator_.is_approximate() || !std::isfinite(probe.f)) return std::isfinite(probe.f);
    evaluator_.differentiate(probe);
    gradients_.col(column) = probe.g;
    return true;
  }

  /// The largest differences over the first three points: of g if it is given, else of f.
  struct Glance {
    double first = 0;
    double second = 0;
    double second_of_f = 0;  ///< Less what g accounts for.
    bool is_smooth = false;
  };

  Glance first_glance() const {
    const double second_of_f = values_[2] - 2 * values_[1] + values_[0];
    std::array<double, 4> tally{};  // the sum sᵀHs, then the peaks
    const auto take = [&](double a, double b, double c) {
      tally[1] = max(tally[1], max(abs(b - a), abs(c - b)));
      tally[2] = max(tally[2], abs(c - 2 * b + a));
      if (b != a || c != b) tally[3] = max(tally[3], min(grain(b - a), grain(c - b)));
    };
    if (evaluator_.is_approximate()) take(values_[0], values_[1], values_[2]);
    for (Index i = 0; i < gradients_.rows(); ++i) {
      if (stride_[i] == 0) continue;
      take(gradients_(i, 0), gradients_(i, 1), gradients_(i, 2));
      tally[0] += 0.5 * (gradients_(i, 2) - gradients_(i, 0)) * stride_[i];
    }
    space_.combine(tally.data(), 1, 3);
    const auto [bend, first, second, grid] = tally;
    const double unexplained = abs(second_of_f - bend);
    const bool f_is_smooth = evaluator_.is_approximate() ||
                             unexplained <= 0.1 * abs(bend) + 16 * epsilon * abs(state_.now.f);
    return {first, second, unexplained, f_is_smooth && max(second, grid) <= negligible * first};
  }

  bool is_as_known(const Glance& glance) const {
    const bool by_gradient =
        !evaluator_.is_approximate() && noise_.relative > negligible * shortest_spacing;
    const double known = growth * (by_gradient ? noise_.peak : noise_.value);
    const double found = by_gradient ? glance.second : glance.second_of_f;
    const bool is_rougher =
        !evaluator_.is_approximate() &&
        glance.second > max(10 * growth * noise_.peak, negligible * glance.first);
    return !is_outdated() && !is_rougher && found > known / 10 && found < 10 * known;
  }

  static int changes_in(const Row& row) {
    int changes = 0;
    for (int j = 1; j < points; ++j) changes += row.at(j) != row.at(j - 1) ? 1 : 0;
    return changes;
  }

  /// The second differences of a smooth function are in order, and cross 0 at an even pace.
  static bool is_orderly(const std::array<double, points - 2>& bends) {
    double least = infinity;
    double most = -infinity;
    for (int j = 1; j < points - 2; ++j) {
      const double change =
          (bends.at(j) - bends.at(j - 1)) * (bends.back() > bends.front() ? 1 : -1);
      least = min(least, change);
      most = max(most, change);
    }
    return least >= ((bends.front() > 0) == (bends.back() > 0) ? 0 : most / 2);
  }

  /// The deviation of the noise in a row, from its second differences less their median: a kink or
  /// a jump disturbs only two of the five.
  static double level_of(const Row& row) {
    std::array<double, points - 2> bends{};
    double grid = infinity;
    for (int j = 1; j < points; ++j) grid = min(grid, grain(row.at(j) - row.at(j - 1)));
    for (int j = 2; j < points; ++j)
      bends.at(j - 2) = row.at(j) - 2 * row.at(j - 1) + row.at(j - 2);
    for (const double bend : bends) {
      if (!std::isfinite(bend)) return 0;
    }
    const double rounding = changes_in(row) > 1 ? grid / 2 : 0;
    if (is_orderly(bends)) return rounding;
    std::sort(bends.begin(), bends.end());
    const double median = bends[2];
    for (double& bend : bends) bend = abs(bend - median);
    std::sort(bends.begin(), bends.end());
    const double spread = std::hypot(std::hypot(bends[1], bends[2]), bends[3], bends[4]) / 2;
    return max(rounding, min(spread, 30 * bends[2]) / growth);
  }

  bool take_levels(double spacing) {
    double changes = evaluator_.is_approximate() ? changes_in(values_) : 0;
    double peak = 0;
    for (Index i = 0; i < gradients_.rows(); ++i) {
      Row row{};
      Eigen::Map<Eigen::Matrix<double, 1, points>>(row.data()) = gradients_.row(i);
      noise_.gradient[i] = level_of(row);
      if (stride_[i] == 0) continue;
      peak = max(peak, noise_.gradient[i]);
      changes = max<double>(changes, changes_in(row));
    }
    noise_.value = level_of(values_);
    if (evaluator_.is_approximate()) return changes > 1;
    noise_.peak = space_.largest(peak);
    noise_.relative = 0;
    if (noise_.peak > 0) relate_to_x(spacing);
    // Values that round to the same number show no noise, but are as rough as the gradient.
    if (changes_in(values_) <= 1) {
      noise_.value = min(noise_.relative * abs(state_.now.f), grain(state_.now.f));
    }
    return space_.largest(changes) > 1;
  }

  /// Goes along the line until g has changed by clearly more than its noise.
  void relate_to_x(double spacing) {
    constexpr double clear = 10;
    const double farthest = 0.1 * max(1.0, state_.x_peak) / space_.norm(stride_, infinity);
    const auto change = [&](Index i) { return abs(gradients_(i, points - 1) - gradients_(i, 0)); };
    double t = points - 1;
    double largest = 0;
    for (;;) {
      for (Index i = 0; i < stride_.size(); ++i)
        largest = max(largest, stride_[i] != 0 ? change(i) : 0);
      largest = space_.largest(largest);
      const double next = min(100 * t, farthest);
      if (largest > clear * noise_.peak || next <= t || !sample(points - 1, next)) break;
      t = next;
    }
    const double share = noise_.peak / max(largest, noise_.peak);
    noise_.relative = share * t * spacing;
    // An entry that happened to round alike at every point is as rough as the others.
    for (Index i = 0; i < stride_.size(); ++i) {
      if (change(i) <= largest) noise_.gradient[i] = max(noise_.gradient[i], share * change(i));
    }
  }

  Evaluator& evaluator_;
  const Space& space_;
  State& state_;
  Noise& noise_;
  Vector stride_;
  Row values_{};
  Matrix gradients_;  ///< Its pages are touched only by a measurement.
};

}  // namespace thalweg::detail
