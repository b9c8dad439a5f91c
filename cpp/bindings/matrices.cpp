#include "calls.hpp"
#include "module.hpp"

namespace thalweg::python {
namespace {

void view_dense(const py::array& a, detail::MatrixView& view) {
  view.by_rows = a.strides(1) == a.itemsize();
  const Index stride = a.strides(view.by_rows ? 0 : 1) / a.itemsize();
  if (a.itemsize() == sizeof(float)) {
    view.entries = detail::DenseEntries<float>{static_cast<const float*>(a.data()), stride};
  } else {
    view.entries = detail::DenseEntries<double>{static_cast<const double*>(a.data()), stride};
  }
}

template <class Int>
bool view_lines(const Doubles& values, py::handle indices, py::handle starts,
                detail::MatrixView& view) {
  using Ints = py::array_t<Int, py::array::c_style>;
  if (!is_plain<Int>(indices) || !is_plain<Int>(starts)) return false;
  const auto places = py::reinterpret_borrow<Ints>(indices);
  const auto firsts = py::reinterpret_borrow<Ints>(starts);
  const Index lines = view.by_rows ? view.rows : view.columns;
  view.stored = std::min(values.size(), places.size());
  view.entries = detail::SparseView<Int>{values.data(), places.data(), firsts.data(), lines,
                                         view.by_rows ? view.columns : view.rows};
  return firsts.ndim() == 1 && firsts.size() == lines + 1;
}

/// Returns false unless the index arrays can be read as they are, and fit the shape.
bool view_sparse(const Doubles& values, py::handle indices, py::handle starts,
                 detail::MatrixView& view) {
  return view_lines<std::int32_t>(values, indices, starts, view) ||
         view_lines<std::int64_t>(values, indices, starts, view);
}

}  // namespace

detail::MatrixView matrix_from(py::handle matrix) {
  detail::MatrixView view;
  view.rows = matrix.attr(THALWEG_NAME("rows")).cast<Index>();
  view.columns = matrix.attr(THALWEG_NAME("columns")).cast<Index>();
  const py::object values = matrix.attr(THALWEG_NAME("values"));
  if (values.is_none()) {
    view.entries = MatrixFree{view.rows, linear_map(matrix.attr(THALWEG_NAME("multiply")), "A")};
  } else if (const py::object indices = matrix.attr(THALWEG_NAME("indices")); indices.is_none()) {
    view_dense(values, view);
  } else {
    view.by_rows = matrix.attr(THALWEG_NAME("by_rows")).cast<bool>();
    view.was_single = matrix.attr(THALWEG_NAME("was_single")).cast<bool>();
    if (!view_sparse(doubles(values), indices, matrix.attr(THALWEG_NAME("starts")), view))
      throw py::type_error("expected index arrays that fit the shape");
  }
  return view;
}

std::optional<detail::MatrixView> square_as_it_is(const py::tuple& parts, Index n) {
  detail::MatrixView view;
  view.rows = view.columns = n;
  const py::handle first = parts[0];
  if (!is_plain<double>(first)) return std::nullopt;
  const Doubles values = doubles(first);
  if (parts.size() == 1) {
    if (values.ndim() != 2 || values.shape(0) != n || values.shape(1) != n) return std::nullopt;
    view.by_rows = true;
    view.entries = detail::DenseEntries<double>{values.data(), n};
    return view;
  }
  view.by_rows = parts[3].cast<bool>();
  return view_sparse(values, parts[1], parts[2], view) ? std::optional(view) : std::nullopt;
}

}  // namespace thalweg::python
