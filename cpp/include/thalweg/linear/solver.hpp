#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "thalweg/linear/loop.hpp"
#include "thalweg/linear/report.hpp"
#include "thalweg/linear/solver_interface.hpp"
#include "thalweg/operators/make.hpp"
#include "thalweg/run/agreement.hpp"

namespace thalweg::detail {

/// One matrix, with all that solves with it need.
class SystemSolver final : public SolverInterface {
 public:
  SystemSolver(MatrixView a, SolveOptions options)
      : setup_seconds_(-seconds_now()),
        view_(std::move(a)),
        ranks_(options.comm, view_.rows),
        options_(checked(std::move(options))),
        matrix_(options_.comm ? options_.comm->share(view_, ranks_, options_.threads)
                              : make_operator(view_, options_.threads)),
        space_(matrix_->size(), options_.threads, ranks_.if_shared()),
        timer_(ranks_.if_shared()),
        system_(make_chooser(*matrix_,
                             {options_.precondition, options_.precision, options_.threads}, space_,
                             timer_)),
        loop_(space_, *system_, timer_) {
    setup_seconds_ += seconds_now();
  }

  SolveResult& solve_vector(const RightSides& b) override { return run(b, single_); }
  BlockSolveResult& solve_block(const RightSides& b) override { return run(b, block_); }

  Progress progress() const override {
    Progress now{loop_.iterations(), 0, 0, 1};
    for (const Column& column : loop_.columns()) {
      now.fun += objective_of(column);
      if (!(column.residual_norm() / column.b_norm > now.grad_norm / now.first_grad_norm)) continue;
      now.grad_norm = column.residual_norm();
      now.first_grad_norm = column.b_norm;
    }
    return now;
  }

  BlockSolveResult& abandon() override {
    loop_.halt(Status::stopped);
    return describe(block_);
  }

 private:
  static constexpr double vectors_per_column = 9;

  SolveOptions checked(SolveOptions options) {
    ranks_.together([&] {
      require_tolerance("rtol", options.rtol);
      require_tolerance("atol", options.atol);
      require_valid_limits(options);
    });
    if (!options.comm) return options;
    require_same(ranks_, {{"rtol", options.rtol},
                          {"atol", options.atol},
                          {"maxiter", options.maxiter},
                          {"precondition", options.precondition},
                          {"precision", options.precision == Precision::mixed}});
    require(options.precision != Precision::mixed,
            "precision mixed cannot be used with comm; use auto or double");
    options.max_time = -ranks_.largest(-options.max_time);  // a rank factors by its own clock
    options.threads = threads_for_rank(options.threads);
    return options;
  }

  void load(const RightSides& b) {
    const Index n = space_.size();
    require(b.rows == n, "b has ", b.rows, " rows but A has ", n, "; make them agree");
    require(b.has_start_of_its_shape, "x0 must have the shape of b");
    require_memory(bytes_of(n, b.columns) * vectors_per_column, "b",
                   "solve fewer columns at a time");
    auto& columns = loop_.prepare(b.columns);
    for (Index k = 0; k < b.columns; ++k) {
      b.read(k, columns[k].b, columns[k].x);
      require_finite("b", columns[k].b);
      require_finite("x0", columns[k].x);
    }
  }

  /// A rank may be the only one that looks, so it must do so without a reduction.
  double objective_of(const Column& column) const {
    return options_.comm ? column.fun : detail::objective_of(space_, column);
  }

  template <class Result>
  Result& run(const RightSides& b, Result& result) {
    ranks_.together([&] { load(b); });
    if (options_.comm) require_same(ranks_, {{"the number of columns in b", b.columns}});
    timer_.start(options_.max_time - std::exchange(setup_seconds_, 0), options_.poll);
    Observer observer(options_.history, options_.callback, result.history, ranks_.if_shared());
    observer.clear();
    // In exact arithmetic n iterations do; rounding delays an ill-conditioned system manyfold.
    const Count maxiter = options_.maxiter.value_or(std::max<Count>(1000, 50 * space_.dimension()));
    loop_.start({options_.rtol, options_.atol, maxiter});
    if (options_.comm) {
      for (Column& column : loop_.columns()) column.fun = detail::objective_of(space_, column);
    }
    if (observer.active()) observer.record(iterate());
    while (loop_.advance()) {
      if (!observer.active() || !observer.notify(iterate())) continue;
      options_.comm ? ranks_.ask_to_stop() : loop_.halt(Status::stopped);
    }
    return describe(result);
  }

  template <class Result>
  Result& describe(Result& result) {
    loop_.finish();
    result.nit = loop_.iterations();
    result.nfev = loop_.products();
    result.precondition = system_->precondition_name();
    result.precision = system_->precision_name();
    report(space_, loop_.columns(), result);
    return result;
  }

  /// All columns as one point, laid end to end, with the longest of their steps.
  Iterate iterate() {
    const Index n = space_.size();
    shown_x_.resize(n * static_cast<Index>(loop_.columns().size()));
    shown_jac_.resize(shown_x_.size());
    Iterate shown{shown_x_, shown_jac_, 0, 0, 0, loop_.iterations(), loop_.products()};
    Index offset = 0;
    for (const Column& column : loop_.columns()) {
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
  MatrixView view_;
  Ranks ranks_;
  SolveOptions options_;
  std::unique_ptr<Operator> matrix_;
  Space space_;
  Timer timer_;
  std::unique_ptr<WorkingSystem> system_;
  LinearLoop loop_;
  SolveResult single_;
  BlockSolveResult block_;
  Vector shown_x_;
  Vector shown_jac_;
};

THALWEG_ENTRY std::unique_ptr<SolverInterface> make_solver(MatrixView a, SolveOptions options,
                                                           SameFlags /*flags*/) {
  return std::make_unique<SystemSolver>(std::move(a), std::move(options));
}

}  // namespace thalweg::detail
