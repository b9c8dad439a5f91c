// Fits a decay to counts, with standard errors.

#include <iostream>
#include <thalweg/least_squares.hpp>

int main() {
  const Eigen::ArrayXd t = Eigen::ArrayXd::LinSpaced(8, 0, 7);
  Eigen::ArrayXd counts(8);
  counts << 105, 66, 43, 27, 19, 13, 10.5, 8;
  const auto residuals = [&](const Eigen::VectorXd& p) -> Eigen::VectorXd {
    return p[0] * (-t / p[1]).exp() + p[2] - counts;
  };

  const auto fit = thalweg::least_squares(residuals, Eigen::Vector3d(80, 3, 1));
  std::cout << fit.message << "\nx = " << fit.x.transpose()
            << "\nerrors = " << fit.standard_errors().transpose() << '\n';
  return fit.success() ? 0 : 1;
}
