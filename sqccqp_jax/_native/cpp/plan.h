// A plan is a traced JAX program, lowered to a few kinds of instruction. `plan/encoding.py` writes it.
//
// It is one run of bytes: constants, then records of 64-bit fields, and last a `Header`. Nothing in it is a pointer,
// so it runs where it lies, in any process.
//
// Arrays live in numbered slots. In a batch, a chunk of members runs together: the members are then the innermost axis
// of every array that differs between them, and their number is its width. Any other array has a width of 1.

#ifndef SQCCQP_PLAN_H_
#define SQCCQP_PLAN_H_

#include <cstdint>

#include "routine.h"

namespace sqccqp {

template <class Record>
struct List {
  Index start;  // In bytes.
  Index count;
};

enum class Type : Index { kBool, kInt32, kInt64, kFloat32, kFloat64, kCount };

constexpr Index size_of(Type type) {
  return type == Type::kBool ? 1 : type == Type::kInt32 || type == Type::kFloat32 ? 4 : 8;
}

struct Place {
  Index slot;
  Index offset;  // In bytes.
};

// Buffers count the slots that hold them. So loops and branches move pointers, and a sole holder works in place.
enum class Opcode : Index {
  kAllocate,  // The slot gets a new buffer.
  kReuse,     // It gets the buffer of `from` if no other slot holds that, and otherwise a new one.
  kShare,     // It points into `from`.
  kUnshare,   // It gets a copy of its entries, unless it is their sole holder.
  kRelease,
  // Each of these has the record of its name.
  kPass,
  kNest,
  kCall,
  kLoop,
  kBranch,
  kMap,
  kReport,
};

struct Instruction {
  Opcode code;
  Index subject;  // A slot, or where the record starts. A record comes before the instruction that refers to it.
  Place from;
};

using Block = List<Instruction>;

// A pass applies entrywise functions to arrays of one length. It goes a tile at a time, so that what it does not store
// stays in the first cache.

// Entries that are worked on together. It is the greatest width.
constexpr Index kGroup = 64;

enum class Function : Index {
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kRemainder,
  kPower,
  kMaximum,  // For truth values, "or".
  kMinimum,  // For truth values, "and".
  kShiftRight,
  kEqual,
  kNotEqual,
  kGreater,
  kGreaterEqual,
  kSelect,           // c where a holds, and elsewhere b.
  kAddProduct,       // a + b c
  kSubtractProduct,  // a - b c
  kNegate,
  kAbs,
  kSqrt,
  kExp,
  kLog,
  kLog1p,
  kSin,
  kCos,
  kCeil,
  kIsFinite,
  kToInt32,
  kToInt64,
  kToFloat32,
  kToFloat64,
  kCount,
};

enum class Access : Index {
  kRead,
  kWrite,
  kRegister,  // A tile of working memory. The place's offset is its number.
  kRepeat,    // A group of working memory that every group sees. It starts as `width` entries, repeated.
};

struct Operand {
  Access access;
  Index entry_size;
  Index width;
  Place place;
};

struct Step {
  Function function;
  Type type;          // Of its last argument.
  Index operands[4];  // The result, and then a, b and c. Those that it does not take repeat the result.
};

// A reduction. Its step accumulates in a repeated operand, which is folded to `width` entries at the end.
struct Total {
  Index step;
  Function fold;
  Index width;
  Place to;
};

struct Pass {
  Index length;
  Index registers;
  List<Operand> operands;
  List<Step> steps;
  List<Total> totals;
};

// A nest of loops over strided arrays does whatever is not entrywise. At each point it combines a term with `to`.

enum class Term : Index {
  kPlain,    // a
  kProduct,  // a b
  kGather,   // a, shifted by the 64-bit index b. An index outside [0, limit] skips the point.
  kScatter,  // a, and the index shifts `to`
  kCount,
};

enum class Combine : Index { kSet, kAdd, kMaximum, kMinimum, kCount };

struct Axis {
  Index length;
  Index to, a, b;  // Strides, in entries.
};

struct Nest {
  Term term;
  Combine combine;
  Type type;
  Index limit;
  Place to, a, b;
  List<Axis> axes;  // At least two, from the outermost.
};

// A call runs a routine of `routine.h`.

struct Argument {
  Place place;
  Index size;
  Index width;
};

struct Call {
  Type type;
  Index scenarios;
  Index work;          // Operations in one scenario.
  Index vector_bytes;  // At most.
  Index block;         // The scenarios that fill the lanes together, or 1.
  Index width;         // That of its results. If it is above 1, members fill the lanes instead.
  Index read;          // The arguments after so many are written.
  List<Argument> arguments;
  List<Window> windows;
  List<Operation> operations;
};

// The members of a chunk may disagree on a flag. A block then runs for all, and its results count for those that chose
// it. The others have no say in the loops and branches inside it.

struct Flag {
  Place place;
  Index width;
};

struct Move {
  Index to, from;  // Slots of one size.
  Index entry_size;
};

struct Loop {
  Block test;
  Flag going;
  Block body;
  List<Move> results;  // Made for the members that leave, when they do.
};

struct Case {
  Block block;
  List<Move> results;
};

struct Branch {
  Flag flag;
  Case if_false, if_true;
};

// A map runs a block on each chunk of a batch, in slots of the chunk's own.

struct BatchAxis {
  Index length;
  Index stride;  // In bytes.
};

struct Batched {
  Index slot;  // The chunk's part.
  Index entry_size;
  Place place;  // The first member's entries, which are adjacent.
  List<BatchAxis> axes;
};

struct Map {
  Index members;
  Index width;
  Index in_order;      // Whether the chunks run one after another, each on all threads.
  List<Index> shared;  // The slots that every chunk reads.
  List<Batched> arguments, results;
  Block body;
};

// Hands some bytes to one of the process's listeners.
struct Report {
  Index listener;
  Place message;
  Index bytes;
};

struct Slot {
  Index bytes;
  Index pool;  // Slots of one size share a pool of buffers.
};

struct Result {
  Place place;
  Index bytes;
};

// Slot 0 is the plan itself, and the next ones are its arguments.
struct Header {
  Index vector_bytes;  // At most.
  Index arguments;
  List<Slot> slots;
  List<Index> pools;  // The size of each one's buffers.
  List<Result> results;
  Block main;
};

template <class T>
struct Span {
  T* data;
  Index size;
  T* begin() const { return data; }
  T* end() const { return data + size; }
  T& operator[](Index i) const { return data[i]; }
};

struct Plan {
  const char* bytes;
  Index size;

  template <class Record>
  const Record& at(Index start) const {
    return *reinterpret_cast<const Record*>(bytes + start);
  }
  template <class Record>
  Span<const Record> operator[](List<Record> list) const {
    return {reinterpret_cast<const Record*>(bytes + list.start), list.count};
  }
  const Header& header() const { return at<Header>(size - sizeof(Header)); }
  Routine routine(const Call& call, Buffer* buffers) const {
    return {(*this)[call.windows].data, (*this)[call.operations].data, &at<std::int32_t>(0), buffers,
            call.windows.count,         call.operations.count,         call.scenarios,       call.width};
  }
};

}  // namespace sqccqp

#endif  // SQCCQP_PLAN_H_
