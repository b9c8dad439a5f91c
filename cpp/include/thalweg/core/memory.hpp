#pragma once

#include <algorithm>
#include <fstream>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>

#include "thalweg/core/text.hpp"
#include "thalweg/core/types.hpp"

#if defined(__unix__) || defined(__APPLE__)
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>
#endif

namespace thalweg {

/// Thrown, before anything is allocated, for work that cannot fit in memory.
class OutOfMemory : public std::bad_alloc {
 public:
  explicit OutOfMemory(const std::string& message) : message_(message) {}
  const char* what() const noexcept override { return message_.what(); }

 private:
  std::runtime_error message_;  // a string that copies without throwing
};

namespace detail {

/// The number after `label` in a system file (the first one for no label), or `otherwise`.
inline double read_system_number(const char* path, const std::string& label, double otherwise) {
  std::ifstream file(path);
  std::string word;
  while (word != label && file >> word) {
  }
  double number = 0;
  return file >> number ? number : otherwise;
}

/// Bytes that this process can still take, as far as the system tells.
inline double available_memory() {
  double bytes = infinity;
#if defined(__unix__) || defined(__APPLE__)
  const auto page = static_cast<double>(sysconf(_SC_PAGESIZE));
  bytes = page * static_cast<double>(sysconf(_SC_PHYS_PAGES));
  bytes = std::min(bytes, 1024 * read_system_number("/proc/meminfo", "MemAvailable:", infinity));
  const double container =
      std::min(read_system_number("/sys/fs/cgroup/memory.max", "", infinity),
               read_system_number("/sys/fs/cgroup/memory/memory.limit_in_bytes", "", infinity));
  bytes = std::min(bytes, container - 1024 * read_system_number("/proc/self/status", "VmRSS:", 0));
  rlimit limit{};
  if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY) {
    const double mapped = page * read_system_number("/proc/self/statm", "", 0);
    bytes = std::min(bytes, static_cast<double>(limit.rlim_cur) - mapped);
  }
#endif
  return bytes;
}

inline bool fits_in_memory(double bytes) {
  constexpr double too_small_to_ask = 1 << 25;  // asking costs as much as a small solve
  return bytes < too_small_to_ask || bytes < available_memory();
}

inline void require_memory(double bytes, const char* what, const char* cure) {
  if (fits_in_memory(bytes)) return;
  std::string text;
  append(text, what, " needs ", bytes / 1e9, " GB, but ", available_memory() / 1e9,
         " GB of memory is available; ", cure);
  throw OutOfMemory(text);
}

/// Asks for large pages under memory that is yet to be filled, which saves most page faults.
inline void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t huge_page = std::size_t{1} << 21U;
  if (std::align(huge_page, huge_page, start, bytes) != nullptr) {
    madvise(start, bytes / huge_page * huge_page, MADV_HUGEPAGE);
  }
#endif
}

template <class Array>
void prefer_huge_pages(Array& array) {
  prefer_huge_pages(array.data(), static_cast<std::size_t>(array.size()) * sizeof(*array.data()));
}

/// The size of a rows × columns array, as a double because the product may overflow an integer.
template <class Scalar = double>
double bytes_of(Index rows, Index columns) {
  return static_cast<double>(rows) * static_cast<double>(columns) * sizeof(Scalar);
}

}  // namespace detail
}  // namespace thalweg
