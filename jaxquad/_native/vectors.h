// Dense vectors of doubles for one problem at a time, padded with zeros to whole registers.
#pragma once

#include <utility>

#include "lanes.h"
#include "shares.h"

namespace jaxquad {
namespace {

constexpr double kEps = DBL_EPSILON, kInfinity = __builtin_inf();

inline double abs(double a) { return __builtin_fabs(a); }
inline double sqrt(double a) { return __builtin_sqrt(a); }
inline double max(double a, double b) { return a < b ? b : a; }
inline double min(double a, double b) { return b < a ? b : a; }

// Hands out aligned memory. Without any, it only counts the bytes that it would need.
struct Arena {
  char* memory;
  int64_t used = 0;

  template <class T = double>
  T* take(int64_t count) {
    T* part = memory ? reinterpret_cast<T*>(memory + used) : nullptr;
    used += (count * int64_t{sizeof(T)} + kAlignment - 1) / kAlignment * kAlignment;
    return part;
  }
};

// The operations on vectors of one length. A matrix is its rows, one such vector after another.
struct Space {
  typedef double Register __attribute__((vector_size(kBytes), may_alias));
  static constexpr int kWidth = kBytes / sizeof(double);
  int64_t n, stride;

  explicit Space(int64_t n) : n(n), stride((n + kWidth - 1) / kWidth * kWidth) {}

  static Register& at(double* a, int64_t i) { return *reinterpret_cast<Register*>(a + i); }
  static Register at(const double* a, int64_t i) {
    return *reinterpret_cast<const Register*>(a + i);
  }
  static Register magnitude(Register a) { return a < 0 ? -a : a; }
  static JAXQUAD_INLINE double total(Register a) { return fold<kBytes>(a); }

  // `out[i] = entry(i)`, a register at a time. Unlike a plain loop, it never becomes a call.
  template <class Entry>
  JAXQUAD_INLINE void fill(double* out, Entry entry) const {
    for (int64_t i = 0; i < stride; i += kWidth) {
      at(out, i) = entry(i);
      asm("" : "+r"(out));
    }
  }
  JAXQUAD_INLINE void clear(double* out) const {
    fill(out, [](int64_t) { return Register{}; });
  }
  JAXQUAD_INLINE void copy(double* out, const double* a) const {
    fill(out, [=](int64_t i) { return at(a, i); });
  }
  JAXQUAD_INLINE void scale(double* out, double factor, const double* a) const {
    fill(out, [=](int64_t i) { return factor * at(a, i); });
  }
  // `out = a + factor * b`.
  JAXQUAD_INLINE void add(double* out, const double* a, double factor, const double* b) const {
    fill(out, [=](int64_t i) { return at(a, i) + factor * at(b, i); });
  }
  // The entries from `first` to `end`, widened to begin with a whole register.
  static Span span(int64_t first, int64_t end) { return {first / kWidth * kWidth, end}; }
  JAXQUAD_INLINE double dot(const double* a, const double* b) const { return dot(a, b, {0, n}); }
  static JAXQUAD_INLINE double dot(const double* a, const double* b, Span span) {
    Register sum{};
    for (int64_t i = span.begin; i < span.end; i += kWidth) sum += at(a, i) * at(b, i);
    return total(sum);
  }
  // The size of the terms of `dot`.
  JAXQUAD_INLINE double dot_terms(const double* a, const double* b) const {
    Register sum{};
    for (int64_t i = 0; i < stride; i += kWidth) sum += magnitude(at(a, i) * at(b, i));
    return total(sum);
  }

  // `out[j] = factor * dot(row j, a)`, where `a` is 0 outside `span`. The `count` of rows is
  // rounded up to a whole register of `out`, and the rows that this adds must exist.
  JAXQUAD_INLINE void dots(double* out, double factor, const double* rows, int64_t count,
                           const double* a, Span span) const {
    for (int64_t j = 0; j < count; j += kWidth) {
      Register sums[kWidth] = {};
      for (int64_t i = span.begin; i < span.end; i += kWidth) {
        _Pragma("GCC unroll 8") for (int k = 0; k < kWidth; ++k) {
          sums[k] += at(rows + (j + k) * stride, i) * at(a, i);
        }
      }
      at(out, j) = factor * totals<kWidth>(sums);
    }
  }

  // Adds `factors[j]` times row `j` to `out`, for `j < count`; or the sizes of those terms.
  template <bool kSizes = false>
  JAXQUAD_INLINE void combine(double* out, const double* factors, const double* rows,
                              int64_t count) const {
    combine_leading<kSizes>(out, factors, rows, n, [=](int64_t) { return count; });
  }

  // The same for the first `length` entries. Only `count_from(i)` rows reach as far as entry `i`.
  template <bool kSizes = false, class Count>
  JAXQUAD_INLINE void combine_leading(double* out, const double* factors, const double* rows,
                                      int64_t length, Count count_from) const {
    int64_t i = 0;
    for (; i + 3 * kWidth < length; i += 4 * kWidth) {
      combine_part<kSizes, 4>(out + i, factors, rows + i, count_from(i));
    }
    if (i + kWidth < length) {
      combine_part<kSizes, 2>(out + i, factors, rows + i, count_from(i));
      i += 2 * kWidth;
    }
    if (i < length) combine_part<kSizes, 1>(out + i, factors, rows + i, count_from(i));
  }

 private:
  // The sum of the lanes, by adding halves.
  template <int kSize, class Whole>
  static JAXQUAD_INLINE double fold(Whole a) {
    if constexpr (kSize == 2 * sizeof(double)) {
      return a[0] + a[1];
    } else {
      typedef double Half __attribute__((vector_size(kSize / 2)));
      Half halves[2];
      __builtin_memcpy(halves, &a, kSize);
      return fold<kSize / 2>(halves[0] + halves[1]);
    }
  }

  // Lane `k` of the result is the sum of `sums[k]`. Each round adds neighbours, of two at once.
  template <int kCount>
  static JAXQUAD_INLINE Register totals(Register* sums) {
    if constexpr (kCount == 1) {
      return sums[0];
    } else {
      _Pragma("GCC unroll 4") for (int k = 0; k < kCount; k += 2) {
        const Register a = sums[k], b = sums[k + 1];
        constexpr auto kLanes = std::make_index_sequence<kWidth>{};
        sums[k / 2] = every_other<0>(a, b, kLanes) + every_other<1>(a, b, kLanes);
      }
      return totals<kCount / 2>(sums);
    }
  }

  template <int kFirst, size_t... kLane>
  static JAXQUAD_INLINE Register every_other(Register a, Register b,
                                             std::index_sequence<kLane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (2 * kLane + kFirst)...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){(2 * kLane + kFirst)...});
#endif
  }

  template <bool kSizes, int kCount>
  JAXQUAD_INLINE void combine_part(double* out, const double* factors, const double* rows,
                                   int64_t count) const {
    Register sums[kCount];
    for (int k = 0; k < kCount; ++k) sums[k] = at(out, k * kWidth);
    for (int64_t j = 0; j < count; ++j, rows += stride) {
      for (int k = 0; k < kCount; ++k) {
        const Register term = factors[j] * at(rows, k * kWidth);
        sums[k] += kSizes ? magnitude(term) : term;
      }
    }
    for (int k = 0; k < kCount; ++k) at(out, k * kWidth) = sums[k];
  }
};

}  // namespace
}  // namespace jaxquad
