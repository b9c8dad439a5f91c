#pragma once

#include <functional>
#include <memory>

#include "thalweg/core/linkage.hpp"
#include "thalweg/linear/options.hpp"

namespace thalweg::detail {

/// b and x0, whatever their Eigen types.
struct RightSides {
  Index rows;
  Index columns;
  bool has_start_of_its_shape;
  std::function<void(Index column, Vector& b, Vector& x0)> read;
};

/// The part of a LinearSolver that is no template.
class SolverInterface : public Interface {
 public:
  virtual SolveResult& solve_vector(const RightSides& b) = 0;
  virtual BlockSolveResult& solve_block(const RightSides& b) = 0;

  /// Prepares for an `update`, by which time the old matrix may be gone.
  virtual void keep() = 0;
  /// If A is refused, the old matrix stays in use, unless A has taken its place in memory.
  virtual void update(MatrixView a, bool is_in_place) = 0;

  /// Takes all but what a solver is made with: precondition, precision, threads, comm, near_null.
  virtual void set_limits(SolveOptions options) = 0;

  /// z = M⁻¹r, for the preconditioner in use.
  virtual void precondition(const Vector& r, Vector& z) = 0;

  virtual double log_determinant() = 0;
  virtual Progress progress() const = 0;
  virtual BlockSolveResult& abandon() = 0;
  virtual SolveResult& abandon_vector() = 0;
};

template <class B, class X>
auto& solve_with(SolverInterface& solver, const Eigen::MatrixBase<B>& b,
                 const Eigen::MatrixBase<X>& x0) {
  const auto read = [&](Index k, Vector& right_side, Vector& start) {
    right_side = b.col(k).template cast<double>();
    start = x0.col(k).template cast<double>();
  };
  const RightSides sides{b.rows(), b.cols(), x0.rows() == b.rows() && x0.cols() == b.cols(),
                         std::cref(read)};
  if constexpr (B::ColsAtCompileTime == 1) {
    return solver.solve_vector(sides);
  } else {
    return solver.solve_block(sides);
  }
}

THALWEG_ENTRY std::unique_ptr<SolverInterface> make_solver(MatrixView a, SolveOptions options,
                                                           SameFlags = {});

}  // namespace thalweg::detail
