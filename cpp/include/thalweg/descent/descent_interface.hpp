#pragma once

#include <memory>

#include "thalweg/core/linkage.hpp"
#include "thalweg/descent/options.hpp"

namespace thalweg::detail {

/// The part of a Minimizer that is no template.
class DescentInterface : public Interface {
 public:
  virtual const MinimizeOptions& options() const = 0;
  virtual MinimizeResult& run(const Eigen::Ref<const Vector>& x0) = 0;
  virtual MinimizeResult& resume(const Checkpoint& checkpoint) = 0;
  virtual Progress progress() const = 0;
  virtual MinimizeResult& abandon() = 0;

  /// With `take`, the vectors are moved out, and no run may follow.
  virtual Checkpoint save(bool take) = 0;
};

THALWEG_ENTRY std::unique_ptr<DescentInterface> make_descent(Objective& f, Index n,
                                                             MinimizeOptions options,
                                                             SameFlags = {});

}  // namespace thalweg::detail
