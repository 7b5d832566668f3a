// What a running plan has to do with the Python process around it: progress reports, and Ctrl-C.

#ifndef SQCCQP_HOST_H_
#define SQCCQP_HOST_H_

#include <atomic>
#include <cstdint>

#include "routine.h"

#define SQCCQP_EXPORT extern "C" __attribute__((visibility("default")))

namespace sqccqp {

struct Interrupted {};

// `members` has a bit for each one of the chunk that is reporting. It throws if the listener does.
void tell(Index listener, Index first_member, std::uint64_t members, const char* message);

// Notices a Ctrl-C that comes after it was made.
class Interrupts {
 public:
  Interrupts();

  // Throws if there was one, unless the program has a handler of its own and so means to go on.
  void check() {
    if (count.load(std::memory_order_relaxed) != seen_) consider();
  }

  static inline std::atomic<int> count = 0;

 private:
  void consider();
  int seen_ = count;
};

}  // namespace sqccqp

#endif  // SQCCQP_HOST_H_
