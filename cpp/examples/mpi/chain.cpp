// A chain of springs, of which each rank holds some links: mpiexec -n 4 ./chain

#include <exception>
#include <iostream>
#include <thalweg/mpi.hpp>
#include <vector>

namespace {

bool solve_chain(int rank, int ranks) {
  constexpr int n = 1000;
  const int first = n * rank / ranks;
  const int size = n * (rank + 1) / ranks - first;
  std::vector<Eigen::Triplet<double>> entries;
  for (int row = 0, column = first; row < size; ++row, ++column) {
    if (column > 0) entries.emplace_back(row, column - 1, -1);
    entries.emplace_back(row, column, 2);
    if (column < n - 1) entries.emplace_back(row, column + 1, -1);
  }
  Eigen::SparseMatrix<double, Eigen::RowMajor> rows(size, n);
  rows.setFromTriplets(entries.begin(), entries.end());

  thalweg::SolveOptions options;
  options.comm = thalweg::communicator(MPI_COMM_WORLD);
  const auto result = thalweg::solve(rows, Eigen::VectorXd::Ones(size), options);
  if (rank == 0) std::cout << result.message << "\nx[0] = " << result.x[0] << '\n';
  return result.success();
}

}  // namespace

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  int rank = 0;
  int ranks = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  bool solved = false;
  try {
    solved = solve_chain(rank, ranks);
  } catch (const std::exception& error) {  // on all ranks, or on none
    std::cerr << error.what() << '\n';
  }
  MPI_Finalize();
  return solved ? 0 : 1;
}
