// Sparse linear algebra, on the same numbers as `algebra.h`. All lanes share the index tables.

#ifndef SQCCQP_SPARSE_H_
#define SQCCQP_SPARSE_H_

#include <cstdint>

#include "algebra.h"
#include "routine.h"

namespace sqccqp {
namespace {

template <class V, class A, class T>
void sparse_matvec(V* to, T c, const A* a, const V* b, const std::int32_t* term, Index terms, bool overwrites) {
  for (const std::int32_t* const end = term + 3 * terms; term < end;) {
    const std::int32_t target = term[0];
    V sum = {};
    for (; term < end && term[0] == target; term += 3) sum += a[term[1]] * b[term[2]];
    to[target] = overwrites ? c * sum : to[target] + c * sum;
  }
}

// Left-looking L D L' (George and Liu, "Computer solution of large sparse positive definite systems", 1981).
// A pivot moves away from zero by `shift` times the magnitudes of what was added to it.
template <class T, class V>
[[gnu::noinline]] void eliminate(V* values, V* work, const V shift, SparseColumns columns, Index pivots, Index n) {
  const auto [starts, nodes] = columns;
  const SparseUpdates updates(columns, n);
  for (Index j = 0; j < n; ++j) {
    const Index diagonal = starts[j], first = updates.starts[j], end = updates.starts[j + 1];
    V change = {}, size = {};
    for (Index update = first; update < end; ++update) {
      const Index column = updates.pairs[2 * update], entry = updates.pairs[2 * update + 1], stop = starts[column + 1];
      const V weight = values[entry] * values[starts[column]], term = weight * values[entry];
      change += term, size += magnitude(term);
      for (Index below = entry + 1; below < stop; ++below) work[nodes[below]] += weight * values[below];
    }
    const V pivot = values[diagonal] - change + T(updates.signs[j]) * shift * size;
    values[diagonal] = j < pivots ? T(1) / pivot : pivot;
    for (Index entry = diagonal + 1; first < end && entry < starts[j + 1]; ++entry) {
      values[entry] -= work[nodes[entry]];
      work[nodes[entry]] = V{};
    }
  }
}

// A sweep's short loops are hard to foresee, so the processor seldom gets far enough ahead to fetch the factor itself.
template <class V>
constexpr Index kAhead = 2048 / sizeof(V);

template <class V>
[[gnu::noinline]] void sweep_down(V* x, const V* values, SparseColumns columns, Index pivots) {
  const auto [starts, nodes] = columns;
  for (Index j = 0; j < pivots; ++j) {
    prefetch(values + starts[j] + kAhead<V>);
    const V scaled = x[nodes[starts[j]]] *= values[starts[j]];
    for (Index entry = starts[j] + 1; entry < starts[j + 1]; ++entry) {
      prefetch(values + entry + kAhead<V>);
      x[nodes[entry]] -= values[entry] * scaled;
    }
  }
}

template <class V>
[[gnu::noinline]] void sweep_up(V* x, const V* values, SparseColumns columns, Index pivots) {
  const auto [starts, nodes] = columns;
  for (Index j = pivots - 1; j >= 0; --j) {
    V sum = {};
    for (Index entry = starts[j + 1] - 1; entry > starts[j]; --entry) {
      prefetch(values + entry - kAhead<V>);
      sum += values[entry] * x[nodes[entry]];
    }
    prefetch(values + starts[j] - kAhead<V>);
    x[nodes[starts[j]]] -= values[starts[j]] * sum;
  }
}

}  // namespace
}  // namespace sqccqp

#endif  // SQCCQP_SPARSE_H_
