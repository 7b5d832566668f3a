// The one call that XLA makes: it checks a plan, and runs it.

#include <algorithm>
#include <exception>
#include <new>
#include <string>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sched.h>
#endif

#include "host.h"
#include "machine.h"
#include "plan_checks.h"
#include "xla/ffi/api/ffi.h"

namespace sqccqp {
namespace {

namespace ffi = xla::ffi;

// XLA's pool has a thread for each device, which may be more than there are cores.
Index cores() {
#ifdef __linux__
  if (cpu_set_t allowed; sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1u, std::thread::hardware_concurrency());
}

Span<char> bytes_of(const ffi::AnyBuffer& buffer) {
  static Index nothing;  // An empty buffer may have no address.
  void* data = buffer.size_bytes() ? buffer.untyped_data() : &nothing;
  return {static_cast<char*>(data), Index(buffer.size_bytes())};
}

void check_and_run(ffi::ThreadPool& pool, Plan plan, ffi::RemainingArgs given, ffi::RemainingRets wanted) {
  std::vector<Span<char>> buffers;
  for (std::size_t i = 0; i < given.size(); ++i) buffers.push_back(bytes_of(*given.get<ffi::AnyBuffer>(i)));
  for (std::size_t i = 0; i < wanted.size(); ++i) buffers.push_back(bytes_of(**wanted.get<ffi::AnyBuffer>(i)));
  const Span<const Span<char>> arguments = {buffers.data(), Index(given.size())};
  const Span<const Span<char>> results = {arguments.end(), Index(wanted.size())};
  check(plan, arguments, results);

  Team team(std::min<Index>(pool.num_threads(), cores()), [&](auto help) { pool.Schedule(std::move(help)); });
  Machine(plan, team, Interrupts()).run(arguments, results);
}

ffi::Error handle(ffi::ThreadPool pool, ffi::AnyBuffer plan, ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  const auto error = [](ffi::ErrorCode code, std::string cause) { return ffi::Error(code, "sqccqp_jax: " + cause); };
  try {
    check_and_run(pool, {bytes_of(plan).data, bytes_of(plan).size}, arguments, results);
    return ffi::Error::Success();
  } catch (const OutOfMemory& lack) {
    const std::string size = std::to_string((lack.bytes >> 20) + 1);
    return error(ffi::ErrorCode::kResourceExhausted, "out of memory: the solve needs at least " + size + " MB more");
  } catch (const std::bad_alloc&) {
    return error(ffi::ErrorCode::kResourceExhausted, "out of memory");
  } catch (const Interrupted&) {
    return error(ffi::ErrorCode::kCancelled, "the solve was interrupted");
  } catch (const std::exception& fault) {
    return error(ffi::ErrorCode::kInvalidArgument, fault.what());
  }
}

}  // namespace
}  // namespace sqccqp

SQCCQP_EXPORT int sqccqp_vector_bytes() { return sqccqp::usable_vector_bytes(64); }

SQCCQP_EXPORT XLA_FFI_Error* sqccqp_run_plan(XLA_FFI_CallFrame* frame) {
  namespace ffi = xla::ffi;
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .Arg<ffi::AnyBuffer>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .To(sqccqp::handle)
                                   .release();
  return handler->Call(frame);
}
