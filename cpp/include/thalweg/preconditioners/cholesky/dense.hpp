#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "thalweg/kernels/cholesky_panels.hpp"
#include "thalweg/operators/operator.hpp"
#include "thalweg/run/space.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// Applies A⁻¹ through A = LLᵀ, scaled to a unit diagonal and in the precision of Real. It takes
/// the memory of one triangle. The factorisation is left-looking, so an early breakdown is cheap.
template <class Real>
class DenseCholesky final : public Operator {
  using Panels = CholeskyPanels<Real>;
  using Reals = Eigen::Matrix<Real, Eigen::Dynamic, 1>;
  static constexpr Index height = Panels::height;

 public:
  static double bytes(Index n) { return bytes_of<Real>(n + height, n + height) / 2; }

  DenseCholesky(Index n, int threads)
      : n_(n),
        padded_(Panels::padded(n)),
        team_(choose_team(threads, static_cast<double>(n) * static_cast<double>(n), thread_grain)) {
    require_memory(bytes(n), "precondition cholesky", "use jacobi or lowrank");
    storage_.resize(Panels::entries(n));
    prefer_huge_pages(storage_);
    inverses_.resize(padded_);
    work_.resize(padded_, 1);
  }

  Index size() const override { return n_; }
  const Pivots* pivots() const override { return &pivots_; }

  /// Factors A + shift·diag(A), from the entries of each row that are on or after the diagonal.
  /// Returns false if that is not positive definite in this precision.
  bool factor(const DenseRows& a, double shift, Timer& timer) {
    scales_.resize(n_);
    for (Index i = 0; i < n_; ++i) scales_[i] = unit_scale(a.entry(i, i));
    for (Index first = 0; first < padded_; first += block) {
      const Range columns{first, min(first + block, padded_)};
      const auto work = static_cast<double>(strip * block * (first + block)) / Panels::Lanes::width;
      in_strips(first, work, timer, [&](Range rows) {
        load(a, shift, rows, columns);
        update(rows, columns);
      });
      if (!finish(columns, columns)) return false;
      in_strips(columns.end, strip * block * block, timer,
                [&](Range rows) { finish(rows, columns); });
    }
    pivots_ = {};
    pivots_.is_whole = shift == 0;
    for (Index i = 0; i < n_; ++i) pivots_.note(inverses_[i]);
    return true;
  }

  void apply(const Vector& x, Vector& y) override {
    const Product product{&x, &y};
    solve(&product, {0, 1}, true);
  }

  void apply_all(const Products& products) override {
    in_batches(products, [this](const Product* batch, Index count) {
      if (work_.cols() < count) work_.resize(padded_, count);
      const Index parts = min<Index>(team_.lanes, count);
      parallel_tasks(parts > 1 ? team_ : Team{}, parts, [&](Index part) {
        solve(batch, {count * part / parts, count * (part + 1) / parts}, count == 1);
      });
    });
  }

 private:
  // Multiples of every panel height. A block of `depth` columns stays in the second-level cache,
  // and a panel's part of it in the first.
  static constexpr Index block = 96;
  static constexpr Index strip = 48;
  static constexpr Index depth = 128;
  static constexpr Index shared_rows = 2 * block;
  static constexpr double thread_grain = 16384;

  Panels panels() { return Panels(storage_.data()); }

  template <class Body>
  void in_strips(Index first, double work, Timer& timer, const Body& body) {
    in_slices(timer, (padded_ - first + strip - 1) / strip, work / team_.lanes, [&](Range strips) {
      parallel_tasks(team_, strips.size(), [&](Index task) {
        const Index top = first + (strips.begin + task) * strip;
        body(Range{top, min(top + strip, padded_)});
      });
    });
  }

  /// Beyond n, the matrix is padded with the identity.
  void load(const DenseRows& a, double shift, Range rows, Range columns) {
    for (Index k = columns.begin; k < min(columns.end, rows.end); ++k) {
      std::array<double, strip> numbers{};
      const Range known{max(rows.begin, k), min(rows.end, n_)};
      if (known.size() > 0) a.read_scaled(k, known, scales_, &numbers[known.begin - rows.begin]);
      if (k >= rows.begin) numbers[k - rows.begin] = 1 + shift;
      for (Index top = max(rows.begin, k - k % height); top < rows.end; top += height) {
        Real* to = panels().column(top, k);
        for (Index i = 0; i < height; ++i)
          to[i] = flushed(static_cast<Real>(numbers[top - rows.begin + i]));
      }
    }
  }

