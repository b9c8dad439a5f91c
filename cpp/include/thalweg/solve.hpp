#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "thalweg/distributed/block_policy.hpp"
#include "thalweg/distributed/from_eigen.hpp"
#include "thalweg/linear/cg.hpp"
#include "thalweg/linear/options.hpp"
#include "thalweg/linear/policy.hpp"
#include "thalweg/linear/report.hpp"

namespace thalweg {

/// Solves A·x = b for one matrix and any number of calls. It refers to A, which must outlive it,
/// and it allocates only when it meets a new shape of b or builds a stronger preconditioner.
class LinearSolver : detail::Interface {
 public:
  /// Throws std::invalid_argument if A is not square, finite and symmetric.
  template <class MatrixType>
  explicit LinearSolver(const MatrixType& a, SolveOptions options = {})
      : LinearSolver(detail::source_of(a), std::move(options)) {}

  LinearSolver(const detail::MatrixSource& a, SolveOptions options)
      : setup_seconds_(-detail::seconds_now()),
        ranks_(options.comm, a.rows),
        options_(checked(std::move(options))),
        matrix_(a.wrap(ranks_.if_shared(), options_.threads)),
        space_(matrix_->size(), options_.threads, ranks_.if_shared()),
        timer_(ranks_.if_shared()),
        policy_(make_policy()),
        cg_(space_, *policy_, timer_) {
    setup_seconds_ += detail::seconds_now();
  }

  /// b is a vector, or a matrix of right-hand sides. The result lasts until the next call.
  template <class B>
  auto& solve(const Eigen::MatrixBase<B>& b) {
    return solve(b, Matrix::Zero(b.rows(), b.cols()));
  }

  /// The same, starting from x0.
  template <class B, class X>
  auto& solve(const Eigen::MatrixBase<B>& b, const Eigen::MatrixBase<X>& x0) {
    ranks_.together([&] { load(b, x0); });
    if (options_.comm) detail::require_same(ranks_, {{"the number of columns in b", b.cols()}});
    if constexpr (B::ColsAtCompileTime == 1) {
      return run(single_);
    } else {
      return run(block_);
    }
  }

  /// May be called from `poll`. The norms are those of the column that has furthest to go.
  Progress progress() const {
    Progress now{cg_.iterations(), 0, 0, 1};
    for (const detail::Column& column : cg_.columns()) {
      now.fun += objective_of(column);
      if (!(column.residual_norm() / column.b_norm > now.grad_norm / now.first_grad_norm)) continue;
      now.grad_norm = column.residual_norm();
      now.first_grad_norm = column.b_norm;
    }
    return now;
  }

  /// The run so far, after a callback or `poll` threw during a solve with a matrix b.
  BlockSolveResult& abandon() {
    cg_.halt(Status::stopped);
    cg_.finish();
    return describe(block_);
  }

 private:
  static constexpr double vectors_per_column = 9;

  SolveOptions checked(SolveOptions options) {
    ranks_.together([&] {
      detail::require_tolerance("rtol", options.rtol);
      detail::require_tolerance("atol", options.atol);
      detail::require_valid_limits(options);
    });
    if (!options.comm) return options;
    detail::require_same(
        ranks_, {{"rtol", options.rtol}, {"atol", options.atol}, {"maxiter", options.maxiter}});
    options.max_time = -ranks_.largest(-options.max_time);  // a rank factors by its own clock
    options.threads = detail::threads_for_rank(options.threads);
    return options;
  }

  std::unique_ptr<detail::Equipment> make_policy() {
    if (!options_.comm) return std::make_unique<detail::Policy>(*matrix_, options_, timer_);
    return std::make_unique<detail::BlockPolicy>(*matrix_, options_, timer_, ranks_);
  }

