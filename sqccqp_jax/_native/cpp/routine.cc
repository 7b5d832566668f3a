// Runs a routine on one group of scenarios after another. A group fills the lanes of a vector, and stays in cache.

#include "routine.h"

#include <cstdint>
#include <cstring>
#include <initializer_list>

#include "algebra.h"
#include "panels.h"
#include "sparse.h"

namespace sqccqp {
namespace {

// Adds term(i) to to[place(i)], or overwrites that, for each of an operation's n terms.
template <class V, class Place, class Term>
[[gnu::always_inline]] inline void update(const Operation& op, V* to, Place place, Term term) {
  const Index n = op.n;
  if (op.overwrites) {
    for (Index i = 0; i < n; ++i) to[place(i)] = term(i) - V{};
  } else {
    for (Index i = 0; i < n; ++i) to[place(i)] += term(i);
  }
}

template <class V, class Term>
[[gnu::always_inline]] inline void entrywise(const Operation& op, V* to, Term term) {
  update(op, to, [step = op.to.stride](Index i) { return i * step; }, term);
}

// Does an operation whose `a` may be scalars.
template <class T, class V, class A>
void apply(const Operation& op, T c, V* to, const A* a, const V* b, const std::int32_t* table) {
  const Index m = op.m, n = op.n, a_step = op.a.stride, b_step = op.b.stride;
  switch (op.code) {
    case Code::kAdd:
      return entrywise(op, to, [=](Index i) { return c * a[i * a_step]; });
    case Code::kAddMagnitude:
      return entrywise(op, to, [=](Index i) { return magnitude(a[i * a_step]); });
    case Code::kMultiply:
      return entrywise(op, to, [=](Index i) { return c * a[i * a_step] * b[i * b_step]; });
    case Code::kAddDiagonal:
      for (Index i = 0; i < n; ++i) Triangle{to}[i][i] += a[i * a_step];
      return;
    case Code::kSymmetrise:
      for (Index i = 0; i < n; ++i)
        for (Index j = 0; j <= i; ++j) Triangle{to}[i][j] += (a[i * n + j] + a[j * n + i]) * T(0.5);
      return;
    case Code::kMatvec:
      return matvec(to, c, a, b, m, n);
    case Code::kRmatvec:
      return rmatvec(to, c, a, b, m, n);
    case Code::kSymmetricMatvec:
      return symmetric_matvec(to, Triangle{a}, b, n);
    case Code::kScatter:
      return update(op, to, [=](Index i) { return table[2 * i]; }, [=](Index i) { return c * a[table[2 * i + 1]]; });
    case Code::kSparseMatvec:
      return sparse_matvec(to, c, a, b, table, n, op.overwrites);
    default:
      return;
  }
}

template <class T, class V>
void perform(const Operation& op, T c, V* to, V* a, const V* b, const std::int32_t* table, Team* team) {
  const Index m = op.m, n = op.n, to_step = op.to.stride, b_step = op.b.stride;
  switch (op.code) {
    case Code::kClear:
      std::memset(static_cast<void*>(to), 0, n * sizeof(V));
      return;
    case Code::kFill:
      return entrywise(op, to, [=](Index) { return c; });
    case Code::kKeep:
      for (Index i = 0; i < n; ++i) to[i * to_step] = where_equal(b[i * b_step], T(0), V{}, to[i * to_step]);
      return;
    case Code::kPick:
      return pick(to, c, a, b, n);
    case Code::kInvert:
      return entrywise(op, to, [=](Index i) { return T(1) / b[i * b_step]; });
    case Code::kInvertRoot:
      return entrywise(op, to, [=](Index i) { return inverse_root(b[i * b_step]); });
    case Code::kProduct:
      return product<V>(Rows{to, op.p}, c, {a, n}, {b, n}, m, op.p);
    case Code::kGram:
      return product<V>(Triangle{to}, c, {a, n}, {b, n}, m, m);
    case Code::kCholesky:
      return cholesky<T>(Triangle{to}, *b, n);
    case Code::kSolveLower:
      return solve_lower(Rows{to, n}, Triangle{b}, m);
    case Code::kSolveUpper:
      return solve_upper(to, Triangle{b}, n);
    case Code::kEliminate:
      return eliminate<T>(to, a, *b, SparseColumns(table, n), m, n);
    case Code::kSweepDown:
      return sweep_down(to, b, SparseColumns(table, m), m);
    case Code::kSweepUp:
      return sweep_up(to, b, SparseColumns(table, m), m);
    case Code::kFactorPanels:
      return factor_panels<T>(to, a, *b, Panels(table, m, n, op.p), team);
    case Code::kPanelsDown:
      return sweep_panels_down(to, a, b, Panels(table, m, n, op.p), team);
    case Code::kPanelsUp:
      return sweep_panels_up(to, b, Panels(table, m, n, op.p), team);
    default:
      return apply(op, c, to, a, b, table);
  }
}

template <class T, class V>
class Interpreter {
 public:
  Interpreter(const Routine& routine, const Task& task)
      : routine_(routine), task_(task), across_members_(task.lanes == Lanes::kMembers) {
    const Index for_views = routine.window_count * sizeof(View) / sizeof(V) + 1;
    Index entries = for_views;
    for (Index w = 0; w < routine.window_count; ++w) entries += copied_entries(routine.windows[w]);
    V* memory = static_cast<V*>(thread_memory(entries * sizeof(V)));
    views_ = reinterpret_cast<View*>(memory), memory += for_views;
    for (Index w = 0; w < routine.window_count; ++w) {
      views_[w] = {routine.windows[w], access(routine.windows[w]), nullptr, 0, memory, memory};
      memory += copied_entries(routine.windows[w]);
    }
  }

