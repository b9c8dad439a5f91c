// Solves a small positive definite system.

#include <iostream>
#include <thalweg/solve.hpp>

int main() {
  const Eigen::MatrixXd a{{4, 1}, {1, 3}};
  const Eigen::VectorXd b{{6.0, 7.0}};

  const auto result = thalweg::solve(a, b);
  std::cout << result.message << "\nx = " << result.x.transpose() << '\n';
  return result.success() ? 0 : 1;
}
