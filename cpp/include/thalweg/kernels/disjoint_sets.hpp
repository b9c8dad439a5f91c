#pragma once

#include <numeric>
#include <utility>

#include "thalweg/core/buffer.hpp"
#include "thalweg/core/types.hpp"

namespace thalweg::detail {

/// Union and find, in which the least index stands for its set.
class DisjointSets {
 public:
  explicit DisjointSets(int size) : up_(size), count_(size) {
    std::iota(up_.begin(), up_.end(), 0);
  }

  int count() const { return count_; }

  int root(int i) {
    while (up_[i] != i) i = up_[i] = up_[up_[i]];
    return i;
  }

  void join(int i, int j) {
    const int own = root(i);
    const int other = root(j);
    up_[max(own, other)] = min(own, other);
    count_ -= own != other ? 1 : 0;
  }

  /// The number of each index's set, from 0 to count() − 1.
  Buffer<int> labels() && {
    for (int i = 0, next = 0; i < static_cast<int>(up_.size()); ++i)
      up_[i] = up_[i] == i ? next++ : up_[up_[i]];
    return std::move(up_);
  }

 private:
  Buffer<int> up_;
  int count_;
};

}  // namespace thalweg::detail
