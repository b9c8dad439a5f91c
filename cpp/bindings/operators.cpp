#include "calls.hpp"
#include "module.hpp"
#include "thalweg/operators/data_matrix.hpp"
#include "thalweg/operators/dense.hpp"
#include "thalweg/operators/sparse.hpp"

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

template <class Int>
detail::SparseView<Int> sparse_lines(const py::tuple& parts, const char* name) {
  using Ints = py::array_t<Int, py::array::c_style>;
  const Doubles values = doubles(parts[0]);
  if (!Ints::check_(parts[1]) || !Ints::check_(parts[2])) throw py::type_error("expected indices");
  const auto indices = py::reinterpret_borrow<Ints>(parts[1]);
  const auto starts = py::reinterpret_borrow<Ints>(parts[2]);
  const detail::SparseView<Int> lines{values.data(), indices.data(), starts.data(),
                                      starts.size() - 1, parts[3].cast<Index>()};
  detail::require(lines.lines >= 0, name, " is malformed: its indptr is empty");
  detail::require_sound_indices(lines, std::min(values.size(), indices.size()), name);
  return lines;
}

/// Calls use(lines, by_rows) for the parts of a thalweg._sparse.Lines, once they are checked.
template <class Use>
auto with_sparse_lines(const py::tuple& parts, const char* name, const Use& use) {
  const bool by_rows = parts[4].cast<bool>();
  if (py::array_t<std::int32_t>::check_(parts[1])) {
    return use(sparse_lines<std::int32_t>(parts, name), by_rows);
  }
  return use(sparse_lines<std::int64_t>(parts, name), by_rows);
}

}  // namespace

std::shared_ptr<detail::DataMatrix> data_from(py::handle description, int threads,
                                              bool known_finite) {
  if (!py::isinstance<py::array>(description)) {
    const auto wrap = [&](auto lines, bool by_rows) -> std::shared_ptr<detail::DataMatrix> {
      return std::make_shared<detail::SparseData<typename decltype(lines)::Integer>>(lines, by_rows,
                                                                                     threads);
    };
    return with_sparse_lines(py::reinterpret_borrow<py::tuple>(description), "X", wrap);
  }
  const auto x = py::reinterpret_borrow<py::array>(description);
  const int inner = x.strides(1) == sizeof(double) ? 1 : 0;
  const Eigen::OuterStride<> stride(x.strides(1 - inner) / x.itemsize());
  const detail::DenseData::Lines lines(static_cast<const double*>(x.data()), x.shape(inner),
                                       x.shape(1 - inner), stride);
  return std::make_shared<detail::DenseData>(lines, inner == 1, threads, known_finite);
}

std::shared_ptr<detail::Operator> operator_from(py::handle description, int threads,
                                                bool known_symmetric) {
  if (py::isinstance<py::array>(description)) {
    const auto a = py::reinterpret_borrow<py::array>(description);
    detail::require_square(a.shape(0), a.shape(1));
    return a.itemsize() == sizeof(float) ? dense_operator<float>(a, threads, known_symmetric)
                                         : dense_operator<double>(a, threads, known_symmetric);
  }
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  if (parts.size() == 2) {
    return std::make_shared<detail::SymmetricMap>(
        MatrixFree{parts[0].cast<Index>(), linear_map(parts[1], "A")});
  }
  const double tolerance = parts[5].cast<bool>() ? detail::symmetry_tolerance<float>
                                                 : detail::symmetry_tolerance<double>;
  return with_sparse_lines(
      parts, "A", [&](auto lines, bool by_rows) -> std::shared_ptr<detail::Operator> {
        const py::gil_scoped_release released;
        return std::make_shared<detail::SparseOperator<typename decltype(lines)::Integer>>(
            lines, by_rows, threads, tolerance);
      });
}

}  // namespace thalweg::python
