#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "thalweg/core/buffer.hpp"
#include "thalweg/kernels/sparse_product.hpp"
#include "thalweg/kernels/symmetry_scan.hpp"

namespace thalweg::detail {

/// Finds the diagonal of a square matrix with sorted lines, and compares each entry with its mirror
/// image.
template <class Int>
class SparseSymmetryScan {
 public:
  SparseSymmetryScan(SparseView<Int> a, double tolerance, Team team, Vector& diagonal)
      : a_(a), tolerance_(tolerance), roots_(a.lines), cursors_(a.lines) {
    std::vector<Findings> lanes(team.lanes);
    const auto own = [&](Index k) { return a.share_of_lines(k, team.lanes); };
    parallel_tasks(team, team.lanes, [&](Index k) { find_diagonal(own(k), diagonal, lanes[k]); });
    parallel_tasks(team, team.lanes, [&](Index k) { compare_lower(own(k), lanes[k]); });
    Index upper = 0;
    Index lower = 0;
    Index mirrored = 0;
    for (const Findings& lane : lanes) {
      asymmetry.merge(lane.asymmetry);
      upper += lane.upper;
      lower += lane.lower;
      mirrored += lane.mirrored;
    }
    has_symmetric_pattern = upper == mirrored && lower == mirrored;
    if (upper > mirrored) compare_lone_upper();
  }

  Asymmetry asymmetry;
  bool has_symmetric_pattern = true;

 private:
  struct Findings {
    Asymmetry asymmetry;
    Index upper = 0;
    Index lower = 0;
    Index mirrored = 0;  ///< Of the lower entries.
  };

  void find_diagonal(Range lines, Vector& diagonal, Findings& result) {
    Findings found;
    for (Index i = lines.begin; i < lines.end; ++i) {
      Int k = a_.starts[i];
      while (k < a_.ends[i] && a_.index(k) < i) ++k;
      found.lower += k - a_.starts[i];
      const double entry = diagonal[i] = is_at(k, i, i) ? a_.values[k++] : 0;
      if (!std::isfinite(entry)) found.asymmetry.note({i, i, entry, entry}, 0, 0);
      cursors_[i] = k;
      found.upper += a_.ends[i] - k;
    }
    roots_.segment(lines.begin, lines.size()) =
        diagonal.segment(lines.begin, lines.size()).cwiseAbs().cwiseSqrt();
    result = found;
  }

  /// Going down the lines meets the upper entries of each earlier line in order, so a cursor finds
  /// the mirror images in the lane's own lines. Those in others are searched for.
  void compare_lower(Range lines, Findings& result) {
    Findings found = result;
    for (Index i = lines.begin; i < lines.end; ++i) {
      for (Index k = a_.starts[i]; k < a_.ends[i] && a_.index(k) < i; ++k) {
        const Index j = a_.index(k);
        Int place = j < lines.begin ? search(j, i) : cursors_[j];
        while (place < a_.ends[j] && a_.index(place) < i) ++place;
        const bool has_mirror = is_at(place, j, i);
        compare({i, j, a_.values[k], has_mirror ? a_.values[place++] : 0}, found.asymmetry);
        found.mirrored += has_mirror ? 1 : 0;
        if (j >= lines.begin) cursors_[j] = place;
      }
    }
    result = found;
  }

  THALWEG_COLD void compare_lone_upper() {
    for (Index i = 0; i < a_.lines; ++i) {
      for (Index k = search(i, i + 1); k < a_.ends[i]; ++k) {
        const Index j = a_.index(k);
        if (!is_at(search(j, i), j, i)) compare({i, j, a_.values[k], 0}, asymmetry);
      }
    }
  }

  THALWEG_INLINE void compare(const MirroredPair& pair, Asymmetry& found) const {
    const double difference = abs(pair.entry - pair.mirror);
    if (found.is_exact() && difference == 0) return;
    const double scale = roots_[pair.row] * roots_[pair.column];
    if (!(difference <= min(found.gap, tolerance_) * scale)) found.note(pair, scale, tolerance_);
  }

  bool is_at(Index k, Index line, Index index) const {
    return k < a_.ends[line] && a_.index(k) == index;
  }

  /// The place of the line's first entry that is not before the index.
  Int search(Index line, Index index) const {
    const Int* first = a_.indices + a_.starts[line];
    return static_cast<Int>(std::lower_bound(first, a_.indices + a_.ends[line], index + a_.origin) -
                            a_.indices);
  }

  SparseView<Int> a_;
  double tolerance_;
  Vector roots_;  ///< Of the diagonal.
  Buffer<Int> cursors_;
};

}  // namespace thalweg::detail
