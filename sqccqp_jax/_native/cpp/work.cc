#include "work.h"

#include <algorithm>
#include <cstring>

namespace sqccqp {
namespace {

// Enough for the threads to end together. More would only add partial sums.
constexpr Index kMostTasks = 32;
// The operations on vectors in a task: enough, at some five microseconds, to outweigh handing it to a thread.
constexpr Index kTaskWork = 8'000;
// A few dozen tiles fit in the first cache, and each is long enough to hide the call that works on it.
constexpr Index kTile = 4 * kGroup;
// The length up to which the arrays of a solve stay in the second cache.
constexpr Index kCached = 4096;
constexpr Index kWidestEntry = 8;
constexpr Index kGroupBytes = kGroup * kWidestEntry;

constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

// Runs of `each` items, but for a shorter last one.
struct Cuts {
  Cuts(Index items, Index granule, Index wanted)
      : items(items),
        each(wanted < 2 ? items : divide_up(divide_up(items, granule), std::min(wanted, kMostTasks)) * granule),
        count(wanted < 2 ? 1 : divide_up(items, each)) {}
  Index first(Index cut) const { return cut * each; }
  Index end(Index cut) const { return std::min(items, (cut + 1) * each); }
  const Index items, each, count;
};

template <class Entry>
void repeat(char* to, const char* from, Index width, Index length) {
  Entry* entries = reinterpret_cast<Entry*>(to);
  const Entry* given = reinterpret_cast<const Entry*>(from);
  if (width == 1) return void(std::fill_n(entries, length, *given));
  for (Index i = 0; i < length; i += width) std::copy_n(given, width, entries + i);
}

void prefetch(const Cursor& array, Index group) {
  for (Index byte = 0; byte < array.step; byte += kCacheLine) __builtin_prefetch(array.at + group * array.step + byte);
}

// to = f(to, from), for at most a group.
void accumulate(const EntrywiseLoop& loop, char* to, char* from, Index length) {
  const Cursor cursors[] = {{to, 0}, {from, 0}};
  constexpr Index kOperands[] = {0, 0, 1};
  loop.run(length, cursors, kOperands);
}

// The entries of a repeated operand that a pass of this length uses, as a power of two.
Index repeated_length(Index length) {
  Index entries = 1;
  while (entries < std::min(length, kGroup)) entries *= 2;
  return entries;
}

struct Nesting {
  void run(char* to, const char* a, const char* b, Axis axis, Span<const Axis> inner) const {
    if (inner.size == 1) {
      const Axis last[] = {axis, inner[0]};
      return loop(to, a, b, last, limit);
    }
    for (Index i = 0; i < axis.length; ++i) run_from(i, to, a, b, axis, inner[0], {inner.data + 1, inner.size - 1});
  }

  // Starts so far `along` an axis.
  void run_from(Index i, char* to, const char* a, const char* b, Axis along, Axis axis, Span<const Axis> inner) const {
    run(to + i * along.to * size, a + i * along.a * size, b + i * along.b * size_of_b, axis, inner);
  }

