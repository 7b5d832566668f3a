#include "plan_checks.h"

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "loops.h"
#include "routine_checks.h"
#include "work.h"

namespace sqccqp {
namespace {

// Beyond any memory, and small enough that a few such numbers can be added, or multiplied by a group's bytes.
constexpr Index kTooLarge = Index(1) << 50;

void require(bool holds, const char* fault) {
  if (!holds) throw std::invalid_argument(fault);
}

template <class T>
bool within(T value, T end) {
  return T(0) <= value && value < end;
}

bool is_entry_size(Index size) { return size == 1 || size == 4 || size == 8; }
bool is_width(Index width) { return 0 < width && width <= kGroup && !(width & (width - 1)); }

// The entries that a strided array reaches, counted from its first.
struct Reach {
  void along(Index length, Index stride) {
    Index span = 0;
    require(length > 0 && !__builtin_mul_overflow(length - 1, stride, &span) && -kTooLarge < span && span < kTooLarge,
            "an axis is empty or too long");
    (span < 0 ? lowest : highest) += span;
    require(highest - lowest < kTooLarge, "an array is too large");
  }
  Index lowest = 0, highest = 0;
};

// A slot may point to this place.
struct Link {
  Index slot;
  Place into;
};

class PlanChecker {
 public:
  PlanChecker(Plan plan, Span<const Span<char>> arguments, Span<const Span<char>> results)
      : plan_(plan), loops_(loops_for(plan)), slots_(list(plan.header().slots)), misfits_(slots_.size) {
    const Header& header = plan.header();
    const Span<const Index> pools = list(header.pools);
    for (const auto [bytes, pool] : slots_)
      require(within(pool, pools.size) && within(pools[pool], kTooLarge) && within(bytes, pools[pool] + 1),
              "a slot is larger than its buffers");
    require(header.arguments == arguments.size && header.results.count == results.size,
            "a plan has other arguments or results");
    require(bytes(0) <= plan.size, "a plan's constants are cut short");
    for (Index i = 0; i < arguments.size; ++i)
      require(bytes(1 + i) == arguments[i].size, "an argument has another size");
    for (Index i = 0; i < results.size; ++i) {
      const Result& result = list(header.results)[i];
      require(result.bytes == results[i].size, "a result has another size");
      check(result.place, result.bytes, 1);
    }
    check(header.main, plan.size);
    check_alignment();
  }

 private:
  template <class Record>
  Span<const Record> list(List<Record> given) const {
    require(within(given.start, plan_.size + 1) && given.start % sizeof(Index) == 0 &&
                within(given.count, (plan_.size - given.start) / Index(sizeof(Record)) + 1),
            "a record lies outside its plan");
    return plan_[given];
  }

  Index bytes(Index slot) const {
    require(within(slot, slots_.size), "there is no such slot");
    return slots_[slot].bytes;
  }

  void check(Place place, Index count, Index size) {
    require(is_entry_size(size) && within(count, kTooLarge) && place.offset % size == 0 &&
                within(place.offset, bytes(place.slot) - count * size + 1),
            "an operand reaches outside its buffer");
    misfits_[place.slot] |= size - 1;
  }

  // A slot that points into another passes its need of alignment on to that one.
  void check_alignment() {
    for (bool passed_on = true; passed_on;) {
      passed_on = false;
      for (auto link = links_.rbegin(); link != links_.rend(); ++link) {
        const Index misfits = misfits_[link->slot];
        require(!(link->into.offset & misfits), "a slot is not aligned for its entries");
        passed_on |= (misfits & ~misfits_[link->into.slot]) != 0;
        misfits_[link->into.slot] |= misfits;
      }
    }
  }

  void check(Place place, Reach reach, Index size) {
    check(place, 0, size);
    check(Place{place.slot, place.offset + reach.lowest * size}, reach.highest - reach.lowest + 1, size);
  }

  // A block lies before whatever refers to it, so none can contain itself.
  void check(Block block, Index before) {
    require(block.start < before || block.count == 0, "a block contains itself");
    for (const auto& [code, subject, from] : list(block)) {
      const auto record = [&, start = subject](auto kind) {
        using Record = decltype(kind);
        check(list(List<Record>{start, 1})[0], block.start);
      };
      // clang-format off
      switch (code) {
        case Opcode::kAllocate:
        case Opcode::kUnshare:
        case Opcode::kRelease: bytes(subject); break;
        case Opcode::kReuse:
        case Opcode::kShare:   check(Link{subject, from}); break;
        case Opcode::kPass:    record(Pass()); break;
        case Opcode::kNest:    record(Nest()); break;
        case Opcode::kCall:    record(Call()); break;
        case Opcode::kLoop:    record(Loop()); break;
        case Opcode::kBranch:  record(Branch()); break;
        case Opcode::kMap:     record(Map()); break;
        case Opcode::kReport:  record(Report()); break;
        default:               require(false, "there is no such instruction");
      }
      // clang-format on
    }
  }

  void check(Link link) {
    check(link.into, bytes(link.slot), 1);
    links_.push_back(link);
  }

