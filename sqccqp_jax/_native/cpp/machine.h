// Runs the instructions of a plan: for one problem, or for one chunk of a batch.

#ifndef SQCCQP_MACHINE_H_
#define SQCCQP_MACHINE_H_

#include <cstdint>

#include "host.h"
#include "memory.h"
#include "plan.h"
#include "team.h"
#include "work.h"

namespace sqccqp {

class Machine {
 public:
  Machine(Plan plan, Team& team, Interrupts interrupts)
      : plan_(plan), team_(team), interrupts_(interrupts), memory_(plan), work_(plan, memory_, team) {}

  void run(Span<const Span<char>> arguments, Span<const Span<char>> results);

 private:
  using Members = std::uint64_t;  // A bit for each member of the chunk.

  void run(Block block);
  void run(const Loop& loop);
  void run(const Branch& branch);
  void run(const Map& map);
  void run(const Report& report);
  void run_chunk(const Map& map, const Machine& outer, Index first);

  Members where(Flag flag) const;
  void keep(List<Move> moves, Members members);

  const Plan plan_;
  Team& team_;
  Interrupts interrupts_;
  Memory memory_;
  Work work_;
  Index width_ = 1;
  Index first_member_ = 0;  // Counted through all the maps around it.
  Members active_ = 1;      // Those for which the running block counts.
  Index open_loops_ = 0;
};

}  // namespace sqccqp

#endif  // SQCCQP_MACHINE_H_
