// The innermost loops of passes and nests, which `loops.cc` compiles once for each width of vector.

#ifndef SQCCQP_LOOPS_H_
#define SQCCQP_LOOPS_H_

#include "plan.h"

namespace sqccqp {

struct Cursor {
  char* at;
  Index step;  // The bytes from one group to the next, which are 0 if the operand repeats.
};

struct EntrywiseLoop {
  void (*run)(Index length, const Cursor* cursors, const Index* operands);
  Index entry_sizes[4];  // Of the operands that it takes, and 0 for the others.
};

// The last two axes of a nest.
using NestLoop = void (*)(char* to, const char* a, const char* b, const Axis* axes, Index limit);

// An entry is null if there is no such function of that type.
struct Loops {
  EntrywiseLoop entrywise[Index(Function::kCount)][Index(Type::kCount)];
  NestLoop nests[Index(Term::kCount)][Index(Combine::kCount)][Index(Type::kCount)];

  const EntrywiseLoop& of(Function function, Type type) const { return entrywise[Index(function)][Index(type)]; }
  const EntrywiseLoop& of(const Step& step) const { return of(step.function, step.type); }
  NestLoop of(const Nest& nest) const { return nests[Index(nest.term)][Index(nest.combine)][Index(nest.type)]; }
};

template <int kBytes>
const Loops& loops();

}  // namespace sqccqp

#endif  // SQCCQP_LOOPS_H_
