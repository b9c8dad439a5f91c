#pragma once

#include "arrays.hpp"
#include "thalweg/core/checkpoint.hpp"

// Between a run's state and the dictionary that a Result keeps.

namespace thalweg::python {

/// Floats and flat arrays, by name.
inline py::dict checkpoint_to_python(Checkpoint checkpoint) {
  py::dict fields;
  for (const auto& [name, number] : checkpoint.numbers) fields[name.c_str()] = number;
  const auto hand_over = [&](auto& vectors) {
    for (auto& [name, vector] : vectors) fields[name.c_str()] = flat_array(std::move(vector));
  };
  hand_over(checkpoint.vectors);
  hand_over(checkpoint.single_vectors);
  return fields;
}

inline Checkpoint checkpoint_from(const py::dict& fields) {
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

}  // namespace thalweg::python
