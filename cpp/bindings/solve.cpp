#include "thalweg/solve.hpp"

#include "calls.hpp"
#include "module.hpp"

namespace thalweg::python {
namespace {

/// A contiguous array of shape (n,) or (n, k), as a matrix.
auto columns_of(const Doubles& array) {
  using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  return Eigen::Map<const RowMajor>(array.data(), array.shape(0),
                                    array.ndim() == 1 ? 1 : array.shape(1));
}

py::tuple solve_system(py::handle a, py::handle right_side, py::handle start, double rtol,
                       double atol, py::handle precondition, int precision,
                       const py::tuple& controls) {
  SolveOptions options;
  options.rtol = rtol;
  options.atol = atol;
  options.precondition = preconditioner_from(precondition);
  options.precision = static_cast<Precision>(precision);
  read_controls(controls, options);

  const Doubles b = doubles(right_side);
  const bool from_zero = start.is_none();
  const auto b_columns = columns_of(b);
  const auto x0_columns = from_zero ? b_columns : columns_of(doubles(start));
  std::function<Progress()> glance;
  options.poll = poll_from(controls, glance);
  const Comm comm = options.comm = communicator_from(controls[6]);
  LinearSolver solver(source_from(a), std::move(options));
  glance = [&] { return solver.progress(); };
  const auto [result, interrupt] = run_interruptibly(
      true,
      [&]() -> auto& {
        return from_zero ? solver.solve(b_columns) : solver.solve(b_columns, x0_columns);
      },
      [&]() -> auto& { return solver.abandon(); }, comm);

  const auto per_column = [&](const Vector& figures) {
    return b.ndim() == 1 ? py::object(py::float_(figures[0])) : flat_array(figures);
  };
  const Shape shape = shape_of(b);
  return py::make_tuple(
      outcome_to_python(*result), interrupt, new_array(result->x.data(), shape, true),
      new_array(result->jac.data(), shape, true), per_column(result->residual_norm),
      per_column(result->condition_estimate), per_column(result->error_estimate),
      result->precondition, result->precision);
}

}  // namespace

void bind_solve(py::module_& module) { module.def("solve", solve_system); }

}  // namespace thalweg::python
