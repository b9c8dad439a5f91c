#pragma once

#include <array>
#include <string>

#include "calls.hpp"
#include "thalweg/descent/options.hpp"

// Methods and step rules, from the tuples (name, *settings) that the Python classes give.

namespace thalweg::python {

/// In the order of the variants' alternatives.
inline constexpr std::array method_names{"auto",  "steepest", "coordinate", "cg",
                                         "lbfgs", "bfgs",     "newton"};
inline constexpr std::array step_names{"auto",           "Fixed",  "Schedule", "Exact",
                                       "QuadraticModel", "Armijo", "Wolfe",    "BarzilaiBorwein"};
static_assert(method_names.size() == std::variant_size_v<Method>);
static_assert(step_names.size() == std::variant_size_v<Step>);

inline Method method_from(const py::tuple& parts) {
  const auto name = parts[0].cast<std::string>();
  if (name == "steepest") return Steepest{};
  if (name == "coordinate") return Coordinate{};
  if (name == "cg" && parts.size() == 1) return CG{};
  if (name == "cg")
    return CG{static_cast<Beta>(parts[1].cast<int>()), optional_from<Count>(parts[2])};
  if (name == "lbfgs" && parts.size() == 1) return LBFGS{};
  if (name == "lbfgs") return LBFGS{optional_from<Count>(parts[1])};
  if (name == "bfgs") return BFGS{};
  if (name == "newton") return Newton{};
  return Auto{};
}

inline Schedule schedule_from(py::handle function) {
  return {[function](Count k) {
    const py::gil_scoped_acquire gil;
    return read_scalar(function(k), "the Schedule");
  }};
}

inline Step step_from(const py::tuple& parts) {
  const auto name = parts[0].cast<std::string>();
  const auto number = [&](std::size_t position) { return parts[position].cast<double>(); };
  if (name == "Fixed") return Fixed{number(1)};
  if (name == "Schedule") return schedule_from(parts[1]);
  if (name == "Exact") return Exact{};
  if (name == "QuadraticModel") return QuadraticModel{};
  if (name == "Armijo") return Armijo{number(1), number(2), number(3)};
  if (name == "Wolfe") return Wolfe{number(1), optional_from<double>(parts[2])};
  if (name == "BarzilaiBorwein") return BarzilaiBorwein{};
  return Auto{};
}

}  // namespace thalweg::python
