#pragma once

#include <cmath>
#include <optional>
#include <vector>

#include "thalweg/core/text.hpp"
#include "thalweg/core/types.hpp"
#include "thalweg/operators/entries.hpp"

namespace thalweg::detail {

/// One product to form: *out = A·*in.
struct Product {
  const Vector* in;
  Vector* out;
};

using Products = std::vector<Product>;

/// A symmetric linear map. It owns work space, so it serves one run at a time.
class Operator : public Interface {
 public:
  virtual Index size() const = 0;

  /// y = A·x, where y already has its size and is not x.
  virtual void apply(const Vector& x, Vector& y) = 0;

  /// The same, returning this process's part of xᵀy if that comes free.
  virtual std::optional<double> apply_with_dot(const Vector& x, Vector& y) {
    apply(x, y);
    return std::nullopt;
  }

  /// Several products, which may share one pass over A.
  virtual void apply_all(const Products& products) {
    for (const Product& product : products) apply(*product.in, *product.out);
  }

  /// Products with A entry for entry as the caller gave it, rounding-level asymmetry included.
  virtual void apply_as_given(const Products& products) { apply_all(products); }

  // Each is null if the entries are not known in that form.
  virtual const Vector* diagonal() const { return nullptr; }
  virtual const DenseRows* dense_rows() const { return nullptr; }
  virtual const SparseEntries* sparse_entries() const { return nullptr; }

  /// Of a matrix that is spread over ranks, this one's square block on the diagonal. Else null.
  virtual Operator* own_block() { return nullptr; }

  /// The threads that share a product.
  virtual Team team() const { return {}; }

 protected:
  /// A product on each thread, for an operator whose `apply` needs no work space.
  void apply_side_by_side(Team team, const Products& products) {
    parallel_tasks(products.size() > 1 ? team : Team{}, static_cast<Index>(products.size()),
                   [&](Index k) { apply(*products[k].in, *products[k].out); });
  }
};

/// Calls body(first, count) for runs of products that are few enough to share a pass.
template <class Body>
void in_batches(const Products& products, const Body& body) {
  const auto total = static_cast<Index>(products.size());
  for (Index k = 0; k < total; k += widest_batch)
    body(&products[k], std::min(widest_batch, total - k));
}

/// The lower triangle of a matrix whose entries are known, scaled.
inline SparseTriangle triangle_of(const Operator& a, const Vector& scales) {
  if (a.sparse_entries() != nullptr) return a.sparse_entries()->triangle(scales);
  const auto n = static_cast<double>(a.size());
  SparseTriangle lower(a.size(), n * (n + 1) / 2);
  for (Index i = 0; i < a.size(); ++i) {
    for (Index j = 0; j < i; ++j) lower.add(j, scales[i] * a.dense_rows()->entry(i, j) * scales[j]);
    lower.end_row();
  }
  return lower;
}

/// The first negative diagonal entry, which proves that A is not positive definite, or -1.
inline Index negative_diagonal_entry(const Operator& a) {
  const Vector* diagonal = a.diagonal();
  for (Index i = 0; diagonal != nullptr && i < diagonal->size(); ++i) {
    if ((*diagonal)[i] < 0) return i;
  }
  return -1;
}

inline void require_entries(bool are_known) {
  require(are_known,
          "precondition names a method that needs a matrix's entries; pass an operator instead");
}

inline void require_square(Index rows, Index columns) {
  require(rows == columns, "A must be square, but is ", rows, " x ", columns,
          "; for a rectangular system, minimise a LeastSquares objective");
}

[[noreturn]] inline void refuse_entry(Index row, Index column, double entry, double mirror) {
  if (std::isfinite(entry) && !std::isfinite(mirror)) std::swap(row, column);
  require(std::isfinite(entry) && std::isfinite(mirror), "A contains NaN or infinity at [", row,
          ", ", column, "]; replace that entry");
  refuse("A is not symmetric: A[", row, ", ", column, "] = ", entry, " but A[", column, ", ", row,
         "] = ", mirror, " (a difference of ", std::abs(entry - mirror),
         "); fill both triangles, or use (A + A.T) / 2 if the difference is noise");
}

}  // namespace thalweg::detail
