#pragma once

#include <memory>

#include "thalweg/core/linkage.hpp"
#include "thalweg/operators/data_matrix.hpp"
#include "thalweg/operators/matrix_view.hpp"
#include "thalweg/operators/operator.hpp"

// From a view to an object that multiplies. The view must outlive it.

namespace thalweg::detail {

/// Refuses a matrix that is not square, finite and symmetric.
THALWEG_ENTRY std::unique_ptr<Operator> make_operator(const MatrixView& a, int threads,
                                                      SameFlags = {});

/// For the X of a linear model. Refuses one that is not finite.
THALWEG_ENTRY std::unique_ptr<DataMatrix> make_data(MatrixView& x, int threads, SameFlags = {});

}  // namespace thalweg::detail

#ifndef THALWEG_COMPILED
#include "thalweg/operators/make_definitions.hpp"
#endif
