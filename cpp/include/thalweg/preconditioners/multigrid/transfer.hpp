#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "thalweg/preconditioners/multigrid/smoother.hpp"

namespace thalweg::detail {

/// Moves vectors between a level and the next coarser one. Only the prolongator P is stored: each
/// lane adds its rows of Pᵀr to the coarse unknowns that they reach, in a vector of its own.
class Transfer {
 public:
  /// P is given for the unscaled matrices.
  Transfer(SparseRows<float> p, const Smoother& fine, const Buffer<double>& fine_scales,
           const Buffer<double>& coarse_scales)
      : p_(std::move(p)), lanes_(fine.team().lanes) {
    fine.for_lanes([&](int k) {
      Lane& lane = lanes_[k];
      lane.rows = fine.rows(k);
      Range reach{p_.width, 0};
      for (Index i = lane.rows.begin; i < lane.rows.end; ++i) {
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

  /// Some rows of Pᵀr, once every lane has restricted its own.
  void collect(Range rows, float* coarse) const {
    std::fill(coarse + rows.begin, coarse + rows.end, 0.0F);
    for (const Lane& lane : lanes_) {
      const Index first = max(rows.begin, lane.reach.begin);
      const Index count = min(rows.end, lane.reach.end) - first;
      if (count <= 0) continue;
      Eigen::Map<Eigen::VectorXf>(coarse + first, count) +=
          Eigen::Map<const Eigen::VectorXf>(&lane.sums[first - lane.reach.begin], count);
    }
  }

  /// x += P·coarse, in a lane's rows.
  void prolong_rows(int k, const float* coarse, float* x) const {
    const RowsView<float> p = p_.view();
    for (Index i = lanes_[k].rows.begin, end = lanes_[k].rows.end; i < end; ++i) {
      float sum = x[i];
      p.each(i, [&](int j, float entry) { sum += entry * coarse[j]; });
      x[i] = sum;
    }
  }

 private:
  struct Lane {
    Range rows;
    Range reach;
    Buffer<float> sums;
  };

  SparseRows<float> p_;
  std::vector<Lane> lanes_;
};

}  // namespace thalweg::detail