  void run() {
    const Index member_step = across_members_ ? kLanes : 1, scenario_step = across_members_ ? 1 : kLanes;
    View* const end = views_ + routine_.window_count;
    for (member_ = 0; member_ < routine_.members; member_ += member_step) {
      bool summing = false;
      for (scenario_ = task_.first_scenario; scenario_ < task_.end_scenario; scenario_ += scenario_step) {
        filled_ = across_members_ ? kLanes : least(kLanes, task_.end_scenario - scenario_);
        for (View* view = views_; view < end; ++view) open(*view, summing);
        for (Index i = 0; i < routine_.operation_count; ++i) {
          const Operation& op = routine_.operations[i];
          if (op.code != Code::kRepeat) {
            step(i, 0);
            continue;
          }
          for (Index turn = 0; turn < op.n; ++turn)
            for (Index j = 1; j <= op.m; ++j) {
              if (turn + kTurnsAhead < op.n) fetch_operands(i + j, turn + kTurnsAhead);
              step(i + j, turn);
            }
          i += op.m;
        }
        // A sum stays in the lanes for as long as the next group fills the same ones.
        summing = scenario_ + 2 * scenario_step <= task_.end_scenario;
        for (View* view = views_; view < end; ++view) close(*view, summing);
      }
    }
  }

 private:
  static constexpr Index kLanes = sizeof(V) / sizeof(T);
  static constexpr Index kTurnsAhead = 2;

  // How a window's entries get into the lanes.
  enum class Access {
    kNone,       // They are in no buffer.
    kScalars,    // They need not: they are coefficients that all lanes share.
    kSame,       // All lanes get the same values.
    kAdjacent,   // The lanes of an entry lie side by side. If the entries do too, they are used in place.
    kApart,      // Lane by lane.
    kRelatives,  // Lane by lane, from a parent or as a sum over children.
  };

  // Where one lane's entries lie in a buffer.
  struct Lane {
    T* first;
    Index stride;
    T& operator[](Index i) const { return first[i * stride]; }
  };

  struct View {
    Window window;
    Access access;
    T* first;      // The first entry of the first lane.
    Index stride;  // From there to its next entry.
    V* copy;
    V* lanes;  // The entries: in the buffer, or the copy.
  };

