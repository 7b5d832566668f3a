#include "machine.h"

#include <algorithm>
#include <atomic>
#include <cstring>

namespace sqccqp {
namespace {

// Calls f with an integer of so many bytes, whose type serves to move entries.
template <class F>
void with_entry_type(Index size, F f) {
  size == 8 ? f(std::int64_t()) : size == 4 ? f(std::int32_t()) : f(char());
}

// to[i · to_stride] = from[i · from_stride]
void copy_strided(char* to, Index to_stride, const char* from, Index from_stride, Index count, Index size) {
  with_entry_type(size, [=](auto entry) {
    using Entry = decltype(entry);
    for (Index i = 0; i < count; ++i)
      reinterpret_cast<Entry*>(to)[i * to_stride] = reinterpret_cast<const Entry*>(from)[i * from_stride];
  });
}

Place place_of(Index member, const Batched& array, Plan plan) {
  Place place = array.place;
  for (Index axis = array.axes.count - 1; axis >= 0; --axis) {
    const auto [length, stride] = plan[array.axes][axis];
    place.offset += member % length * stride;
    member /= length;
  }
  return place;
}

}  // namespace

void Machine::run(Span<const Span<char>> arguments, Span<const Span<char>> results) {
  const Span<const Result> made = plan_[plan_.header().results];
  memory_.borrow(0, plan_.bytes);
  for (Index i = 0; i < arguments.size; ++i) memory_.borrow(1 + i, arguments[i].data);
  for (Index i = 0; i < made.size; ++i)
    if (made[i].bytes == memory_.bytes(made[i].place.slot)) memory_.set_home(made[i].place.slot, results[i].data);

  std::for_each(results.begin(), results.end(), ask_for_huge_pages);

  run(plan_.header().main);

  memory_.trim();
  for (Index i = 0; i < made.size; ++i)
    if (const char* entries = memory_.read(made[i].place); made[i].bytes && entries != results[i].data)
      std::memmove(results[i].data, entries, made[i].bytes);
}

void Machine::run(Block block) {
  for (const auto& [code, subject, from] : plan_[block]) {
    interrupts_.check();
    // clang-format off
    switch (code) {
      case Opcode::kAllocate: memory_.allocate(subject); break;
      case Opcode::kReuse:    memory_.reuse(subject, from); break;
      case Opcode::kShare:    memory_.share(subject, from); break;
      case Opcode::kUnshare:  memory_.unshare(subject); break;
      case Opcode::kRelease:  memory_.release(subject); break;
      case Opcode::kPass:     work_.run(plan_.at<Pass>(subject)); break;
      case Opcode::kNest:     work_.run(plan_.at<Nest>(subject)); break;
      case Opcode::kCall:     work_.run(plan_.at<Call>(subject)); break;
      case Opcode::kLoop:     run(plan_.at<Loop>(subject)); break;
      case Opcode::kBranch:   run(plan_.at<Branch>(subject)); break;
      case Opcode::kMap:      run(plan_.at<Map>(subject)); break;
      case Opcode::kReport:   run(plan_.at<Report>(subject)); break;
    }
    // clang-format on
  }
}

void Machine::run(const Loop& loop) {
  // What came before an outermost loop will not come again.
  if (open_loops_++ == 0) memory_.trim();
  const Members entered = active_;
  while (active_) {
    interrupts_.check();
    run(loop.test);
    const Members going = where(loop.going);
    if (going != active_) keep(loop.results, active_ & ~going);
    active_ = going;
    if (going) run(loop.body);
  }
  active_ = entered;
  --open_loops_;
}

void Machine::run(const Branch& branch) {
  const Members entered = active_, holds = where(branch.flag);
  for (const bool side : {false, true}) {
    const Case& chosen = side ? branch.if_true : branch.if_false;
    active_ = side ? holds : entered & ~holds;
    if (!active_) continue;
    run(chosen.block);
    keep(chosen.results, active_);
    for (const Move& move : plan_[chosen.results]) memory_.release(move.from);
  }
  active_ = entered;
}

Machine::Members Machine::where(Flag flag) const {
  const char* values = memory_.read(flag.place);
  if (flag.width == 1) return *values ? active_ : 0;
  Members members = 0;
  for (Index lane = 0; lane < flag.width; ++lane) members |= Members(values[lane] != 0) << lane;
  return members & active_;
}

// The first members to arrive take the whole of each buffer, and later ones write their own entries into it.
void Machine::keep(List<Move> moves, Members members) {
  for (const auto& [to, from, size] : plan_[moves]) {
    if (memory_.is_empty(to)) memory_.share(to, {from, 0});
    const char* entries = memory_.read({from, 0});
    if (entries == memory_.read({to, 0})) continue;
    memory_.unshare(to);
    const Index count = memory_.bytes(to) / (size * width_);
    for (Index lane = 0; lane < width_ && count; ++lane)
      if (members >> lane & 1)
        copy_strided(memory_.write({to, lane * size}), width_, entries + lane * size, width_, count, size);
  }
}

void Machine::run(const Map& map) {
  const Index chunks = (map.members + map.width - 1) / map.width;
  const Index workers = map.in_order ? 1 : std::min(chunks, team_.threads());
  std::atomic<Index> next = 0;
  team_.run(workers, [&](Index) {
    Team alone;
    Machine inner(plan_, workers > 1 ? alone : team_, interrupts_);
    inner.width_ = map.width;
    inner.open_loops_ = chunks > 1;
    for (Index slot : plan_[map.shared]) inner.memory_.borrow(slot, memory_.read({slot, 0}));
    for (Index chunk; (chunk = next++) < chunks;) inner.run_chunk(map, *this, chunk * map.width);
  });
}

void Machine::run_chunk(const Map& map, const Machine& outer, Index first) {
  const Index count = std::min(width_, map.members - first);
  first_member_ = outer.first_member_ * map.members + first;
  active_ = ~Members(0) >> (64 - count);

  for (const Batched& argument : plan_[map.arguments]) {
    // Spare lanes repeat the last member.
    const auto of = [&](Index lane) {
      return outer.memory_.read(place_of(first + std::min(lane, count - 1), argument, plan_));
    };
    if (width_ == 1) {
      memory_.borrow(argument.slot, of(0));
      continue;
    }
    char* const entries = memory_.allocate(argument.slot);
    const Index size = argument.entry_size, length = memory_.bytes(argument.slot) / (size * width_);
    for (Index lane = 0; lane < width_ && length; ++lane)
      copy_strided(entries + lane * size, width_, of(lane), 1, length, size);
  }

  run(map.body);

  for (const Batched& result : plan_[map.results]) {
    const char* const entries = memory_.read({result.slot, 0});
    const Index size = result.entry_size, length = memory_.bytes(result.slot) / (size * width_);
    for (Index lane = 0; lane < count && length; ++lane)
      copy_strided(outer.memory_.write(place_of(first + lane, result, plan_)), 1, entries + lane * size, width_, length,
                   size);
    memory_.release(result.slot);
  }
}

void Machine::run(const Report& report) { tell(report.listener, first_member_, active_, memory_.read(report.message)); }

}  // namespace sqccqp
