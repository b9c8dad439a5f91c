// Proves that iterations allocate nothing: operator new is counted, and Eigen asserts on a malloc.

#include <atomic>
#include <cstdlib>
#include <new>

#include "check.hpp"
#include "problems.hpp"
#include "thalweg/thalweg.hpp"

using namespace thalweg;

static std::atomic<long> allocations{0};

// Inlined, these would make GCC take free for the wrong partner of new.
EIGEN_DONT_INLINE void* operator new(std::size_t size) {
  ++allocations;
  if (void* memory = std::malloc(size)) return memory;
  throw std::bad_alloc();
}
EIGEN_DONT_INLINE void operator delete(void* memory) noexcept { std::free(memory); }
EIGEN_DONT_INLINE void operator delete(void* memory, std::size_t /*size*/) noexcept {
  std::free(memory);
}

template <class Work>
static bool allocates(const Work& work) {
  const long before = allocations;
  Eigen::internal::set_is_malloc_allowed(false);
  work();
  Eigen::internal::set_is_malloc_allowed(true);
  return allocations != before;
}

TEST(the_counter_sees_an_allocation) {
  std::vector<int> numbers;
  CHECK(allocates([&] { numbers.resize(9); }));
}

TEST(a_reused_linear_solver_allocates_nothing) {
  for (const Index n : {5, 300}) {
    const Matrix a = problems::decaying(n);
    const Vector b = problems::wave(n);
    for (const Precondition kind : {Precondition::jacobi, Precondition::automatic}) {
      LinearSolver solver(a, {1e-8, 0, kind});
      CHECK(solver.solve(b).nit > (kind == Precondition::jacobi ? 2 : 0));
      // Until it has settled on a preconditioner, it may make one.
      for (int k = 0; k < 50 && kind == Precondition::automatic; ++k) solver.solve(b);
      CHECK(!allocates([&] { CHECK(solver.solve(2 * b).success()); }));
    }
  }
}

TEST(a_reused_minimizer_allocates_nothing) {
  const Matrix a = problems::decaying(20, 0.3);
  const Vector start = Vector::Zero(20);
  Quadratic quadratic(a, problems::wave(20));
  const auto callable = [&](const Vector& x, Vector& g) { return quadratic.value(x, g); };
  const auto check_second_run = [&](auto& f, const MinimizeOptions& options) {
    Minimizer minimizer(f, 20, options);
    CHECK(minimizer.run(start).nit > 0);
    CHECK(!allocates([&] { minimizer.run(start); }));
  };
  MinimizeOptions options;
  options.maxiter = 50;
  for (const Method& method : {Method{Auto{}}, Method{Steepest{}}, Method{Coordinate{}},
                               Method{CG{}}, Method{LBFGS{}}, Method{BFGS{}}, Method{Newton{}}}) {
    for (const Step& step :
         {Step{Auto{}}, Step{Fixed{0.1}}, Step{Exact{}}, Step{QuadraticModel{}}, Step{Armijo{}}}) {
      options.method = method;
      options.step = step;
      check_second_run(quadratic, options);
      check_second_run(callable, options);
    }
  }
}