  Access access(const Window& window) const {
    if (window.role == Role::kScratch || window.role == Role::kSum) return Access::kNone;
    if (window.repeats > 1 || window.summed > 1) return Access::kRelatives;
    if (kLanes == 1 && window.block == 1) return Access::kAdjacent;
    if (window.role != Role::kWrite &&
        (across_members_ ? routine_.buffers[window.buffer].width == 1 : window.count == 1))
      return window.role == Role::kCoefficients && window.block == 1 ? Access::kScalars : Access::kSame;
    return across_members_ || window.block >= least(kLanes, routine_.scenarios) ? Access::kAdjacent : Access::kApart;
  }

  Index copied_entries(const Window& window) const { return access(window) == Access::kScalars ? 0 : window.entries; }

  // A repeat walks through many arrays at once, and often backwards, which the processor does not foresee.
  void fetch_operands(Index index, Index turn) const {
    const Operation& op = routine_.operations[index];
    for (const Slice* slice : {&op.to, &op.a, &op.b}) {
      const View& view = views_[slice->window];
      if (view.lanes == view.copy) continue;
      const V* first = view.lanes + slice->start + turn * slice->advance;
      for (Index i = 0; i < (slice->advance < 0 ? -slice->advance : slice->advance); ++i) prefetch(first + i);
    }
  }

  void step(Index index, Index turn) {
    const Operation& op = routine_.operations[index];
    const T c = op.coefficient;
    const auto start = [turn](const Slice& slice) { return slice.start + turn * slice.advance; };
    const View& a = views_[op.a.window];
    V *to = views_[op.to.window].lanes + start(op.to), *b = views_[op.b.window].lanes + start(op.b);
    const std::int32_t* table = routine_.table + op.table;
    if (a.access == Access::kScalars) return apply(op, c, to, a.first + start(op.a), b, table);
    perform(op, c, to, a.lanes + start(op.a), b, table, task_.team);
  }

  void open(View& view, bool summing) {
    const Window& window = view.window;
    if (view.access == Access::kRelatives) return gather_relatives(view);
    const T* const before = view.first;
    if (view.access != Access::kNone) {
      const Lane lane = locate(window, scenario_);
      view.first = lane.first, view.stride = lane.stride;
    }
    const bool in_place = view.access == Access::kAdjacent && view.stride == kLanes;
    view.lanes = in_place ? reinterpret_cast<V*>(view.first) : view.copy;
    if (window.role == Role::kSum) {
      if (!summing) std::memset(static_cast<void*>(view.lanes), 0, window.entries * sizeof(V));
    } else if (window.role < Role::kWrite && view.lanes == view.copy && view.access != Access::kScalars) {
      if (view.access != Access::kSame || view.first != before) gather(view);
    }
  }

  void close(const View& view, bool summing) {
    if (view.window.role == Role::kWrite && view.lanes == view.copy) scatter(view);
    if (view.window.role != Role::kSum || summing) return;
    const Index entries = view.window.entries;
    T* sums = static_cast<T*>(task_.sums);
    for (Index i = 0; i < entries; ++i) {
      const T* values = reinterpret_cast<const T*>(view.copy + i);
      if (across_members_) {
        *reinterpret_cast<V*>(sums + i * routine_.members + member_) += view.copy[i];
      } else {
        T sum = sums[i];
        for (Index lane = 0; lane < filled_; ++lane) sum += values[lane];
        sums[i] = sum;
      }
    }
  }

  void gather(const View& view) const {
    const Index entries = view.window.entries, stride = view.stride;
    const T* const first = view.first;
    V* const copy = view.copy;
    if (view.access == Access::kSame) {
      for (Index i = 0; i < entries; ++i) copy[i] = first[i * stride] - V{};
    } else if (view.access == Access::kAdjacent && (filled_ == kLanes || has_room_after(view))) {
      for (Index i = 0; i < entries; ++i) assign(copy + i, reinterpret_cast<const V*>(first + i * stride));
    } else {
      Lane sources[kLanes];
      for (Index lane = 0; lane < kLanes; ++lane) sources[lane] = locate(view.window, scenario_in(lane));
      for (Index i = 0; i < entries; ++i)
        for (Index lane = 0; lane < kLanes; ++lane) reinterpret_cast<T*>(copy + i)[lane] = sources[lane][i];
    }
  }

