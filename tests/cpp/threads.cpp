// The threaded code, small enough to run under ThreadSanitizer.

#include <algorithm>
#include <future>
#include <vector>

#include "check.hpp"
#include "problems.hpp"
#include "thalweg/kernels/parallel.hpp"
#include "thalweg/solve.hpp"

using namespace thalweg;

TEST(each_chunk_runs_once) {
  for (int round = 0; round < 2000; ++round) {
    const detail::Team team{2 + round % 4, 2 + round % 2};
    std::vector<int> runs(static_cast<std::size_t>(round % 23));
    detail::parallel_tasks(team, round % 23, [&](Index task) { ++runs[task]; });
    CHECK(std::all_of(runs.begin(), runs.end(), [](int count) { return count == 1; }));
  }
}

TEST(an_exception_in_a_chunk_reaches_the_caller) {
  const auto chunk = [](Index task) { detail::require(task != 3, "three"); };
  CHECK(check::refuses([&] { detail::parallel_tasks({2, 2}, 8, chunk); }, "three"));
}

TEST(a_factorisation_is_shared_among_threads) {
  const Matrix a = problems::decaying(300);
  const Vector solution = problems::wave(300);
  SolveOptions options{1e-10, 0, Precondition::cholesky};
  options.threads = 2;
  CHECK(problems::is_close(solve(a, a * solution, options).x, solution, 1e-7));
}

TEST(concurrent_solves_repeat_bit_for_bit) {
  const Matrix a = problems::decaying(777, 0.2);
  const Vector solution = problems::wave(777);
  const Vector b = a * solution;
  SolveOptions options;
  options.threads = 3;
  const auto run = [&] { return solve(a, b, options).x; };
  const Vector alone = run();
  CHECK(problems::is_close(alone, solution, 1e-6));
  auto other = std::async(std::launch::async, run);
  CHECK(run() == alone);
  CHECK(other.get() == alone);
}

TEST(multigrid_and_the_sparse_factor_share_their_work) {
  const Eigen::SparseMatrix<double> a = problems::grid(150);
  const Vector b = problems::wave(a.rows());
  SolveOptions options;
  options.threads = 3;
  for (const Precondition kind : {Precondition::amg, Precondition::cholesky}) {
    options.precondition = kind;
    CHECK((b - a * solve(a, b, options).x).norm() <= 1e-8 * b.norm());
  }
}
