#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "thalweg/linear/working_system.hpp"

namespace thalweg::detail {

/// Predicts the iterations that CG has left, from its rate over about the last half of them.
class Forecast {
 public:
  /// Forgets the progress so far, as after a change of preconditioner.
  void restart(const Pace& pace) {
    start_ = pace.iterations;
    next_ = 2;
    first_ = lowest_ = pace.remaining;
    marks_.fill({0, lowest_});
  }

  /// Returns true if there is a new prediction. They come at ever longer intervals.
  bool update(const Pace& pace) {
    lowest_ = std::min(lowest_, pace.remaining);
    const Count done = pace.iterations - start_;
    if (done < next_) return false;
    next_ = done + 1 + done / 4;
    done_ = static_cast<double>(done);
    const double rate = std::log(marks_[0].remaining / lowest_) / (done_ - marks_[0].done);
    // A run that has been slowing down, as the easy components die out, will slow down further.
    const double slowing = std::clamp(std::log(first_ / lowest_) / done_ / rate, 1.0, 2.0);
    left_ = rate > 0 ? slowing * std::log(lowest_) / rate : infinity;
    marks_ = {marks_[1], marks_[2], {done_, lowest_}};
    return true;
  }

  double done() const { return done_; }
  double left() const { return left_; }

 private:
  struct Mark {
    double done;
    double remaining;
  };

  Count start_ = 0;
  Count next_ = 0;
  double first_ = infinity;
  double lowest_ = infinity;
  std::array<Mark, 3> marks_{};
  double done_ = 0;
  double left_ = infinity;
};

}  // namespace thalweg::detail
