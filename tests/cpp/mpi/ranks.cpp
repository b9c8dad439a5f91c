// Runs on every rank, through the same header as a user's program.

#include <cstdlib>
#include <stdexcept>

#include "../check.hpp"
#include "../problems.hpp"
#include "thalweg/mpi.hpp"
#include "thalweg/preconditioners/multigrid/cycle.hpp"

using namespace thalweg;
using problems::is_close;

namespace {

/// The allocations that succeed before one fails, or −1.
long allocations_left = -1;

/// The rows of a square grid's Laplacian, with its points numbered in strides.
Eigen::SparseMatrix<double, Eigen::RowMajor> scattered_grid(int side, Index first, Index size) {
  const int n = side * side;
  const auto number = [n](int point) { return point * 1009 % n; };
  std::vector<Eigen::Triplet<double>> entries;
  for (int point = 0; point < n; ++point) {
    const Index row = number(point) - first;
    if (row < 0 || row >= size) continue;
    entries.emplace_back(row, number(point), 4);
    for (const int other : {point - side, point - 1, point + 1, point + side}) {
      if (other >= 0 && other < n) entries.emplace_back(row, number(other), -1);
    }
  }
  Eigen::SparseMatrix<double, Eigen::RowMajor> rows(size, n);
  rows.setFromTriplets(entries.begin(), entries.end());
  return rows;
}

/// This rank's share of n entries, from MPI_COMM_WORLD. Of three ranks, the first has none.
struct Slice {
  explicit Slice(Index n) {
    int started = 0;
    MPI_Initialized(&started);
    if (started == 0) {
      MPI_Init(nullptr, nullptr);
      CHECK(std::atexit([] { MPI_Finalize(); }) == 0);
    }
    int rank = 0;
    int ranks = 0;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const auto cut = [&](int k) { return ranks == 3 && k == 1 ? 0 : n * k / ranks; };
    first = cut(rank);
    size = cut(rank + 1) - first;
    is_last = rank == ranks - 1;
  }

  Vector of(const Vector& whole) const { return whole.segment(first, size); }

  Index first;
  Index size;
  bool is_last;
};

template <class Options>
Options shared() {
  Options options;
  options.comm = communicator(MPI_COMM_WORLD);
  return options;
}

}  // namespace

void* operator new(std::size_t bytes) {
  const bool fails = allocations_left == 0;
  allocations_left -= allocations_left >= 0 ? 1 : 0;
  void* place = fails ? nullptr : std::malloc(bytes + 1);
  return place != nullptr ? place : throw std::bad_alloc();
}
EIGEN_DONT_INLINE void operator delete(void* place) noexcept { std::free(place); }
EIGEN_DONT_INLINE void operator delete(void* place, std::size_t /*bytes*/) noexcept {
  std::free(place);
}

TEST(multigrid_spans_the_ranks) {
  const Slice own(Index{100} * 100);
  auto options = shared<SolveOptions>();
  options.precondition = Precondition::amg;
  const auto result =
      solve(scattered_grid(100, own.first, own.size), Vector::Ones(own.size), options);
  CHECK(result.success() && result.nit < 20);
}

TEST(any_allocation_of_the_set_up_may_fail_on_one_rank) {
  const Slice own(Index{66} * 66);
  const auto rows = scattered_grid(66, own.first, own.size);
  const Comm comm = communicator(MPI_COMM_WORLD);
  if (comm->size() == 1) return;
  detail::Ranks ranks(comm, own.size);
  detail::MatrixView view = detail::view_of(rows, own.size);
  const auto a = comm->share(view, ranks, 1);
  detail::SparseRows<double> storage;
  const detail::RowsWithGhosts mine = a->own_rows(storage);
  detail::Timer timer;
  long failures = 0;
  for (bool is_built = false; !is_built; failures += 7) {
    detail::MultigridPlan plan;
    try {
      ranks.in_step([&] {
        allocations_left = own.is_last ? failures : -1;
        detail::HierarchyBuilder(plan, {}, timer)
            .build(mine.rows, {{&ranks, ranks.starts()}, mine.ghosts}, Matrix());
        allocations_left = -1;
      });
      is_built = true;
    } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): all ranks must get here
    }
  }
  CHECK(failures > 50);
}

TEST(dense_and_sparse_rows_give_the_slice_of_x) {
  const Slice own(45);
  const Matrix a = problems::decaying(45, 0.3);
  const Vector solution = problems::wave(45);
  const Vector b = own.of(a * solution);
  const auto rows = a.middleRows(own.first, own.size);
  auto options = shared<SolveOptions>();
  CHECK(is_close(solve(rows, b, options).x, own.of(solution), 1e-6));
  CHECK(is_close(solve(Eigen::MatrixXf(rows.cast<float>()), b, options).x, own.of(solution), 1e-5));

  const Eigen::SparseMatrix<double> sparse = rows.sparseView(1, 1e-9);
  options.precondition = Precondition::ichol;
  LinearSolver solver(sparse, options);
  CHECK(is_close(solver.solve(b).x, own.of(solution), 1e-6));
  CHECK(is_close(solver.solve(2 * b).x, 2 * own.of(solution), 1e-6));
}

TEST(a_minimisation_resumes_on_all_ranks) {
  const Slice own(9);
  const Vector centre = own.of(problems::wave(9));
  const auto f = [&](const Vector& x, Vector& g) {
    g = (x - centre).array().sinh();
    double sum = (x - centre).array().cosh().sum();
    MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
    return sum;
  };
  auto options = shared<MinimizeOptions>();
  options.maxiter = 2;
  const MinimizeResult begun = minimize(f, Vector::Zero(own.size), options);
  CHECK(begun.status == Status::max_iterations);
  options.maxiter.reset();
  const MinimizeResult ended = minimize(f, begun, options);
  CHECK(ended.success() && is_close(ended.x, centre, 1e-10));
}

TEST(an_exception_on_one_rank_is_thrown_on_all) {
  const Slice own(6);
  const auto identity = [&](const Vector& v, Vector& product) {
    if (own.is_last) throw std::out_of_range("lost");
    product = v;
  };
  const auto options = shared<SolveOptions>();
  std::string seen;
  try {
    solve(identity, Vector::Ones(own.size), options);
  } catch (const std::out_of_range& error) {
    if (own.is_last) seen = error.what();
  } catch (const RankFailure& error) {
    seen = error.what();
  }
  CHECK(seen.find("lost") != std::string::npos);

  const Vector b = Vector::Constant(own.size, own.is_last ? infinity : 1);
  CHECK(check::refuses([&] { solve(identity, b, options); }, "b contains NaN or infinity"));
  CHECK(check::refuses([] { communicator(MPI_COMM_NULL); }, "comm must be"));
}
