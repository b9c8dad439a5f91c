#pragma once

#include "thalweg/operators/operator.hpp"

namespace thalweg::detail {

/// How a CG run is going, for whoever chooses its equipment.
struct Pace {
  Count iterations = 0;
  Index columns = 0;     ///< Right-hand sides still being solved.
  double remaining = 0;  ///< The largest factor by which one of their residuals has yet to fall.
};

/// What CG iterates with. The loop asks; how the choice is made is none of its business.
class Equipment : public Interface {
 public:
  Equipment(Operator& matrix, Operator* preconditioner)
      : matrix_(matrix), working_(&matrix), preconditioner_(preconditioner) {}

  /// The caller's matrix, by which every answer is judged.
  Operator& matrix() const { return matrix_; }

  /// The matrix in the recurrence, which may be a rounded copy.
  Operator& working() const { return *working_; }
  bool is_mixed() const { return working_ != &matrix_; }

  /// Applies M⁻¹, or is null. One that has a `diagonal` is that diagonal.
  Operator* preconditioner() const { return preconditioner_; }

  // What a result says was used.
  virtual const char* precondition_name() const { return ""; }
  virtual const char* precision_name() const { return "double"; }

  /// Called before each iteration. Returns true if the preconditioner changed.
  virtual bool review(const Pace& /*pace*/) { return false; }

  /// Called on a breakdown or a stall. Returns true if it gave up an approximation to try again.
  virtual bool fall_back() { return false; }

 protected:
  void use_working(Operator& working) { working_ = &working; }
  void use_preconditioner(Operator* preconditioner) { preconditioner_ = preconditioner; }

 private:
  Operator& matrix_;
  Operator* working_;
  Operator* preconditioner_;
};

}  // namespace thalweg::detail
