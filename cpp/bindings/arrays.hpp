#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

#include "gil.hpp"
#include "thalweg/core/types.hpp"

// A Python string that is made once. Making it for each use would double the cost of a small call.
#define THALWEG_NAME(text)                                          \
  pybind11::handle([] {                                             \
    static PyObject* const name = PyUnicode_InternFromString(text); \
    return name;                                                    \
  }())

// Between NumPy arrays and Eigen values.

namespace thalweg::python {

namespace py = pybind11;

using Shape = std::vector<py::ssize_t>;
using Doubles = py::array_t<double, py::array::c_style>;

inline Shape shape_of(const py::array& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

inline ConstVectorView view_of(const Doubles& array) { return {array.data(), array.size()}; }

/// The object as contiguous doubles. The Python layer has converted it, so this only checks.
inline Doubles doubles(py::handle object) {
  if (!Doubles::check_(object)) throw py::type_error("expected a contiguous float64 array");
  return py::reinterpret_borrow<Doubles>(object);
}

/// Whether it is an ndarray, and no subclass, that can be read as a C array of such numbers.
template <class Number>
bool is_plain(py::handle object) {
  return Py_TYPE(object.ptr()) == py::detail::npy_api::get().PyArray_Type_ &&
         py::array_t<Number, py::array::c_style>::check_(object) &&
         py::detail::check_flags(object.ptr(), py::detail::npy_api::NPY_ARRAY_ALIGNED_);
}

/// A new array with a copy of the data. It skips py::array's constructors, whose temporary
/// containers cost more than the array when it is small.
inline py::object new_array(const double* data, const py::ssize_t* shape, std::size_t rank,
                            bool by_columns = false) {
  const auto& api = py::detail::npy_api::get();
  auto array = py::reinterpret_steal<Doubles>(api.PyArray_NewFromDescr_(
      api.PyArray_Type_, py::dtype::of<double>().release().ptr(), static_cast<int>(rank), shape,
      nullptr, nullptr, by_columns ? py::array::f_style : 0, nullptr));
  if (!array) throw py::error_already_set();
  std::copy_n(data, array.size(), array.mutable_data());
  return std::move(array);
}

inline py::object new_array(const double* data, const Shape& shape, bool by_columns = false) {
  return new_array(data, shape.data(), shape.size(), by_columns);
}

inline constexpr py::ssize_t cheaper_to_copy = 1024;

/// Hands the storage of a vector or matrix over to a flat array.
template <class Values>
py::object flat_array(Values values) {
  using Number = typename Values::value_type;
  const auto size = static_cast<py::ssize_t>(values.size());
  if constexpr (std::is_same_v<Number, double>) {
    if (size <= cheaper_to_copy) return new_array(values.data(), &size, 1);
  }
  auto owner = std::make_unique<Values>(std::move(values));
  const Number* data = owner->data();
  const py::capsule base(owner.get(), [](void* held) { delete static_cast<Values*>(held); });
  static_cast<void>(owner.release());  // NOLINT(bugprone-unused-return-value): the capsule owns it
  return py::array_t<Number>(size, data, base);
}

inline py::object shaped_array(Vector values, const Shape& shape) {
  if (values.size() <= cheaper_to_copy) return new_array(values.data(), shape);
  return py::array(flat_array(std::move(values))).reshape(shape);
}

}  // namespace thalweg::python