  /// Rounds to 0 a number whose products would be subnormal, and so a hundred times slower.
  static Real flushed(Real number) {
    constexpr Real tiny = sizeof(Real) == sizeof(float) ? 1e-10 : 1e-100;
    return (number + tiny) - tiny;
  }

  void update(Range rows, Range columns) {
    for (Index k = 0; k < columns.begin; k += depth) {
      for (Index top = rows.begin; top < rows.end; top += height) {
        for (Index j = columns.begin; j < min(columns.end, top + height); j += Panels::breadth) {
          panels().update(top, j, {k, min(k + depth, columns.begin)});
        }
      }
    }
  }

  /// Eliminates within the block. Returns false at a pivot that is no more than rounding.
  bool finish(Range rows, Range columns) {
    const Panels l = panels();
    for (Index top = rows.begin; top < rows.end; top += height) {
      for (Index j = columns.begin; j < min(columns.end, top + height); ++j) {
        const Index group = j - j % Panels::breadth;
        if (j == group) l.update(top, j, {columns.begin, j});
        if (j >= top && !take_pivot(j, group)) return false;
        Real* column = l.column(top, j);
        l.eliminate(top, {group, j}, &l.entry(j, group), height, inverses_[j], column);
        for (Index i = 0; i < height; ++i) column[i] = flushed(column[i]);
        if (j >= top) std::fill_n(column, j - top, Real{0});
      }
    }
    return true;
  }

  bool take_pivot(Index j, Index group) {
    Real pivot = panels().entry(j, j);
    for (Index k = group; k < j; ++k) pivot -= panels().entry(j, k) * panels().entry(j, k);
    inverses_[j] = 1 / std::sqrt(pivot);
    return pivot > 8 * std::numeric_limits<Real>::epsilon();
  }

  void substitute_forward(Range rows, Range which) {
    for (Index top = rows.begin; top < rows.end; top += height) {
      for (Index k = which.begin; k < which.end; ++k)
        panels().substitute_forward(top, rows.begin, inverses_.data(), &work_(0, k));
    }
  }

  void substitute_backward(Range rows, Range which) {
    for (Index top = rows.end - height; top >= rows.begin; top -= height) {
      for (Index k = which.begin; k < which.end; ++k)
        panels().substitute_backward(top, rows.begin, inverses_.data(), &work_(0, k));
    }
  }

  /// For one column. The threads share all of a band of rows but its triangle on the diagonal.
  void substitute_together(Real* x) {
    Index first = 0;
    for (; first < padded_; first += shared_rows) {
      const Range rows{first, min(first + shared_rows, padded_)};
      parallel_tasks(team_, rows.size() / height, [&](Index panel) {
        const Index top = first + panel * height;
        panels().eliminate(top, {0, first}, x, 1, 1, x + top);
      });
      substitute_forward(rows, {0, 1});
    }
    while ((first -= shared_rows) >= 0) {
      const Range rows{first, min(first + shared_rows, padded_)};
      substitute_backward(rows, {0, 1});
      parallel_tasks(team_, team_.lanes, [&](Index lane) {
        const auto cut = [&](Index k) { return first / height * k / team_.lanes * height; };
        for (Index top = rows.begin; top < rows.end; top += height) {
          panels().eliminate_transposed(top, {cut(lane), cut(lane + 1)}, x);
        }
      });
    }
  }

  void solve(const Product* batch, Range which, bool is_alone) {
    std::array<double, widest_batch> sizes{};
    for (Index k = which.begin; k < which.end; ++k) {
      Vector& scaled = *batch[k].out = scales_.cwiseProduct(*batch[k].in);
      sizes[k] = binary_scale(scaled.cwiseAbs().maxCoeff());
      for (Index i = 0; i < padded_; ++i)
        work_(i, k) = i < n_ ? static_cast<Real>(scaled[i] / sizes[k]) : 0;
    }
    if (is_alone && team_.lanes > 1 && n_ > 2 * shared_rows) {
      substitute_together(&work_(0, 0));
    } else {
      substitute_forward({0, padded_}, which);
      substitute_backward({0, padded_}, which);
    }
    for (Index k = which.begin; k < which.end; ++k) {
      for (Index i = 0; i < n_; ++i) (*batch[k].out)[i] = scales_[i] * (sizes[k] * work_(i, k));
    }
  }

  Index n_;
  Index padded_;
  Team team_;
  Vector scales_;
  Reals storage_;
  Reals inverses_;
  Pivots pivots_;
  Eigen::Matrix<Real, Eigen::Dynamic, Eigen::Dynamic> work_;
};

}  // namespace thalweg::detail
