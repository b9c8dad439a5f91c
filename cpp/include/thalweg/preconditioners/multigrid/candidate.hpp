#pragma once

#include <memory>
#include <optional>

#include "thalweg/preconditioners/candidate.hpp"
#include "thalweg/preconditioners/multigrid/cycle.hpp"

namespace thalweg::detail {

class MultigridCandidate final : public Candidate {
 public:
  explicit MultigridCandidate(const BuildSettings& settings)
      : near_null_(settings.near_null != nullptr ? *settings.near_null : none_) {}

  bool applies(const Operator& a) const override { return has_sparse_rows(a); }

  Estimate estimate(Operator& a, const Outlook& outlook, Timer& /*timer*/) override {
    const Costs& costs = outlook.costs;
    const double weight = 1 + static_cast<double>(near_null_.cols()) / 3;
    Estimate estimate{
        weight * 90 * costs.entries / costs.lanes + 5e4,
        (weight * 3 * costs.entries + 10 * costs.n) * costs.columns / costs.lanes + 1e3,
        2 * outlook.digits, bytes(costs)};
    if (estimate.setup < 4 * outlook.budget) estimate.iterations *= hardness(a);
    return estimate;
  }

  std::unique_ptr<Operator> build(Operator& a, const Costs& costs, bool /*is_requested*/,
                                  Timer& timer) override {
    SparseRows<double> storage;
    const RowView rows = rows_of(a, storage);
    require_memory(bytes(costs), "precondition amg", "use jacobi");
    // Each lane has work space the size of a vector.
    const Team team{static_cast<int>(costs.lanes)};
    auto hierarchy = HierarchyBuilder(plan_, team, timer).build(rows, near_null_);
    return hierarchy ? std::make_unique<Multigrid>(std::move(*hierarchy)) : nullptr;
  }

 private:
  double bytes(const Costs& costs) const {
    const auto modes = static_cast<double>(near_null_.cols());
    return (24 + 6 * modes) * costs.entries + (8 * costs.lanes + 24 * modes) * costs.n;
  }

  /// The iterations, against those on a Laplacian. Positive entries within a field are the sign of
  /// high-order elements or a fourth-order equation, whose smooth errors are not nearly constant.
  double hardness(const Operator& a) {
    if (hardness_) return *hardness_;
    const RowView rows = a.sparse_entries()->rows();
    const FieldLayout layout = find_fields(rows);
    double shares = 0;
    double count = 0;
    sample_rows(rows, [&](int i) {
      double positive = 0;
      double total = 0;
      rows.each(i, [&](int j, double value) {
        if (j == i || layout.field(j) != layout.field(i)) return;
        positive += max(value, 0.0);
        total += abs(value);
      });
      shares += total > 0 ? positive / total : 0;
      ++count;
    });
    const double share = near_null_.cols() > 0 ? 0 : shares / count;
    return *(hardness_ = (layout.count > 1 ? 1.5 : 1) + 40 * share * share);
  }

  Matrix none_;
  const Matrix& near_null_;
  MultigridPlan plan_;
  std::optional<double> hardness_;
};

inline std::unique_ptr<Candidate> make_multigrid_candidate(const Operator& /*a*/,
                                                           const BuildSettings& settings) {
  return std::make_unique<MultigridCandidate>(settings);
}

}  // namespace thalweg::detail
