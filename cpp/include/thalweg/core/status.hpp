#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace thalweg {

/// Why a run ended. The values are released, so a new one goes last.
enum class Status : std::uint8_t {
  converged_gradient,
  converged_function,
  converged_step,
  converged_precision,
  converged_residual,
  max_iterations,
  max_evaluations,
  max_time,
  stopped,
  diverged,
  unbounded,
  not_positive_definite,
  not_finite,
  precision_limit,
  line_search_failed,
  converged_noise,
};

constexpr bool is_success(Status status) {
  return status == Status::converged_gradient || status == Status::converged_function ||
         status == Status::converged_step || status == Status::converged_precision ||
         status == Status::converged_residual || status == Status::converged_noise;
}

namespace detail {

inline constexpr std::array status_names{"CONVERGED_GRADIENT",
                                         "CONVERGED_FUNCTION",
                                         "CONVERGED_STEP",
                                         "CONVERGED_PRECISION",
                                         "CONVERGED_RESIDUAL",
                                         "MAX_ITERATIONS",
                                         "MAX_EVALUATIONS",
                                         "MAX_TIME",
                                         "STOPPED",
                                         "DIVERGED",
                                         "UNBOUNDED",
                                         "NOT_POSITIVE_DEFINITE",
                                         "NOT_FINITE",
                                         "PRECISION_LIMIT",
                                         "LINE_SEARCH_FAILED",
                                         "CONVERGED_NOISE"};

/// Ends a run from inside an iteration. The loop catches it; a caller never sees it.
struct Halt {
  Status status;
};

}  // namespace detail

inline const char* to_string(Status status) {
  return detail::status_names.at(static_cast<std::size_t>(status));
}

}  // namespace thalweg