  template <class B, class X>
  void load(const Eigen::MatrixBase<B>& b, const Eigen::MatrixBase<X>& x0) {
    const Index n = space_.size();
    detail::require(b.rows() == n, "b has ", b.rows(), " rows but A has ", n, "; make them agree");
    detail::require(x0.rows() == n && x0.cols() == b.cols(), "x0 must have the shape of b");
    detail::require_memory(detail::bytes_of(n, b.cols()) * vectors_per_column, "b",
                           "solve fewer columns at a time");
    auto& columns = cg_.prepare(b.cols());
    for (Index k = 0; k < b.cols(); ++k) {
      columns[k].b = b.col(k).template cast<double>();
      columns[k].x = x0.col(k).template cast<double>();
      detail::require_finite("b", columns[k].b);
      detail::require_finite("x0", columns[k].x);
    }
  }

  /// A rank may be the only one that looks, so it must do so without a reduction.
  double objective_of(const detail::Column& column) const {
    return options_.comm ? column.fun : detail::objective_of(space_, column);
  }

  template <class Result>
  Result& run(Result& result) {
    timer_.start(options_.max_time - std::exchange(setup_seconds_, 0), options_.poll);
    detail::Observer observer(options_.history, options_.callback, result.history,
                              ranks_.if_shared());
    observer.clear();
    // In exact arithmetic n iterations do; rounding delays an ill-conditioned system manyfold.
    const Count maxiter = options_.maxiter.value_or(std::max<Count>(1000, 50 * space_.dimension()));
    cg_.start({options_.rtol, options_.atol, maxiter});
    if (options_.comm) {
      for (detail::Column& column : cg_.columns())
        column.fun = detail::objective_of(space_, column);
    }
    if (observer.active()) observer.record(iterate());
    cg_.run([&] {
      const bool stop = observer.active() && observer.notify(iterate());
      if (stop && options_.comm) ranks_.ask_to_stop();
      return stop && !options_.comm;
    });
    cg_.finish();
    return describe(result);
  }

  template <class Result>
  Result& describe(Result& result) {
    result.nit = cg_.iterations();
    result.nfev = cg_.products();
    result.precondition = policy_->precondition_name();
    result.precision = policy_->precision_name();
    detail::report(space_, cg_.columns(), result);
    return result;
  }

  /// All columns as one point, laid end to end, with the longest of their steps.
  Iterate iterate() {
    const Index n = space_.size();
    shown_x_.resize(n * static_cast<Index>(cg_.columns().size()));
    shown_jac_.resize(shown_x_.size());
    Iterate shown{shown_x_, shown_jac_, 0, 0, 0, cg_.iterations(), cg_.products()};
    Index offset = 0;
    for (const detail::Column& column : cg_.columns()) {
      shown_x_.segment(offset, n) = column.x;
      shown_jac_.segment(offset, n) = -column.scale * column.r;
      shown.fun += objective_of(column);
      shown.grad_norm = std::hypot(shown.grad_norm, column.residual_norm());
      shown.step = std::max(shown.step, column.alpha);
      offset += n;
    }
    return shown;
  }

  double setup_seconds_;  // counts against the time limit of the first solve
  detail::Ranks ranks_;
  SolveOptions options_;
  detail::OperatorHandle matrix_;
  detail::Space space_;
  detail::Timer timer_;
  std::unique_ptr<detail::Equipment> policy_;
  detail::ConjugateGradient cg_;
  SolveResult single_;
  BlockSolveResult block_;
  Vector shown_x_;
  Vector shown_jac_;
};

/// Solves A·x = b for a symmetric positive definite A, starting from x0.
template <class MatrixType, class B, class X>
auto solve(const MatrixType& a, const Eigen::MatrixBase<B>& b, const Eigen::MatrixBase<X>& x0,
           SolveOptions options = {}) {
  LinearSolver solver(detail::as_matrix(a, b.rows()), std::move(options));
  return std::move(solver.solve(b, x0));
}

/// Solves A·x = b for a symmetric positive definite A: an Eigen matrix, dense or sparse, or a
/// callable `void(const VectorXd& v, VectorXd& product)`. A numerical failure is a status in the
/// result; misuse throws std::invalid_argument.
template <class MatrixType, class B>
auto solve(const MatrixType& a, const Eigen::MatrixBase<B>& b, SolveOptions options = {}) {
  return thalweg::solve(a, b, Matrix::Zero(b.rows(), b.cols()), std::move(options));
}

}  // namespace thalweg
