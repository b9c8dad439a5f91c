#pragma once

#include <cstdint>
#include <vector>

#include "thalweg/distributed/halo.hpp"
#include "thalweg/kernels/sparse_rows.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// A breadth-first search over all ranks, a level at a time. Equal runs of its order are slabs of
/// the graph, however the rows were dealt out. Collective.
class SharedSearch {
 public:
  SharedSearch(RowView a, const Halo& halo, Timer& timer)
      : a_(a),
        halo_(halo),
        layout_(halo.layout()),
        is_seen_(halo.width(), 0),
        outbox_(halo.ghost_count()),
        inbox_(halo.sources().size()),
        told_(std::size_t{2} * layout_.parts()),
        heard_(told_.size()) {
    order.reserve(a.size);
    places.reserve(a.size);
    sent_.reserve(halo.ghost_parcels().size());
    received_.reserve(halo.source_parcels().size());
    for (Index level = 0; numbered_ < layout_.total(); ++level) {
      if (level % levels_between_checks == 0) {
        timer.check();
        layout_.meet();
      }
      sow(level);
      advance();
    }
  }

  Buffer<int> order;          ///< The rank's rows, as the search met them.
  std::vector<Index> places;  ///< Theirs in the order of all, which rise.
  Index widest = 0;           ///< The most unknowns in one level.

 private:
  static constexpr Index levels_between_checks = 64;
  /// Each level takes two messages, so a long or broken graph is searched from many roots.
  static constexpr Index most_levels = 4096;

  void meet(int i) {
    if (std::exchange(is_seen_[i], 1) == 0) order.push_back(i);
  }

  void sow(Index level) {
    const Index pace = 1 + layout_.total() / most_levels;
    const bool is_behind = numbered_ < (level - levels_between_checks) * pace;
    if (last_level_ > 0 && !is_behind) return;
    const bool is_first = level == 0;
    if (is_first && layout_.first() > 0) return;
    const std::size_t wanted = places.size() + (is_first || !is_behind ? 1 : pace);
    for (; next_root_ < a_.size && order.size() < wanted; ++next_root_) meet(next_root_);
  }

  /// Numbers the rows that have been met, and meets their neighbours.
  void advance() {
    const std::size_t first = places.size();
    const std::size_t end = order.size();
    const Parcels& owners = halo_.ghost_parcels();
    for (int rank = 0; rank < layout_.parts(); ++rank) {
      told_[std::size_t{2} * rank] = 0;
      told_[std::size_t{2} * rank + 1] = static_cast<Index>(end - first);
    }
    for (std::size_t k = first; k < end; ++k) {
      if (k + 16 < end) prefetch(a_.starts + order[k + 16]);
      if (k + 8 < end) prefetch(a_.columns + a_.starts[order[k + 8]]);
      a_.each(order[k], [&](int j, double /*value*/) {
        if (is_seen_[j] != 0) return;
        if (j < a_.size) return meet(j);
        is_seen_[j] = 1;
        const auto is_before = [&](const Parcel& p) { return p.first + p.count <= j - a_.size; };
        const Parcel& owner = *std::partition_point(owners.begin(), owners.end(), is_before);
        outbox_[owner.first + told_[std::size_t{2} * owner.rank]++] =
            static_cast<int>(j - a_.size - owner.first);
      });
    }
    layout_.ranks()->comm().transpose(told_.data(), heard_.data(), 2);
    number(end - first);
    tell_owners();
  }

  void number(std::size_t own) {
    last_level_ = 0;
    for (int rank = 0; rank < layout_.parts(); ++rank) {
      for (std::size_t k = 0; rank == layout_.rank() && k < own; ++k)
        places.push_back(numbered_ + last_level_ + static_cast<Index>(k));
      last_level_ += heard_[std::size_t{2} * rank + 1];
    }
    numbered_ += last_level_;
    widest = max(widest, last_level_);
  }

  void tell_owners() {
    const auto shorten = [](const Parcels& whole, const std::vector<Index>& counts, Parcels& part) {
      part.clear();
      for (const Parcel& parcel : whole) {
        const Index count = counts[std::size_t{2} * parcel.rank];
        if (count > 0) part.push_back({parcel.rank, parcel.first, count});
      }
    };
    shorten(halo_.ghost_parcels(), told_, sent_);
    shorten(halo_.source_parcels(), heard_, received_);
    halo_.exchange(outbox_.data(), sent_, inbox_.data(), received_);
    for (const auto& [rank, first, count] : received_) {
      for (Index k = first; k < first + count; ++k)
        meet(static_cast<int>(halo_.sources()[first + inbox_[k]]));
    }
  }

  RowView a_;
  const Halo& halo_;
  const Layout& layout_;
  Buffer<std::uint8_t> is_seen_;
  Buffer<int> outbox_;  ///< The ghosts just met, by their places in their parcels.
  Buffer<int> inbox_;
  std::vector<Index> told_;  ///< For each rank, how many of those, and the size of the level here.
  std::vector<Index> heard_;
  Parcels sent_;
  Parcels received_;
  Index numbered_ = 0;
  Index last_level_ = 0;
  int next_root_ = 0;
};

}  // namespace thalweg::detail
