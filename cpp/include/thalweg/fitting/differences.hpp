#pragma once

#include <vector>

#include "thalweg/fitting/colouring.hpp"
#include "thalweg/fitting/lengths.hpp"

namespace thalweg::detail {

/// Takes the Jacobian by differences. A column whose response shows that its step was far from the
/// best is taken again. Central differences also measure each length.
class JacobianDifferences final : public Errand {
 public:
  JacobianDifferences(FitState& state, Lengths& lengths)
      : state_(state), lengths_(lengths), columns_(state.size()), steps_(state.size()) {}

  void reset() {
    is_central_ = false;
    misfit_ = 0;
    steps_.setZero();
    lengths_.measured.setZero();
  }

  /// Once the number of residuals is known.
  void lay_out(const std::optional<Sparsity>& sparsity, Timer& timer) {
    const Index m = state_.now.r.size();
    if (!sparsity) return state_.jacobian.make_dense(m, state_.size());
    const RowView rows = sparsity->rows.view();
    require(rows.size == m && rows.width == state_.size(), "sparsity has the shape (", rows.size,
            ", ", rows.width, "); it must have the Jacobian's, (", m, ", ", state_.size(), ")");
    Jacobian& jacobian = state_.jacobian;
    jacobian.assign(rows);
    std::iota(jacobian.sparse.values.begin(), jacobian.sparse.values.end(), 0.0);
    places_ = transposed(jacobian.sparse.view());
    groups_ = colour_columns(rows, places_.view(), timer);
    lengths_.shares = Vector::NullaryExpr(state_.size(), [&](Index j) {
      return std::sqrt(max(places_.view().length(j), 1) / static_cast<double>(m));
    });
  }

  bool is_central() const { return is_central_; }
  void take_central() { is_central_ = true; }

  /// No forward difference is taken to be better than a check has found them.
  void take_misfit(double misfit) { misfit_ = misfit; }

  /// With `again`, by the steps of the last time, as a resumed run must.
  void begin(bool again) {
    state_.estimate_rounding();
    for (Index j = 0; j < state_.size(); ++j) {
      const double x = state_.now.x[j];
      columns_[j] = {state_.high[j] - x, x - state_.low[j], !state_.is_fixed(j)};
      if (!again || !(steps_[j] > 0)) steps_[j] = lengths_.step(j, is_central_);
      if (state_.is_fixed(j)) each_entry(j, [](Index /*i*/, double& entry) { entry = 0; });
    }
    group_ = 0;
    passes_ = again ? most_passes - 1 : 0;
    is_second_ = false;
  }

  bool next() override {
    for (;; ++group_) {
      if (group_ == group_count()) {
        if (!review()) return false;
        group_ = 0;
      }
      bool is_wanted = false;
      each_pending([&](Index j) {
        if (!std::exchange(is_wanted, true)) state_.trial.x = state_.now.x;
        move(j);
      });
      if (is_wanted) return true;
    }
  }

  void take() override {
    if (is_central_ && !is_second_) {
      first_ = state_.trial.r;
      is_second_ = true;
      return;
    }
    each_pending([&](Index j) { is_central_ ? fit_parabola(j) : fit_line(j); });
    is_second_ = false;
    ++group_;
  }

  /// The relative error of each column, by what is known of the noise now.
  void estimate_doubts() {
    for (Index j = 0; j < state_.size(); ++j) {
      const double response = state_.norms[j] * abs(columns_[j].first);
      // Truncation was balanced to add as much again.
      const double error = (is_central_ ? 1.5 : 3) * lengths_.noise(j);
      state_.doubts[j] = response > 0
                             ? max(error / response, is_central_ ? epsilon : max(misfit_, epsilon))
                             : epsilon;
    }
  }

  void persist(Archive& archive) {
    archive.whole("differences.is_central", is_central_, 1);
    archive.field("differences.misfit", misfit_);
    archive.field("differences.steps", steps_);
    archive.field("differences.lengths", lengths_.measured);
  }

 private:
  static constexpr int most_passes = 8;
  /// A step that shows nothing grows by this factor, which crosses 1e28 in those passes.
  static constexpr double leap = 1e4;

  struct Column {
    double above = 0;  ///< The room within the bounds, and within the domain of the residuals.
    double below = 0;
    bool is_pending = false;
    double first = 0;  ///< The moves that were made.
    double second = 0;
    double unseen = 0;  ///< The longest step that changed nothing.
    double bend = 0;    ///< The norm of the second difference.
  };

  Index group_count() const {
    return groups_.empty() ? state_.size() : static_cast<Index>(groups_.size());
  }

  template <class Body>
  void each_pending(const Body& body) {
    if (groups_.empty()) {
      if (columns_[group_].is_pending) body(group_);
      return;
    }
    for (const int j : groups_[group_]) {
      if (columns_[j].is_pending) body(j);
    }
  }

  template <class Body>
  void each_entry(Index j, const Body& body) {
    Jacobian& jacobian = state_.jacobian;
    if (groups_.empty()) {
      for (Index i = 0; i < jacobian.rows; ++i) body(i, jacobian.dense(i, j));
      return;
    }
    places_.view().each(j, [&](int i, double place) {
      body(i, jacobian.sparse.values[static_cast<std::size_t>(place)]);
    });
  }

