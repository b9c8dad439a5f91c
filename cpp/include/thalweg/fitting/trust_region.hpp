#pragma once

#include <algorithm>
#include <memory>

#include "thalweg/fitting/dense_steps.hpp"
#include "thalweg/fitting/iterative_steps.hpp"
#include "thalweg/fitting/secant.hpp"
#include "thalweg/fitting/sparse_steps.hpp"

namespace thalweg::detail {

/// Finds Levenberg-Marquardt steps within the bounds. Where factors are cheap, λ is fitted to a
/// radius (Moré, 1978). Where they are not, λ itself is what is kept (Nielsen, 1999).
class TrustRegion {
 public:
  /// A step that gains this share of its promise earns a longer one.
  static constexpr double good = 0.75;

  TrustRegion(FitState& state, int threads, Timer& timer)
      : state_(state),
        threads_(threads),
        timer_(timer),
        dense_(state, threads, timer),
        secant_(state) {}

  void reset() {
    secant_.reset();
    p_ = landed_ = blocked_.setZero(state_.size());
    reopen();
  }

  /// Forgets how far the model has held.
  void reopen() {
    radius_ = 0;
    damping_ = first_damping;
    streak_ = 0;
  }

  void take_jacobian(bool is_resumed) {
    solver_ = &choose_solver();
    if (!is_resumed) rescale();
    if (is_cheap()) secant_.learn(*solver_->hessian());
  }

  bool is_cheap() const { return solver_->hessian() != nullptr; }
  const char* solver_name() const { return solver_->name(); }
  const Matrix& null_space() const { return solver_->null_space(); }
  const Vector& step() const { return p_; }
  const Vector& newton_step() const { return newton_; }
  /// What the model says that `step` gains.
  double promise() const { return promise_; }
  /// The last steps, in a row, for which the model has held.
  int good_steps() const { return streak_; }
  bool is_damped() const { return used_damping_ > 0; }

  /// Finds the Gauss-Newton step of the entries that are not held. Returns what it gains.
  double find_newton_step() {
    free_unheld();
    solver_->factor(is_free_, 0, nullptr);
    solver_->solve(b_ = -state_.g, newton_);
    has_newton_factor_ = true;
    return max(b_.dot(newton_) / 2, 0.0);
  }

  /// Right after that, what an error in the gradient would make of the step and its gain.
  std::pair<double, double> respond_to(const Vector& error) {
    solver_->solve(error, q_);
    return {q_.cwiseAbs().maxCoeff(), abs(error.dot(q_)) / 2};
  }

  /// Sets `step`, and state.trial.x.
  void propose() {
    free_unheld();
    held_.setZero(state_.size());
    b_ = -state_.g;
    landed_.setZero(state_.size());
    const int most_rounds = is_cheap() ? 10 : 2;
    for (int round = 1;; ++round) {
      is_cheap() ? fit_radius() : solve_with(damping_ > least_damping ? damping_ : 0);
      p_ += held_;
      if (!hold_at_bounds() || round == most_rounds) break;
      // What the held moves do to the gradient of the rest.
      state_.jacobian.multiply(held_, image_);
      pull_back(image_, b_);
      b_ = -state_.g - b_;
      if (secant_.term() != nullptr) b_.noalias() -= *secant_.term() * held_;
    }
    aim();
    state_.jacobian.multiply(p_, image_);
    double curvature = weighted_square(image_);
    if (secant_.term() != nullptr) curvature += p_.dot(q_.noalias() = *secant_.term() * p_);
    promise_ = -state_.g.dot(p_) - curvature / 2;
  }

  /// The same with no damping, and straight onto any bound.
  void propose_last() {
    radius_ = infinity;
    damping_ = 0;
    blocked_ = newton_.cwiseSign();
    propose();
    reopen();
  }

  /// Takes in the residuals at the trial point, and by what share they have missed the model.
  void measure_miss() {
    const double size = weighted_square(image_);
    image_ = state_.trial.r - state_.now.r - image_;
    miss_ = std::sqrt(weighted_square(image_) / size);
  }

  /// Bends the step so as to undo that miss, which is half the second derivative along it: the
  /// geodesic acceleration of Transtrum and Sethna (2012), with no call spent on measuring it.
  /// Returns false if the bend is too sharp to trust.
  bool bend() {
    constexpr double sharpest = 0.5;
    pull_back(image_, b_);
    solver_->solve(b_, q_);
    if (!(length(q_) <= sharpest * length(p_))) return false;
    state_.project(state_.trial.x = state_.now.x + p_ - q_);
    return true;
  }

