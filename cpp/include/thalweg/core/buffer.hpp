#pragma once

#include <memory>
#include <new>
#include <utility>
#include <vector>

#include "thalweg/core/memory.hpp"

namespace thalweg::detail {

/// Leaves new numbers unset, so that the thread that fills a page is the first to touch it.
template <class T>
struct UnsetAllocator {
  using value_type = T;

  UnsetAllocator() = default;
  template <class Other>
  explicit UnsetAllocator(const UnsetAllocator<Other>& /*other*/) {}

  T* allocate(std::size_t count) {
    T* first = std::allocator<T>().allocate(count);
    prefer_huge_pages(first, count * sizeof(T));
    return first;
  }
  void deallocate(T* first, std::size_t count) { std::allocator<T>().deallocate(first, count); }

  template <class Value>
  void construct(Value* place) {
    ::new (static_cast<void*>(place)) Value;
  }

  bool operator==(const UnsetAllocator& /*other*/) const { return true; }
  bool operator!=(const UnsetAllocator& /*other*/) const { return false; }
};

/// An array that may be large. Its entries have no value until they are given one.
template <class T>
using Buffer = std::vector<T, UnsetAllocator<T>>;

}  // namespace thalweg::detail
