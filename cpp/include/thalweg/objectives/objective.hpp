#pragma once

#include <cstdint>
#include <memory>

#include "thalweg/core/line.hpp"
#include "thalweg/core/types.hpp"
#include "thalweg/operators/operator.hpp"

namespace thalweg {
namespace detail {
class Evaluator;
}

/// A smooth function to minimise. Derive from it to supply a separate gradient or Hessian
/// products; for anything less, pass a lambda. An objective serves one run at a time.
class Objective : public detail::Interface {
 public:
  /// Where the gradient comes from.
  enum class Gradient : std::uint8_t {
    with_value,  ///< `value` writes it.
    separate,    ///< `gradient` writes it.
    none,        ///< Finite differences.
  };

  virtual Gradient gradient_source() const { return Gradient::with_value; }

  /// f(x). The vector g has the size of x.
  virtual double value(const Vector& x, Vector& g) = 0;

  virtual void gradient(const Vector& /*x*/, Vector& /*g*/) {}

  /// Writes H(x)·v and returns true, or returns false to have gradients differenced instead.
  virtual bool hessian_product(const Vector& /*x*/, const Vector& /*v*/, Vector& /*product*/) {
    return false;
  }

  // The rest is for the built-in objectives.

  /// The number of unknowns, or -1 for any.
  virtual Index size() const { return -1; }

  /// The Hessian, if it is constant.
  virtual detail::Operator* constant_hessian() { return nullptr; }

  /// True if the gradient is known to vanish at x = 0.
  virtual bool is_stationary_at_origin() const { return false; }

  /// A cheaper line than one that evaluates every trial, or null.
  virtual std::unique_ptr<detail::Line> make_line(detail::Evaluator& /*evaluator*/) {
    return nullptr;
  }
};

}  // namespace thalweg
