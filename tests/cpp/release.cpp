// A program written against commit 5415476. It must go on compiling and passing as it is.

#include <type_traits>

#include "check.hpp"
#include "problems.hpp"
#include "thalweg/thalweg.hpp"

using namespace thalweg;
using Eigen::Vector2d;
using problems::is_close;

namespace release {

template <class Enum, class... More>
constexpr bool counts_from_zero(Enum first, More... more) {
  int expected = 0;
  for (const Enum value : {first, more...}) {
    if (static_cast<int>(value) != expected++) return false;
  }
  return true;
}

static_assert(counts_from_zero(Status::converged_gradient, Status::converged_function,
                               Status::converged_step, Status::converged_precision,
                               Status::converged_residual, Status::max_iterations,
                               Status::max_evaluations, Status::max_time, Status::stopped,
                               Status::diverged, Status::unbounded, Status::not_positive_definite,
                               Status::not_finite, Status::precision_limit,
                               Status::line_search_failed));
static_assert(counts_from_zero(Precondition::automatic, Precondition::none, Precondition::jacobi,
                               Precondition::ichol, Precondition::lowrank, Precondition::cholesky));
static_assert(counts_from_zero(Precision::automatic, Precision::full, Precision::mixed));
static_assert(counts_from_zero(Record::nothing, Record::scalars, Record::everything));
static_assert(counts_from_zero(Beta::hestenes_stiefel, Beta::fletcher_reeves, Beta::polak_ribiere,
                               Beta::polak_ribiere_plus, Beta::conjugate_descent, Beta::dai_yuan,
                               Beta::hager_zhang, Beta::dai_kou));
static_assert(is_success(Status::converged_residual) && !is_success(Status::max_iterations));
static_assert(std::is_base_of_v<std::bad_alloc, OutOfMemory>);
static_assert(std::is_base_of_v<std::runtime_error, RankFailure>);
static_assert(std::is_base_of_v<Outcome, MinimizeResult> && sizeof(THALWEG_VERSION) > 1);

/// Σ cosh(xᵢ − 1), with all that a user's class may override.
class Catenary : public Objective {
 public:
  Gradient gradient_source() const override { return Gradient::separate; }
  double value(const Vector& x, Vector& /*g*/) override { return (x.array() - 1).cosh().sum(); }
  void gradient(const Vector& x, Vector& g) override { g = (x.array() - 1).sinh(); }
  bool has_hessian() const override { return true; }
  void hessian_product(const Vector& x, const Vector& v, Vector& product) override {
    product = (x.array() - 1).cosh() * v.array();
  }
  Index size() const override { return -1; }
  bool is_quadratic() const override { return false; }
  bool is_convex() const override { return true; }
  const Vector* hessian_diagonal() override { return nullptr; }
  bool is_stationary_at_origin() const override { return false; }
  const char* why_no_minimum() const override { return ""; }
};

}  // namespace release

TEST(released_options_of_minimize_keep_their_order) {
  Count calls = 0;
  const Callback callback = [&](const Iterate& now) {
    const auto& [x, jac, fun, grad_norm, step, nit, nfev] = now;
    calls = x.size() == jac.size() && fun + grad_norm + step > 0 && nfev > 0 ? nit : -1;
    return false;
  };
  const Bounds bounds{Vector2d(-5, -5), Vector2d(1, 5)};
  const MinimizeOptions options{CG{Beta::dai_kou, 9},
                                Wolfe{1e-4, 0.1},
                                bounds,
                                Precondition::none,
                                1e-7,
                                infinity,
                                {},
                                {},
                                {},
                                500,
                                5000,
                                60.0,
                                callback,
                                Record::everything,
                                1,
                                [] {},
                                Comm{}};
  const MinimizeResult result = minimize(problems::valley, Vector2d(-1, 3), options);
  CHECK(result.status == Status::converged_gradient && result.success());
  CHECK(std::string(to_string(result.status)) == "CONVERGED_GRADIENT");
  CHECK(is_close(result.x, Vector2d(1, 1), 1e-6) && is_close(result.jac, Vector2d(-2, 0), 1e-5));
  CHECK(calls == result.nit && result.njev == result.nfev && !result.message.empty());
  const auto& [x, fun, grad_norm, step] = result.history;
  CHECK(x.size() == 2 * fun.size() && grad_norm.size() == step.size() + 1);
  CHECK(result.history.points().col(result.nit) == result.x && fun.back() == result.fun);
}

