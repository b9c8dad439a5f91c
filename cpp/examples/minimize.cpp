// Minimises Rosenbrock's function.

#include <iostream>
#include <thalweg/minimize.hpp>

int main() {
  const auto rosenbrock = [](const Eigen::VectorXd& x, Eigen::VectorXd& gradient) {
    const double gap = x[1] - x[0] * x[0];
    gradient << 2 * (x[0] - 1) - 400 * x[0] * gap, 200 * gap;
    return (x[0] - 1) * (x[0] - 1) + 100 * gap * gap;
  };
  thalweg::MinimizeOptions options;
  options.gtol = 1e-8;

  const auto result = thalweg::minimize(rosenbrock, Eigen::Vector2d(-1.2, 1), options);
  std::cout << result.message << "\nx = " << result.x.transpose() << '\n';
  return result.success() ? 0 : 1;
}
