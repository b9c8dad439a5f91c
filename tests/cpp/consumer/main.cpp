#include <iostream>
#include <thalweg/solve.hpp>

int main() {
  const auto result = thalweg::solve(Eigen::Matrix2d{{4, 1}, {1, 3}}, Eigen::Vector2d(6, 7));
  std::cout << result.x.transpose() << '\n';
}
