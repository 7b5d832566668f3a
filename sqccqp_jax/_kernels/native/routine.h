// A routine is a list of linear-algebra operations, which runs once for each scenario. `routine.py` writes it.
//
// Its operands are windows: each gives every scenario some entries of one of XLA's buffers, or of scratch memory.
// Under `vmap` a buffer has leading batch axes, and each place along them is a member.

#ifndef SQCCQP_ROUTINE_H_
#define SQCCQP_ROUTINE_H_

#include <cstddef>
#include <cstdint>

namespace sqccqp {

using Index = std::int64_t;

enum class Role : Index {
  kRead,
  kCoefficients,  // Read, and only as an operation's `a`, so that shared values need not be copied into the lanes.
  kWrite,
  kSum,  // Summed over the scenarios. A routine has at most one.
  kScratch,
};

// The scenarios lie in blocks, of which the last may be short. Within a block each entry's values are adjacent.
// A block holds all scenarios, or a power of two. A sum starts as zeros, and what else is written as anything.
struct Window {
  Role role;
  Index buffer, start, entries, block;
  Index count;  // The scenarios that it has room for. If 1, every scenario sees the same entries.
};

struct Slice {
  Index window, start, stride;
  Index advance;  // How far the start moves in each turn of a kRepeat.
};

// Matrices are stored by rows, and symmetric or triangular ones as their lower triangles. `c` is the coefficient.
enum class Code : Index {
  kRepeat,           // the next m operations, n times
  kClear,            // to[n] = 0
  kFill,             // to[n] += c
  kAdd,              // to[n] += c a[n]
  kAddMagnitude,     // to[n] += |a[n]|
  kMultiply,         // to[n] += c a[n] b[n]
  kKeep,             // to[n] = 0 where b[n] is
  kPick,             // to[i] += b[i], where a[i] is the first of the largest in a[n], if that is above c
  kInvert,           // to[n] += 1 / b[n]
  kInvertRoot,       // to[n] += 1 / √b[n]
  kAddDiagonal,      // to[n × n, symmetric] += diag(a[n])
  kSymmetrise,       // to[n × n, symmetric] += (a + a') / 2
  kMatvec,           // to[m] += c a[m × n] b[n]
  kRmatvec,          // to[n] += c a[m × n]' b[m]
  kSymmetricMatvec,  // to[n] += a[n × n, symmetric] b[n]
  kProduct,          // to[m × p] += c a[m × n] b[p × n]'
  kGram,             // to[m × m, symmetric] += c a[m × n] b[m × n]'
  kCholesky,         // to[n × n] = L, where L L' is `to` with its diagonal raised by the share b[0]
  kSolveLower,       // each row of to[m × n] = L⁻¹ times itself, where L = b[n × n]
  kSolveUpper,       // to[n] = L'⁻¹ to
  kScatter,          // to[i] += c a[j] for each of the n pairs (i, j) in the table
  kSparseMatvec,     // to[i] += c a[j] b[k] for each of the n triples (i, j, k) in the table, which is sorted by i
  kEliminate,        // see `SparseColumns`
  kSweepDown,        // to = (L D)⁻¹ to, for the m columns that kEliminate left in b
  kSweepUp,          // to = L'⁻¹ to
};

struct Operation {
  Code code;
  Index m, n, p;
  Slice to, a, b;
  Index table;       // Where its indices start in the routine's table.
  Index overwrites;  // Whether += is =. Only the entrywise operations, kScatter and kSparseMatvec heed it.
};

// The table of n sparse columns of a lower triangle. The first m are those of a factor L D, with D inverted.
//
// kEliminate finds them in place, with p updates, and leaves their Schur complement in the other columns.
// `a[n]` is zeros to work in, and `b[0]` is the pivots' shift. The sweeps have only `starts` and `nodes`.
struct SparseColumns {
  SparseColumns(const std::int32_t* table, Index n) : starts(table), nodes(starts + n + 1) {}
  const std::int32_t* starts;  // Of each column's entries, which begin with the diagonal.
  const std::int32_t* nodes;   // The row of each entry.
};

struct SparseUpdates {
  SparseUpdates(SparseColumns columns, Index n)
      : starts(columns.nodes + columns.starts[n]), signs(starts + n + 1), pairs(signs + n) {}
  const std::int32_t* starts;  // Of each column's updates.
  const std::int32_t* signs;   // The direction in which to shift each diagonal entry.
  const std::int32_t* pairs;   // For each update, an earlier column and its entry in this column's row.
};

struct Buffer {
  void* data;
  Index size;         // Of one member's part.
  Index members;      // How many parts it has.
  const Index* axes;  // Its length along each batch axis, which is 1 where the members share it.
};

struct Routine {
  const Window* windows;
  const Operation* operations;
  const double* coefficients;
  const std::int32_t* table;
  const Buffer* buffers;
  const Index* axes;
  Index window_count, operation_count, axis_count, members, scenarios;
};

// What the vector lanes hold. With kEntries one scenario runs at a time, and its long rows fill the vectors.
enum class Lanes { kScenarios, kMembers, kEntries };

// Vectors that work side by side on small problems. Larger ones take one, so that a group stays in cache.
constexpr int kMostVectors = 4;

// A rectangle of the work. Both of its ranges begin at a whole number of lanes.
struct Task {
  Lanes lanes;
  Index vectors;  // 1 or kMostVectors.
  Index first_member, end_member, first_scenario, end_scenario;
  void* sums;  // Where the sum over its scenarios goes, for each member of the routine.
};

// Memory for this thread, aligned for any vector, that lasts until the next call.
void* thread_memory(std::size_t bytes);

// `interpreter.cc` is compiled once for each width of vector, in bytes.
template <class T, int kBytes>
void run(const Routine& routine, const Task& task);

constexpr Index triangle(Index n) { return n * (n + 1) / 2; }

}  // namespace sqccqp

#endif  // SQCCQP_ROUTINE_H_
