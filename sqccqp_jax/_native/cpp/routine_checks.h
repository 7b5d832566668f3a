// Checks that a routine stays inside its buffers, before any of it runs.

#ifndef SQCCQP_ROUTINE_CHECKS_H_
#define SQCCQP_ROUTINE_CHECKS_H_

#include <algorithm>
#include <array>
#include <cstdint>

#include "routine.h"

namespace sqccqp {

class RoutineChecker {
 public:
  RoutineChecker(const Routine& routine, Index arguments, Index buffers, Index table_size)
      : routine_(routine), arguments_(arguments), buffers_(buffers), table_size_(table_size) {}

  // What is wrong, or null.
  const char* fault() const {
    const Window *windows = routine_.windows, *end = windows + routine_.window_count;
    if (std::count_if(windows, end, [](const Window& window) { return window.role == Role::kSum; }) > 1)
      return "a routine has more than one sum";
    if (!std::all_of(windows, end, [&](const Window& window) { return fits(window); }))
      return "a window lies outside its buffer";
    for (Index i = 0, turns = 1, end_of_repeat = 0; i < routine_.operation_count; ++i) {
      const Operation& op = routine_.operations[i];
      if (!fits(op, i < end_of_repeat ? turns : 1)) return "an operation or its index table reaches outside a window";
      if (op.code != Code::kRepeat) continue;
      if (i < end_of_repeat || i + op.m >= routine_.operation_count) return "a repeat is nested or unfinished";
      turns = op.n, end_of_repeat = i + 1 + op.m;
    }
    return nullptr;
  }

 private:
  using Extents = std::array<Index, 3>;  // Of `to`, `a` and `b`.
  static constexpr Index kTooFar = INT64_MAX / 2;
  static constexpr Extents kInvalid = {kTooFar, kTooFar, kTooFar};

  static bool within(Index value, Index end) { return 0 <= value && value < end; }

  bool fits(const Window& window) const {
    if (!within(window.entries, INT32_MAX) || window.role == Role::kScratch) return within(window.entries, INT32_MAX);
    if (!within(window.buffer, buffers_) || !within(window.start, kTooFar) || !within(window.block - 1, INT32_MAX))
      return false;
    if (!within(window.repeats - 1, INT32_MAX) || !within(window.summed - 1, INT32_MAX)) return false;
    if (window.role >= Role::kWrite && window.repeats * window.summed > 1) return false;
    const Index reached = ((routine_.scenarios - 1) / window.repeats + 1) * window.summed;
    if (window.block < reached && (window.block & (window.block - 1))) return false;
    const Index size = routine_.buffers[window.buffer].size;
    if (window.role == Role::kSum) return window.buffer >= arguments_ && size == window.entries;
    if (window.role == Role::kWrite && window.buffer < arguments_) return false;
    if (window.count < reached && (window.count != 1 || window.role == Role::kWrite)) return false;
    return within(window.count, INT32_MAX) && window.start + window.count * window.entries <= size;
  }

  bool fits(const Operation& op, Index turns) const {
    const Slice slices[] = {op.to, op.a, op.b};
    for (Index size : {op.m, op.n, op.p})
      if (!within(size, INT32_MAX)) return false;
    for (const Slice& slice : slices)
      if (!within(slice.window, routine_.window_count) || !within(slice.start, INT32_MAX) ||
          !within(slice.stride, INT32_MAX) || slice.advance != std::int32_t(slice.advance))
        return false;
    const Extents needed = extents(op);
    for (int i = 0; i < 3; ++i)
      for (Index start : {slices[i].start, slices[i].start + (turns - 1) * slices[i].advance})
        if (start < 0 || start > routine_.windows[slices[i].window].entries - needed[i]) return false;
    const auto role = [&](const Slice& slice) { return routine_.windows[slice.window].role; };
    const bool a_in_lanes = op.code == Code::kProduct || op.code == Code::kGram || op.code == Code::kPick;
    const bool writes_a = op.code == Code::kEliminate || op.code == Code::kFactorPanels || op.code == Code::kPanelsDown;
    return role(op.to) >= Role::kWrite && role(op.b) != Role::kCoefficients &&
           !(a_in_lanes && role(op.a) == Role::kCoefficients) && (!writes_a || role(op.a) == Role::kScratch);
  }

  Extents extents(const Operation& op) const {
    const Index m = op.m, n = op.n;
    const auto strided = [n](const Slice& slice) { return n ? (n - 1) * slice.stride + 1 : 0; };
    switch (op.code) {
      case Code::kRepeat:
        return {};
      case Code::kPick:
        return {n, n, n};
      case Code::kClear:
        return {n, 0, 0};
      case Code::kFill:
        return {strided(op.to), 0, 0};
      case Code::kAdd:
      case Code::kAddMagnitude:
        return {strided(op.to), strided(op.a), 0};
      case Code::kMultiply:
        return {strided(op.to), strided(op.a), strided(op.b)};
      case Code::kKeep:
      case Code::kInvert:
      case Code::kInvertRoot:
        return {strided(op.to), 0, strided(op.b)};
      case Code::kAddDiagonal:
        return {triangle(n), strided(op.a), 0};
      case Code::kSymmetrise:
        return {triangle(n), n * n, 0};
      case Code::kMatvec:
        return {m, m * n, n};
      case Code::kRmatvec:
        return {n, m * n, m};
      case Code::kSymmetricMatvec:
        return {n, triangle(n), n};
      case Code::kProduct:
        return {m * op.p, m * n, op.p * n};
      case Code::kGram:
        return {triangle(m), m * n, m * n};
      case Code::kCholesky:
        return {triangle(n), 0, 1};
      case Code::kSolveLower:
        return {m * n, 0, triangle(n)};
      case Code::kSolveUpper:
        return {n, 0, triangle(n)};
      case Code::kScatter:
        return extents_of_tuples(op, 2);
      case Code::kSparseMatvec:
        return extents_of_tuples(op, 3);
      case Code::kEliminate:
        return has_columns(op, n) && has_updates(op) && m <= n ? Extents{routine_.table[op.table + n], n, 1} : kInvalid;
      case Code::kSweepDown:
      case Code::kSweepUp:
        return has_columns(op, m) ? Extents{n, 0, routine_.table[op.table + m]} : kInvalid;
      case Code::kFactorPanels:
      case Code::kPanelsDown:
      case Code::kPanelsUp:
        return extents_of_panels(op);
    }
    return kInvalid;
  }

