#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "thalweg/distributed/spread_rows.hpp"
#include "thalweg/preconditioners/multigrid/smoother.hpp"

namespace thalweg::detail {

/// Moves vectors between a level and the next coarser one. Only the prolongator P is stored: each
/// lane adds its rows of Pᵀr to the coarse unknowns that they reach, in a vector of its own.
class Transfer {
 public:
  /// P is given for the unscaled matrices. It has its ghost rows, so the ghosts of x are corrected
  /// with no message. Collective.
  Transfer(SpreadRows<float> p, const Smoother& fine, const Buffer<double>& fine_scales,
           Buffer<double> coarse_scales)
      : p_(std::move(p.rows)), halo_(std::move(p.columns)), lanes_(fine.team().lanes) {
    halo_.extend(coarse_scales);
    coarse_.resize(is_shared() ? halo_.width() : 0);
    fine.for_lanes([&](int k) {
      Lane& lane = lanes_[k];
      lane.rows = fine.rows(k);
      lane.end = k + 1 == fine.team().lanes ? p_.size() : lane.rows.end;
      Range reach{p_.width, 0};
      for (Index i = lane.rows.begin; i < lane.end; ++i) {
        const double inverse = fine_scales[i] > 0 ? 1 / fine_scales[i] : 0;
        for (int m = p_.starts[i]; m < p_.starts[i + 1]; ++m) {
          const Index j = p_.columns[m];
          p_.values[m] = static_cast<float>(inverse * p_.values[m] * coarse_scales[j]);
          reach = {min(reach.begin, j), max(reach.end, j + 1)};
        }
      }
      lane.reach = reach;
      lane.sums.resize(max<Index>(reach.size(), 0));
    });
  }

  void restrict_rows(int k, const float* residual) {
    Lane& lane = lanes_[k];
    std::fill(lane.sums.begin(), lane.sums.end(), 0.0F);
    float* sums = lane.sums.data();
    const RowsView<float> p = p_.view();
    for (Index i = lane.rows.begin, first = lane.reach.begin; i < lane.rows.end; ++i) {
      const float weight = residual[i];
      p.each(i, [&](int j, float entry) { sums[j - first] += entry * weight; });
    }
  }

  /// Adds to a row of the residual that has been restricted.
  void amend(int k, int i, float change) {
    Lane& lane = lanes_[k];
    p_.view().each(i,
                   [&](int j, float entry) { lane.sums[j - lane.reach.begin] += entry * change; });
  }

  /// Once every lane has restricted, hands other ranks their parts.
  void send() {
    if (!is_shared()) return;
    add_lanes({0, halo_.width()}, coarse_.data());
    halo_.send_home(coarse_.data() + halo_.own(), coarse_.data(), Halo::add);
  }

  /// Some rows of Pᵀr, after that.
  void collect(Range rows, float* coarse) const {
    if (!is_shared()) return add_lanes(rows, coarse);
    std::copy_n(coarse_.data() + rows.begin, rows.size(), coarse + rows.begin);
  }

  /// The coarse vector with its ghosts.
  const float* fetch(const float* own) {
    if (!is_shared()) return own;
    halo_.begin_fetch(own, coarse_.data() + halo_.own());
    std::copy_n(own, halo_.own(), coarse_.data());
    halo_.finish();
    return coarse_.data();
  }

  /// x += P·coarse, in a lane's rows.
  void prolong_rows(int k, const float* coarse, float* x) const {
    const RowsView<float> p = p_.view();
    for (Index i = lanes_[k].rows.begin, end = lanes_[k].end; i < end; ++i) {
      float sum = x[i];
      p.each(i, [&](int j, float entry) { sum += entry * coarse[j]; });
      x[i] = sum;
    }
  }

 private:
  struct Lane {
    Range rows;
    Index end = 0;  ///< The last lane has the ghost rows too.
    Range reach;
    Buffer<float> sums;
  };

  bool is_shared() const { return halo_.is_shared(); }

  void add_lanes(Range rows, float* coarse) const {
    std::fill(coarse + rows.begin, coarse + rows.end, 0.0F);
    for (const Lane& lane : lanes_) {
      const Index first = max(rows.begin, lane.reach.begin);
      const Index count = min(rows.end, lane.reach.end) - first;
      if (count <= 0) continue;
      Eigen::Map<Eigen::VectorXf>(coarse + first, count) +=
          Eigen::Map<const Eigen::VectorXf>(&lane.sums[first - lane.reach.begin], count);
    }
  }

  SparseRows<float> p_;
  Halo halo_;
  std::vector<Lane> lanes_;
  Buffer<float> coarse_;
};

}  // namespace thalweg::detail