  /// To both sides where there is room, and else once and twice to the roomier one.
  void move(Index j) {
    Column& column = columns_[j];
    const double step = steps_[j];
    const double side = column.above >= min(2 * step, column.below) ? 1 : -1;
    double offset = side * min(step, max(column.above, column.below) / 2);
    if (is_central_ && min(column.above, column.below) >= step) {
      offset = is_second_ ? -step : step;
    } else if (is_second_) {
      offset *= 2;
    }
    double& x = state_.trial.x[j];
    x = std::clamp(x + offset, state_.low[j], state_.high[j]);
    (is_second_ ? column.second : column.first) = x - state_.now.x[j];
  }

  void fit_line(Index j) {
    const double inverse = columns_[j].first != 0 ? 1 / columns_[j].first : 0;
    if (groups_.empty()) {
      auto column = state_.jacobian.dense.col(j);
      column = (state_.trial.r - state_.now.r) * inverse;
      state_.norms[j] = safe_norm(column);
    } else {
      double squares = 0;
      each_entry(j, [&](Index i, double& entry) {
        entry = (state_.trial.r[i] - state_.now.r[i]) * inverse;
        squares += entry * entry;
      });
      state_.norms[j] = std::sqrt(squares);
    }
    if (!std::isfinite(state_.norms[j])) bar(j, columns_[j].first);
  }

  void fit_parabola(Index j) {
    Column& column = columns_[j];
    const double ratio = column.second / column.first;
    const bool has_moved = std::isfinite(ratio) && ratio != 0 && ratio != 1;
    double firsts = 0;
    double slopes = 0;
    double bends = 0;
    each_entry(j, [&](Index i, double& entry) {
      // r(x + t·first) − r(x) = slope·t + bend·t²/2
      const double first = first_[i] - state_.now.r[i];
      const double second = state_.trial.r[i] - state_.now.r[i];
      const double bend = has_moved ? 2 * (second / ratio - first) / (ratio - 1) : 0;
      const double slope = first - bend / 2;
      entry = has_moved ? slope / column.first : 0;
      firsts += first;
      slopes += slope * slope;
      bends += bend * bend;
    });
    state_.norms[j] = has_moved ? std::sqrt(slopes) / abs(column.first) : 0;
    column.bend = std::sqrt(bends);
    if (!std::isfinite(slopes)) bar(j, std::isfinite(firsts) ? column.second : column.first);
  }

  /// The residuals are not finite at this offset.
  void bar(Index j, double offset) {
    (offset > 0 ? columns_[j].above : columns_[j].below) = abs(offset) / leap;
  }

  /// L = ‖r′‖/‖r″‖. A second difference within its noise says only how long that is at least.
  void measure_length(Index j) {
    const double step = abs(columns_[j].first);
    const double hidden = 3 * std::sqrt(6.0) * lengths_.noise(j);
    const double length = step * (step * state_.norms[j] / max(columns_[j].bend, hidden));
    if (!(length > 0 && length < infinity)) return;
    // An odd function has no second difference, so no step may change r by more than its terms.
    const double longest = lengths_.share(j) * state_.rounding / epsilon / state_.norms[j];
    lengths_.measured[j] =
        columns_[j].bend > hidden
            ? max(length, step)
            : max(min(max(length, Lengths::clarity * step), leap * longest), lengths_.of(j));
  }

  /// Whether the column is to be taken again, with the step that this leaves.
  bool revise(Index j, bool is_last) {
    Column& column = columns_[j];
    const double step = steps_[j];
    if (!std::isfinite(state_.norms[j])) return !is_last;
    double best = 0;
    if (state_.norms[j] > 0) {
      if (is_central_) measure_length(j);
      best = max(lengths_.step(j, is_central_), min(step, Lengths::clarity * column.unseen));
    } else {
      column.unseen = step;
      const bool is_unexplored = is_central_ && lengths_.measured[j] == 0;
      best =
          column.bend > 0 ? step : min(leap * step, is_unexplored ? infinity : lengths_.horizon(j));
      best = max(best, step);
    }
    // An error of up to 100 times the least is no reason for another call.
    const double slack = is_central_ ? 10 : 100;
    const bool has_room = best < step || abs(column.first) > step / 2;
    if (is_last || !has_room || (best < slack * step && best > step / slack)) {
      if (state_.reach[j] == 0 && state_.norms[j] > 0) state_.reach[j] = lengths_.of(j);
      return false;
    }
    steps_[j] = best;
    return true;
  }

  /// Ends a pass. Returns true if it calls for another.
  bool review() {
    const bool is_last = ++passes_ >= most_passes;
    state_.rounding = 0;
    if (state_.norms.allFinite()) state_.estimate_rounding();
    bool goes_on = false;
    for (Index j = 0; j < state_.size(); ++j) {
      // Until every column is finite, nothing is known of the rounding.
      const bool must_wait = state_.rounding == 0 && !is_last;
      bool& is_pending = columns_[j].is_pending;
      is_pending = is_pending && (must_wait || revise(j, is_last));
      goes_on = goes_on || is_pending;
    }
    return goes_on;
  }

  FitState& state_;
  Lengths& lengths_;
  std::vector<Column> columns_;
  Vector steps_;
  Vector first_;
  SparseRows<double> places_;  ///< For each column, its rows and where their entries are stored.
  std::vector<std::vector<int>> groups_;  ///< Empty if each column is one.
  Index group_ = 0;
  double misfit_ = 0;
  int passes_ = 0;
  bool is_second_ = false;
  bool is_central_ = false;
};

}  // namespace thalweg::detail
