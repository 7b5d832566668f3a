// A supernodal L D L' and its solves, on the same numbers as `algebra.h`. `routine.h` explains the `Panels`.
//
// It is left-looking (Ng and Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor computers", 1993). Each
// entry is written by one thread, from terms in a fixed order, so results do not depend on the threads.

#ifndef SQCCQP_PANELS_H_
#define SQCCQP_PANELS_H_

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "algebra.h"
#include "routine.h"

namespace sqccqp {
namespace {

// Threads share a panel's rows in runs of at least so many, which repay scaling the columns that they all need.
constexpr Index kLeastRun = 36;
// A factor of fewer entries takes less time than waking a thread.
constexpr Index kLeastShared = 20'000;

// panel[k][i] is the entry in row i of column k, for i ≥ k.
template <class V>
struct Panel {
  V* data;
  Index first, width, height;
  const std::int32_t* rows;
  V* operator[](Index k) const { return data + k * height - triangle(k); }
};

template <class V>
Panel<V> panel_of(const Panels& panels, Index j, V* pivots, V* border) {
  const Index start = panels.value_starts[j], first = panels.firsts[j], row = panels.row_starts[j];
  return {j < panels.pivots ? pivots + start : border + (start - panels.value_starts[panels.pivots]), first,
          panels.firsts[j + 1] - first, panels.row_starts[j + 1] - row, panels.rows + row};
}

// The columns of a panel from some row on.
template <class V>
struct Below {
  Panel<V> panel;
  Index top;
  V* operator[](Index k) const { return panel[k] + top; }
};

// The first place from `start` on whose row is at least `row`.
inline Index place_of(const std::int32_t* rows, Index start, Index end, Index row) {
  while (start < end) {
    const Index middle = (start + end) / 2;
    rows[middle] < row ? start = middle + 1 : end = middle;
  }
  return start;
}

template <class F>
void in_tasks(Team* team, Index tasks, const F& f) {
  share(team, tasks, [](const void* work, Index task) { (*static_cast<const F*>(work))(task); }, &f);
}

// One thread's part of the factorisation. A pivot moves away from zero by `shift` times its own magnitude, and times
// those of its terms.
template <class T, class V>
class PanelWorker {
 public:
  PanelWorker(const Panels& panels, V* pivots, V* border, const V& shift)
      : panels_(panels),
        pivots_(pivots),
        border_(border),
        shift_(shift),
        scaled_(static_cast<V*>(thread_memory(kScaledBytes + panels.columns() * sizeof(std::uint32_t), Use::kPanels))),
        places_(reinterpret_cast<std::uint32_t*>(scaled_ + kPanelWidth * kPanelWidth)) {}

  // Subtracts what earlier panels contribute to these rows of panel j.
  void update(Index j, Index top, Index bottom) const {
    const Panel<V> to = panel_of(panels_, j, pivots_, border_);
    for (Index i = top; i < bottom; ++i) places_[to.rows[i]] = i;
    for (Index update = panels_.update_starts[j]; update < panels_.update_starts[j + 1]; ++update) {
      const Panel<V> from = panel_of(panels_, panels_.updates[2 * update], pivots_, border_);
      const Index left = panels_.updates[2 * update + 1];
      const Index right = place_of(from.rows, left, least(left + to.width, from.height), to.first + to.width);
      const Index start = top ? place_of(from.rows, left, from.height, to.rows[top]) : left;
      const Index end = bottom < to.height ? place_of(from.rows, start, from.height, to.rows[bottom]) : from.height;
      // The bound only keeps a faulty table inside the panel.
      const auto place = [&](Index i) { return least(places_[from.rows[i]], to.height - 1); };
      if (start < end) subtract(to, from, from.width, left, right, start, end, place);
    }
  }

  // Eliminates the panel's own columns from these rows. They include all of the diagonal block, or that is done.
  void eliminate(Index j, Index top, Index bottom) const {
    const Panel<V> L = panel_of(panels_, j, pivots_, border_);
    for (Index left = 0; left < L.width && j < panels_.pivots; left += kColumns) {
      const Index right = least(left + kColumns, L.width);
      if (left) subtract(L, L, left, left, right, top ? top : left, bottom, [](Index i) { return i; });
      for (Index k = left; k < right; ++k) {
        if (!top) L[k][k] = inverted((T(1) + shift_) * L[k][k], panels_.signs[L.first + k]);
        for (Index c = k + 1; c < right; ++c) {
          const V weight[] = {V{} - L[k][c] * L[k][k]};
          const Index start = top ? top : c;
          add_rows(L[c] + start, weight, Below<V>{L, start}, k, bottom - start);
          if (!top) L[c][c] += T(panels_.signs[L.first + c]) * shift_ * magnitude(weight[0] * L[k][c]);
        }
      }
    }
  }

