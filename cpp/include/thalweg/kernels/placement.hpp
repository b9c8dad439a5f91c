#pragma once

#ifndef THALWEG_NO_THREADS

#include <thread>

#include "thalweg/kernels/thread_count.hpp"

#if defined(__linux__) && !defined(__ANDROID__)
#include <pthread.h>
#include <sched.h>
#endif

namespace thalweg::detail {

/// Where a worker runs. Linux often wakes a thread on the processor of the one that woke it, most
/// of all in a virtual machine, and the two then share it for milliseconds. So a worker is woken
/// on another processor, and is then given the caller's whole affinity mask.
class Placement {
 public:
#if defined(__linux__) && !defined(__ANDROID__)
  /// Called by the thread that wakes the worker.
  void steer_away(std::thread::native_handle_type worker) {
    const int here = sched_getcpu();
    known_ = here >= 0 && read_affinity(allowed_);
    if (!known_) return;
    cpu_set_t elsewhere = allowed_;
    CPU_CLR(here, &elsewhere);
    pthread_setaffinity_np(worker, sizeof elsewhere, &elsewhere);  // only a hint, so it may fail
  }

  /// Called by the worker once it runs.
  void settle() {
    if (known_) sched_setaffinity(0, sizeof allowed_, &allowed_);
  }

 private:
  cpu_set_t allowed_{};
  bool known_ = false;
#else
  void steer_away(std::thread::native_handle_type /*worker*/) {}
  void settle() {}
#endif
};

}  // namespace thalweg::detail

#endif
