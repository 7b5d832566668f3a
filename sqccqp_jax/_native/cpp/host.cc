#include "host.h"

#include <signal.h>

#include <mutex>
#include <stdexcept>
#include <thread>

namespace sqccqp {
namespace {

// Python's side is in `plan/host.py`.
using Listen = bool (*)(Index listener, Index first_member, std::uint64_t members, const char* message);
using IsStopping = bool (*)();
std::atomic<Listen> listen = nullptr;
std::atomic<IsStopping> is_stopping = nullptr;

// Python's own, which only notes the signal for its main thread.
std::atomic<void (*)(int)> next_handler = nullptr;

void count_and_pass_on(int signal) {
  ++Interrupts::count;
  next_handler.load()(signal);
}

}  // namespace

SQCCQP_EXPORT void sqccqp_connect(Listen listen_, IsStopping is_stopping_) {
  listen = listen_;
  is_stopping = is_stopping_;
}

void tell(Index listener, Index first_member, std::uint64_t members, const char* message) {
  const Listen connected = listen;
  if (connected && !connected(listener, first_member, members, message))
    throw std::runtime_error("the function for `verbose` raised an exception");
}

// Python puts its handler back whenever a program sets one, so each run looks again.
Interrupts::Interrupts() {
  static std::mutex installing;
  const std::lock_guard<std::mutex> lock(installing);
  struct sigaction action;
  if (sigaction(SIGINT, nullptr, &action) || action.sa_flags & SA_SIGINFO) return;
  const auto handler = action.sa_handler;
  if (handler == count_and_pass_on || handler == SIG_DFL || handler == SIG_IGN) return;
  // Any later handler may pass the signal on to this one, which must not pass it back.
  if (next_handler && next_handler != handler) return;
  next_handler = handler;
  action.sa_handler = count_and_pass_on;
  sigaction(SIGINT, &action, nullptr);
}

void Interrupts::consider() {
  seen_ = count;
  bool stopping = true;
  // On the main thread, Python would raise its KeyboardInterrupt inside the question, where it would be lost.
  if (const IsStopping ask = is_stopping) std::thread([&] { stopping = ask(); }).join();
  if (stopping) throw Interrupted();
}

}  // namespace sqccqp
