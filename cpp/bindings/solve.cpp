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

Precision precision_from(const std::string& name) {
  if (name == "auto") return Precision::automatic;
  return name == "mixed" ? Precision::mixed : Precision::full;
}

py::dict solve_system(py::handle matrix, py::handle right_side, py::handle start, py::handle plan,
                      py::handle controls) {
  SolveOptions options;
  options.rtol = plan.attr(THALWEG_NAME("rtol")).cast<double>();
  options.atol = plan.attr(THALWEG_NAME("atol")).cast<double>();
  options.precondition = preconditioner_from(plan.attr(THALWEG_NAME("precondition")));
  options.precision = precision_from(plan.attr(THALWEG_NAME("precision")).cast<std::string>());
  read_controls(controls, options);

  const Doubles b = doubles(right_side);
  const bool from_zero = start.is_none();
  const auto b_columns = columns_of(b);
  const auto x0_columns = from_zero ? b_columns : columns_of(doubles(start));
  const detail::MatrixView a = matrix_from(matrix);
  std::function<Progress()> glance;
  options.poll = poll_from(controls, glance);
  const Comm comm = options.comm = communicator_from(controls.attr(THALWEG_NAME("ranks")));
  LinearSolver solver = without_gil([&] { return LinearSolver(a, std::move(options)); });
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
  py::dict fields = outcome_to_python(*result, interrupt);
  fields[THALWEG_NAME("x")] = new_array(result->x.data(), shape, true);
  fields[THALWEG_NAME("jac")] = new_array(result->jac.data(), shape, true);
  fields[THALWEG_NAME("residual_norm")] = per_column(result->residual_norm);
  fields[THALWEG_NAME("condition_estimate")] = per_column(result->condition_estimate);
  fields[THALWEG_NAME("error_estimate")] = per_column(result->error_estimate);
  fields[THALWEG_NAME("precondition")] = result->precondition;
  fields[THALWEG_NAME("precision")] = result->precision;
  return fields;
}

}  // namespace

void bind_solve(py::module_& module) {
  py::list names;
  for (const auto& [name, kind] : named_preconditioners) names.append(name);
  module.attr("PRECONDITIONERS") = py::tuple(names);
  module.def("solve", solve_system);
}

}  // namespace thalweg::python
