#pragma once

#include <algorithm>

#include "thalweg/core/checkpoint.hpp"
#include "thalweg/core/memory.hpp"

namespace thalweg::detail {

/// The last few steps s and changes y in the gradient. Pair 0 is the oldest.
class SecantPairs {
 public:
  SecantPairs(Index n, Index capacity) : n_(n), capacity_(capacity) {
    require_memory(2 * bytes_of(n, capacity) + bytes_of(capacity, capacity), "method lbfgs",
                   "give it less memory");
    storage_.resize(2 * n * capacity);
  }

  Index size() const { return size_; }
  void clear() { size_ = oldest_ = 0; }

  /// Makes room for a newest pair, in place of the oldest if need be.
  void push() {
    if (size_ == capacity_) oldest_ = (oldest_ + 1) % capacity_;
    size_ = std::min(size_ + 1, capacity_);
  }

  /// Where a pair is kept, which does not change as it ages.
  Index slot(Index pair) const {
    return oldest_ + pair - (oldest_ + pair < capacity_ ? 0 : capacity_);
  }
  VectorView s(Index pair) { return {storage_.data() + 2 * slot(pair) * n_, n_}; }
  VectorView y(Index pair) { return {storage_.data() + (2 * slot(pair) + 1) * n_, n_}; }

  /// Pairs that were saved with another capacity are dropped.
  void persist(Archive& archive) {
    Index capacity = capacity_;
    archive.whole("lbfgs.capacity", capacity);
    if (capacity != capacity_) return clear();
    archive.whole("lbfgs.size", size_, capacity_);
    archive.whole("lbfgs.oldest", oldest_, size_ == capacity_ ? capacity_ - 1 : 0);
    archive.head("lbfgs.pairs", storage_, 2 * n_ * size_);
  }

 private:
  Index n_;
  Index capacity_;
  Index size_ = 0;
  Index oldest_ = 0;
  Vector storage_;
};

}  // namespace thalweg::detail
