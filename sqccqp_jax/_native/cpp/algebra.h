// Linear algebra on numbers of type V, which are those of `lanes.h`.
//
// Lanes never meet, so a NaN stays in its own. Coefficients have type A, which is V, or a scalar that all lanes share.
// A triangular factor holds the inverses of its diagonal entries.

#ifndef SQCCQP_ALGEBRA_H_
#define SQCCQP_ALGEBRA_H_

#include <cstring>
#include <type_traits>

#include "lanes.h"
#include "routine.h"

namespace sqccqp {
namespace {  // Each instruction set needs a copy of its own.

// A tile of sums must fit in the registers, of which only AVX-512 is sure to have 32.
template <class V>
constexpr int kTileRows = kVectors<V> > 1 ? 2 : 4;
template <class V>
constexpr int kTileColumns = (SQCCQP_VECTOR_BYTES == 64 ? 4 : 2) / (kVectors<V> > 1 ? 2 : 1);
// So many rows of a large matrix stay in cache while another streams past them.
constexpr Index kPanel = 32;

constexpr Index least(Index a, Index b) { return a < b ? a : b; }

template <class T>
Vector<T> load(const T* unaligned) {
  return reinterpret_cast<const Vectors<T, 1>*>(unaligned)->parts[0];
}

// Adds the halves of a vector until one number is left.
template <class T, int kBytes = SQCCQP_VECTOR_BYTES, class V>
T total(V vector) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    typedef T Half __attribute__((vector_size(kBytes / 2)));
    Half halves[2];
    std::memcpy(halves, &vector, kBytes);
    return total<T, kBytes / 2>(halves[0] + halves[1]);
  }
}

template <class V>
struct Rows {
  V* data;
  Index length;
  V* operator[](Index i) const { return data + i * length; }
};
template <class V>
Rows(V*, Index) -> Rows<V>;

template <class V>
struct Triangle {
  V* data;
  V* operator[](Index i) const { return data + triangle(i); }
};
template <class V>
Triangle(V*) -> Triangle<V>;

// Covers a range with calls to f(start, size), where the size is a constant: kSize, or less near the end.
template <int kSize, class F>
[[gnu::always_inline]] inline void in_tiles(Index start, Index end, F f) {
  for (; start + kSize <= end; start += kSize) f(start, std::integral_constant<int, kSize>());
  if constexpr (kSize > 1) in_tiles<kSize / 2>(start, end, f);
}

// sums[r][c] += the dot product of left[i + r] and right[j + c], over their first n entries.
template <class V, int R, int C, class Left, class Right>
[[gnu::always_inline]] inline void add_dots(V (&sums)[R][C], Left left, Index i, Right right, Index j, Index n) {
  constexpr Index kWidth = SQCCQP_VECTOR_BYTES / sizeof(V);
  const Index in_vectors = kIsScalar<V> ? n & -kWidth : 0;
  if constexpr (kIsScalar<V>) {
    if (in_vectors) {
      Vector<V> wide[R][C] = {};
      for (Index k = 0; k < in_vectors; k += kWidth)
        for (int r = 0; r < R; ++r)
          for (int c = 0; c < C; ++c) wide[r][c] += load(left[i + r] + k) * load(right[j + c] + k);
      for (int r = 0; r < R; ++r)
        for (int c = 0; c < C; ++c) sums[r][c] += total<V>(wide[r][c]);
    }
  }
  for (Index k = in_vectors; k < n; ++k)
    for (int r = 0; r < R; ++r)
      for (int c = 0; c < C; ++c) sums[r][c] += left[i + r][k] * right[j + c][k];
}

// to += Σ weights[r] · rows[i + r], over the first n entries.
template <class V, int R, class Matrix>
[[gnu::always_inline]] inline void add_rows(V* __restrict to, const V (&weights)[R], Matrix rows, Index i, Index n) {
  for (Index k = 0; k < n; ++k) {
    V sum = to[k];
    for (int r = 0; r < R; ++r) sum += rows[i + r][k] * weights[r];
    to[k] = sum;
  }
}

template <class V, class A, class T>
void matvec(V* to, T c, const A* a, const V* b, Index m, Index n) {
  in_tiles<kTileRows<V>>(0, m, [&](Index i, auto R) {
    V sums[R][1] = {};
    add_dots(sums, Rows{a, n}, i, Rows{b, n}, 0, n);
    for (int r = 0; r < R; ++r) to[i + r] += c * sums[r][0];
  });
}

template <class V, class A, class T>
void rmatvec(V* to, T c, const A* a, const V* b, Index m, Index n) {
  in_tiles<kTileRows<V>>(0, m, [&](Index i, auto R) {
    V weights[R];
    for (int r = 0; r < R; ++r) weights[r] = c * b[i + r];
    add_rows(to, weights, Rows{a, n}, i, n);
  });
}

