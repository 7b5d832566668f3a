// The memory of a running plan: counted buffers, which its slots point into.

#ifndef SQCCQP_MEMORY_H_
#define SQCCQP_MEMORY_H_

#include <memory>
#include <stdexcept>
#include <vector>

#include "plan.h"

namespace sqccqp {

struct OutOfMemory {
  Index bytes;  // Those that were asked for.
};

// In small pages, touching fresh memory can take a fifth of a solve.
void ask_for_huge_pages(Span<char> memory);

// Memory from the system. The process keeps some for the next plan, since fresh pages cost more than a pass over them.
class Pages {
 public:
  explicit Pages(Index bytes);
  Pages(const Pages&) = delete;
  ~Pages();
  char* data() const { return data_; }

 private:
  const Index bytes_;
  char* data_;
};

class Memory {
 public:
  explicit Memory(Plan plan)
      : layout_(plan[plan.header().slots]),
        sizes_(plan[plan.header().pools]),
        slots_(layout_.size),
        free_(sizes_.size) {}

  Index bytes(Index slot) const { return layout_[slot].bytes; }
  bool is_empty(Index slot) const { return !slots_[slot].data; }

  const char* read(Place place) const {
    if (is_empty(place.slot)) throw std::invalid_argument("a plan reads an empty slot");
    return slots_[place.slot].data + place.offset;
  }

  char* write(Place place) const {
    const Held& held = slots_[place.slot];
    if (!held.buffer && (!held.home || held.data != held.home))
      throw std::invalid_argument("a plan writes to what is not its own");
    return held.data + place.offset;
  }

  // The slot points to memory that is someone else's, and is only read.
  void borrow(Index slot, const char* data) { hold(slot, nullptr, const_cast<char*>(data)); }

  // The slot is a result, and is to be made where the caller wants it.
  void set_home(Index slot, char* data) { slots_[slot].home = data; }

  char* allocate(Index slot) {
    if (char* home = slots_[slot].home) return hold(slot, nullptr, home);
    const Index pool = layout_[slot].pool;
    Buffer* buffer = free_[pool] ? free_[pool] : new_buffer(pool);
    free_[pool] = buffer->next;
    return hold(slot, buffer, buffer->data());
  }

  void share(Index slot, Place from) { hold(slot, slots_[from.slot].buffer, const_cast<char*>(read(from))); }
  void reuse(Index slot, Place from) { is_sole_holder(from.slot) ? share(slot, from) : void(allocate(slot)); }
  void unshare(Index slot);
  void release(Index slot) { hold(slot, nullptr, nullptr); }

  // Gives back the large buffers that no slot holds.
  void trim();

 private:
  // It stands before its entries, which it leaves aligned for any vector.
  struct alignas(64) Buffer {
    Index holders, pool;
    Buffer* next;  // The last freed is the first reused, while it is still in cache.
    char* data() { return reinterpret_cast<char*>(this + 1); }
  };

  struct Held {
    Buffer* buffer = nullptr;
    char* data = nullptr;
    char* home = nullptr;
  };

  bool is_sole_holder(Index slot) const { return slots_[slot].buffer && slots_[slot].buffer->holders == 1; }

  char* hold(Index slot, Buffer* buffer, char* data) {
    Held& held = slots_[slot];
    if (buffer) ++buffer->holders;
    if (held.buffer && --held.buffer->holders == 0) {
      held.buffer->next = free_[held.buffer->pool];
      free_[held.buffer->pool] = held.buffer;
    }
    held.buffer = buffer;
    return held.data = data;
  }

  Buffer* new_buffer(Index pool);

  const Span<const Slot> layout_;
  const Span<const Index> sizes_;
  std::vector<Held> slots_;
  std::vector<Buffer*> free_;
  std::vector<std::unique_ptr<Pages>> arenas_, large_;
  Index left_in_arena_ = 0;
};

}  // namespace sqccqp

#endif  // SQCCQP_MEMORY_H_
