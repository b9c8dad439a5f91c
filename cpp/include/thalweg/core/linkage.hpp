#pragma once

#include "thalweg/core/types.hpp"

// The heavy code is reached through a few functions that are marked THALWEG_ENTRY. With
// THALWEG_COMPILED, which the target thalweg::compiled sets, the files in cpp/src define them.
// Without it, the header that declares one includes its definition.

#ifdef THALWEG_COMPILED
#define THALWEG_ENTRY
#else
#define THALWEG_ENTRY inline
#endif

namespace thalweg::detail {

template <int Alignment, int VectorBytes>
struct BuildThalwegWithTheSameFlags {};

/// Eigen frees memory by the alignment that it was compiled for. As the type of an argument, this
/// turns a library built for another instruction set from a crash into a link error.
using SameFlags =
    BuildThalwegWithTheSameFlags<EIGEN_DEFAULT_ALIGN_BYTES,
                                 sizeof(Eigen::internal::packet_traits<double>::type)>;

}  // namespace thalweg::detail
