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
void view_sparse(py::handle matrix, detail::MatrixView& view) {
  using Ints = py::array_t<Int, py::array::c_style>;
  const Doubles values = doubles(matrix.attr(THALWEG_NAME("values")));
  const py::object indices = matrix.attr(THALWEG_NAME("indices"));
  const py::object starts = matrix.attr(THALWEG_NAME("starts"));
  view.by_rows = matrix.attr(THALWEG_NAME("by_rows")).cast<bool>();
  view.was_single = matrix.attr(THALWEG_NAME("was_single")).cast<bool>();
  const Index lines = view.by_rows ? view.rows : view.columns;
  if (!Ints::check_(indices) || !Ints::check_(starts) || Ints(starts).size() != lines + 1) {
    throw py::type_error("expected index arrays that fit the shape");
  }
  view.stored = std::min(values.size(), Ints(indices).size());
  view.entries = detail::SparseView<Int>{values.data(), Ints(indices).data(), Ints(starts).data(),
                                         lines, view.by_rows ? view.columns : view.rows};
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
  } else if (py::array_t<std::int32_t>::check_(indices)) {
    view_sparse<std::int32_t>(matrix, view);
  } else {
    view_sparse<std::int64_t>(matrix, view);
  }
  return view;
}

}  // namespace thalweg::python
