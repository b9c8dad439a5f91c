#pragma once

#include "thalweg/fitting/state.hpp"

namespace thalweg::detail {

/// Learns S = Σrᵢ∇²rᵢ, the part of the Hessian that Gauss and Newton leave out, without which large
/// residuals make convergence linear (Dennis, Gay and Welsch, 1981).
class SecantTerm {
 public:
  explicit SecantTerm(const FitState& state) : state_(state) {}

  void reset() { is_trusted_ = has_step_ = has_term_ = false; }

  /// Null unless it has foretold the last step better than 0 has.
  const Matrix* term() const { return is_trusted_ ? &term_ : nullptr; }
  void distrust() { is_trusted_ = false; }

  /// Before the state moves to this point.
  void leave_for(const FitPoint& point) {
    // While f falls fast, the residuals are not yet large (Fletcher and Xu, 1987).
    constexpr double slow = 0.8;
    if (point.f < slow * state_.now.f) return reset();
    step_ = point.x - state_.now.x;
    change_ = -state_.g;
    has_step_ = true;
  }

  void learn(const Matrix& hessian) {
    if (!std::exchange(has_step_, false)) return;
    if (!std::exchange(has_term_, true)) term_.setZero(step_.size(), step_.size());
    image_.noalias() = hessian * step_;
    change_ += state_.g - image_;
    const double plain = step_.dot(image_);
    const double left_out = step_.dot(change_);
    change_.noalias() -= term_ * step_;
    const double missed = step_.dot(change_);
    if (!(plain > 0 && std::isfinite(missed / plain))) return reset();
    is_trusted_ = abs(missed) <= abs(left_out);
    // The least change, in the norm of JᵀJ, that meets the secant condition.
    image_ /= plain;
    change_ -= missed / 2 * image_;
    for (Index j = 0; j < step_.size(); ++j)
      term_.col(j) += image_[j] * change_ + change_[j] * image_;
  }

  void persist(Archive& archive) {
    archive.whole("secant.is_trusted", is_trusted_, 1);
    archive.whole("secant.has_term", has_term_, 1);
    if (!has_term_) return;
    const Index n = state_.size();
    Archive::check(!archive.is_loading() || archive.saved_size("secant.term") == n * n, "secant");
    Vector entries = archive.is_loading() ? Vector(n * n) : Vector(term_.reshaped());
    archive.field("secant.term", entries);
    if (archive.is_loading()) term_ = entries.reshaped(n, n);
  }

 private:
  const FitState& state_;
  Matrix term_;
  Vector step_;
  Vector change_;
  Vector image_;
  bool has_step_ = false;
  bool has_term_ = false;
  bool is_trusted_ = false;
};

}  // namespace thalweg::detail
