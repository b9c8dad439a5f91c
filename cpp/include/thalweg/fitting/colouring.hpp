#pragma once

#include <algorithm>
#include <vector>

#include "thalweg/kernels/sparse_rows.hpp"
#include "thalweg/run/timer.hpp"

namespace thalweg::detail {

/// Groups the columns so that no two of a group share a row (Curtis, Powell and Reid, 1974):
/// greedily, with the fullest first (Coleman and Moré, 1983).
inline std::vector<std::vector<int>> colour_columns(RowView rows, RowView columns, Timer& timer) {
  std::vector<int> order(columns.size);
  std::iota(order.begin(), order.end(), 0);
  const auto rank = [&](int j) { return std::pair(-columns.length(j), j); };
  std::sort(order.begin(), order.end(), [&](int a, int b) { return rank(a) < rank(b); });
  std::vector<std::vector<int>> groups;
  std::vector<int> colours(columns.size, columns.size);
  std::vector<int> barred_for(order.size() + 1, -1);
  WorkMeter meter(timer);
  for (const int j : order) {
    columns.each(j, [&](int i, double /*value*/) {
      rows.each(i, [&](int other, double /*value*/) { barred_for[colours[other]] = j; });
      meter.add(rows.length(i));
    });
    int colour = 0;
    while (barred_for[colour] == j) ++colour;
    if (colour == static_cast<int>(groups.size())) groups.emplace_back();
    groups[colours[j] = colour].push_back(j);
  }
  return groups;
}

}  // namespace thalweg::detail
