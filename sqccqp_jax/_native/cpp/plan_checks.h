// Checks that a plan stays inside its own bytes and its buffers, before any of it runs.

#ifndef SQCCQP_PLAN_CHECKS_H_
#define SQCCQP_PLAN_CHECKS_H_

#include "plan.h"

namespace sqccqp {

// Throws `std::invalid_argument`, which says what is wrong.
void check(Plan plan, Span<const Span<char>> arguments, Span<const Span<char>> results);

}  // namespace sqccqp

#endif  // SQCCQP_PLAN_CHECKS_H_
