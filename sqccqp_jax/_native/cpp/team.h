// The thread that runs a plan, and any of XLA's that are free to help it.
//
// The leader never waits for a helper to arrive, only for a task that has begun. So it ends even if the pool is busy.

#ifndef SQCCQP_TEAM_H_
#define SQCCQP_TEAM_H_

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>

#include "routine.h"

namespace sqccqp {

class Team {
 public:
  using Schedule = std::function<void(std::function<void()>)>;

  Team() = default;
  Team(Index threads, Schedule schedule) : threads_(threads), schedule_(std::move(schedule)) {}
  Team(const Team&) = delete;
  ~Team() {
    if (board_) board_->dismissed = true;
  }

  Index threads() const { return threads_; }

  // Calls work(0) to work(tasks - 1), and passes on an exception from any.
  template <class Work>
  void run(Index tasks, const Work& work) {
    if (tasks > 1 && threads_ > 1) return share(tasks, std::cref(work));
    for (Index task = 0; task < tasks; ++task) work(task);
  }

 private:
  using Clock = std::chrono::steady_clock;
  // A helper waits this long for the next pass, about what it takes to wake one, and then goes back to the pool.
  static constexpr std::chrono::microseconds kPatience{100};

  // With less alignment, Clang's atomics on it would need a library.
  struct alignas(8) Range {
    std::int32_t first, end;
  };

  // It outlives the team, since a helper may arrive late.
  struct Board {
    // The leader takes the first task and helpers the last, so that each tends to find its entries in its own cache.
    bool take_one(bool from_front) {
      Range seen = untaken.load();
      do {
        if (seen.first == seen.end) return false;
      } while (!untaken.compare_exchange_weak(seen, {seen.first + from_front, seen.end - !from_front}));
      try {
        work(from_front ? seen.first : seen.end - 1);
      } catch (...) {
        const std::lock_guard<std::mutex> lock(failing);
        failure = std::current_exception();
      }
      --unfinished;
      return true;
    }

    void help() {
      // Results must not depend on which thread flushes tiny numbers to zero.
      std::fenv_t own;
      std::fegetenv(&own);
      std::fesetenv(&arithmetic);
      for (auto busy = Clock::now(); !dismissed && Clock::now() - busy < kPatience;)
        if (take_one(false)) busy = Clock::now();
      std::fesetenv(&own);
    }

    const std::thread::id leader = std::this_thread::get_id();
    std::atomic<Range> untaken{Range{0, 0}};
    std::atomic<Index> unfinished = 0, helpers = 0;
    std::atomic<bool> dismissed = false;
    std::function<void(Index)> work;
    std::fenv_t arithmetic;
    std::mutex failing;
    std::exception_ptr failure;
  };

  void share(Index tasks, std::function<void(Index)> work) {
    if (!board_) {
      board_ = std::make_shared<Board>();
      std::fegetenv(&board_->arithmetic);
    }
    Board& board = *board_;
    for (Index missing = std::min(threads_, tasks) - 1 - board.helpers; missing > 0; --missing) {
      ++board.helpers;
      schedule_([kept = board_] {
        // A pool whose queue is full runs this at once, on the leader.
        if (std::this_thread::get_id() != kept->leader) kept->help();
        --kept->helpers;
      });
    }
    board.work = std::move(work);
    board.unfinished = tasks;
    board.untaken = Range{0, std::int32_t(tasks)};
    while (board.take_one(true)) continue;
    for (const auto began = Clock::now(); board.unfinished > 0;)
      if (Clock::now() - began > kPatience) std::this_thread::yield();
    if (board.failure) std::rethrow_exception(std::exchange(board.failure, nullptr));
  }

  const Index threads_ = 1;
  const Schedule schedule_;
  std::shared_ptr<Board> board_;
};

}  // namespace sqccqp

#endif  // SQCCQP_TEAM_H_