  /// The value that the model expects after that, from the residuals before it.
  double foresee(const Vector& r) {
    state_.jacobian.multiply(q_, image_);
    return state_.cost.of(image_ = r - image_);
  }

  /// `ratio` is the fall in f over the promise, or NaN.
  void adjust(double ratio) {
    const bool is_good = ratio > good;
    const bool is_poor = !(ratio > 0.25);
    streak_ = is_good ? max(streak_, 0) + 1 : is_poor ? min(streak_, 0) - 1 : 0;
    if (is_poor) secant_.distrust();
    const double step = length(p_);
    // The miss grows in step with the length, so this leaves it at about a quarter.
    const double room = miss_ > 0 ? 0.25 / miss_ : most_growth;
    if (is_good) radius_ = max(radius_, step * std::clamp(room, 2.0, most_growth));
    if (is_poor)
      radius_ = min(radius_, step > 0 ? step : radius_) * (ratio > -1     ? 0.5
                                                           : streak_ < -2 ? 0.1
                                                                          : 0.25);
    if (is_good)
      damping_ /=
          std::clamp(max(room * room, 0.3 / abs(1 - ratio)), 3.0, most_growth * most_growth);
    if (is_poor)
      damping_ = max(damping_, least_damping) * std::pow(ratio > 0 ? 2.0 : 4.0, -streak_);
    constexpr double least_caution = 1e-4;
    if (is_good || is_poor)
      state_.caution = std::clamp(state_.caution * (is_good ? 0.3 : 10), least_caution, 1.0);
  }

  /// After a step that has been taken back.
  void retreat() {
    secant_.reset();
    blocked_.setZero();
    adjust(not_a_number);
  }

  /// Whether the step from this point has taken an unknown onto a plateau: a long way, to where it
  /// has lost its effect. D is then raised, so that the same step would go a tenth as far in it.
  bool has_leapt(const FitPoint& from) {
    constexpr double lost = 1e-3;
    if (!is_cheap() || !(state_.now.f > 0)) return false;
    const double fall = std::sqrt(state_.now.f / from.f);
    const double step = length(p_);
    bool has_leapt = false;
    for (Index j = 0; j < p_.size(); ++j) {
      const bool has_faded = state_.norms[j] < lost * fall * last_norms_[j];
      if (!has_faded || landed_[j] != 0 || !(abs(p_[j]) > abs(from.x[j]) / 2)) continue;
      state_.scales[j] = max(state_.scales[j], 10 * step / abs(p_[j]));
      has_leapt = true;
    }
    if (has_leapt) {
      radius_ = step;
      secant_.reset();
    }
    return has_leapt;
  }

  const Vector& last_norms() const { return last_norms_; }

  /// Before the state moves to this point.
  void leave_for(const FitPoint& point) {
    if (is_cheap()) secant_.leave_for(point);
    blocked_ = landed_;
    last_norms_ = state_.norms;
    has_newton_factor_ = false;
  }

  void persist(Archive& archive) {
    archive.field("region.radius", radius_);
    archive.field("region.damping", damping_);
    archive.field("region.blocked", blocked_);
    auto streak = static_cast<double>(streak_);
    archive.field("region.streak", streak);
    Archive::check(abs(streak) < 1e9 && radius_ >= 0 && damping_ >= 0, "region");
    streak_ = static_cast<int>(streak);
    secant_.persist(archive);
  }

 private:
  static constexpr double first_damping = 1e-4;
  /// Less than this is lost beside the unit diagonal of a factor.
  static constexpr double least_damping = 1e-12;
  static constexpr double most_growth = 100;

  StepSolver& choose_solver() {
    has_newton_factor_ = false;
    if (dense_.take_jacobian()) return dense_;
    secant_.reset();
    if (!sparse_) sparse_ = std::make_unique<SparseSteps>(state_, threads_, timer_);
    if (sparse_->take_jacobian()) return *sparse_;
    if (!iterative_) iterative_ = std::make_unique<IterativeSteps>(state_, timer_);
    return *iterative_;
  }

