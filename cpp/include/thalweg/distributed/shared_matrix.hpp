#pragma once

#include <cmath>
#include <utility>

#include "thalweg/distributed/halo.hpp"
#include "thalweg/distributed/rows.hpp"
#include "thalweg/kernels/symmetry_scan.hpp"
#include "thalweg/run/space.hpp"

namespace thalweg::detail {

/// A symmetric matrix whose rows are spread over the ranks. Everything here is collective.
class SharedMatrix final : public Operator {
 public:
  /// Refuses a matrix that is not finite and symmetric.
  SharedMatrix(RowsHandle rows, Ranks& ranks)
      : rows_(std::move(rows)),
        block_(rows_->block()),
        halo_(ranks, rows_->wanted()),
        ghosts_(halo_.size(), 1) {
    require_symmetric_coupling(ranks);
  }

  Index size() const override { return block_.size(); }
  const Vector* diagonal() const override { return block_.diagonal(); }
  Operator* own_block() override { return &block_; }
  Team team() const override { return block_.team(); }

  void apply(const Vector& x, Vector& y) override { apply_with_dot(x, y); }

  std::optional<double> apply_with_dot(const Vector& x, Vector& y) override {
    halo_.fetch(x, ghosts_.data());
    const Product product{&x, &y};
    const std::optional<double> within = block_.apply_with_dot(x, y);
    const std::optional<double> beside = rows_->add_coupling(ghosts_, &product, 1);
    return within && beside ? std::optional(*within + *beside) : std::nullopt;
  }

  void apply_all(const Products& products) override {
    block_.apply_all(products);
    add_coupling(products);
  }

  void apply_as_given(const Products& products) override {
    block_.apply_as_given(products);
    add_coupling(products);
  }

 private:
  void add_coupling(const Products& products) {
    in_batches(products, [this](const Product* batch, Index count) {
      if (ghosts_.cols() < count) ghosts_.resize(halo_.size(), count);
      for (Index k = 0; k < count; ++k) halo_.fetch(*batch[k].in, ghosts_.col(k).data());
      rows_->add_coupling(ghosts_, batch, count);
    });
  }

  /// Comparing mirror images would send the whole coupling. Its product with a patternless vector,
  /// against that of its transpose, shows a single wrong entry as well.
  void require_symmetric_coupling(Ranks& ranks) {
    Vector probe(size());
    for (Index i = 0; i < size(); ++i) {
      probe[i] = unit_scale((*diagonal())[i]) * scatter(ranks.offset() + i, 0);
    }
    Vector forward = Vector::Zero(size());
    add_coupling({{&probe, &forward}});
    Vector backward = Vector::Zero(size());
    ghosts_.setZero();
    rows_->add_transposed(probe, ghosts_.data());
    halo_.send_home(ghosts_.data(), backward);

    ranks.together([&] {
      for (Index i = 0; i < size(); ++i) {
        require(std::isfinite(forward[i]), "A contains NaN or infinity in row ", ranks.offset() + i,
                "; replace that entry");
      }
    });
    // The signs have no pattern, so the rounding in a row's entries adds up as a square root.
    const double terms = 1 + static_cast<double>(rows_->widest_coupling());
    const double tolerance =
        ranks.largest(size() > 0 ? 4 * rows_->tolerance() * std::sqrt(terms) : 0);
    ranks.together([&] {
      for (Index i = 0; i < size(); ++i) {
        const double scale = 1 / unit_scale((*diagonal())[i]);
        require(is_mirrored(forward[i], backward[i], scale, tolerance), "A is not symmetric: row ",
                ranks.offset() + i, " differs from column ", ranks.offset() + i,
                "; fill both triangles, and give the ranks their rows in order");
      }
    });
  }

  RowsHandle rows_;
  Operator& block_;
  Halo halo_;
  Matrix ghosts_;
};

}  // namespace thalweg::detail
