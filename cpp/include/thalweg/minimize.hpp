#pragma once

#include <cmath>
#include <memory>
#include <type_traits>
#include <utility>

#include "thalweg/descent/loop.hpp"
#include "thalweg/descent/message.hpp"
#include "thalweg/descent/options.hpp"
#include "thalweg/distributed/shared_descent.hpp"
#include "thalweg/distributed/shared_objective.hpp"
#include "thalweg/objectives/callable.hpp"
#include "thalweg/objectives/quadratic.hpp"

namespace thalweg {

/// Minimises one objective from any number of starts, without allocating after the first.
class Minimizer : detail::Interface {
 public:
  /// f is an Objective or a callable, as for `minimize`, and must outlive the minimizer.
  template <class Function>
  Minimizer(Function& f, Index n, MinimizeOptions options = {})
      : Minimizer(adopt(f), n, std::move(options)) {}

  /// The options with the method and step that were chosen.
  const MinimizeOptions& options() const { return options_; }

  /// The result lasts until the next call, and has no checkpoint: see `checkpoint`.
  MinimizeResult& run(const Eigen::Ref<const Vector>& x0) {
    if (options_.comm) detail::require_same_start(ranks_, nullptr);
    ranks_.together([&] {
      detail::require(x0.size() == space_.size(), "x0 must have ", space_.size(), " entries");
      detail::require_finite("x0", x0);
    });
    state_.now.x = x0;
    state_.feasible.project(state_.now.x);
    reset();
    return finish(guarded([this] { return begin() ? loop_.run() : Status::not_finite; }));
  }

  /// Goes on with a run, through the same iterates as if it had not stopped.
  MinimizeResult& resume(const Checkpoint& checkpoint) {
    if (options_.comm) detail::require_same_start(ranks_, &checkpoint);
    state_.now.x.setZero();
    reset();
    ranks_.together([&] {
      auto archive = detail::Archive::loading(checkpoint);
      persist(archive);
      detail::Archive::check(state_.now.x.allFinite() && state_.reach.allFinite(), "x");
    });
    Vector inside = state_.now.x;
    state_.feasible.project(inside);
    if (state_.best.f < state_.now.f) {
      const Vector best = state_.best.x;
      state_.feasible.project(state_.best.x);
      if (space_.any(best != state_.best.x)) state_.best.f = infinity;
    }
    if (space_.any(inside != state_.now.x) || !state_.measure(space_)) return run(inside);
    // The objective may have changed, so the saved values are not trusted for a result.
    state_.evaluated = false;
    state_.now.has_gradient = true;
    evaluator_.allow(options_.maxfev.value_or(detail::unlimited));
    observer_.record(loop_.iterate());
    return finish(guarded([this] { return loop_.run(); }));
  }

  /// May be called from `poll`. The norms are the largest magnitudes.
  Progress progress() const {
    return {state_.nit, state_.now.f, state_.grad_peak, state_.start_grad_peak};
  }

  /// The state after the last run.
  Checkpoint checkpoint() & { return save(false); }
  Checkpoint checkpoint() && { return save(true); }

  /// The run so far, after the objective, a callback or `poll` threw. Calls none of them.
  MinimizeResult& abandon() {
    if (!state_.evaluated && objective_.size() >= 0) return finish(Status::stopped);
    return describe(Status::stopped, state_.now, detail::not_a_number);
  }

 private:
  /// An objective, and its owner if the caller gave something else.
  struct Adopted {
    Objective* objective;
    std::unique_ptr<Objective> adapter;
  };

  Minimizer(Adopted f, Index n, MinimizeOptions options)
      : adapter_(std::move(f.adapter)),
        ranks_(options.comm, n),
        options_(settled(std::move(options), *f.objective, n)),
        shared_(*f.objective, ranks_),
        objective_(options_.comm ? shared_ : *f.objective),
        space_(n, options_.threads, ranks_.if_shared()),
        state_(detail::FeasibleSet(space_, options_.bounds), n),
        timer_(ranks_.if_shared()),
        evaluator_(objective_, space_, state_, timer_),
        preconditioner_(ranks_.together([&] {
          return detail::make_preconditioner(options_, objective_, n, ranks_.if_shared());
        })),
        observer_(options_.history, options_.callback, result_.history, ranks_.if_shared()),
        loop_(ranks_.together([this, is_watched = space_.any(observer_.active())] {
          return detail::DescentLoop(options_, evaluator_, preconditioner_.get(), observer_,
                                     is_watched);
        })) {}

  MinimizeOptions settled(MinimizeOptions&& options, Objective& objective, Index n) {
    if (!options.comm) return detail::resolve(std::move(options), objective, n);
    MinimizeOptions resolved = ranks_.together([&] {
      detail::require_shareable(options, objective);
      return detail::resolve(std::move(options), objective, n);
    });
    detail::share_options(resolved, objective, ranks_);
    return resolved;
  }

  template <class Function>
  static Adopted adopt(Function& f) {
    if constexpr (std::is_base_of_v<Objective, Function>) {
      static_assert(!std::is_const_v<Function>,
                    "an Objective holds work space, so cannot be const");
      return {&f, nullptr};
    } else {
      auto adapter = std::make_unique<detail::CallableObjective<Function>>(f);
      Objective* const objective = adapter.get();
      return {objective, std::move(adapter)};
    }
  }