TEST(released_methods_and_steps_keep_their_settings) {
  release::Catenary f;
  const Schedule schedule{[](Count /*k*/) { return 0.5; }};
  MinimizeOptions options;
  for (const Step& step :
       {Step{Auto{}}, Step{Fixed{0.5}}, Step{schedule}, Step{Exact{}}, Step{QuadraticModel{}},
        Step{Armijo{1, 0.5, 1e-4}}, Step{BarzilaiBorwein{}}}) {
    options.step = step;
    CHECK(is_close(minimize(f, Vector2d(0, 2), options).x, Vector2d(1, 1), 1e-8));
  }
  options.step = Auto{};
  for (const Method& method : {Method{Steepest{}}, Method{Coordinate{}}, Method{LBFGS{5}},
                               Method{BFGS{}}, Method{Newton{}}}) {
    options.method = method;
    CHECK(is_close(minimize(f, Vector2d(0, 2), options).x, Vector2d(1, 1), 1e-8));
  }
}

TEST(the_released_minimizer_keeps_its_members) {
  MinimizeOptions options;
  options.maxiter = 3;
  Minimizer minimizer(problems::valley, 2, options);
  CHECK(std::holds_alternative<BFGS>(minimizer.options().method));
  CHECK(minimizer.run(Vector2d(-1, 3)).status == Status::max_iterations);
  const Checkpoint checkpoint = minimizer.checkpoint();
  CHECK(checkpoint.numbers.at("nit") == 3 && checkpoint.vectors.count("x") == 1);
  CHECK(checkpoint.single_vectors.empty() && minimizer.resume(checkpoint).nit == 6);
  const auto [nit, fun, grad_norm, first_grad_norm] = minimizer.progress();
  CHECK(nit == 6 && fun > 0 && grad_norm > 0 && first_grad_norm == 234);
  CHECK(minimizer.abandon().status == Status::stopped);
}

TEST(released_objectives_keep_their_arguments) {
  const Matrix a = Vector2d(2, 4).asDiagonal();
  const MatrixFree product{2, [&](const Vector& v, Vector& av) { av = a * v; }};
  const Vector zero = Vector::Zero(2);
  CHECK(
      is_close(minimize(Quadratic(product, Vector2d(-2, -8), 9, 1), zero).x, Vector2d(1, 2), 1e-9));
  CHECK(is_close(minimize(LeastSquares(a, Vector2d(4, 5), 4, 1), zero).x, Vector2d(1, 1), 1e-9));
  CHECK(minimize(Logistic(a, Vector2d(1, 0), 1, 1), zero).success());
}

TEST(released_options_and_results_of_solve_keep_their_fields) {
  const Matrix a = Vector2d(2, 4).asDiagonal();
  const LinearMap halve = [](const Vector& r, Vector& z) { z = r / 2; };
  const SolveOptions options{
      1e-10, 0,     Preconditioner{halve}, Precision::full, 9, 60.0, Callback{}, Record::scalars, 1,
      [] {}, Comm{}};
  const SolveResult one = solve(a, Vector2d(2, 8), Vector2d(0, 1), options);
  CHECK(one.status == Status::converged_residual && is_close(one.x, Vector2d(1, 2), 1e-9));
  CHECK(one.jac.norm() + one.residual_norm + one.error_estimate < 1e-8);
  CHECK(one.condition_estimate >= 1 && std::string(one.precondition) == "operator");
  CHECK(std::string(one.precision) == "double");
  LinearSolver solver(a, options);
  const BlockSolveResult& block = solver.solve(a);
  CHECK(is_close(block.x, Matrix::Identity(2, 2), 1e-9) && block.residual_norm.size() == 2);
  CHECK(solver.progress().nit == block.nit && solver.abandon().x.cols() == 2);
}
