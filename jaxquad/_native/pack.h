// Code for one problem that also runs on several at once. Its numbers are of a type V: a double, or
// a `Pack` with one problem in each lane. Such code branches by `where`, and never by `if`.
#pragma once

#include <initializer_list>

#include "vectors.h"

namespace jaxquad {
namespace {

typedef double Pack __attribute__((vector_size(kBytes)));

template <class V>
constexpr int kProblems = sizeof(V) / sizeof(double);
// The result of a comparison.
template <class V>
using Flag = decltype(V{} < V{});
template <class V>
using Bits = std::conditional_t<kProblems<V> == 1, int64_t, Flag<V>>;

template <class To, class From>
JAXQUAD_INLINE To reinterpreted(From a) {
  To result;
  __builtin_memcpy(&result, &a, sizeof result);
  return result;
}

// A number that a plain double may stand for.
template <class V>
struct Either {
  V value;
  template <class Number>
  JAXQUAD_INLINE Either(Number a) : value(a - V{}) {}
};

JAXQUAD_INLINE double where(bool flag, double a, double b) { return flag ? a : b; }
JAXQUAD_INLINE Pack where(Flag<Pack> flag, Either<Pack> a, Either<Pack> b) {
  return flag ? a.value : b.value;
}
JAXQUAD_INLINE Pack max(Pack a, Either<Pack> b) { return a < b.value ? b.value : a; }
JAXQUAD_INLINE Pack min(Pack a, Either<Pack> b) { return b.value < a ? b.value : a; }
JAXQUAD_INLINE Pack abs(Pack a) {
  return reinterpreted<Pack>(reinterpreted<Bits<Pack>>(a) & INT64_MAX);
}
JAXQUAD_INLINE Pack sqrt(Pack a) {
#if defined(JAXQUAD_SQRT)
  return JAXQUAD_SQRT(a, d);
#else
  for (int lane = 0; lane < kProblems<Pack>; ++lane) a[lane] = sqrt(a[lane]);
  return a;
#endif
}

JAXQUAD_INLINE bool any(bool flag) { return flag; }
JAXQUAD_INLINE bool any(Flag<Pack> flag) {
  int64_t all = 0;
  for (int lane = 0; lane < kProblems<Pack>; ++lane) all |= flag[lane];
  return all;
}

template <class V>
JAXQUAD_INLINE V constant(double a) {
  return a - V{};
}
template <class V>
JAXQUAD_INLINE Flag<V> flag(bool is_set) {
  return constant<V>(is_set) > 0;
}
template <class V>
JAXQUAD_INLINE Flag<V> is_finite(V a) {
  return abs(a) < kInfinity;
}
// `a / b`, and 0 where `b` is 0.
template <class V>
JAXQUAD_INLINE V divide(V a, V b) {
  return where(b == 0, 0, a / b);
}
// A power of two near `size`; 1 if that is 0.
template <class V>
JAXQUAD_INLINE V unit_of(V size) {
  const auto bits = reinterpreted<Bits<V>>(min(max(size, 4 * DBL_MIN), DBL_MAX / 8));
  return where(size > 0, reinterpreted<V>(bits & -(int64_t{1} << (DBL_MANT_DIG - 1))), 1);
}

// The register that starts at an entry: one number of each problem, or several of a single one.
typedef double Unaligned __attribute__((vector_size(kBytes), aligned(8), may_alias));
template <class V>
JAXQUAD_INLINE Pack register_at(const V* entry) {
  return *reinterpret_cast<const Unaligned*>(entry);
}

template <class V>
JAXQUAD_INLINE V dot(const V* a, const V* b, int64_t count) {
  V sum{};
  if constexpr (kProblems<V> == 1) {  // A compiler may not reorder this sum by itself.
    // It goes backward and ends with single entries. In a triangular solve the first entries are
    // the latest results, so most of the sum need not wait for them.
    constexpr int kWidth = kProblems<Pack>;
    if (count > 2 * kWidth) {
      Pack even{}, odd{};
      for (; count > 2 * kWidth; count -= 2 * kWidth) {
        even += register_at(a + count - kWidth) * register_at(b + count - kWidth);
        odd += register_at(a + count - 2 * kWidth) * register_at(b + count - 2 * kWidth);
      }
      sum = Space::total(even + odd);
    }
    while (count-- > 0) sum += a[count] * b[count];
  } else {
    for (int64_t i = 0; i < count; ++i) sum += a[i] * b[i];
  }
  return sum;
}

// `out += factor * a`.
template <class V>
JAXQUAD_INLINE void add(V* __restrict out, V factor, const V* __restrict a, int64_t count) {
  for (int64_t i = 0; i < count; ++i) out[i] += factor * a[i];
}
// `out += factor(k) * row(k)` for each `k < rows`. A part of `out` stays in registers for all rows.
// Unlike `Space::combine`, it needs the rows neither aligned nor padded, and serves a `Pack` too.
template <class V, class Factor, class Row>
JAXQUAD_INLINE void add_each(V* __restrict out, int64_t rows, Factor factor, Row row,
                             int64_t count) {
  constexpr int kWidth = kProblems<Pack> / kProblems<V>;
  int64_t first = 0, k = 0;
  for (; first + 4 * kWidth <= count; first += 4 * kWidth) {
    Pack sums[4];
    for (int r = 0; r < 4; ++r) sums[r] = register_at(out + first + r * kWidth);
    for (int64_t j = 0; j < rows; ++j) {
      const V own = factor(j), *entries = row(j) + first;
      for (int r = 0; r < 4; ++r) sums[r] += own * register_at(entries + r * kWidth);
    }
    for (int r = 0; r < 4; ++r) *reinterpret_cast<Unaligned*>(out + first + r * kWidth) = sums[r];
  }
  // The last entries are too few to keep the processor busy, so they take four rows at a time.
  for (; k + 4 <= rows; k += 4) {
    const V p = factor(k), q = factor(k + 1), r = factor(k + 2), s = factor(k + 3);
    const V *a = row(k), *b = row(k + 1), *c = row(k + 2), *d = row(k + 3);
    // Added in order, a row of zeros that only another lane needs changes no rounding.
    for (int64_t i = first; i < count; ++i)
      out[i] = out[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i];
  }
  for (; k < rows; ++k) add(out + first, factor(k), row(k) + first, count - first);
}
template <class V>
JAXQUAD_INLINE void copy(V* __restrict out, const V* __restrict a, int64_t count) {
  for (int64_t i = 0; i < count; ++i) out[i] = a[i];
}
template <class V>
JAXQUAD_INLINE void clear(V* out, int64_t count) {
  for (int64_t i = 0; i < count; ++i) out[i] = V{};
}
// `out = a` for the problems that are `chosen`.
template <class V>
JAXQUAD_INLINE void copy_if(Flag<V> chosen, V* out, const V* a, int64_t count) {
  for (int64_t i = 0; i < count; ++i) out[i] = where(chosen, a[i], out[i]);
}

template <class V>
void take_each(Arena& arena, int64_t count, std::initializer_list<V**> vectors) {
  for (V** vector : vectors) *vector = arena.take<V>(count);
}

// The rows of one operand, whose entries are of type T, for the problems in the lanes.
template <class V, class T>
class Rows {
 public:
  Rows(const Operand& operand, Group<double> group) : count_(group.count) {
    is_shared_ = operand.layout == Operand::kShared;
    for (int lane = 0; lane < kProblems<V>; ++lane) {
      rows_[lane] = static_cast<T*>(operand.data) + group.row(operand, lane) * operand.width;
    }
  }

  JAXQUAD_INLINE V operator[](int64_t i) const {
    if (is_shared_) return constant<V>(rows_[0][i]);
    double lanes[kProblems<V>];
    for (int lane = 0; lane < kProblems<V>; ++lane) lanes[lane] = rows_[lane][i];
    V result;
    __builtin_memcpy(&result, lanes, sizeof result);
    return result;
  }

  void store(const V* values, int64_t size, V factor = constant<V>(1)) const {
    for (int64_t i = 0; i < size; ++i) {
      const V value = factor * values[i];
      double lanes[kProblems<V>];
      __builtin_memcpy(lanes, &value, sizeof value);
      for (int lane = 0; lane < kProblems<V> && lane < count_; ++lane) {
        rows_[lane][i] = static_cast<T>(lanes[lane]);
      }
    }
  }

 private:
  T* rows_[kProblems<V>];
  int64_t count_;
  bool is_shared_;
};

}  // namespace
}  // namespace jaxquad