  void check(const Pass& pass, Index) {
    const Span<const Operand> operands = list(pass.operands);
    const Span<const Step> steps = list(pass.steps);
    require(within(pass.length - 1, kTooLarge) && within(pass.registers, steps.size + 1), "a pass has a wrong size");
    for (const auto& [access, size, width, place] : operands) {
      require(Access::kRead <= access && access <= Access::kRepeat && is_entry_size(size) && is_width(width) &&
                  width <= pass.length,
              "an operand is malformed");
      if (access == Access::kRegister) {
        require(within(place.offset, pass.registers), "there is no such register");
      } else {
        check(place, access == Access::kRepeat ? width : pass.length, size);
      }
    }
    for (const Step& step : steps) {
      require(within(step.function, Function::kCount) && within(step.type, Type::kCount) && loops_.of(step).run,
              "there is no such function");
      for (int i = 0; i < 4; ++i) {
        const Index operand = step.operands[i], size = loops_.of(step).entry_sizes[i];
        require(within(operand, operands.size) && (!size || size == operands[operand].entry_size),
                "a function has a wrong operand");
      }
      require(operands[step.operands[0]].access != Access::kRead, "a function writes to an argument");
    }
    for (const auto& [step, fold, width, to] : list(pass.totals)) {
      require(within(step, steps.size) && within(fold, Function::kCount) && is_width(width) && width <= pass.length,
              "a total is malformed");
      const Index* sizes = loops_.of(fold, steps[step].type).entry_sizes;
      const Operand& accumulator = operands[steps[step].operands[0]];
      require(accumulator.access == Access::kRepeat && sizes[0] == accumulator.entry_size && sizes[1] == sizes[0] &&
                  sizes[2] == sizes[0] && !sizes[3],
              "a total does not accumulate");
      check(to, width, sizes[0]);
    }
  }

  void check(const Nest& nest, Index) {
    require(within(nest.term, Term::kCount) && within(nest.combine, Combine::kCount) &&
                within(nest.type, Type::kCount) && loops_.of(nest) && nest.axes.count >= 2 &&
                within(nest.limit, kTooLarge),
            "there is no such nest");
    Reach to, a, b;
    double points = 1;
    for (const Axis& axis : list(nest.axes)) {
      to.along(axis.length, axis.to);
      a.along(axis.length, axis.a);
      b.along(axis.length, axis.b);
      points *= axis.length;
    }
    require(points < kTooLarge, "a nest is too large");
    if (nest.term == Term::kGather) a.highest += nest.limit;
    if (nest.term == Term::kScatter) to.highest += nest.limit;
    const Index size = size_of(nest.type);
    check(nest.to, to, size);
    check(nest.a, a, size);
    check(nest.b, b, nest.term == Term::kPlain ? 1 : nest.term == Term::kProduct ? size : Index(sizeof(Index)));
  }

  void check(const Call& call, Index) {
    require((call.type == Type::kFloat32 || call.type == Type::kFloat64) &&
                within(call.scenarios - 1, Index(INT32_MAX)) && within(call.work, kTooLarge / call.scenarios),
            "a routine has a wrong type or size");
    const Index size = size_of(call.type);
    require(is_width(call.width) && (call.width == 1 || call.width * size >= usable_vector_bytes(call.vector_bytes)),
            "a routine's members do not fill the lanes");
    buffers_.clear();
    for (const auto& [place, entries, width] : list(call.arguments)) {
      require(within(entries, kTooLarge) && (width == call.width || (width == 1 && Index(buffers_.size()) < call.read)),
              "a routine's buffers differ in width");
      check(place, entries * width, size);
      buffers_.push_back({nullptr, entries, width});
    }
    list(call.windows), list(call.operations);
    const Routine routine = plan_.routine(call, buffers_.data());
    const char* fault = RoutineChecker(routine, call.read, buffers_.size(), bytes(0) / sizeof(std::int32_t)).fault();
    require(!fault, fault);
  }

  void check(Flag flag) {
    require(flag.width == 1 || flag.width == width_, "a flag has a wrong width");
    check(flag.place, flag.width, 1);
  }

  void check(List<Move> moves) {
    for (const auto& [to, from, size] : list(moves)) {
      require(bytes(to) == bytes(from), "a result moves to a slot of another size");
      check({to, 0}, 0, size);
      check(Link{to, {from, 0}});
    }
  }

  void check(const Loop& loop, Index before) {
    check(loop.test, before);
    check(loop.going);
    check(loop.body, before);
    check(loop.results);
  }

  void check(const Branch& branch, Index before) {
    check(branch.flag);
    for (const Case& side : {branch.if_false, branch.if_true}) {
      check(side.block, before);
      check(side.results);
    }
  }

  void check(const Map& map, Index before) {
    require(width_ == 1 && is_width(map.width) && within(map.members, kTooLarge), "a map has a wrong width");
    for (Index slot : list(map.shared)) bytes(slot);
    for (const List<Batched>& arrays : {map.arguments, map.results})
      for (const Batched& array : list(arrays)) {
        Reach members;
        check(array.place, 0, array.entry_size);
        check({array.slot, 0}, 0, array.entry_size);
        links_.push_back({array.slot, array.place});
        for (const auto [length, stride] : list(array.axes)) {
          members.along(length, stride);
          links_.push_back({array.slot, {array.place.slot, stride}});
        }
        for (Index shift : {members.lowest, members.highest})
          check(Place{array.place.slot, array.place.offset + shift}, bytes(array.slot) / map.width, 1);
      }
    width_ = map.width;
    check(map.body, before);
    width_ = 1;
  }

  void check(const Report& report, Index) { check(report.message, report.bytes, 1); }

  const Plan plan_;
  const Loops& loops_;
  const Span<const Slot> slots_;
  std::vector<Index> misfits_;  // For each slot, the bits that must be clear in its address.
  std::vector<Link> links_;
  Index width_ = 1;
  std::vector<Buffer> buffers_;
};

}  // namespace

void check(Plan plan, Span<const Span<char>> arguments, Span<const Span<char>> results) {
  require(plan.size >= Index(sizeof(Header)) && plan.size % sizeof(Index) == 0, "a plan is cut short");
  PlanChecker(plan, arguments, results);
}

}  // namespace sqccqp
