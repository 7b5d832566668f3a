// Each function means what it does in XLA, also at NaN, on overflow and in a division by zero.

#include "loops.h"

#include <cmath>
#include <cstdint>
#include <type_traits>
#include <utility>

namespace sqccqp {
namespace {  // Each instruction set needs a copy of its own.

using Bool = std::uint8_t;

template <class T>
constexpr bool kIsFloat = std::is_floating_point_v<T>;

// Integers wrap round, which C++ promises only of unsigned ones.
template <class T>
auto wrapping(T x) {
  if constexpr (kIsFloat<T>) {
    return x;
  } else {
    return std::make_unsigned_t<T>(x);
  }
}

// clang-format off
template <class T> T second(T, T y) { return y; }
template <class T> T add(T x, T y) { return wrapping(x) + wrapping(y); }
template <class T> T subtract(T x, T y) { return wrapping(x) - wrapping(y); }
template <class T> T multiply(T x, T y) { return wrapping(x) * wrapping(y); }
template <class T> T negate(T x) { return -wrapping(x); }
template <class T> T maximum(T x, T y) { return ((x > y) | (x != x)) ? x : y; }
template <class T> T minimum(T x, T y) { return ((x < y) | (x != x)) ? x : y; }
template <class T> Bool equal(T x, T y) { return x == y; }
template <class T> Bool not_equal(T x, T y) { return x != y; }
template <class T> Bool greater(T x, T y) { return x > y; }
template <class T> Bool greater_equal(T x, T y) { return x >= y; }
template <class T> T select(Bool flag, T x, T y) { return flag ? y : x; }
template <class T> T add_product(T x, T y, T z) { return x + y * z; }
template <class T> T subtract_product(T x, T y, T z) { return x - y * z; }
template <class T> T power(T x, T y) { return std::pow(x, y); }
template <class T> T root(T x) { return std::sqrt(x); }
template <class T> T exponential(T x) { return std::exp(x); }
template <class T> T logarithm(T x) { return std::log(x); }
template <class T> T logarithm_1p(T x) { return std::log1p(x); }
template <class T> T sine(T x) { return std::sin(x); }
template <class T> T cosine(T x) { return std::cos(x); }
template <class T> T ceiling(T x) { return std::ceil(x); }
template <class T> Bool is_finite(T x) { return std::abs(x) < T(INFINITY); }
template <class T> T shift_right(T x, T y) { return x >> (wrapping(y) < 8 * sizeof x ? y : 8 * sizeof x - 1); }
template <class To, class From> To convert(From x) { return To(x); }
// clang-format on

template <class T>
T absolute(T x) {
  if constexpr (kIsFloat<T>) {
    return std::abs(x);
  } else {
    return x < 0 ? negate(x) : x;
  }
}

template <class T>
T divide(T x, T y) {
  if constexpr (kIsFloat<T>) {
    return x / y;
  } else {
    return y == 0 ? -1 : y == -1 ? negate(x) : x / y;
  }
}

template <class T>
T remainder(T x, T y) {
  if constexpr (kIsFloat<T>) {
    return std::fmod(x, y);
  } else {
    return y == 0 ? x : y == -1 ? 0 : x % y;
  }
}

template <class T>
struct Walk {
  explicit Walk(const Cursor& cursor) : at(reinterpret_cast<T*>(cursor.at)), step(cursor.step) {}
  void advance() { at = reinterpret_cast<T*>(reinterpret_cast<char*>(at) + step); }
  T* at;
  Index step;
};

// The result may be one of the arguments, but overlaps none otherwise.
template <auto f, class To, class... From>
[[gnu::always_inline]] inline void walk(Index length, Walk<To> to, Walk<From>... from) {
  for (; length >= kGroup; length -= kGroup) {
#pragma omp simd
    for (Index i = 0; i < kGroup; ++i) to.at[i] = f(from.at[i]...);
    to.advance();
    (from.advance(), ...);
  }
#pragma omp simd
  for (Index i = 0; i < length; ++i) to.at[i] = f(from.at[i]...);
}

template <auto f, class To, class... From, std::size_t... kPlaces>
constexpr EntrywiseLoop entrywise(To (*)(From...), std::index_sequence<kPlaces...>) {
  const auto run = [](Index length, const Cursor* cursors, const Index* operands) {
    walk<f>(length, Walk<To>(cursors[operands[0]]), Walk<From>(cursors[operands[kPlaces + 1]])...);
  };
  return {run, {sizeof(To), sizeof(From)...}};
}

template <auto f, class To, class... From>
constexpr EntrywiseLoop entrywise(To (*function)(From...)) {
  return entrywise<f>(function, std::index_sequence_for<From...>());
}

template <auto f>
constexpr EntrywiseLoop kLoop = entrywise<f>(f);

// Combines n terms with one entry, in several independent chains.
template <class T, auto combine, class Terms>
[[gnu::always_inline]] inline void fold(T& to, Index n, Terms term) {
  constexpr Index kChains = 16;
  Index i = 0;
  T total = to;
  if (n >= 2 * kChains) {
    T chains[kChains];
    for (; i < kChains; ++i) chains[i] = term(i);
    for (; i + kChains <= n; i += kChains) {
#pragma omp simd
      for (Index j = 0; j < kChains; ++j) chains[j] = combine(chains[j], term(i + j));
    }
    for (T chain : chains) total = combine(total, chain);
  }
  for (; i < n; ++i) total = combine(total, term(i));
  to = total;
}

template <class T, auto combine, class Terms>
[[gnu::always_inline]] inline void adjacent(T* to, Index n, Terms term) {
#pragma omp simd
  for (Index i = 0; i < n; ++i) to[i] = combine(to[i], term(i));
}

// The innermost axis. The cases that can be vectorised are spelled out.
template <class T, auto combine>
[[gnu::always_inline]] inline void plain_line(T* to, const T* a, const Axis axis) {
  const Index n = axis.length;
  if (axis.to == 1 && axis.a == 1) return adjacent<T, combine>(to, n, [=](Index i) { return a[i]; });
  if (axis.to == 1 && axis.a == 0) return adjacent<T, combine>(to, n, [x = *a](Index) { return x; });
  if (axis.to == 0 && axis.a == 1) return fold<T, combine>(*to, n, [=](Index i) { return a[i]; });
  for (Index i = 0; i < n; ++i) to[i * axis.to] = combine(to[i * axis.to], a[i * axis.a]);
}

template <class T>
[[gnu::always_inline]] inline void product_line(T* to, const T* a, const T* b, const Axis axis) {
  const Index n = axis.length;
  const auto is = [&](Index of_to, Index of_a, Index of_b) {
    return axis.to == of_to && axis.a == of_a && axis.b == of_b;
  };
  if (is(1, 1, 1)) return adjacent<T, add<T>>(to, n, [=](Index i) { return a[i] * b[i]; });
  if (is(1, 1, 0)) return adjacent<T, add<T>>(to, n, [=, y = *b](Index i) { return a[i] * y; });
  if (is(1, 0, 1)) return adjacent<T, add<T>>(to, n, [=, x = *a](Index i) { return x * b[i]; });
  if (is(0, 1, 1)) return fold<T, add<T>>(*to, n, [=](Index i) { return a[i] * b[i]; });
  if (axis.to == 0) return fold<T, add<T>>(*to, n, [=](Index i) { return a[i * axis.a] * b[i * axis.b]; });
  for (Index i = 0; i < n; ++i) to[i * axis.to] += a[i * axis.a] * b[i * axis.b];
}

template <class T, auto combine, bool kGathers>
[[gnu::always_inline]] inline void indexed_line(T* to, const T* a, const Index* b, const Axis axis, Index limit) {
  const auto is_inside = [limit](Index shift) { return wrapping(shift) <= wrapping(limit); };
  if (axis.b == 0) {
    if (is_inside(*b)) plain_line<T, combine>(to + !kGathers * *b, a + kGathers * *b, axis);
    return;
  }
  for (Index i = 0; i < axis.length; ++i) {
    const Index shift = b[i * axis.b];
    if (!is_inside(shift)) continue;
    T& entry = to[i * axis.to + !kGathers * shift];
    entry = combine(entry, a[i * axis.a + kGathers * shift]);
  }
}

template <class T, Term kTerm, auto combine>
void nest(char* to_bytes, const char* a_bytes, const char* b_bytes, const Axis* axes, Index limit) {
  const Axis outer = axes[0], inner = axes[1];
  for (Index i = 0; i < outer.length; ++i) {
    T* to = reinterpret_cast<T*>(to_bytes) + i * outer.to;
    const T* a = reinterpret_cast<const T*>(a_bytes) + i * outer.a;
    if constexpr (kTerm == Term::kPlain) {
      plain_line<T, combine>(to, a, inner);
    } else if constexpr (kTerm == Term::kProduct) {
      product_line(to, a, reinterpret_cast<const T*>(b_bytes) + i * outer.b, inner);
    } else {
      const Index* b = reinterpret_cast<const Index*>(b_bytes) + i * outer.b;
      indexed_line<T, combine, kTerm == Term::kGather>(to, a, b, inner, limit);
    }
  }
}

template <class T>
constexpr void add_entrywise(Loops& all, Type type) {
  const auto set = [&](Function function, EntrywiseLoop loop) { all.entrywise[Index(function)][Index(type)] = loop; };
  set(Function::kMaximum, kLoop<maximum<T>>);
  set(Function::kMinimum, kLoop<minimum<T>>);
  set(Function::kEqual, kLoop<equal<T>>);
  set(Function::kNotEqual, kLoop<not_equal<T>>);
  set(Function::kGreater, kLoop<greater<T>>);
  set(Function::kGreaterEqual, kLoop<greater_equal<T>>);
  set(Function::kSelect, kLoop<select<T>>);
  set(Function::kToFloat32, kLoop<convert<float, T>>);
  set(Function::kToFloat64, kLoop<convert<double, T>>);
  if constexpr (!std::is_same_v<T, Bool>) {
    set(Function::kAdd, kLoop<add<T>>);
    set(Function::kSubtract, kLoop<subtract<T>>);
    set(Function::kMultiply, kLoop<multiply<T>>);
    set(Function::kDivide, kLoop<divide<T>>);
    set(Function::kRemainder, kLoop<remainder<T>>);
    set(Function::kNegate, kLoop<negate<T>>);
    set(Function::kAbs, kLoop<absolute<T>>);
  }
  if constexpr (kIsFloat<T>) {
    set(Function::kAddProduct, kLoop<add_product<T>>);
    set(Function::kSubtractProduct, kLoop<subtract_product<T>>);
    set(Function::kPower, kLoop<power<T>>);
    set(Function::kSqrt, kLoop<root<T>>);
    set(Function::kExp, kLoop<exponential<T>>);
    set(Function::kLog, kLoop<logarithm<T>>);
    set(Function::kLog1p, kLoop<logarithm_1p<T>>);
    set(Function::kSin, kLoop<sine<T>>);
    set(Function::kCos, kLoop<cosine<T>>);
    set(Function::kCeil, kLoop<ceiling<T>>);
    set(Function::kIsFinite, kLoop<is_finite<T>>);
  } else {
    set(Function::kShiftRight, kLoop<shift_right<T>>);
    set(Function::kToInt32, kLoop<convert<std::int32_t, T>>);
    set(Function::kToInt64, kLoop<convert<std::int64_t, T>>);
  }
}

template <class T, Term kTerm>
constexpr void add_nests(Loops& all, Type type) {
  const auto set = [&](Combine combine, NestLoop loop) { all.nests[Index(kTerm)][Index(combine)][Index(type)] = loop; };
  if constexpr (kTerm != Term::kProduct) set(Combine::kSet, nest<T, kTerm, second<T>>);
  if constexpr (kTerm != Term::kGather) set(Combine::kAdd, nest<T, kTerm, add<T>>);
  if constexpr (kTerm == Term::kPlain || kTerm == Term::kScatter) {
    set(Combine::kMaximum, nest<T, kTerm, maximum<T>>);
    set(Combine::kMinimum, nest<T, kTerm, minimum<T>>);
  }
}

template <class T>
constexpr void add_type(Loops& all, Type type) {
  add_entrywise<T>(all, type);
  add_nests<T, Term::kPlain>(all, type);
  add_nests<T, Term::kGather>(all, type);
  add_nests<T, Term::kScatter>(all, type);
  if constexpr (kIsFloat<T>) add_nests<T, Term::kProduct>(all, type);
}

constexpr Loops every_loop() {
  Loops all = {};
  add_type<Bool>(all, Type::kBool);
  add_type<std::int32_t>(all, Type::kInt32);
  add_type<std::int64_t>(all, Type::kInt64);
  add_type<float>(all, Type::kFloat32);
  add_type<double>(all, Type::kFloat64);
  return all;
}

}  // namespace

template <>
const Loops& loops<SQCCQP_VECTOR_BYTES>() {
  static constexpr Loops all = every_loop();
  return all;
}

}  // namespace sqccqp
