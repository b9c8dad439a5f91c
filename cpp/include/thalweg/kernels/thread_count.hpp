#pragma once

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <fstream>

#ifndef THALWEG_NO_THREADS
#include <thread>
#endif
#ifdef __linux__
#include <sched.h>
#endif

namespace thalweg::detail {

/// Memory-bound loops gain nothing from more, and it bounds the per-thread buffers.
inline constexpr int most_threads = 128;

/// The processors' worth of time that a container's quota grants.
inline int container_processors() {
  std::ifstream file("/sys/fs/cgroup/cpu.max");
  double quota = 0;
  double period = 0;
  if (!(file >> quota >> period) || period <= 0) return most_threads;
  return static_cast<int>(std::clamp(std::ceil(quota / period), 1.0, double{most_threads}));
}

/// The processors that the calling thread may run on now.
inline int usable_processors() {
#ifdef THALWEG_NO_THREADS
  return 1;
#else
  static const int granted = container_processors();
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) {
    return std::min(CPU_COUNT(&allowed), granted);
  }
#endif
  return std::clamp(static_cast<int>(std::thread::hardware_concurrency()), 1, granted);
#endif
}

/// The thread count when the caller gives none: the usable processors, or OMP_NUM_THREADS if less.
inline int default_threads() {
  const int processors = usable_processors();
  const char* setting = std::getenv("OMP_NUM_THREADS");
  const long wanted = setting != nullptr ? std::strtol(setting, nullptr, 10) : 0;
  return wanted > 0 && wanted < processors ? static_cast<int>(wanted) : processors;
}

/// How one loop is shared out.
struct Team {
  int lanes = 1;    ///< Shares of the work. These alone decide the order of sums, and so the bits.
  int workers = 1;  ///< Threads that run the shares, the caller included.
};

/// The team for `work` units, given that a thread pays off from `grain` units. 0 threads: default.
inline Team choose_team(int threads, double work, double grain) {
  if (threads == 1 || work < 2 * grain) return {};
  const int wanted = threads > 0 ? std::min(threads, most_threads) : default_threads();
  const int lanes = static_cast<int>(std::min(static_cast<double>(wanted), work / grain));
  return {lanes, std::min(lanes, usable_processors())};
}

}  // namespace thalweg::detail
