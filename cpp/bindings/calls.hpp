#pragma once

#include <optional>
#include <string>
#include <utility>

#include "arrays.hpp"
#include "thalweg/core/outcome.hpp"
#include "thalweg/linear/options.hpp"

// Calls from a run into Python. The closures hold borrowed handles, so they can be copied without
// the GIL; the arguments of the call from Python keep the objects alive.

namespace thalweg::python {

/// A function of thalweg._returns, which converts and judges what user code gave back.
inline py::object return_check(const char* name) {
  return py::module_::import("thalweg._returns").attr(name);
}

/// Copies what user code returned into `target`. `source` names that code in an error.
inline void read_vector(py::handle returned, const Shape& shape, const char* source,
                        Vector& target) {
  if (Doubles::check_(returned)) {
    const auto array = py::reinterpret_borrow<Doubles>(returned);
    const bool fits = array.ndim() == 1 ? array.size() == target.size() : shape_of(array) == shape;
    if (fits) {
      target = view_of(array);
      return;
    }
  }
  py::tuple expected(shape.size());
  for (std::size_t axis = 0; axis < shape.size(); ++axis) expected[axis] = shape[axis];
  target = view_of(doubles(return_check("vector")(returned, expected, source)));
}

inline double read_scalar(py::handle returned, const char* source) {
  if (PyFloat_Check(returned.ptr())) return PyFloat_AS_DOUBLE(returned.ptr());
  return return_check("scalar")(returned, source).cast<double>();
}

inline LinearMap linear_map(py::handle function, const char* name) {
  return [function, name](const Vector& x, Vector& y) {
    const py::gil_scoped_acquire gil;
    const Shape shape{x.size()};
    read_vector(function(new_array(x.data(), shape)), shape, name, y);
  };
}

inline Callback callback_from(py::handle function) {
  if (function.is_none()) return {};
  return [function](const Iterate& iterate) {
    const py::gil_scoped_acquire gil;
    return function(flat_array(iterate.x), iterate.fun, flat_array(iterate.jac), iterate.grad_norm,
                    iterate.step, iterate.nit, iterate.nfev)
        .cast<bool>();
  };
}

/// Lets Python's signal handlers run, so that Ctrl-C ends a run that holds no GIL.
inline void check_signals() {
  const py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

/// Checks for signals, those that ranks hold back too, and shows the controls' progress bar what
/// `glance` gives once it is set.
inline std::function<void()> poll_from(const py::tuple& controls,
                                       const std::function<Progress()>& glance) {
  const py::handle bar = controls[5];
  const py::handle ranks = controls[6];
  if (bar.is_none() && ranks.is_none()) return check_signals;
  return [bar, ranks, &glance] {
    check_signals();
    if (!ranks.is_none()) {
      const py::gil_scoped_acquire gil;
      ranks.attr("poll")();
    }
    if (bar.is_none() || !glance) return;
    const Progress now = glance();
    const py::gil_scoped_acquire gil;
    bar(now.nit, now.fun, now.grad_norm, now.first_grad_norm);
  };
}

template <class Value>
std::optional<Value> optional_from(py::handle object) {
  return object.is_none() ? std::nullopt : std::optional<Value>(object.cast<Value>());
}

/// Reads (maxiter, max_time, callback, history, threads, …), which both front doors take.
template <class Options>
void read_controls(const py::tuple& controls, Options& options) {
  options.maxiter = optional_from<Count>(controls[0]);
  options.max_time = controls[1].cast<double>();
  options.callback = callback_from(controls[2]);
  options.history = static_cast<Record>(controls[3].cast<int>());
  options.threads = controls[4].cast<int>();
}

/// A position in the enum Precondition, or a callable.
inline Preconditioner preconditioner_from(py::handle choice) {
  if (py::isinstance<py::int_>(choice)) return static_cast<Precondition>(choice.cast<int>());
  return linear_map(choice, "precondition");
}

/// In a handler: the KeyboardInterrupt, if that is what ended the run, or else null. Ranks agree on
/// this, as they can only salvage a result together.
inline py::object caught_interrupt(const Comm& comm) {
  py::object interrupt;
  try {
    throw;
  } catch (const py::error_already_set& error) {
    if (error.trace()) PyException_SetTraceback(error.value().ptr(), error.trace().ptr());
    if (error.matches(PyExc_KeyboardInterrupt)) interrupt = error.value();
  } catch (const RankFailure&) {
    interrupt = py::handle(PyExc_KeyboardInterrupt)();
  } catch (...) {  // NOLINT(bugprone-empty-catch): the caller throws it again
  }
  double objections = interrupt ? 0 : 1;
  if (comm) comm->reduce(&objections, 1, detail::Communicator::Reduction::sum);
  return objections > 0 ? py::object() : interrupt;
}

/// Runs `work`, and on Ctrl-C `salvage` in its place. Returns the result and the interrupt or None.
template <class Work, class Salvage>
auto run_interruptibly(bool release_gil, const Work& work, const Salvage& salvage,
                       const Comm& comm = {}) {
  try {
    std::optional<py::gil_scoped_release> released;
    if (release_gil) released.emplace();
    auto* result = &work();
    released.reset();
    return std::pair{result, py::object(py::none())};
  } catch (...) {
    py::object interrupt = caught_interrupt(comm);
    if (!interrupt) throw;
    return std::pair{&salvage(), std::move(interrupt)};
  }
}

/// (status, message, fun, nit, nfev, history), where history is None or four flat arrays.
inline py::tuple outcome_to_python(Outcome& outcome) {
  py::object history = py::none();
  if (History& kept = outcome.history; !kept.fun.empty()) {
    history =
        py::make_tuple(flat_array(std::move(kept.x)), flat_array(std::move(kept.fun)),
                       flat_array(std::move(kept.grad_norm)), flat_array(std::move(kept.step)));
  }
  return py::make_tuple(to_string(outcome.status), outcome.message, outcome.fun, outcome.nit,
                        outcome.nfev, history);
}

}  // namespace thalweg::python