  /// The largest norms so far keep an unknown off a plateau (Moré, 1978). Among thousands, some
  /// belong on one, as distant points do, and must not hold back the rest. So there D forgets, but
  /// for an unknown that is on its way to 0.
  void rescale() {
    const auto is_far = 2 * state_.now.x.array().abs() >= state_.reach.array();
    if (!is_cheap()) state_.scales = is_far.select(state_.scales / 2, state_.scales);
    state_.scales = state_.scales.cwiseMax(state_.norms);
  }

  double length(const Vector& p) const { return safe_norm(state_.scales.cwiseProduct(p)); }

  double weighted_square(const Vector& u) const {
    return state_.weights.size() > 0 ? u.cwiseAbs2().dot(state_.weights) : u.squaredNorm();
  }

  /// JᵀW·u. Overwrites u.
  void pull_back(Vector& u, Vector& product) const {
    if (state_.weights.size() > 0) u.array() *= state_.weights.array();
    state_.jacobian.multiply_transposed(u, product);
  }

  void free_unheld() {
    is_free_ = Mask::NullaryExpr(state_.size(), [&](Index j) { return !state_.is_held(j); });
  }

  void solve_with(double damping) {
    used_damping_ = damping;
    if (std::exchange(has_newton_factor_, false) && damping == 0 && secant_.term() == nullptr) {
      p_ = newton_;
      return;
    }
    if (!solver_->factor(is_free_, damping, secant_.term())) {
      secant_.distrust();
      solver_->factor(is_free_, damping, nullptr);
    }
    solver_->solve(b_, p_);
  }

  /// Newton's method on 1/‖Dp‖ as a function of λ, which is nearly linear (Hebden, 1973).
  void fit_radius() {
    constexpr int most_trials = 10;
    // The first step may change x by a tenth of its size, or the residuals by a tenth of theirs.
    if (radius_ == 0) radius_ = max(length(state_.now.x), state_.residual_norm) / 10;
    solve_with(0);
    for (int trial = 0; trial < most_trials; ++trial) {
      const double step = length(p_);
      if (!(step > 1.1 * radius_)) return;
      work_ = state_.scales.cwiseProduct(state_.scales.cwiseProduct(p_) / step);
      solver_->solve(work_, q_);
      solve_with(used_damping_ + (step / radius_ - 1) / work_.dot(q_));
    }
  }

  /// Holds each entry that the step takes past a bound. On the bound itself, an amplitude or a
  /// width may leave the other unknowns with no effect. So it lands there only at its second try.
  bool hold_at_bounds() {
    constexpr double approach = 0.9;
    bool has_held = false;
    for (Index j = 0; j < p_.size(); ++j) {
      const double x = state_.now.x[j];
      if (!is_free_[j] || !(x + p_[j] < state_.low[j] || x + p_[j] > state_.high[j])) continue;
      landed_[j] = p_[j] > 0 ? 1 : -1;
      const double gap = (p_[j] > 0 ? state_.high[j] : state_.low[j]) - x;
      p_[j] = held_[j] = blocked_[j] == landed_[j] ? gap : approach * gap;
      is_free_[j] = false;
      has_held = true;
    }
    return has_held;
  }

  void aim() {
    Vector& x = state_.trial.x = state_.now.x + p_;
    for (Index j = 0; j < x.size(); ++j) {
      if (landed_[j] != 0 && landed_[j] == blocked_[j])
        x[j] = landed_[j] > 0 ? state_.high[j] : state_.low[j];
    }
    state_.project(x);
    p_ = x - state_.now.x;
  }

  FitState& state_;
  int threads_;
  Timer& timer_;
  DenseSteps dense_;
  std::unique_ptr<SparseSteps> sparse_;
  std::unique_ptr<IterativeSteps> iterative_;
  StepSolver* solver_ = &dense_;
  SecantTerm secant_;

  Mask is_free_;
  Vector p_;
  Vector newton_;
  Vector held_;     ///< The moves of the entries that bounds have stopped.
  Vector landed_;   ///< ±1 for each of those, by the side of its bound.
  Vector blocked_;  ///< The same in the step before.
  Vector last_norms_;
  Vector b_;
  Vector q_;
  Vector work_;
  Vector image_;
  double radius_ = 0;  ///< 0 until it is first needed.
  double damping_ = 0;
  double used_damping_ = 0;
  double promise_ = 0;
  double miss_ = 0;
  int streak_ = 0;  ///< Of good steps, or if negative of poor ones.
  bool has_newton_factor_ = false;
};

}  // namespace thalweg::detail
