#include "module.hpp"

#include <string>

#include "thalweg/core/memory.hpp"
#include "thalweg/kernels/thread_count.hpp"
#include "thalweg/version.hpp"

namespace thalweg::python {
namespace {

std::string compiler() {
#if defined(__clang__)
  return "Clang " __clang_version__;
#elif defined(__GNUC__)
  return "GCC " __VERSION__;
#else
  return "MSVC " + std::to_string(_MSC_VER);
#endif
}

std::string eigen_version() {
#ifdef EIGEN_VERSION_STRING
  return EIGEN_VERSION_STRING;
#else
  std::string text;
  detail::append(text, EIGEN_WORLD_VERSION, ".", EIGEN_MAJOR_VERSION, ".", EIGEN_MINOR_VERSION);
  return text;
#endif
}

}  // namespace
}  // namespace thalweg::python

PYBIND11_MODULE(THALWEG_MODULE, module) {
  using namespace thalweg;
  module.attr("VERSION") = THALWEG_VERSION;
  module.attr("COMPILER") = python::compiler();
  module.attr("EIGEN") = python::eigen_version();
  module.attr("SIMD") = Eigen::SimdInstructionSetsInUse();
  module.def("default_threads", detail::default_threads);
  module.def("limit_threads", [](int limit) { detail::thread_limit() = limit; });
  module.def("require_memory", detail::require_memory);
  pybind11::register_local_exception<RankFailure>(module, "RankFailure", PyExc_RuntimeError);
  pybind11::module_::import("atexit").attr("register")(
      pybind11::cpp_function([] { python::exiting_thread = std::this_thread::get_id(); }));
  python::see_through_openmp();
  python::bind_analyze(module);
  python::bind_fit(module);
  python::bind_solve(module);
  python::bind_minimize(module);
}
