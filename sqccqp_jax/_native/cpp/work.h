// The instructions that compute. Each cuts its work into tasks for the team.
//
// The cuts depend on sizes alone, and the tasks' sums are added in order, so results do not depend on the threads.

#ifndef SQCCQP_WORK_H_
#define SQCCQP_WORK_H_

#include <vector>

#include "loops.h"
#include "memory.h"
#include "plan.h"
#include "team.h"

namespace sqccqp {

// The widest vectors that this processor has, up to a limit.
Index usable_vector_bytes(Index limit);
const Loops& loops_for(Plan plan);

class Work {
 public:
  Work(Plan plan, Memory& memory, Team& team) : plan_(plan), loops_(loops_for(plan)), memory_(memory), team_(team) {}

  void run(const Pass& pass);
  void run(const Nest& nest);
  void run(const Call& call);

 private:
  void run_tiles(const Pass& pass, Index first, Index end, char* totals) const;
  template <class T>
  void run_routine(const Call& call);
  char* partial_sums(Index bytes);

  const Plan plan_;
  const Loops& loops_;
  Memory& memory_;
  Team& team_;
  std::vector<Buffer> buffers_;
  std::vector<double> partial_sums_;
};

}  // namespace sqccqp

#endif  // SQCCQP_WORK_H_
