#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "thalweg/core/ranks.hpp"

namespace thalweg::detail {

/// The plan by which a rank gets the entries of a vector that its rows of A need: its ghosts.
class Halo {
 public:
  /// Collective. `wanted` lists the ghosts by their places in a whole vector, in rising order.
  Halo(Ranks& ranks, const std::vector<Index>& wanted)
      : ranks_(ranks), size_(static_cast<Index>(wanted.size())) {
    ranks.together([&] {
      require(size_ <= std::numeric_limits<int>::max(), "A needs ", size_,
              " entries of x on one rank, more than a message can hold; use more ranks");
    });
    const auto place = [&](int rank) -> Index {
      return std::lower_bound(wanted.begin(), wanted.end(), ranks.starts()[rank]) - wanted.begin();
    };
    Parcels one_each;
    Vector asking(ranks.count());
    for (int rank = 0; rank < ranks.count(); ++rank) {
      const Index count = place(rank + 1) - place(rank);
      if (count > 0) received_.push_back({rank, place(rank), count});
      asking[rank] = static_cast<double>(count);
      one_each.push_back({rank, rank, 1});
    }
    Vector asked(ranks.count());
    ranks.comm().exchange(asking.data(), one_each, asked.data(), one_each);

    Index total = 0;
    for (int rank = 0; rank < ranks.count(); ++rank) {
      const auto count = static_cast<Index>(asked[rank]);
      if (count > 0) sent_.push_back({rank, total, count});
      total += count;
    }
    outbox_.resize(total);
    const Vector places = Eigen::Map<const Indices>(wanted.data(), size_).cast<double>().matrix();
    ranks.comm().exchange(places.data(), received_, outbox_.data(), sent_);
    sources_ = outbox_.array().cast<Index>() - ranks.offset();
    is_whole_ = !ranks.any(ranks.size() > 0 && size_ < ranks.dimension()) &&
                ranks.dimension() <= std::numeric_limits<int>::max();
  }

  /// The room that the ghosts take.
  Index size() const { return is_whole_ ? ranks_.dimension() : size_; }

  /// Collective. Fetches the ghosts of the vector whose slice is x.
  void fetch(const Vector& x, double* ghosts) {
    if (is_whole_) {
      std::copy_n(x.data(), x.size(), ghosts + ranks_.offset());
      return ranks_.comm().gather(ghosts, ranks_.starts());
    }
    for (Index k = 0; k < sources_.size(); ++k) outbox_[k] = x[sources_[k]];
    ranks_.comm().exchange(outbox_.data(), sent_, ghosts, received_);
  }

  /// Collective. The other way: adds what each rank has in its ghosts to their owner's y.
  void send_home(const double* ghosts, Vector& y) {
    ranks_.comm().exchange(ghosts, received_, outbox_.data(), sent_);
    for (Index k = 0; k < sources_.size(); ++k) y[sources_[k]] += outbox_[k];
  }

 private:
  using Indices = Eigen::Array<Index, Eigen::Dynamic, 1>;

  Ranks& ranks_;
  Index size_;
  Parcels received_;
  Parcels sent_;
  Indices sources_;  ///< The entry of the slice that goes to each place in the outbox.
  Vector outbox_;
  bool is_whole_ = false;  ///< Everyone wants everything, which one collective call does best.
};

}  // namespace thalweg::detail
