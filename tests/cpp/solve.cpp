#include "thalweg/solve.hpp"

#include "check.hpp"
#include "problems.hpp"

using namespace thalweg;
using problems::near;

TEST(every_size_is_solved) {
  for (Index n = 1; n < 40; ++n) {
    const Matrix a = problems::decaying(n);
    const Vector solution = problems::wave(n);
    const auto result = solve(a, a * solution);
    CHECK(result.status == Status::converged_residual);
    CHECK(near(result.x, solution, 1e-5));
  }
}

TEST(any_dense_eigen_type_will_do) {
  const Matrix large = problems::decaying(30);
  const Matrix a = large.topLeftCorner(21, 21);
  const Vector solution = problems::wave(21);
  const Vector b = a * solution;
  const Eigen::Matrix<double, -1, -1, Eigen::RowMajor> by_rows = a;
  CHECK(near(solve(by_rows, b).x, solution, 1e-5));
  CHECK(near(solve(large.topLeftCorner(21, 21), b).x, solution, 1e-5));
  CHECK(near(solve(Eigen::Map<const Matrix>(a.data(), 21, 21), b).x, solution, 1e-5));
  CHECK(near(solve(2 * a, b).x, solution / 2, 1e-5));
  CHECK(near(solve(Eigen::MatrixXf(a.cast<float>()), b).x, solution, 1e-4));
}

TEST(an_indefinite_matrix_is_a_status) {
  const Matrix a{{1, 2}, {2, 1}};
  CHECK(solve(a, Vector{{1.0, 0.0}}).status == Status::not_positive_definite);
}

TEST(solve_refuses_misuse) {
  const Vector b = Vector::Ones(2);
  CHECK(check::refuses([&] { solve(Matrix{{1, 2}, {3, 4}}, b); }, "not symmetric"));
  CHECK(check::refuses([&] { solve(Matrix(Matrix::Ones(2, 3)), b); }, "square"));
  CHECK(check::refuses([&] { solve(problems::decaying(3), b); }, "b has 2 rows"));
}