  Extents extents_of_panels(const Operation& op) const {
    const Index m = op.m, n = op.n, p = op.p, heads = 4 * (n + 1) + p + 1;
    if (m > n || !has_table(op, heads)) return kInvalid;
    const std::int32_t* table = routine_.table + op.table;
    for (Index list = 0; list < 5; ++list)
      if (!are_starts(table + list * (n + 1), list < 4 ? n : p, list == 0)) return kInvalid;
    if (!has_table(op, heads + table[n] + table[2 * n + 1] + 2 * Index(table[4 * n + 3]))) return kInvalid;
    const Panels panels(table, m, n, p);
    if (panels.task_starts[p] > m) return kInvalid;
    for (Index j = 0; j < n; ++j)
      if (!has_shape(panels, j) || (op.code == Code::kFactorPanels && !has_updates(panels, j))) return kInvalid;
    const Index entries = panels.value_starts[m], columns = panels.columns();
    if (op.code == Code::kFactorPanels) return {entries + kPanelPadding, panels.value_starts[n] - entries, 1};
    return {columns, op.code == Code::kPanelsDown ? p * (columns - panels.first_shared()) : 0, entries};
  }

  static bool has_shape(const Panels& panels, Index j) {
    const std::int32_t* rows = panels.rows + panels.row_starts[j];
    const Index first = panels.firsts[j], width = panels.firsts[j + 1] - first;
    const Index height = panels.row_starts[j + 1] - panels.row_starts[j];
    if (width > kPanelWidth || height < width) return false;
    bool rising = true;
    for (Index i = 1; i < height; ++i) rising &= rows[i - 1] < rows[i];
    return rising && rows[0] == first && rows[width - 1] == first + width - 1 && rows[height - 1] < panels.columns() &&
           panels.value_starts[j + 1] - panels.value_starts[j] == width * height - triangle(width - 1);
  }

  static bool has_updates(const Panels& panels, Index j) {
    for (Index update = panels.update_starts[j]; update < panels.update_starts[j + 1]; ++update) {
      const Index from = panels.updates[2 * update], left = panels.updates[2 * update + 1];
      if (!within(from, std::min(j, panels.pivots))) return false;
      const Index start = panels.row_starts[from];
      if (!within(left, panels.row_starts[from + 1] - start) || panels.rows[start + left] < panels.firsts[j])
        return false;
    }
    return true;
  }

  bool has_table(const Operation& op, Index size) const {
    return size >= 0 && within(op.table, table_size_ - size + 1);
  }

  Extents extents_of_tuples(const Operation& op, Index size) const {
    if (!has_table(op, size * op.n)) return kInvalid;
    Extents extents = {};
    for (Index j = 0; j < size; ++j) extents[j] = largest(routine_.table + op.table + j, op.n, size) + 1;
    return extents;
  }

  // Whether the table holds so many `SparseColumns`, with op.n rows.
  bool has_columns(const Operation& op, Index count) const {
    if (!has_table(op, count + 1)) return false;
    const SparseColumns columns(routine_.table + op.table, count);
    const Index entries = columns.starts[count];
    return are_starts(columns.starts, count, 1) && has_table(op, count + 1 + entries) &&
           largest(columns.nodes, entries, 1) < op.n;
  }

  bool has_updates(const Operation& op) const {
    const Index n = op.n, entries = routine_.table[op.table + n];
    if (!has_table(op, 3 * n + 2 + entries + 2 * op.p)) return false;
    const SparseUpdates updates(SparseColumns(routine_.table + op.table, n), n);
    return are_starts(updates.starts, n, 0) && updates.starts[n] == op.p && largest(updates.pairs, op.p, 2) < n &&
           largest(updates.pairs + 1, op.p, 2) < entries;
  }

  static bool are_starts(const std::int32_t* starts, Index count, Index least_step) {
    bool rising = starts[0] == 0;
    for (Index j = 0; j < count; ++j) rising &= starts[j] + least_step <= starts[j + 1];
    return rising;
  }

  // A negative index counts as huge.
  static Index largest(const std::int32_t* indices, Index count, Index stride) {
    std::uint32_t top = 0;
    for (Index i = 0; i < count; ++i) top = std::max<std::uint32_t>(top, indices[i * stride]);
    return top;
  }

  const Routine& routine_;
  const Index arguments_, buffers_, table_size_;
};

}  // namespace sqccqp

#endif  // SQCCQP_ROUTINE_CHECKS_H_