 private:
  // With one scenario, a vector holds a run of a column's entries.
  using Run = std::conditional_t<kIsScalar<V>, Vectors<T, 1>, V>;
  static constexpr Index kRun = sizeof(Run) / sizeof(V);
  // The tile of sums, in runs and columns, that fills 16 registers.
  static constexpr int kRuns = kVectors<V> > 1 ? 1 : 3, kColumns = kVectors<V> > 1 ? 2 : 4;
  static constexpr Index kScaledBytes = kPanelWidth * kPanelWidth * sizeof(V);

  // NaN if the pivot has the wrong sign, as a Cholesky factor would be.
  static V inverted(const V& pivot, T sign) {
    const auto checked = [sign](auto x) { return sign * x > 0 ? 1 / x : x + std::numeric_limits<T>::quiet_NaN(); };
    return lanewise<V>(checked, pivot);
  }

  // to −= L D L', for the first `depth` columns of `from`. Its rows from `left` to `right` are the columns to change,
  // and those from `top` to `bottom` the rows, which lie at `place` in `to`.
  template <class Place>
  [[gnu::noinline]] void subtract(Panel<V> to, Panel<V> from, Index depth, Index left, Index right, Index top,
                                  Index bottom, Place place) const {
    const Index count = right - left;
    V *targets[kPanelWidth], *const scaled = scaled_;
    for (Index k = 0; k < depth; ++k) {
      const V inverse = from[k][k], *column = from[k] + left;
      for (Index c = 0; c < count; ++c) scaled[k * count + c] = column[c] * inverse;
    }
    for (Index c = 0; c < count; ++c) {
      const Index column = from.rows[left + c];
      targets[c] = to[column - to.first];
      if (left + c < top || left + c >= bottom) continue;
      V size = {};
      for (Index k = 0; k < depth; ++k) size += magnitude(scaled[k * count + c] * from[k][left + c]);
      targets[c][column - to.first] += T(panels_.signs[column]) * shift_ * size;
    }

    in_tiles<kRuns>(0, (bottom - top + kRun - 1) / kRun, [&](Index run, auto runs) {
      constexpr int R = runs;
      const Index i = top + run * kRun, rows = least(R * kRun, bottom - i);
      Index places[R * kRun];
      for (Index r = 0; r < rows; ++r) places[r] = place(i + r);
      in_tiles<kColumns>(0, least(count, i + rows - left), [&](Index j, auto columns) {
        constexpr int C = columns;
        Run sums[C][R] = {};
        const V *entries = from[0] + i, *weights = scaled + j;
        for (Index k = 0; k < depth; entries += from.height - ++k, weights += count)
          for (int c = 0; c < C; ++c)
            for (int r = 0; r < R; ++r) sums[c][r] += reinterpret_cast<const Run*>(entries)[r] * weights[c];
#pragma GCC unroll 4
        for (int c = 0; c < C; ++c)
#pragma GCC unroll 4
          for (int r = 0; r < R; ++r)
            take_off(targets[j + c], places + r * kRun, sums[c][r], left + j + c - i - r * kRun, rows - r * kRun);
      });
    });
  }

  // Subtracts the entries of a run from `start` to `end`. The others lie above the diagonal, or past the last row.
  [[gnu::always_inline]] static void take_off(V* column, const Index* places, const Run sum, Index start, Index end) {
    if (start <= 0 && end >= kRun && places[kRun - 1] - places[0] == kRun - 1) {
      *reinterpret_cast<Run*>(column + places[0]) -= sum;
    } else if constexpr (kIsScalar<V>) {
      for (Index i = 0; i < kRun; ++i)
        if (start <= i && i < end) column[places[i]] -= sum.parts[0][i];
    }
  }

