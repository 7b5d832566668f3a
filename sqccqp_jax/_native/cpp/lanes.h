// The numbers that the algebra works on: a scalar, or some vectors with one problem in each lane.
//
// A small problem's loops are short, and each of their steps waits for the last. Several vectors side by side share the
// cost of the loops, and keep the processor busy meanwhile.

#ifndef SQCCQP_LANES_H_
#define SQCCQP_LANES_H_

#include <cmath>
#include <type_traits>

#include "routine.h"

namespace sqccqp {
namespace {  // Each instruction set needs a copy of its own.

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(SQCCQP_VECTOR_BYTES), aligned(sizeof(T))));
};

// It may lie anywhere in an array of T.
template <class T>
using Vector = typename VectorOf<T>::type;

template <class T, int kCount>
struct Vectors {
  typename VectorOf<T>::type parts[kCount];
};

template <class V>
constexpr int kVectors = 0;
template <class T, int kCount>
constexpr int kVectors<Vectors<T, kCount>> = kCount;

template <class V>
constexpr bool kIsScalar = kVectors<V> == 0;

template <class V>
[[gnu::always_inline]] inline auto part(const V& x, [[maybe_unused]] int i) {
  if constexpr (kIsScalar<V>) {
    return x;
  } else {
    return x.parts[i];
  }
}

// f of each vector in turn. A scalar is passed as it is.
template <class V, class F, class... Arguments>
[[gnu::always_inline]] inline V lanewise(F f, const Arguments&... arguments) {
  if constexpr (kIsScalar<V>) {
    return f(arguments...);
  } else {
    V result;
#pragma GCC unroll 4
    for (int i = 0; i < kVectors<V>; ++i) result.parts[i] = f(part(arguments, i)...);
    return result;
  }
}

template <class A, class B>
using Wider = std::enable_if_t<kVectors<A> || kVectors<B>, std::conditional_t<kIsScalar<A>, B, A>>;

#define SQCCQP_OPERATOR(op)                                                        \
  template <class A, class B>                                                      \
  [[gnu::always_inline]] inline Wider<A, B> operator op(const A& a, const B& b) {  \
    return lanewise<Wider<A, B>>([](auto x, auto y) { return x op y; }, a, b);     \
  }                                                                                \
  template <class A, class B>                                                      \
  [[gnu::always_inline]] inline Wider<A, B>& operator op## = (A & a, const B& b) { \
    return a = a op b;                                                             \
  }
SQCCQP_OPERATOR(+)
SQCCQP_OPERATOR(-)
SQCCQP_OPERATOR(*)
SQCCQP_OPERATOR(/)
#undef SQCCQP_OPERATOR

// With `=`, GCC would move half a vector at a time.
template <class V>
[[gnu::always_inline]] inline void assign(V* to, const V* from) {
  if constexpr (kIsScalar<V>) {
    *to = *from;
  } else {
    for (int i = 0; i < kVectors<V>; ++i) to->parts[i] = from->parts[i];
  }
}

template <class V>
[[gnu::always_inline]] inline void prefetch(const V* entry) {
  if constexpr (sizeof(V) >= kCacheLine / 2)
    for (Index byte = 0; byte < Index(sizeof(V)); byte += kCacheLine)
      __builtin_prefetch(reinterpret_cast<const char*>(entry) + byte);
}

template <class V>
[[gnu::always_inline]] inline V magnitude(const V& x) {
  return lanewise<V>([](auto y) { return y < 0 ? -y : y; }, x);
}

template <class V, class T>
[[gnu::always_inline]] inline V where_equal(const V& x, T value, const V& then, const V& otherwise) {
  return lanewise<V>([value](auto y, auto a, auto b) { return y == value ? a : b; }, x, then, otherwise);
}

template <class V>
[[gnu::always_inline]] inline V inverse_root(const V& x) {
  const auto root = [](auto y) {
    if constexpr (kIsScalar<V>) {
      y = std::sqrt(y);
    } else {
      for (unsigned lane = 0; lane < sizeof y / sizeof y[0]; ++lane) y[lane] = std::sqrt(y[lane]);
    }
    return 1 / y;
  };
  return lanewise<V>(root, x);
}

}  // namespace
}  // namespace sqccqp

#endif  // SQCCQP_LANES_H_
