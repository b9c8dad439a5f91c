#include "thalweg/minimize.hpp"

#include <string>

#include "calls.hpp"
#include "module.hpp"
#include "settings.hpp"
#include "thalweg/minimize_many.hpp"

namespace thalweg::python {
namespace {

/// `tests` has the stopping tests by name, and `plan` is (method, step, bounds, precondition).
MinimizeOptions options_from(const py::tuple& plan, const py::dict& tests,
                             const py::tuple& controls) {
  MinimizeOptions options;
  options.method = method_from(plan[0]);
  options.step = step_from(plan[1]);
  if (!plan[2].is_none()) {
    const py::tuple limits = plan[2];
    options.bounds = Bounds{view_of(doubles(limits[0])), view_of(doubles(limits[1]))};
  }
  options.precondition = preconditioner_from(plan[3]);
  options.gtol = optional_from<double>(tests["gtol"]);
  options.norm = tests["norm"].cast<double>();
  options.ftol = optional_from<double>(tests["ftol"]);
  options.fatol = optional_from<double>(tests["fatol"]);
  options.xtol = optional_from<double>(tests["xtol"]);
  options.maxfev = optional_from<Count>(tests["maxfev"]);
  options.rtol = optional_from<double>(tests["rtol"]);
  if (const py::object peer = tests["peer"]; !peer.is_none()) {
    const auto figure = [&](const char* name) { return peer.attr(name).cast<double>(); };
    options.peer = detail::PeerAccuracy{figure("rtol"), figure("gtol"), figure("ftol")};
  }
  read_controls(controls, options);
  return options;
}

/// Floats and flat arrays, by name.
py::dict checkpoint_to_python(Checkpoint checkpoint) {
  py::dict fields;
  for (const auto& [name, number] : checkpoint.numbers) fields[name.c_str()] = number;
  const auto hand_over = [&](auto& vectors) {
    for (auto& [name, vector] : vectors) fields[name.c_str()] = flat_array(std::move(vector));
  };
  hand_over(checkpoint.vectors);
  hand_over(checkpoint.single_vectors);
  return fields;
}

Checkpoint checkpoint_from(const py::dict& fields) {
  Checkpoint checkpoint;
  for (const auto& [name, value] : fields) {
    using Floats = py::array_t<float, py::array::c_style>;
    if (Floats::check_(value)) {
      const auto array = py::reinterpret_borrow<Floats>(value);
      checkpoint.single_vectors[name.cast<std::string>()] =
          Eigen::Map<const Eigen::VectorXf>(array.data(), array.size());
    } else if (py::isinstance<py::array>(value)) {
      checkpoint.vectors[name.cast<std::string>()] = view_of(doubles(value));
    } else {
      checkpoint.numbers[name.cast<std::string>()] = value.cast<double>();
    }
  }
  return checkpoint;
}

py::tuple minimize_objective(const py::tuple& description, py::handle start, py::handle saved,
                             const py::tuple& plan, const py::dict& tests,
                             const py::tuple& controls) {
  const Doubles x0 = doubles(start);
  const Shape shape = shape_of(x0);
  MinimizeOptions options = options_from(plan, tests, controls);
  const auto objective = objective_from(description, shape, options.threads);
  std::optional<Checkpoint> checkpoint;
  if (!saved.is_none()) checkpoint = checkpoint_from(py::reinterpret_borrow<py::dict>(saved));

  std::function<Progress()> glance;
  options.poll = poll_from(controls, glance);
  const Comm comm = options.comm = communicator_from(controls[6]);
  Minimizer minimizer(*objective, x0.size(), std::move(options));
  glance = [&] { return minimizer.progress(); };
  const ConstVectorView point = view_of(x0);
  const auto [result, interrupt] = run_interruptibly(
      !needs_gil(description),
      [&]() -> auto& { return checkpoint ? minimizer.resume(*checkpoint) : minimizer.run(point); },
      [&]() -> auto& { return minimizer.abandon(); }, comm);

  const double grad_peak = minimizer.progress().grad_norm;
  const char* method = method_names.at(minimizer.options().method.index());
  const char* step = step_names.at(minimizer.options().step.index());
  return py::make_tuple(
      outcome_to_python(*result), interrupt, grad_peak, shaped_array(std::move(result->x), shape),
      shaped_array(std::move(result->jac), shape), result->njev, result->error_estimate, method,
      step, checkpoint_to_python(std::move(minimizer).checkpoint()));
}

/// Returns the interrupt or None, and flat arrays of x, f, the errors, the counts and the statuses.
py::tuple minimize_many(const py::tuple& description, py::handle stacked, py::handle rows,
                        const py::tuple& plan, const py::dict& tests, const py::tuple& controls) {
  const Doubles starts = doubles(stacked);
  const Shape shape(starts.shape() + 1, starts.shape() + starts.ndim());
  const Index count = starts.shape(0);
  Index n = 1;
  for (const Index length : shape) n *= length;
  MinimizeOptions options = options_from(plan, tests, controls);
  options.poll = check_signals;
  const bool serial = needs_gil(description);
  const detail::Team team =
      detail::choose_team(serial ? 1 : options.threads, static_cast<double>(count), 1);
  std::vector<std::unique_ptr<detail::ObjectiveSeries>> series(team.workers);
  for (auto& own : series) own = series_from(description, shape, rows);

  detail::Batch batch(Eigen::Map<const Matrix>(starts.data(), n, count), std::move(options));
  const auto run = [&]() -> auto& {
    batch.run(series);
    return batch;
  };
  const py::object interrupt =
      run_interruptibly(!serial, run, [&]() -> auto& { return batch; }).second;
  std::vector<double> statuses(count);
  for (Index k = 0; k < count; ++k) statuses[k] = static_cast<int>(batch.status[k]);
  return py::make_tuple(interrupt, flat_array(std::move(batch.x)), flat_array(std::move(batch.fun)),
                        flat_array(std::move(batch.error_estimate)),
                        flat_array(std::move(batch.counts)), flat_array(std::move(statuses)));
}

/// (f, g) of an objective that has already been checked. g is None unless it is wanted and known.
py::tuple evaluate(const py::tuple& description, py::handle point, bool with_gradient) {
  const Doubles x = doubles(point);
  const Shape shape = shape_of(x);
  Vector g(x.size());
  const auto objective = objective_from(description, shape, 0, true);
  const double f = objective->value(view_of(x), g);
  if (!with_gradient || objective->gradient_source() == Objective::Gradient::none)
    return py::make_tuple(f, py::none());
  if (objective->gradient_source() == Objective::Gradient::separate)
    objective->gradient(view_of(x), g);
  return py::make_tuple(f, new_array(g.data(), shape));
}

}  // namespace

void bind_minimize(py::module_& module) {
  module.def("minimize", minimize_objective);
  module.def("minimize_many", minimize_many);
  module.def("evaluate", evaluate);
  module.def("check_objective",
             [](const py::tuple& description) { objective_from(description, {}, 0); });
  module.def("check_step", [](const py::tuple& parts) {
    const detail::Space space(1, 1);
    detail::make_chosen<detail::StepRule>(
        step_from(parts), [&](const auto& settings) { return detail::make_rule(settings, space); });
  });
}

}  // namespace thalweg::python
