#pragma once

#include <functional>
#include <utility>

#include "thalweg/operators/operator.hpp"

namespace thalweg {

/// Writes the product with its first argument into its second, which already has the right size.
using LinearMap = std::function<void(const Vector&, Vector&)>;

namespace detail {

class MatrixFreeOperator final : public Operator {
 public:
  /// `name` is the argument that the map came in as.
  MatrixFreeOperator(LinearMap map, Index size, const char* name)
      : map_(std::move(map)), size_(size), name_(name) {
    require(static_cast<bool>(map_), name, " is an empty function; assign a callable to it");
  }

  Index size() const override { return size_; }

  void apply(const Vector& x, Vector& y) override {
    map_(x, y);
    const Index returned = y.size();
    y.resize(size_);
    require(returned == size_, name_, " gave a vector of ", returned, " entries for one of ", size_,
            "; it must keep the size");
  }

 private:
  LinearMap map_;
  Index size_;
  const char* name_;
};

}  // namespace detail
}  // namespace thalweg