  const Panels& panels_;
  V *const pivots_, *const border_;
  const V shift_;
  V* const scaled_;
  std::uint32_t* const places_;  // Of each row in the panel that is being updated.
};

inline Team* if_worthwhile(Team* team, const Panels& panels) {
  return panels.value_starts[panels.count] < kLeastShared ? nullptr : team;
}

template <class T, class V>
[[gnu::noinline]] void factor_panels(V* pivots, V* border, const V shift, const Panels& panels, Team* team) {
  const auto worker = [&] { return PanelWorker<T, V>(panels, pivots, border, shift); };
  const auto whole = [&](Index start, Index end) {
    const auto own = worker();
    for (Index j = start; j < end; ++j) {
      const Index height = panels.row_starts[j + 1] - panels.row_starts[j];
      own.update(j, 0, height);
      own.eliminate(j, 0, height);
    }
  };
  team = if_worthwhile(team, panels);
  if (threads(team) == 1) return whole(0, panels.count);

  in_tasks(team, panels.tasks, [&](Index task) { whole(panels.task_starts[task], panels.task_starts[task + 1]); });
  for (Index j = panels.task_starts[panels.tasks]; j < panels.count; ++j) {
    const Panel<V> panel = panel_of(panels, j, pivots, border);
    const auto in_runs = [&](Index top, auto step) {
      const Index rows = panel.height - top, runs = least(2 * threads(team), (rows + kLeastRun - 1) / kLeastRun);
      in_tasks(team, runs, [&](Index run) { step(top + rows * run / runs, top + rows * (run + 1) / runs); });
    };
    in_runs(0, [&](Index top, Index bottom) { worker().update(j, top, bottom); });
    worker().eliminate(j, 0, panel.width);
    in_runs(panel.width, [&](Index top, Index bottom) { worker().eliminate(j, top, bottom); });
  }
}

// Solves with one panel's columns of L D, in `gathered`, which has an entry for each of its rows.
template <class V>
void solve_down(V* gathered, Panel<const V> L) {
  in_tiles<kTileRows<V>>(0, L.width, [&](Index k, auto R) {
    V weights[R];
    for (int r = 0; r < R; ++r) {
      for (int c = 0; c < r; ++c) gathered[k + r] += L[k + c][k + r] * weights[c];
      weights[r] = V{} - (gathered[k + r] *= L[k + r][k + r]);
    }
    add_rows(gathered + k + R, weights, Below<const V>{L, k + R}, k, L.height - k - R);
  });
}

// The same with L'.
template <class V>
void solve_up(V* gathered, Panel<const V> L) {
  in_tiles<kTileRows<V>>(0, L.width, [&](Index done, auto R) {
    const Index end = L.width - done, k = end - R;
    V sums[R][1] = {};
    add_dots(sums, Below<const V>{L, end}, k, Rows{gathered + end, 0}, 0, L.height - end);
    for (int r = R - 1; r >= 0; --r) {
      for (int c = r + 1; c < R; ++c) sums[r][0] += L[k + r][k + c] * gathered[k + c];
      gathered[k + r] -= L[k + r][k + r] * sums[r][0];
    }
  });
}

// Tasks share the rows above them, so each sums its terms for those apart, in a part of `spare`.
template <class V>
[[gnu::noinline]] void sweep_panels_down(V* x, V* spare, const V* values, const Panels& panels, Team* team) {
  const Index shared = panels.first_shared(), length = panels.columns() - shared;
  const auto sweep = [&](Index start, Index end, V* of_shared) {
    V* const gathered = static_cast<V*>(thread_memory(panels.columns() * sizeof(V), Use::kPanels));
    for (Index j = start; j < end; ++j) {
      const Panel<const V> L = panel_of(panels, j, values, values);
      for (Index i = 0; i < L.height; ++i) gathered[i] = i < L.width ? x[L.first + i] : V{};
      solve_down(gathered, L);
      for (Index i = 0; i < L.width; ++i) x[L.first + i] = gathered[i];
      for (Index i = L.width; i < L.height; ++i)
        (L.rows[i] < shared ? x[L.rows[i]] : of_shared[L.rows[i] - shared]) += gathered[i];
    }
  };
  in_tasks(if_worthwhile(team, panels), panels.tasks,
           [&](Index task) { sweep(panels.task_starts[task], panels.task_starts[task + 1], spare + task * length); });
  for (Index task = 0; task < panels.tasks; ++task)
    for (Index i = 0; i < length; ++i) x[shared + i] += spare[task * length + i];
  sweep(panels.task_starts[panels.tasks], panels.pivots, x + shared);
}

template <class V>
[[gnu::noinline]] void sweep_panels_up(V* x, const V* values, const Panels& panels, Team* team) {
  const auto sweep = [&](Index start, Index end) {
    V* const gathered = static_cast<V*>(thread_memory(panels.columns() * sizeof(V), Use::kPanels));
    for (Index j = end - 1; j >= start; --j) {
      const Panel<const V> L = panel_of(panels, j, values, values);
      for (Index i = 0; i < L.height; ++i) gathered[i] = x[L.rows[i]];
      solve_up(gathered, L);
      for (Index i = 0; i < L.width; ++i) x[L.first + i] = gathered[i];
    }
  };
  sweep(panels.task_starts[panels.tasks], panels.pivots);
  in_tasks(if_worthwhile(team, panels), panels.tasks,
           [&](Index task) { sweep(panels.task_starts[task], panels.task_starts[task + 1]); });
}

}  // namespace
}  // namespace sqccqp

#endif  // SQCCQP_PANELS_H_