  NestLoop loop;
  Index size, size_of_b, limit;
};

template <class T>
auto interpreter([[maybe_unused]] Index vector_bytes) {
#ifdef SQCCQP_X86
  if (vector_bytes == 64) return interpret<T, 64>;
  if (vector_bytes == 32) return interpret<T, 32>;
#endif
  return interpret<T, 16>;
}

}  // namespace

Index usable_vector_bytes([[maybe_unused]] Index limit) {
#ifdef SQCCQP_X86
  static const bool has_avx512 =
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  static const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (limit >= 64 && has_avx512) return 64;
  if (limit >= 32 && has_avx2) return 32;
#endif
  return 16;
}

const Loops& loops_for([[maybe_unused]] Plan plan) {
#ifdef SQCCQP_X86
  const Index vector_bytes = usable_vector_bytes(plan.header().vector_bytes);
  if (vector_bytes == 64) return loops<64>();
  if (vector_bytes == 32) return loops<32>();
#endif
  return loops<16>();
}

Index threads(const Team* team) { return team ? team->threads() : 1; }

void share(Team* team, Index tasks, void (*run)(const void* work, Index task), const void* work) {
  Team alone;
  (team ? *team : alone).run(tasks, [=](Index task) { run(work, task); });
}

char* Work::partial_sums(Index bytes) {
  if (const std::size_t needed = bytes / sizeof(double) + 1; needed > partial_sums_.size())
    partial_sums_.resize(needed);
  return reinterpret_cast<char*>(partial_sums_.data());
}

void Work::run(const Pass& pass) {
  const Cuts cuts(pass.length, kTile, pass.length * (pass.steps.count + pass.operands.count) / (8 * kTaskWork));
  const Index task_bytes = pass.totals.count * kGroupBytes;
  char* sums = partial_sums(cuts.count * task_bytes);
  team_.run(cuts.count, [&](Index cut) { run_tiles(pass, cuts.first(cut), cuts.end(cut), sums + cut * task_bytes); });

  for (const Total& total : plan_[pass.totals]) {
    const EntrywiseLoop& loop = loops_.of(total.fold, plan_[pass.steps][total.step].type);
    const Index size = loop.entry_sizes[0], length = repeated_length(pass.length);
    for (Index cut = 1; cut < cuts.count; ++cut) accumulate(loop, sums, sums + cut * task_bytes, length);
    for (Index half = length / 2; half >= total.width; half /= 2) accumulate(loop, sums, sums + half * size, half);
    std::memcpy(memory_.write(total.to), sums, total.width * size);
    sums += kGroupBytes;
  }
}

void Work::run_tiles(const Pass& pass, Index first, Index end, char* totals) const {
  const Span<const Operand> operands = plan_[pass.operands];
  const Span<const Step> steps = plan_[pass.steps];
  const Index repeated = repeated_length(pass.length);
  const Index register_bytes = std::min(kTile, divide_up(pass.length, kGroup) * kGroup) * kWidestEntry;
  char* const registers = static_cast<char*>(thread_memory(
      pass.registers * register_bytes + operands.size * (kGroupBytes + sizeof(Cursor) + sizeof(Cursor*))));
  char* group = registers + pass.registers * register_bytes;
  Cursor* const cursors = reinterpret_cast<Cursor*>(group + operands.size * kGroupBytes);
  Span<Cursor*> arrays = {reinterpret_cast<Cursor**>(cursors + operands.size), 0};

  for (Index i = 0; i < operands.size; ++i) {
    const auto& [access, size, width, place] = operands[i];
    cursors[i].step = access == Access::kRepeat ? 0 : kGroup * size;
    if (access <= Access::kWrite) arrays[arrays.size++] = cursors + i;
    if (access == Access::kRead) {
      cursors[i].at = const_cast<char*>(memory_.read(place)) + first * size;
    } else if (access == Access::kWrite) {
      cursors[i].at = memory_.write(place) + first * size;
    } else if (access == Access::kRegister) {
      cursors[i].at = registers + place.offset * register_bytes;
    } else {
      const auto fill = size == 8 ? repeat<std::int64_t> : size == 4 ? repeat<std::int32_t> : repeat<char>;
      fill(group, memory_.read(place), width, repeated);
      cursors[i].at = group;
      group += kGroup * size;
    }
  }

  // A step touches few arrays, and briefly, so memory would idle unless the next tile were fetched between the steps.
  const bool fetches = pass.length > kCached;
  Index start = first;
  for (; start + kTile < end; start += kTile) {
    Index fetched = 0, due = 0;
    for (const Step& step : steps) {
      for (due += fetches * arrays.size * kTile / kGroup; due > 0; due -= steps.size, ++fetched)
        prefetch(*arrays[fetched / (kTile / kGroup)], kTile / kGroup + fetched % (kTile / kGroup));
      loops_.of(step).run(kTile, cursors, step.operands);
    }
    for (Cursor* array : arrays) array->at += kTile / kGroup * array->step;
  }
  for (const Step& step : steps) loops_.of(step).run(end - start, cursors, step.operands);

  for (const Total& total : plan_[pass.totals]) {
    const Index accumulator = steps[total.step].operands[0];
    std::memcpy(totals, cursors[accumulator].at, repeated * operands[accumulator].entry_size);
    totals += kGroupBytes;
  }
}

void Work::run(const Nest& nest) {
  const Span<const Axis> axes = plan_[nest.axes];
  const Index size = size_of(nest.type);
  const Nesting nesting = {loops_.of(nest), size, nest.term == Term::kProduct ? size : Index(sizeof(Index)),
                           nest.limit};
  char* const to = memory_.write(nest.to);
  const char *a = memory_.read(nest.a), *b = memory_.read(nest.b);

  Index points = 1;
  for (const Axis& axis : axes) points *= axis.length;
  const bool writes_apart = axes[0].to != 0 && nest.term != Term::kScatter;
  const Cuts cuts(axes[0].length, 1, writes_apart ? points / (2 * kTaskWork) : 1);
  team_.run(cuts.count, [&](Index cut) {
    Axis part = axes[0];
    part.length = cuts.end(cut) - cuts.first(cut);
    nesting.run_from(cuts.first(cut), to, a, b, part, part, {axes.data + 1, axes.size - 1});
  });
}

void Work::run(const Call& call) { call.type == Type::kFloat64 ? run_routine<double>(call) : run_routine<float>(call); }

template <class T>
void Work::run_routine(const Call& call) {
  buffers_.clear();
  for (const auto& [place, size, width] : plan_[call.arguments]) {
    const bool is_read = Index(buffers_.size()) < call.read;
    buffers_.push_back({is_read ? const_cast<char*>(memory_.read(place)) : memory_.write(place), size, width});
  }
  const Routine routine = plan_.routine(call, buffers_.data());
  Buffer sum = {};
  for (const Window& window : plan_[call.windows])
    if (window.role == Role::kSum) sum = buffers_[window.buffer];

  const Index vector_bytes = usable_vector_bytes(call.vector_bytes), narrow = vector_bytes / sizeof(T);
  const Lanes lanes = call.width > 1 ? Lanes::kMembers : call.block > 1 ? Lanes::kScenarios : Lanes::kEntries;
  const Index filling = call.width > 1 ? call.width : call.block;
  const Index vectors = filling >= kMostVectors * narrow ? kMostVectors : 1;
  const Index together = lanes == Lanes::kScenarios ? vectors * narrow : 1;
  const Index work = divide_up(call.scenarios, together) * vectors * call.work;
  const Cuts cuts(call.scenarios, together, work / std::max(kTaskWork, 8 * vectors * narrow * sum.size));

  const Index entries = sum.size * sum.width;
  T* const partial = reinterpret_cast<T*>(partial_sums(cuts.count * entries * sizeof(T)));
  Team* const team = cuts.count == 1 ? &team_ : nullptr;
  team_.run(cuts.count, [&](Index cut) {
    T* sums = cut ? partial + cut * entries : static_cast<T*>(sum.data);
    std::fill_n(sums, entries, 0);
    interpreter<T>(vector_bytes)(routine, {lanes, vectors, cuts.first(cut), cuts.end(cut), sums, team});
  });
  for (Index cut = 1; cut < cuts.count; ++cut)
    for (Index i = 0; i < entries; ++i) static_cast<T*>(sum.data)[i] += partial[cut * entries + i];
}

}  // namespace sqccqp
