#include "memory.h"

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <mutex>
#include <new>
#include <string>
#include <utility>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace sqccqp {
namespace {

constexpr Index kHugePage = 2 << 20;
// Buffers are cut from arenas, in huge pages, unless they are large.
constexpr Index kArena = 16 * kHugePage;
#ifdef SQCCQP_SANITIZE
constexpr Index kLarge = 0;  // The sanitizer sees only the ends of whole allocations.
#else
constexpr Index kLarge = kArena / 4;
#endif
// What the process keeps between plans. A solve that needs more is long enough to pay for its pages.
constexpr Index kMostKept = 16 * kArena;

constexpr Index round_up(Index bytes, Index step) { return (bytes + step - 1) / step * step; }

// The number after this word in a file, or at its start.
double number_in(const char* path, const std::string& word, double otherwise) {
  std::ifstream file(path);
  for (std::string seen; seen != word && file >> seen;) continue;
  double number;
  return file >> number ? number : otherwise;
}

// Linux grants memory that it lacks, and ends the process when that is touched. So ask it first.
bool has_room_for(Index bytes) {
  constexpr double kUnknown = 1e30;
  const double in_machine = number_in("/proc/meminfo", "MemAvailable:", kUnknown);
  const double in_swap = number_in("/proc/meminfo", "SwapFree:", 0);
  const double in_container =
      number_in("/sys/fs/cgroup/memory.max", "", kUnknown) - number_in("/sys/fs/cgroup/memory.stat", "anon", 0);
  return bytes <= std::min(1024 * in_machine, in_container) + 1024 * in_swap;
}

class Kept {
 public:
  char* take(Index bytes) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto found = std::find_if(all_.rbegin(), all_.rend(), [=](Span<char> each) { return each.size == bytes; });
    if (found == all_.rend()) return nullptr;
    char* data = found->data;
    all_.erase(std::next(found).base());
    total_ -= bytes;
    return data;
  }

  void put(Span<char> pages) {
    const std::lock_guard<std::mutex> lock(mutex_);
    all_.push_back(pages);
    for (total_ += pages.size; total_ > kMostKept; all_.erase(all_.begin())) {
      total_ -= all_.front().size;
      std::free(all_.front().data);
    }
  }

 private:
  std::mutex mutex_;
  std::vector<Span<char>> all_;  // From the oldest.
  Index total_ = 0;
};

// It is never destroyed, since a plan may still be running when the process exits.
Kept& kept = *new Kept;

}  // namespace

void ask_for_huge_pages([[maybe_unused]] Span<char> memory) {
#ifdef __linux__
  const Index start = reinterpret_cast<std::intptr_t>(memory.data);
  const Index first = round_up(start, kHugePage), end = (start + memory.size) / kHugePage * kHugePage;
  if (first < end) madvise(memory.data + (first - start), end - first, MADV_HUGEPAGE);
#endif
}

Pages::Pages(Index bytes) : bytes_(bytes), data_(bytes < kHugePage ? nullptr : kept.take(bytes)) {
  if (data_) return;
  const bool is_huge = bytes >= kHugePage;
  void* memory = nullptr;
  if ((is_huge && !has_room_for(bytes)) || posix_memalign(&memory, is_huge ? kHugePage : 64, bytes))
    throw OutOfMemory{bytes};
  data_ = static_cast<char*>(memory);
  ask_for_huge_pages({data_, bytes});
}

Pages::~Pages() { bytes_ < kHugePage ? std::free(data_) : kept.put({data_, bytes_}); }

void* thread_memory(std::size_t bytes, Use use) {
  thread_local std::pair<std::unique_ptr<Pages>, std::size_t> by_use[int(Use::kCount)];
  auto& [pages, size] = by_use[int(use)];
  if (!pages || bytes > size) {
    pages = std::make_unique<Pages>(bytes + 1);
    size = bytes;
  }
  return pages->data();
}

Memory::Buffer* Memory::new_buffer(Index pool) {
  const Index bytes = sizeof(Buffer) + sizes_[pool];
  char* start;
  if (bytes >= kLarge) {
    start = large_.emplace_back(std::make_unique<Pages>(bytes))->data();
  } else {
    if (bytes > left_in_arena_) {
      arenas_.push_back(std::make_unique<Pages>(kArena));
      left_in_arena_ = kArena;
    }
    start = arenas_.back()->data() + kArena - left_in_arena_;
    left_in_arena_ -= round_up(bytes, sizeof(Buffer));
  }
  return new (start) Buffer{0, pool, nullptr};
}

void Memory::unshare(Index slot) {
  const char* entries = read({slot, 0});
  if (is_sole_holder(slot) || entries == slots_[slot].home) return;
  // Whatever else holds the entries keeps them alive.
  std::memmove(allocate(slot), entries, bytes(slot));
}

void Memory::trim() {
  for (Index pool = 0; pool < sizes_.size; ++pool)
    if (Index(sizeof(Buffer)) + sizes_[pool] >= kLarge) free_[pool] = nullptr;
  const auto is_free = [](const auto& pages) { return reinterpret_cast<Buffer*>(pages->data())->holders == 0; };
  large_.erase(std::remove_if(large_.begin(), large_.end(), is_free), large_.end());
}

}  // namespace sqccqp
