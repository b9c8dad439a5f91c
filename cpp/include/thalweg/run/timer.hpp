#pragma once

#include <algorithm>
#include <chrono>
#include <functional>

#include "thalweg/core/ranks.hpp"
#include "thalweg/core/status.hpp"
#include "thalweg/core/types.hpp"
#include "thalweg/kernels/parallel.hpp"

namespace thalweg::detail {

inline double seconds_now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

/// Keeps the time limit and calls the host's `poll` hook now and then.
class Timer {
 public:
  explicit Timer(Ranks* ranks = nullptr) : ranks_(ranks) {}

  void start(double limit, const std::function<void()>& poll) {
    poll_ = &poll;
    last_read_ = last_poll_ = seconds_now();
    deadline_ = last_read_ + limit;
    piece_ = 0;
    stride_ = countdown_ = pieces_ = 1;
    if (ranks_ != nullptr) ranks_->begin([this] { return is_late_at(seconds_now()); });
  }

  /// Call between pieces of work. True if `pieces` more like the recent ones would end too late.
  /// Ranks go by all their clocks at the last reduction.
  bool expired(int pieces = 1) {
    return --countdown_ <= 0 && (ranks_ == nullptr ? read_clock(pieces) : read_votes(pieces));
  }

  /// For long work outside the iterations: throws Halt, on this rank alone, if time is up.
  void check() {
    if (read_clock(1)) throw Halt{Status::max_time};
  }

  /// Within a piece of work that must be finished to be of use. Ranks poll between pieces alone.
  void poll() {
    if (ranks_ == nullptr) poll_at(seconds_now());
  }

  /// True if work of the given length would end too late.
  bool too_late_for(double seconds) const { return seconds_now() + seconds > deadline_; }

 private:
  static constexpr double poll_period = 0.04;   // well inside the 0.2 s promised for Ctrl-C
  static constexpr double quick_stride = 1e-4;  // below this, reading the clock shows in profiles
  static constexpr int longest_stride = 64;
  static constexpr double memory = 0.9;  // one short piece must not hide the long ones around it

  bool is_late_at(double now) const {
    return now + pieces_ * std::max(now - last_read_, memory * piece_) >= deadline_;
  }

  THALWEG_COLD bool read_votes(int pieces) {
    ranks_->attempt([&] { read_clock(pieces); });
    pieces_ = pieces;
    countdown_ = 1;  // another rank may have a limit
    return ranks_->is_late();
  }

  void poll_at(double now) {
    if (poll_ == nullptr || !*poll_ || now - last_poll_ <= poll_period) return;
    last_poll_ = now;
    (*poll_)();
  }

  bool read_clock(int pieces) {
    const double now = seconds_now();
    const double gap = now - last_read_;
    last_read_ = now;
    piece_ = std::max(gap, memory * piece_);
    const bool may_skip = deadline_ == infinity && gap < quick_stride;
    countdown_ = stride_ = may_skip ? std::min(2 * stride_, longest_stride) : 1;
    poll_at(now);
    return now + pieces * piece_ >= deadline_;
  }

  Ranks* ranks_;
  const std::function<void()>* poll_ = nullptr;
  double deadline_ = infinity;
  double last_read_ = 0;
  double last_poll_ = 0;
  double piece_ = 0;
  int pieces_ = 1;
  int stride_ = 1;
  int countdown_ = 1;
};

/// Operations that take a few milliseconds, after which long work looks at the clock.
inline constexpr double work_between_checks = 2e7;

/// Calls body(range) for slices of `count` tasks of `work` operations each, checking the time.
template <class Body>
void in_slices(Timer& timer, Index count, double work, const Body& body) {
  const auto slice = 2 * static_cast<Index>(1 + work_between_checks / (work + 1));
  for (Index first = 0; first < count; first += slice) {
    timer.check();
    body(Range{first, std::min(first + slice, count)});
  }
}

/// The same for work that comes in uneven pieces.
class WorkMeter {
 public:
  explicit WorkMeter(Timer& timer) : timer_(timer) {}

  void add(Index work) {
    done_ += work;
    if (static_cast<double>(done_) < work_between_checks / 4) return;
    done_ = 0;
    timer_.check();
  }

 private:
  Timer& timer_;
  Index done_ = 0;
};

}  // namespace thalweg::detail