  template <class Work>
  static Status guarded(const Work& work) {
    try {
      return work();
    } catch (const detail::Halt& halt) {
      return halt.status;
    }
  }

  void reset() {
    timer_.start(options_.max_time, options_.poll);
    loop_.set_aside();
    state_.reset();
    evaluator_.reset();
    loop_.reset();
    observer_.clear();
  }

  bool begin() {
    evaluator_.allow(options_.maxfev.value_or(detail::unlimited));
    evaluator_.evaluate(state_.now);
    state_.start_f = state_.now.f;
    observer_.record(loop_.iterate());
    return loop_.begin();
  }

  MinimizeResult& finish(Status status) {
    loop_.set_aside();
    detail::Operator* hessian = objective_.constant_hessian();
    // A stationary point of a quadratic that curves down along an axis is a saddle.
    if (is_success(status) && hessian != nullptr && !state_.feasible.restricts() &&
        detail::negative_diagonal_entry(*hessian) >= 0) {
      status = Status::not_positive_definite;
    }
    double stable_limit = detail::not_a_number;
    if (status == Status::diverged && hessian != nullptr && !preconditioner_ &&
        detail::is_one_of<Steepest>(options_.method)) {
      stable_limit = 2 / detail::largest_eigenvalue(evaluator_, *hessian);
    }
    return describe(status, final_point(status), stable_limit);
  }

  /// The point to return, with f evaluated there. The state stays as it is, for resuming.
  detail::Point& final_point(Status status) {
    const bool last =
        is_success(status) || status == Status::max_iterations || status == Status::stopped;
    // Under noise, the lowest value is mostly luck.
    const double luck = state_.noise.peak > 0 ? 6 * state_.noise.value : 0;
    const bool use_best = !last && state_.best.f < state_.now.f - luck;
    detail::Point& point = use_best ? state_.best : state_.now;
    if (point.has_gradient && (use_best ? objective_.size() < 0 : state_.evaluated)) return point;
    detail::Point& fresh = state_.probe;
    fresh = point;
    guarded([&] {
      if (point.has_gradient ||
          evaluator_.objective().gradient_source() == Objective::Gradient::with_value) {
        evaluator_.close();
        evaluator_.evaluate(fresh);
      }
      evaluator_.differentiate(fresh);
      return status;
    });
    return std::isfinite(fresh.f) ? fresh : point;
  }

  MinimizeResult& describe(Status status, const detail::Point& point, double stable_limit) {
    result_.status = status;
    result_.x = point.x;
    result_.fun = point.f;
    result_.jac = point.g;
    if (!point.has_gradient) result_.jac.setConstant(detail::not_a_number);
    result_.nit = state_.nit;
    result_.nfev = evaluator_.values();
    result_.njev = evaluator_.gradients();

    state_.p = point.x - state_.now.x;
    result_.error_estimate =
        loop_.stopping().error() + state_.relative(space_.norm(state_.p, infinity));

    Vector& projected = state_.p = result_.jac;
    state_.feasible.project_gradient(point.x, projected);
    const double grad_norm = space_.norm(projected, options_.norm);
    if (status == Status::max_iterations) observer_.amend(point.f, grad_norm);
    detail::write_message(result_, {options_, objective_, state_, loop_, grad_norm,
                                    result_.error_estimate, stable_limit});
    return result_;
  }

  void persist(detail::Archive& archive) {
    state_.persist(archive);
    evaluator_.persist(archive);
    loop_.persist(archive);
  }

  Checkpoint save(bool take) {
    if (!state_.now.has_gradient) state_.now.g.setConstant(detail::not_a_number);
    Checkpoint checkpoint;
    auto archive = detail::Archive::saving(checkpoint, take);
    persist(archive);
    return checkpoint;
  }

  std::unique_ptr<Objective> adapter_;
  detail::Ranks ranks_;
  MinimizeOptions options_;
  detail::SharedObjective shared_;
  Objective& objective_;
  detail::Space space_;
  detail::State state_;
  detail::Timer timer_;
  detail::Evaluator evaluator_;
  std::unique_ptr<detail::Operator> preconditioner_;
  MinimizeResult result_;
  detail::Observer observer_;
  detail::DescentLoop loop_;
};

/// Minimises f from x0. f is an Objective such as Quadratic, a callable
/// `double(const VectorXd& x, VectorXd& gradient)`, or `double(const VectorXd& x)` for finite
/// differences. A numerical failure is a status in the result; misuse throws std::invalid_argument.
template <class Function>
MinimizeResult minimize(Function&& f, const Eigen::Ref<const Vector>& x0,
                        MinimizeOptions options = {}) {
  Minimizer minimizer(f, x0.size(), std::move(options));
  MinimizeResult result = std::move(minimizer.run(x0));
  result.checkpoint = std::move(minimizer).checkpoint();
  return result;
}

/// Resumes the run that gave `earlier`.
template <class Function>
MinimizeResult minimize(Function&& f, const MinimizeResult& earlier, MinimizeOptions options = {}) {
  Minimizer minimizer(f, earlier.x.size(), std::move(options));
  MinimizeResult result = std::move(minimizer.resume(earlier.checkpoint));
  result.checkpoint = std::move(minimizer).checkpoint();
  return result;
}

}  // namespace thalweg
