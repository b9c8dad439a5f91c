#include "calls.hpp"
#include "module.hpp"
#include "thalweg/operators/dense.hpp"

namespace thalweg::python {
namespace {

template <class Scalar>
std::shared_ptr<detail::Operator> dense_operator(const py::array& a, int threads,
                                                 bool known_symmetric) {
  constexpr auto item = static_cast<py::ssize_t>(sizeof(Scalar));
  const bool row_major = a.strides(1) == item;
  const detail::SquareView<Scalar> view{static_cast<const Scalar*>(a.data()), a.shape(0),
                                        a.strides(row_major ? 0 : 1) / item};
  const py::gil_scoped_release released;
  return std::make_shared<detail::DenseOperator<Scalar>>(view, row_major, threads, known_symmetric);
}

}  // namespace

std::shared_ptr<detail::Operator> operator_from(py::handle description, int threads,
                                                bool known_symmetric) {
  if (py::isinstance<py::array>(description)) {
    const auto a = py::reinterpret_borrow<py::array>(description);
    detail::require_square(a.shape(0), a.shape(1));
    return a.itemsize() == sizeof(float) ? dense_operator<float>(a, threads, known_symmetric)
                                         : dense_operator<double>(a, threads, known_symmetric);
  }
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  return std::make_shared<detail::MatrixFreeOperator>(linear_map(parts[1], "A"),
                                                      parts[0].cast<Index>(), "A");
}

}  // namespace thalweg::python
