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
  virtual Progress progress() const = 0;
  virtual BlockSolveResult& abandon() = 0;
};

THALWEG_ENTRY std::unique_ptr<SolverInterface> make_solver(MatrixView a, SolveOptions options,
                                                           SameFlags = {});

}  // namespace thalweg::detail
