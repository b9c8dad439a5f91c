#pragma once

#include <utility>

#include "thalweg/operators/operator.hpp"
#include "thalweg/preconditioners/multigrid/hierarchy.hpp"

namespace thalweg::detail {

/// Applies one V-cycle in single precision, with a forward sweep on the way down and a backward one
/// on the way up.
class Multigrid final : public Operator {
 public:
  explicit Multigrid(Hierarchy hierarchy) : h_(std::move(hierarchy)) {
    if (h_.order.empty()) return;
    Buffer<double> scales(h_.scales.size());
    for (Index i = 0; i < size(); ++i) scales[h_.order[i]] = h_.scales[i];
    h_.scales = std::move(scales);
    places_.resize(size());
    for (int i = 0; i < size(); ++i) places_[h_.order[i]] = i;
  }

  Index size() const override { return static_cast<Index>(h_.scales.size()); }

  void apply(const Vector& r, Vector& z) override {
    Smoother& finest = h_.levels[0].smoother;
    const double* scales = h_.scales.data();
    const double peak = sweep<0, 1>(finest.team(), size(), [&](auto at, auto& t) {
      t[0] = max(t[0], abs(at(h_.scales) * at(r)));
    })[0];
    const double unit = binary_scale(peak);
    const double inverse = 1 / unit;
    // The offset keeps what decays along a sweep from becoming subnormal, and slow.
    const float offset = peak > 0 ? 1e-24F : 0;
    const auto read = [&](Index i) {
      return static_cast<float>(inverse * (scales[i] * r[i])) + offset;
    };
    const auto write = [&](Index i, float value) { z[i] = scales[i] * (unit * value); };
    if (h_.order.empty()) return cycle(0, [](Range /*rows*/) {}, read, write);

    // Through vectors of floats, which are likelier to be in cache.
    float* given = finest.x.data();
    const auto each_unknown = [&](const auto& body) {
      for_each_chunk(finest.team(), size(), [&](int /*chunk*/, Range part) {
        for (Index i = part.begin; i < part.end; ++i) body(i);
      });
    };
    float* b = finest.b.data();
    each_unknown([&](Index i) { given[i] = read(i); });
    each_unknown([&](Index i) { b[i] = given[h_.order[i]]; });
    cycle(0, [](Range /*rows*/) {}, FromVector{b}, Ignore{});
    each_unknown([&](Index i) { write(i, finest.x[places_[i]]); });
  }

 private:
  struct FromVector {
    const float* b;
    float operator()(Index i) const { return b[i]; }
  };
  struct Ignore {
    void operator()(Index /*i*/, float /*value*/) const {}
  };

  template <class Prepare, class Read, class Write>
  void cycle(std::size_t depth, const Prepare& prepare, const Read& read, const Write& write) {
    Hierarchy::Level& level = h_.levels[depth];
    Smoother& smoother = level.smoother;
    float* residual = level.residual.data();
    smoother.for_lanes([&](int lane) {
      prepare(smoother.rows(lane));
      smoother.sweep_forward(lane, residual, read);
    });
    if (level.transfer) {
      smoother.for_lanes([&](int lane) {
        smoother.subtract_coupling(lane, residual);
        level.transfer->restrict_rows(lane, residual);
      });
      const float* correction = solve_below(depth, *level.transfer);
      smoother.for_lanes(
          [&](int lane) { level.transfer->prolong_rows(lane, correction, smoother.x.data()); });
    }
    smoother.for_lanes([&](int lane) { smoother.subtract_coupling(lane, smoother.b.data()); });
    smoother.for_lanes([&](int lane) { smoother.sweep_backward(lane, write); });
  }

  const float* solve_below(std::size_t depth, const Transfer& transfer) {
    if (depth + 1 < h_.levels.size()) {
      Smoother& next = h_.levels[depth + 1].smoother;
      cycle(
          depth + 1, [&](Range rows) { transfer.collect(rows, next.b.data()); },
          FromVector{next.b.data()}, Ignore{});
      return next.x.data();
    }
    Buffer<float>& x = h_.coarsest_vector;
    transfer.collect({0, static_cast<Index>(x.size())}, x.data());
    h_.coarsest->solve([&](Index i) { return x[i]; },
                       [&](Index i, double value) { x[i] = static_cast<float>(value); });
    return x.data();
  }

  Hierarchy h_;
  Buffer<int> places_;  ///< The inverse of the order.
};

}  // namespace thalweg::detail
