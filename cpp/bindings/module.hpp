#pragma once

#include <memory>

#include "arrays.hpp"
#include "thalweg/core/ranks.hpp"
#include "thalweg/objectives/objective.hpp"
#include "thalweg/operators/operator.hpp"

// What the files of the module give each other.

namespace thalweg::detail {
class DataMatrix;
struct MatrixSource;
class ObjectiveSeries;
}  // namespace thalweg::detail

namespace thalweg::python {

/// An operator on a matrix as thalweg._matrices describes it, which must outlive the operator.
std::shared_ptr<detail::Operator> operator_from(py::handle description, int threads,
                                                bool known_symmetric = false);

/// The same for the matrix of a solve, which may be one rank's rows.
detail::MatrixSource source_from(py::handle description);

/// The same for the X of a linear model.
std::shared_ptr<detail::DataMatrix> data_from(py::handle description, int threads,
                                              bool known_finite);

/// An objective as thalweg._objectives describes it, for points of the given shape.
std::unique_ptr<Objective> objective_from(const py::tuple& description, const Shape& shape,
                                          int threads, bool known_sound = false);

/// The same for many problems. `rows` is None, or an array with a row of data for each.
std::unique_ptr<detail::ObjectiveSeries> series_from(const py::tuple& description,
                                                     const Shape& shape, py::handle rows);

bool needs_gil(const py::tuple& objective);

/// For a thalweg._mpi.Ranks, or null for None. From here on the ranks are in step, and only the
/// core may throw.
Comm communicator_from(py::handle ranks);

void bind_analyze(py::module_& module);
void bind_solve(py::module_& module);
void bind_minimize(py::module_& module);

}  // namespace thalweg::python
