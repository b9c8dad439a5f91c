#pragma once

#include <cmath>
#include <cstdint>
#include <optional>

#include "thalweg/core/space.hpp"
#include "thalweg/core/status.hpp"
#include "thalweg/linear/estimates.hpp"

namespace thalweg::detail {

/// The evidence behind NOT_POSITIVE_DEFINITE.
enum class Flaw : std::uint8_t { diagonal, pivot, curvature, singular, preconditioner };

/// The CG recurrence for one right-hand side. r, z and p are kept in units of `scale`, so that
/// their squares neither overflow nor underflow whatever the size of b.
struct Column {
  /// For slices of n entries, of vectors with `dimension`.
  Column(Index n, Index dimension)
      : b(n), x(n), r(n), z(n), p(n), q(n), best_x(n), estimates(dimension) {}

  Vector b;
  Vector x;
  Vector r;
  Vector z;  ///< M⁻¹r, unless M is diagonal.
  Vector p;
  Vector q;  ///< A·p.
  Vector best_x;
  Estimates estimates;

  double scale = 1;
  double rr = 0;
  double rz = 0;
  double last_rz = 0;  ///< 0 to start afresh along z.
  double alpha = 0;
  double beta = 0;
  double fun = 0;  ///< ½xᵀAx − bᵀx by a recurrence, for a shared run, which sets it at the start.
  double error_weight = 0;  ///< ‖error‖²_A is about this times ‖r‖² / λmin.

  double b_norm = 0;
  double target = 0;
  double check_level = 0;   ///< The residual is recomputed once the recurrence falls to this.
  double true_norm = 0;     ///< ‖b − Ax‖ when it was last recomputed.
  double best_norm = 0;     ///< The same for `best_x`.
  bool checked = false;     ///< Whether x has stayed put since then.
  double trusted_fall = 0;  ///< How far the recurrence on a rounded matrix may fall unchecked.
  int setbacks = 0;         ///< Checks in a row that showed no gain.

  std::optional<Status> status;
  Flaw flaw = Flaw::curvature;

  double residual_norm() const { return checked ? true_norm : scale * std::sqrt(rr); }

  /// Steps along p, and returns the partial sums rᵀr and, for a diagonal M, rᵀM⁻¹r.
  Tally<2> step(const Space& space, const Vector* weights) {
    const double length = alpha;
    const double stride = alpha * scale;
    checked = false;
    fun -= 0.5 * stride * (scale * rz);
    const auto move = [&](auto at) THALWEG_INLINE_LAMBDA {
      const auto residual = at(r) - length * at(q);
      at.store(x, at(x) + stride * at(p));
      at.store(r, residual);
      return residual;
    };
    if (weights == nullptr) {
      const double squares = space.partial<1>([&](auto at, auto& t) {
        const auto residual = move(at);
        t[0] += residual * residual;
      })[0];
      return {squares, squares};
    }
    return space.partial<2>([&](auto at, auto& t) {
      const auto residual = move(at);
      t[0] += residual * residual;
      t[1] += residual * at(*weights) * residual;
    });
  }

  /// p = M⁻¹r + β·p, where M⁻¹r is `source`, times `weights` if there are any.
  void turn(const Space& space, const Vector& source, const Vector* weights) {
    const double carry = beta = last_rz > 0 ? rz / last_rz : 0;
    if (carry == 0) p.setZero();
    if (weights == nullptr) {
      space.update([&](auto at) { at.store(p, at(source) + carry * at(p)); });
    } else {
      space.update([&](auto at) { at.store(p, at(*weights) * at(source) + carry * at(p)); });
    }
  }

  /// Call straight after a step.
  void weigh_error() {
    error_weight = rr > 0 ? rz / rr / estimates.direction_growth(rz / last_rz) : 0;
  }

  /// Replaces r by the true residual, which q holds, and drops the direction if `afresh`.
  void adopt_residual(bool afresh) {
    if (afresh) {
      last_rz = 0;
      scale = true_norm > 0 && true_norm < infinity ? binary_scale(true_norm) : 1;
    }
    r = q * (1 / scale);
    rr = (true_norm / scale) * (true_norm / scale);
    checked = true;
  }
};

}  // namespace thalweg::detail
