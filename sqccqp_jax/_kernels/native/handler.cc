// The call that XLA makes. It cuts a routine's work into tasks, and shares them with XLA's threads.
//
// The cuts depend on sizes alone, and the tasks' sums are added in order, so results do not depend on the threads.
// No thread waits for another: whichever ends the last task completes the call.

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "checks.h"
#include "routine.h"
#include "xla/ffi/api/ffi.h"

#define SQCCQP_EXPORT extern "C" __attribute__((visibility("default")))

// The widest vectors that this processor has.
SQCCQP_EXPORT int sqccqp_vector_bytes() {
#ifdef SQCCQP_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

namespace sqccqp {

void* thread_memory(std::size_t bytes) {
  struct alignas(64) Line {
    char bytes[64];
  };
  // It is kept between calls, since fresh pages cost more than most routines do.
  thread_local std::unique_ptr<Line[]> memory;
  thread_local std::size_t lines = 0;
  if (const std::size_t needed = bytes / sizeof(Line) + 1; needed > lines) {
    memory.reset(new Line[needed]);
    lines = needed;
  }
  return memory.get();
}

namespace {

namespace ffi = xla::ffi;

// The operations on vectors in a task: enough, at some five microseconds, to outweigh handing it to a thread.
constexpr Index kTaskWork = 8'000;
// Enough for the threads to end together. More would only add partial sums.
constexpr Index kMostTasks = 32;

constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

template <class T>
auto interpreter([[maybe_unused]] Index vector_bytes) {
#ifdef SQCCQP_X86
  if (vector_bytes == 64) return run<T, 64>;
  if (vector_bytes == 32) return run<T, 32>;
#endif
  return run<T, 16>;
}

// What `routine.py` asks of the schedule.
struct Hints {
  Index scenarios;
  Index work;          // Operations in one scenario.
  Index vector_bytes;  // At most.
  Index block;         // The scenarios that fill the lanes together, or 1.
  Index small;         // Whether several vectors of them would stay in cache.
  Index may_fill_lanes_with_members;
};

// A call's own copy of its routine, which may outlive the handler.
struct Call {
  std::vector<Window> windows;
  std::vector<Operation> operations;
  std::vector<double> coefficients;
  std::vector<Buffer> buffers;
  std::vector<Index> axes;  // Those of the batch, then those of each buffer.
  Routine routine;
};

template <class T>
class Job {
 public:
  Job(std::unique_ptr<Call> call, const Hints& hints) : call_(std::move(call)), routine_(call_->routine) {
    const Index bytes = std::clamp<Index>(hints.vector_bytes, 16, sqccqp_vector_bytes()), narrow = bytes / sizeof(T);
    const auto fills = [](Index count, Index lanes) { return 2 * count >= lanes; };
    run_ = interpreter<T>(bytes);
    if (hints.block > 1) {
      lanes_ = Lanes::kScenarios, vectors_ = hints.block > narrow ? kMostVectors : 1;
    } else if (hints.may_fill_lanes_with_members && fills(routine_.members, narrow)) {
      lanes_ = Lanes::kMembers;
      vectors_ = hints.small && fills(routine_.members, kMostVectors * narrow) ? kMostVectors : 1;
    }
    const Index width = vectors_ * narrow;
    for (const Window& window : call_->windows)
      if (window.role == Role::kSum) sum_ = routine_.buffers[window.buffer];

    const Index member_step = lanes_ == Lanes::kMembers ? width : 1,
                scenario_step = lanes_ == Lanes::kScenarios ? width : 1;
    const Index rows = divide_up(routine_.members, member_step), columns = divide_up(routine_.scenarios, scenario_step);
    const Index least_work = std::max(kTaskWork, 8 * width * sum_.size);
    const Index wanted = std::clamp<Index>(rows * columns * vectors_ * hints.work / least_work, 1, kMostTasks);
    members_each_ = divide_up(rows, wanted) * member_step;
    scenarios_each_ = divide_up(columns, divide_up(wanted, rows)) * scenario_step;
    cuts_ = divide_up(routine_.scenarios, scenarios_each_);
    unfinished_ = tasks_ = cuts_ * divide_up(routine_.members, members_each_);
    partial_sums_.resize(cuts_ * sum_.members * sum_.size);
  }

  Index tasks() const { return tasks_; }
  ffi::Future future() const { return ffi::Future(promise_); }

  // Takes tasks until there are none left.
  void work() {
    for (Index task; (task = next_++) < tasks_;) {
      const Index cut = task % cuts_, member = task / cuts_ * members_each_, scenario = cut * scenarios_each_;
      try {
        run_(routine_, {lanes_, vectors_, member, std::min(member + members_each_, routine_.members), scenario,
                        std::min(scenario + scenarios_each_, routine_.scenarios),
                        partial_sums_.data() + cut * sum_.members * sum_.size});
      } catch (const std::bad_alloc&) {
        out_of_memory_ = true;
      }
      if (--unfinished_ == 0) finish();
    }
  }

 private:
  void finish() {
    if (out_of_memory_)
      return promise_.SetError({ffi::ErrorCode::kResourceExhausted, "sqccqp_jax: no memory for a group of scenarios"});
    const Index size = sum_.members * sum_.size;
    T* sums = static_cast<T*>(sum_.data);
    std::copy_n(partial_sums_.data(), size, sums);
    for (Index cut = 1; cut < cuts_; ++cut)
      for (Index i = 0; i < size; ++i) sums[i] += partial_sums_[cut * size + i];
    promise_.SetAvailable();
  }

  const std::unique_ptr<Call> call_;
  const Routine& routine_;
  void (*run_)(const Routine&, const Task&);
  Lanes lanes_ = Lanes::kEntries;
  Index vectors_ = 1;
  Buffer sum_ = {};
  std::vector<T> partial_sums_;
  Index members_each_, scenarios_each_, cuts_, tasks_;
  std::atomic<Index> next_ = 0, unfinished_;
  std::atomic<bool> out_of_memory_ = false;
  ffi::Promise promise_;
};

// XLA maps large working memory afresh for each solve. In small pages, touching it can take a fifth of the time.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#ifdef __linux__
  constexpr std::uintptr_t kPage = 2 << 20;
  const auto start = reinterpret_cast<std::uintptr_t>(buffer.untyped_data());
  const std::uintptr_t first = (start + kPage - 1) & -kPage, end = (start + buffer.size_bytes()) & -kPage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

template <class T>
ffi::Future start(std::unique_ptr<Call> call, const Hints& hints, ffi::ThreadPool& pool) {
  const auto job = std::make_shared<Job<T>>(std::move(call), hints);
  ffi::Future future = job->future();
  for (Index helper = 1; helper < std::min(pool.num_threads(), job->tasks()); ++helper)
    pool.Schedule([job] { job->work(); });
  job->work();
  return future;
}

ffi::Future ended(const char* fault) {
  ffi::Promise promise;
  ffi::Future future(promise);
  fault ? promise.SetError(ffi::Error::InvalidArgument(std::string("sqccqp_jax: ") + fault)) : promise.SetAvailable();
  return future;
}

template <class Record>
std::vector<Record> records(ffi::Span<const Index> fields) {
  std::vector<Record> all(fields.size() * sizeof(Index) / sizeof(Record));
  if (!all.empty()) std::memcpy(all.data(), fields.begin(), all.size() * sizeof(Record));
  return all;
}

// Every buffer has the batch axes, or length 1 in some of them if it is an argument, and then one axis more.
const char* add_buffers(Call& call, const std::vector<ffi::AnyBuffer>& given, std::size_t arguments) {
  const ffi::AnyBuffer& last = given.back();
  const std::size_t rank = last.dimensions().size();
  if (rank == 0) return "a buffer is a scalar";
  call.axes.reserve(rank * (given.size() + 1));
  call.axes.assign(last.dimensions().begin(), last.dimensions().end() - 1);
  for (const ffi::AnyBuffer& buffer : given) {
    const auto shape = buffer.dimensions();
    if (shape.size() != rank || buffer.element_type() != last.element_type()) return "buffers differ in rank or type";
    Buffer added = {buffer.untyped_data(), shape.back(), 1, call.axes.data() + call.axes.size()};
    for (std::size_t axis = 0; axis + 1 < rank; ++axis) {
      if (shape[axis] != call.axes[axis] && (shape[axis] != 1 || call.buffers.size() >= arguments))
        return "buffers differ in their batch axes";
      call.axes.push_back(shape[axis]), added.members *= shape[axis];
    }
    call.buffers.push_back(added);
  }
  return nullptr;
}

ffi::Future handle(ffi::ThreadPool pool, ffi::Buffer<ffi::S32> table, ffi::RemainingArgs arguments,
                   ffi::RemainingRets results, ffi::Span<const Index> windows, ffi::Span<const Index> operations,
                   ffi::Span<const double> coefficients, ffi::Span<const Index> hint_fields) {
  std::vector<ffi::AnyBuffer> given;
  for (std::size_t i = 0; i < arguments.size(); ++i) given.push_back(*arguments.get<ffi::AnyBuffer>(i));
  for (std::size_t i = 0; i < results.size(); ++i) given.push_back(**results.get<ffi::AnyBuffer>(i));
  auto call = std::make_unique<Call>();
  call->windows = records<Window>(windows), call->operations = records<Operation>(operations);
  call->coefficients.assign(coefficients.begin(), coefficients.end());
  const std::vector<Hints> hints = records<Hints>(hint_fields);
  if (results.empty() || hints.size() != 1 || coefficients.size() != call->operations.size())
    return ended("a routine is incomplete");
  if (const char* fault = add_buffers(*call, given, arguments.size())) return ended(fault);

  const Routine& routine = call->routine = {call->windows.data(),
                                            call->operations.data(),
                                            call->coefficients.data(),
                                            table.typed_data(),
                                            call->buffers.data(),
                                            call->axes.data(),
                                            Index(call->windows.size()),
                                            Index(call->operations.size()),
                                            Index(given.back().dimensions().size()) - 1,
                                            call->buffers.back().members,
                                            hints[0].scenarios};
  if (routine.members == 0 || routine.scenarios <= 0) return ended(nullptr);
  if (const char* fault = Checker(routine, arguments.size(), given.size(), table.element_count()).fault())
    return ended(fault);
  std::for_each(given.begin() + arguments.size(), given.end(), ask_for_huge_pages);
  try {
    if (given.back().element_type() == ffi::F64) return start<double>(std::move(call), hints[0], pool);
    if (given.back().element_type() == ffi::F32) return start<float>(std::move(call), hints[0], pool);
  } catch (const std::bad_alloc&) {
    return ended("no memory for the sums over scenarios");
  }
  return ended("the kernels take float32 or float64");
}

}  // namespace
}  // namespace sqccqp

SQCCQP_EXPORT XLA_FFI_Error* sqccqp_routine(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .Arg<ffi::Buffer<ffi::S32>>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attr<ffi::Span<const std::int64_t>>("windows")
                                   .Attr<ffi::Span<const std::int64_t>>("operations")
                                   .Attr<ffi::Span<const double>>("coefficients")
                                   .Attr<ffi::Span<const std::int64_t>>("hints")
                                   .To(sqccqp::handle)
                                   .release();
  return handler->Call(frame);
}