template <class V, class A>
void symmetric_matvec(V* to, Triangle<const A> a, const V* b, Index n) {
  in_tiles<kTileRows<V>>(0, n, [&](Index i, auto R) {
    V sums[R][1] = {}, weights[R];
    for (int r = 0; r < R; ++r) weights[r] = b[i + r];
    add_dots(sums, a, i, Rows{b, n}, 0, i);
    add_rows(to, weights, a, i, i);
    for (int r = 0; r < R; ++r) {
      for (int c = 0; c < R; ++c) sums[r][0] += (c < r ? a[i + r][i + c] : a[i + c][i + r]) * weights[c];
      to[i + r] += sums[r][0];
    }
  });
}

template <class V, class T>
void pick(V* to, T least_picked, const V* a, const V* b, Index n) {
  const auto if_above = [](auto x, auto limit, auto then, auto otherwise) { return x > limit ? then : otherwise; };
  V top = V{} + least_picked, place = V{} - T(1);
  for (Index i = 0; i < n; ++i) {
    place = lanewise<V>(if_above, a[i], top, V{} + T(i), place);
    top = lanewise<V>(if_above, a[i], top, a[i], top);
  }
  for (Index i = 0; i < n; ++i) to[i] += where_equal(place, T(i), b[i], V{});
}

// to[m × p] += c a b', or the lower triangle of that.
template <class V, class Matrix, class T>
void product(Matrix to, T c, Rows<const V> a, Rows<const V> b, Index m, Index p) {
  constexpr bool kLower = std::is_same_v<Matrix, Triangle<V>>;
  for (Index top = 0; top < m; top += kPanel) {
    const Index bottom = least(top + kPanel, m);
    in_tiles<kTileColumns<V>>(0, kLower ? bottom : p, [&](Index j, auto C) {
      in_tiles<kTileRows<V>>(kLower && j > top ? j : top, bottom, [&](Index i, auto R) {
        V sums[R][decltype(C)::value] = {};
        add_dots(sums, a, i, b, j, a.length);
        for (int r = 0; r < R; ++r)
          for (int k = 0; k < C; ++k)
            if (!kLower || j + k <= i + r) to[i + r][j + k] += c * sums[r][k];
      });
    });
  }
}

// Forward substitution with L in some rows of x, for the columns from `left` to `right`. Those before are done.
template <class V, class Matrix>
void substitute(Matrix x, Index top, Index bottom, Triangle<const V> L, Index left, Index right) {
  in_tiles<kTileColumns<V>>(left, right, [&](Index j, auto C) {
    in_tiles<kTileRows<V>>(top, bottom, [&](Index i, auto R) {
      V tile[R][decltype(C)::value] = {};
      add_dots(tile, x, i, L, j, j);
      for (int c = 0; c < C; ++c)
        for (int r = 0; r < R; ++r) {
          V rest = x[i + r][j + c] - tile[r][c];
          for (int k = 0; k < c; ++k) rest -= tile[r][k] * L[j + c][j + k];
          x[i + r][j + c] = tile[r][c] = rest * L[j + c][j + c];
        }
    });
  });
}

template <class V>
void solve_lower(Rows<V> x, Triangle<const V> L, Index m) {
  for (Index top = 0; top < m; top += kPanel) substitute(x, top, least(top + kPanel, m), L, 0, x.length);
}

template <class V>
void solve_upper(V* x, Triangle<const V> L, Index n) {
  in_tiles<kTileRows<V>>(0, n, [&](Index done, auto R) {
    const Index i = n - done - R;
    V weights[R];
    for (int r = R - 1; r >= 0; --r) {
      V rest = x[i + r];
      for (int k = r + 1; k < R; ++k) rest += weights[k] * L[i + k][i + r];
      x[i + r] = rest * L[i + r][i + r];
      weights[r] = V{} - x[i + r];
    }
    add_rows(x, weights, L, i, i);
  });
}

// In place, a row at a time. A pivot that is not positive makes the last entry NaN or infinite.
template <class T, class V>
void cholesky(Triangle<V> L, const V& shift, Index n) {
  const Triangle<const V> done{L.data};
  for (Index top = 0; top < n; top += kPanel) {
    const Index bottom = least(top + kPanel, n);
    substitute(L, top, bottom, done, 0, top);
    in_tiles<kTileRows<V>>(top, bottom, [&](Index i, auto R) {
      substitute(L, i, i + R, done, top, i);
      V tile[R][R] = {};
      add_dots(tile, L, i, L, i, i);
      for (int c = 0; c < R; ++c)
        for (int r = c; r < R; ++r) {
          V rest = (r == c ? (T(1) + shift) * L[i + r][i + c] : L[i + r][i + c]) - tile[r][c];
          for (int k = 0; k < c; ++k) rest -= tile[r][k] * tile[c][k];
          L[i + r][i + c] = tile[r][c] = r == c ? inverse_root(rest) : rest * tile[c][c];
        }
    });
  }
}

}  // namespace
}  // namespace sqccqp

#endif  // SQCCQP_ALGEBRA_H_
