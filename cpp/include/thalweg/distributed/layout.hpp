#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "thalweg/core/ranks.hpp"

namespace thalweg::detail {

/// Which rank owns which run of the indices. With no ranks, this process owns them all.
/// What is collective here and in `Halo` belongs within `Ranks::in_step`.
class Layout {
 public:
  explicit Layout(Index size = 0) : starts_{0, size} {}
  Layout(Ranks* ranks, std::vector<Index> starts)
      : ranks_(ranks), rank_(ranks != nullptr ? ranks->rank() : 0), starts_(std::move(starts)) {}

  /// Collective. The layout in which each rank owns so many.
  Layout with_own(Index size) const {
    if (!is_shared()) return Layout(size);
    const std::vector<Index> sizes = transposed(std::vector<Index>(parts(), size));
    std::vector<Index> starts(parts() + 1, 0);
    std::partial_sum(sizes.begin(), sizes.end(), starts.begin() + 1);
    return {ranks_, std::move(starts)};
  }

  /// The same indices in equal runs, on `owners` ranks that are spread among the rest.
  Layout evenly_on(Index owners) const {
    std::vector<Index> starts(starts_.size());
    for (Index k = 0; k <= parts(); ++k)
      starts[k] = total() * ((k * owners + parts() - 1) / parts()) / owners;
    return {ranks_, std::move(starts)};
  }

  bool is_shared() const { return ranks_ != nullptr; }
  Ranks* ranks() const { return ranks_; }
  int rank() const { return rank_; }
  int parts() const { return static_cast<int>(starts_.size()) - 1; }
  Index start(int rank) const { return starts_[rank]; }
  Index first() const { return starts_[rank_]; }
  Index size() const { return starts_[rank_ + 1] - first(); }
  Index total() const { return starts_.back(); }
  bool owns(Index index) const { return index >= first() && index < starts_[rank_ + 1]; }

  // Collective.
  double sum(double part) const { return is_shared() ? ranks_->sum(part) : part; }
  bool any(bool condition) const { return sum(condition ? 1 : 0) > 0; }
  void meet() const { any(false); }

  /// Collective. Each rank gives every rank as many figures, and gets theirs.
  std::vector<Index> transposed(const std::vector<Index>& for_each) const {
    std::vector<Index> from_each(for_each.size());
    meet();
    ranks_->comm().transpose(for_each.data(), from_each.data(),
                             static_cast<Index>(for_each.size()) / parts());
    return from_each;
  }

 private:
  Ranks* ranks_ = nullptr;
  int rank_ = 0;
  std::vector<Index> starts_;
};

}  // namespace thalweg::detail
