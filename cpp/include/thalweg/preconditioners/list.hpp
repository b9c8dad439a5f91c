#pragma once

#include <cstdint>
#include <variant>

#include "thalweg/operators/matrix_view.hpp"

// The built-in preconditioners: the name of each in C++ and in Python, and the function that makes
// its `Candidate`. The enum's values are released, so a new one goes last.
#define THALWEG_PRECONDITIONERS(ENTRY)             \
  ENTRY(jacobi, make_jacobi_candidate)             \
  ENTRY(ichol, make_incomplete_cholesky_candidate) \
  ENTRY(lowrank, make_low_rank_candidate)          \
  ENTRY(cholesky, make_cholesky_candidate)         \
  ENTRY(amg, make_multigrid_candidate)

namespace thalweg {

#define THALWEG_ENUMERATOR(name, make) name,
enum class Precondition : std::uint8_t {
  automatic,
  none,
  THALWEG_PRECONDITIONERS(THALWEG_ENUMERATOR)
};
#undef THALWEG_ENUMERATOR

/// A built-in preconditioner, or the caller's own map r ↦ M⁻¹r.
using Preconditioner = std::variant<Precondition, LinearMap>;

}  // namespace thalweg