  void gather_relatives(const View& view) const {
    const Window& window = view.window;
    const bool by_member = routine_.buffers[window.buffer].width > 1;
    std::memset(static_cast<void*>(view.copy), 0, window.entries * sizeof(V));
    for (Index lane = 0; lane < kLanes; ++lane) {
      const Index first = scenario_in(lane) / window.repeats * window.summed;
      const Lane to = {reinterpret_cast<T*>(view.copy) + lane, kLanes};
      for (Index k = first; k < first + window.summed; ++k) {
        Lane from = locate(window, k);
        from.first += by_member ? lane : 0;
        for (Index i = 0; i < window.entries; ++i) to[i] += from[i];
      }
    }
  }

  void scatter(const View& view) const {
    constexpr Index kWidth = sizeof(Vector<T>) / sizeof(T);
    const Index entries = view.window.entries, stride = view.stride;
    T* const first = view.first;
    const V* const copy = view.copy;
    if (view.access == Access::kAdjacent && filled_ == kLanes) {
      for (Index i = 0; i < entries; ++i) assign(reinterpret_cast<V*>(first + i * stride), copy + i);
    } else if (view.access == Access::kAdjacent && filled_ >= kWidth) {
      // The last vector overlaps the one before it.
      for (Index next = 0; next < filled_; next += kWidth)
        for (Index i = 0, lane = least(next, filled_ - kWidth); i < entries; ++i)
          std::memcpy(first + i * stride + lane, reinterpret_cast<const T*>(copy + i) + lane, sizeof(Vector<T>));
    } else {
      for (Index lane = 0; lane < filled_; ++lane) {
        const Lane to = locate(view.window, scenario_ + lane);
        for (Index i = 0; i < entries; ++i) to[i] = reinterpret_cast<const T*>(copy + i)[lane];
      }
    }
  }

  // Whether whole vectors can be read for a group that does not fill them.
  bool has_room_after(const View& view) const {
    const Buffer& buffer = routine_.buffers[view.window.buffer];
    const Index offset = view.first - static_cast<T*>(buffer.data);
    return offset + (view.window.entries - 1) * view.stride + kLanes <= buffer.size;
  }

  // Spare lanes repeat the first.
  Index scenario_in(Index lane) const { return scenario_ + (!across_members_ && lane < filled_ ? lane : 0); }

  // The entries of a scenario, for the group's first member.
  Lane locate(const Window& window, Index scenario) const {
    const Buffer& buffer = routine_.buffers[window.buffer];
    const Index k = window.count == 1 ? 0 : scenario;
    const Index within = k < window.block ? k : k & (window.block - 1), before = k - within;
    const Index first = (window.start + before * window.entries + within) * buffer.width;
    return {static_cast<T*>(buffer.data) + first + (buffer.width > 1 ? member_ : 0),
            least(window.block, window.count - before) * buffer.width};
  }

  const Routine& routine_;
  const Task& task_;
  const bool across_members_;
  View* views_;
  Index member_ = 0, scenario_ = 0;  // Those in the first lane.
  Index filled_ = 0;                 // The lanes in use. The others are never stored in a place that is used.
};

template <class T>
void interpret_in_lanes(const Routine& routine, const Task& task) {
  if (task.lanes == Lanes::kEntries) return Interpreter<T, T>(routine, task).run();
  if (task.vectors == 1) return Interpreter<T, Vectors<T, 1>>(routine, task).run();
  Interpreter<T, Vectors<T, kMostVectors>>(routine, task).run();
}

}  // namespace

template <>
void interpret<float, SQCCQP_VECTOR_BYTES>(const Routine& routine, const Task& task) {
  interpret_in_lanes<float>(routine, task);
}

template <>
void interpret<double, SQCCQP_VECTOR_BYTES>(const Routine& routine, const Task& task) {
  interpret_in_lanes<double>(routine, task);
}

}  // namespace sqccqp
