#pragma once

#include <Eigen/Cholesky>
#include <vector>

#include "thalweg/fitting/triangle.hpp"

namespace thalweg::detail {

/// By Cholesky's factor of JᵀWJ where its conditioning allows, and else by the R of J itself.
class DenseSteps final : public StepSolver {
 public:
  DenseSteps(FitState& state, int threads, Timer& timer)
      : state_(state), threads_(threads), timer_(timer) {}

  bool take_jacobian() override {
    if (!state_.jacobian.is_best_dense()) return false;
    const Index n = state_.size();
    require_memory(bytes_of(n, 5 * n), "a dense Jacobian's factor", "give a sparse jac");
    state_.jacobian.spell_out();
    roots_ = state_.weights.cwiseSqrt();
    form_hessian();
    scales_ = hessian_.diagonal().unaryExpr([](double d) { return d > 0 ? 1 / std::sqrt(d) : 0; });
    has_triangle_ = false;
    face_.resize(0);
    return true;
  }

  bool factor(const Mask& is_free, double damping, const Matrix* curvature) override {
    const bool is_new_face = face_.size() == 0 || (face_ != is_free).any();
    if (is_new_face) {
      face_ = is_free;
      live_ = is_free.select(scales_, 0);
      null_.resize(live_.size(), 0);
      const double doubt = resolution * resolution * is_free.select(state_.doubts, 0).maxCoeff();
      is_delicate_ = !(cholesky(0, nullptr) > max(least_pivot, doubt));
      if (is_delicate_) reduce();
    }
    if (curvature != nullptr) return cholesky(damping, curvature) > least_pivot;
    if (!is_delicate_) return (is_new_face && damping == 0) || cholesky(damping, nullptr) > 0;
    factor_.lower = reduced_.lower;
    if (damping > 0) {
      factor_.rows = (std::sqrt(damping) * state_.scales.cwiseProduct(live_)).asDiagonal();
      WorkMeter meter(timer_);
      factor_.absorb(meter);
    }
    return true;
  }

  void solve(const Vector& b, Vector& p) override {
    p = b.cwiseProduct(live_);
    factor_.solve(p);
    p.array() *= live_.array();
  }

  const Matrix* hessian() const override { return &hessian_; }
  const char* name() const override { return has_triangle_ ? "qr" : "cholesky"; }

 private:
  /// Squaring the condition number then leaves a step six digits.
  static constexpr double least_pivot = 1e-5;
  /// Up to so many columns, inner products beat a matrix product, which packs its operands.
  static constexpr Index few_columns = 12;

  void form_hessian() {
    const Matrix& j = state_.jacobian.dense;
    const Index n = j.cols();
    hessian_.resize(n, n);
    if (n > few_columns) return form_by_strips();
    for (Index a = 0; a < n; ++a) {
      for (Index b = a; b < n; ++b) {
        hessian_(a, b) = hessian_(b, a) = roots_.size() == 0
                                              ? j.col(a).dot(j.col(b))
                                              : j.col(a).cwiseProduct(state_.weights).dot(j.col(b));
      }
    }
  }

  void form_by_strips() {
    constexpr Index strip = 256;
    constexpr double thread_grain = 2e6;  // multiplications
    const Matrix& j = state_.jacobian.dense;
    const double work = static_cast<double>(j.cols()) * static_cast<double>(j.cols()) / 2;
    const Team team = choose_team(threads_, work * static_cast<double>(j.rows()), thread_grain);
    sums_.resize(team.lanes);
    strips_.resize(team.lanes);
    for (Matrix& sum : sums_) sum.setZero(j.cols(), j.cols());
    const Index rounds = (j.rows() - 1) / (strip * team.lanes) + 1;
    in_slices(timer_, rounds, work * strip / 8, [&](Range some) {
      parallel_tasks(team, team.lanes, [&](Index lane) {
        for (Index round = some.begin; round < some.end; ++round) {
          const Index top = min((round * team.lanes + lane) * strip, j.rows());
          const Index height = min(strip, j.rows() - top);
          if (height == 0) return;
          Matrix& rows = strips_[lane] = j.middleRows(top, height);
          if (roots_.size() > 0) rows.array().colwise() *= roots_.segment(top, height).array();
          sums_[lane].selfadjointView<Eigen::Lower>().rankUpdate(rows.transpose());
        }
      });
    });
    for (int lane = 1; lane < team.lanes; ++lane) sums_[0] += sums_[lane];
    hessian_ = sums_[0].selfadjointView<Eigen::Lower>();
  }

  /// Of the system with a unit diagonal. Returns the least diagonal entry of the factor, or 0.
  double cholesky(double damping, const Matrix* curvature) {
    Matrix& a = factor_.lower;
    a.resize(live_.size(), live_.size());
    for (Index j = 0; j < a.cols(); ++j) {
      for (Index i = j; i < a.rows(); ++i) {
        const double entry = hessian_(i, j) + (curvature != nullptr ? (*curvature)(i, j) : 0);
        a(i, j) = live_[i] > 0 && live_[j] > 0 ? live_[i] * entry * live_[j] : 0;
      }
      const double scale = state_.scales[j] * live_[j];
      a(j, j) += live_[j] > 0 ? damping * scale * scale : 1;
    }
    const bool is_sound = Eigen::internal::llt_inplace<double, Eigen::Lower>::blocked(a) < 0;
    return is_sound && a.diagonal().allFinite() ? a.diagonal().minCoeff() : 0;
  }

  /// The R of the free columns, in which flat directions and held entries are made stiff.
  void reduce() {
    if (!std::exchange(has_triangle_, true)) {
      whole_.factor(state_.jacobian.dense, roots_, scales_, timer_);
    }
    const Vector is_live = (live_.array() > 0).cast<double>();
    WorkMeter meter(timer_);
    reduced_.lower = is_live.asDiagonal() * whole_.lower;
    reduced_.find_null_space(state_.doubts.cwiseProduct(is_live), null_);
    reduced_.rows = reduced_.lower.transpose();
    reduced_.lower = (1 - is_live.array()).matrix().asDiagonal();
    reduced_.absorb(meter);
    reduced_.rows = null_.transpose();
    reduced_.absorb(meter);
    null_ = live_.asDiagonal() * null_;
  }

  FitState& state_;
  int threads_;
  Timer& timer_;
  Matrix hessian_;
  Vector roots_;   ///< Of the weights.
  Vector scales_;  ///< That give it a unit diagonal.
  Vector live_;    ///< The same, with 0 for the entries that are not free.
  Mask face_;
  Triangle whole_;
  Triangle reduced_;
  Triangle factor_;
  std::vector<Matrix> sums_;
  std::vector<Matrix> strips_;
  bool has_triangle_ = false;
  bool is_delicate_ = false;
};

}  // namespace thalweg::detail
