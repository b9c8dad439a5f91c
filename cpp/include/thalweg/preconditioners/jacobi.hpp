#pragma once

#include <cmath>

#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

/// Applies the inverse of a matrix's diagonal.
class Jacobi final : public Operator {
 public:
  explicit Jacobi(const Vector& diagonal) : weights_(diagonal.cwiseInverse()) {
    // A semidefinite matrix may have an empty row, for which any positive weight will do.
    for (double& weight : weights_) {
      if (!(weight > 0 && weight < infinity)) weight = 1;
    }
  }

  Index size() const override { return weights_.size(); }
  const Vector* diagonal() const override { return &weights_; }
  void apply(const Vector& x, Vector& y) override { y = weights_.cwiseProduct(x); }

 private:
  Vector weights_;
};

}  // namespace thalweg::detail
