#include "calls.hpp"
#include "module.hpp"
#include "thalweg/distributed/from_eigen.hpp"

namespace thalweg::python {
namespace {

/// Calls use(data, stride, row_major) for a matrix of floats or doubles, without the GIL.
template <class Use>
auto with_dense_lines(const py::array& a, const Use& use) {
  const bool row_major = a.strides(1) == a.itemsize();
  const Index stride = a.strides(row_major ? 0 : 1) / a.itemsize();
  const bool single = a.itemsize() == sizeof(float);
  const void* data = a.data();
  const py::gil_scoped_release released;
  return single ? use(static_cast<const float*>(data), stride, row_major)
                : use(static_cast<const double*>(data), stride, row_major);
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

double tolerance_of(const py::tuple& sparse) {
  return sparse[5].cast<bool>() ? detail::symmetry_tolerance<float>
                                : detail::symmetry_tolerance<double>;
}

bool is_matrix_free(py::handle description) {
  return !py::isinstance<py::array>(description) && py::len(description) == 2;
}

MatrixFree map_from(py::handle description) {
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  return {parts[0].cast<Index>(), linear_map(parts[1], "A")};
}

detail::RowsHandle rows_from(py::handle description, const detail::Ranks& ranks, int threads) {
  if (py::isinstance<py::array>(description)) {
    const auto a = py::reinterpret_borrow<py::array>(description);
    detail::require_all_columns(ranks, a.shape(1));
    return with_dense_lines(a, [&](auto* data, Index stride, bool row_major) -> detail::RowsHandle {
      using Rows = detail::RowsOfDense<std::decay_t<decltype(*data)>>;
      return std::make_shared<Rows>(data, stride, row_major, ranks, threads);
    });
  }
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  return with_sparse_lines(parts, "A", [&](auto lines, bool /*by_rows*/) -> detail::RowsHandle {
    detail::require_all_columns(ranks, lines.width);
    using Rows = detail::RowsOfSparse<typename decltype(lines)::Integer>;
    return std::make_shared<Rows>(lines, ranks, threads, tolerance_of(parts));
  });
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
    const Index n = a.shape(0);
    return with_dense_lines(
        a, [&](auto* data, Index stride, bool row_major) -> detail::OperatorHandle {
          using Scalar = std::decay_t<decltype(*data)>;
          return std::make_shared<detail::DenseOperator<Scalar>>(
              detail::SquareView<Scalar>{data, n, stride}, row_major, threads, known_symmetric);
        });
  }
  if (is_matrix_free(description)) return detail::make_operator(map_from(description), threads);
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  const double tolerance = tolerance_of(parts);
  return with_sparse_lines(
      parts, "A", [&](auto lines, bool by_rows) -> std::shared_ptr<detail::Operator> {
        const py::gil_scoped_release released;
        return std::make_shared<detail::SparseOperator<typename decltype(lines)::Integer>>(
            lines, by_rows, threads, tolerance);
      });
}

detail::MatrixSource source_from(py::handle description) {
  const auto wrap = [description](detail::Ranks* ranks, int threads) {
    if (ranks == nullptr) return operator_from(description, threads);
    if (is_matrix_free(description)) return detail::share_map(map_from(description), *ranks);
    return detail::share_rows(*ranks, [&] { return rows_from(description, *ranks, threads); });
  };
  if (is_matrix_free(description)) return {map_from(description).size, wrap};
  if (py::isinstance<py::array>(description))
    return {static_cast<Index>(py::len(description)), wrap};
  const auto parts = py::reinterpret_borrow<py::tuple>(description);
  return {static_cast<Index>(py::len(parts[2])) - 1, wrap};
}

}  // namespace thalweg::python
