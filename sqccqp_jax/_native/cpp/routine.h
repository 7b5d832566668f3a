// A routine is a list of linear-algebra operations, which runs once for each scenario. `routine.py` writes it.
//
// Its operands are windows: each gives every scenario some entries of a buffer, or of scratch memory.

#ifndef SQCCQP_ROUTINE_H_
#define SQCCQP_ROUTINE_H_

#include <cstddef>
#include <cstdint>

namespace sqccqp {

using Index = std::int64_t;

constexpr Index kCacheLine = 64;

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
  // Both are 1 except in what is read from another stage of a tree.
  Index repeats;  // Scenario k sees the entries of k / repeats,
  Index summed;   // or the sum of those of so many, from k · summed.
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
  kFactorPanels,     // see `Panels`
  kPanelsDown,       // to = (L D)⁻¹ to, for the panels that kFactorPanels left in b. `a` is zeros to work in
  kPanelsUp,         // to = L'⁻¹ to
};

struct Operation {
  Code code;
  Index m, n, p;
  Slice to, a, b;
  Index overwrites;  // Whether += is =. Only the entrywise operations, kScatter and kSparseMatvec heed it.
  double coefficient;
  Index table;  // Where its indices start among the plan's constants.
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

// The most columns in a panel. With so many, a tile of rows and the scaled columns stay in the first cache.
constexpr Index kPanelWidth = 48;
// A vector may be read from a panel's last entry on, so there is room for the widest after the pivots' panels.
constexpr Index kPanelPadding = 16;

// The table of n panels. A panel is adjacent columns of a lower triangle that have the same rows, stored one after
// another from the diagonal down. The first m panels are those of a factor L D, with D inverted.
//
// kFactorPanels finds those in place in `to`, and subtracts their terms from the others, which are in `a`. `b[0]` is
// the pivots' shift. The first panels fall into p tasks, none of which updates another.
struct Panels {
  Panels(const std::int32_t* table, Index m, Index n, Index p)
      : pivots(m),
        count(n),
        tasks(p),
        firsts(table),
        row_starts(firsts + n + 1),
        value_starts(row_starts + n + 1),
        update_starts(value_starts + n + 1),
        task_starts(update_starts + n + 1),
        signs(task_starts + p + 1),
        rows(signs + columns()),
        updates(rows + row_starts[n]) {}
  Index columns() const { return firsts[count]; }
  Index first_shared() const { return firsts[task_starts[tasks]]; }  // The first column after the tasks'.

  Index pivots, count, tasks;
  const std::int32_t *firsts, *row_starts, *value_starts, *update_starts;  // Of each panel, and past the last.
  const std::int32_t* task_starts;                                         // The first panel of each.
  const std::int32_t* signs;                                               // Of each column's pivot.
  const std::int32_t* rows;     // A panel's rise, and begin with its own columns.
  const std::int32_t* updates;  // For each, an earlier panel and the place of its first row in this one's columns.
};

struct Buffer {
  void* data;
  Index size;
  Index width;  // The members whose values of an entry lie side by side, or 1 if they share it.
};

struct Routine {
  const Window* windows;
  const Operation* operations;
  const std::int32_t* table;
  const Buffer* buffers;
  Index window_count, operation_count, scenarios, members;
};

// What the vector lanes hold. With kEntries one scenario runs at a time, and its long rows fill the vectors.
enum class Lanes { kScenarios, kMembers, kEntries };

// Vectors that work side by side on small problems. Larger ones take one, so that a group stays in cache.
constexpr int kMostVectors = 4;

class Team;

// These are `Team`'s own methods, for code that is compiled for several instruction sets. A null team has one thread.
Index threads(const Team* team);
void share(Team* team, Index tasks, void (*run)(const void* work, Index task), const void* work);

// Some of the scenarios, which begin at a whole number of lanes.
struct Task {
  Lanes lanes;
  Index vectors;  // 1 or kMostVectors.
  Index first_scenario, end_scenario;
  void* sums;  // What the sum over them is added to.
  Team* team;  // Null unless this is the routine's only task, whose large operations the threads may then share.
};

enum class Use { kOperands, kPanels, kCount };

// Memory for this thread, aligned for any vector, that lasts until the next call for the same use.
void* thread_memory(std::size_t bytes, Use use = Use::kOperands);

// `routine.cc` is compiled once for each width of vector, in bytes.
template <class T, int kBytes>
void interpret(const Routine& routine, const Task& task);

constexpr Index triangle(Index n) { return n * (n + 1) / 2; }

}  // namespace sqccqp

#endif  // SQCCQP_ROUTINE_H_
