// One entry of the batch in each lane of a vector. Under IEEE semantics compilers do not vectorize
// these loops themselves. Lanes never mix, so a result does not depend on its neighbours.
#pragma once

#include <cfloat>
#include <cstdint>
#include <type_traits>

#include "shares.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace jaxquad {
namespace {

// A step is one long chain of dependent operations. Several registers side by side hide its
// latency.
#if defined(__AVX512F__)
constexpr int kBytes = 64, kRegisters = 4;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kRegisters = 3;
#else
constexpr int kBytes = 16, kRegisters = 2;
#endif
static_assert(kBytes * kRegisters <= kWidestVector);

template <class T>
struct Limits;

template <>
struct Limits<float> {
  using Bits = int32_t;
  static constexpr float kEps = FLT_EPSILON, kTiny = FLT_MIN, kMax = FLT_MAX,
                         kNan = __builtin_nanf("");
  static constexpr float kSqrtTiny = 0x1p-63f, kHeadroom = 0x1p-48f, kLargestRoot = 0x1p104f;
  static constexpr float kLargestCoefficient = 0x1p32f, kSqrtEps = 0x1p-11f;
  static constexpr int kMantissa = FLT_MANT_DIG - 1;
};

template <>
struct Limits<double> {
  using Bits = int64_t;
  static constexpr double kEps = DBL_EPSILON, kTiny = DBL_MIN, kMax = DBL_MAX,
                          kNan = __builtin_nan("");
  static constexpr double kSqrtTiny = 0x1p-511, kHeadroom = 0x1p-384, kLargestRoot = 0x1p832;
  static constexpr double kLargestCoefficient = 0x1p256, kSqrtEps = 0x1p-26;
  static constexpr int kMantissa = DBL_MANT_DIG - 1;
};

#define JAXQUAD_INLINE inline __attribute__((always_inline))
// A `Result` whose register `k` is `expression`.
#define JAXQUAD_RETURN_EACH(Result, expression)                    \
  Result result;                                                   \
  _Pragma("GCC unroll 4") for (int k = 0; k < kRegisters; ++k) {   \
    result.registers[k] = (typename Result::Register)(expression); \
  }                                                                \
  return result
#define JAXQUAD_OPERATOR(Result, op)                                         \
  friend JAXQUAD_INLINE Result operator op(const Lanes& a, const Lanes& b) { \
    JAXQUAD_RETURN_EACH(Result, a.registers[k] op b.registers[k]);           \
  }

template <class T>
struct Lanes {
  typedef T Register __attribute__((vector_size(kBytes)));
  // The result of a comparison, -1 where it holds; and the bits of a number.
  using Mask = Lanes<std::conditional_t<sizeof(T) == 4, int32_t, int64_t>>;
  Register registers[kRegisters];

  Lanes() = default;
  JAXQUAD_INLINE Lanes(T value) {
    _Pragma("GCC unroll 4") for (Register& each : registers) each = value - Register{};
  }
  T& operator[](int64_t lane) { return reinterpret_cast<T*>(registers)[lane]; }
  T operator[](int64_t lane) const { return reinterpret_cast<const T*>(registers)[lane]; }
  JAXQUAD_INLINE Lanes operator-() const { JAXQUAD_RETURN_EACH(Lanes, -registers[k]); }
  JAXQUAD_INLINE Lanes& operator+=(const Lanes& other) { return *this = *this + other; }
  JAXQUAD_OPERATOR(Lanes, +)
  JAXQUAD_OPERATOR(Lanes, -)
  JAXQUAD_OPERATOR(Lanes, *)
  JAXQUAD_OPERATOR(Lanes, /)
  JAXQUAD_OPERATOR(Mask, <)
  JAXQUAD_OPERATOR(Mask, <=)
  JAXQUAD_OPERATOR(Mask, >)
  JAXQUAD_OPERATOR(Mask, ==)
  JAXQUAD_OPERATOR(Mask, !=)
  // For masks only.
  JAXQUAD_INLINE Lanes operator~() const { JAXQUAD_RETURN_EACH(Lanes, ~registers[k]); }
  JAXQUAD_OPERATOR(Lanes, &)
  JAXQUAD_OPERATOR(Lanes, |)
  JAXQUAD_OPERATOR(Lanes, >>)

  // These are friends, so that a number may stand for either argument.
  friend JAXQUAD_INLINE Lanes where(const Mask& mask, const Lanes& a, const Lanes& b) {
#if defined(__AVX2__)
    JAXQUAD_RETURN_EACH(Lanes, mask.registers[k] ? a.registers[k] : b.registers[k]);
#else
    // SSE2 cannot compare 64-bit integers, and GCC 12 may crash on a selection that needs it.
    using Bits = typename Mask::Register;
    JAXQUAD_RETURN_EACH(Lanes, (mask.registers[k] & (Bits)a.registers[k]) |
                                   (~mask.registers[k] & (Bits)b.registers[k]));
#endif
  }
  friend JAXQUAD_INLINE Lanes max(const Lanes& a, const Lanes& b) { return where(a < b, b, a); }
  friend JAXQUAD_INLINE Lanes min(const Lanes& a, const Lanes& b) { return where(b < a, b, a); }
  // `a / b`, and 0 where `b` is 0.
  friend JAXQUAD_INLINE Lanes divide(const Lanes& a, const Lanes& b) {
    return where(b == 0, 0, a / b);
  }
};

template <class T>
using Mask = typename Lanes<T>::Mask;
template <class T>
constexpr int kLanes = sizeof(Lanes<T>) / sizeof(T);

template <class To, class From>
JAXQUAD_INLINE To bit_cast(const From& a) {
  JAXQUAD_RETURN_EACH(To, a.registers[k]);
}

template <class T>
JAXQUAD_INLINE Lanes<T> abs(const Lanes<T>& a) {
  return bit_cast<Lanes<T>>(bit_cast<Mask<T>>(a) & ~bit_cast<Mask<T>>(Lanes<T>(-T{})));
}

template <class Bits>
JAXQUAD_INLINE bool any(const Lanes<Bits>& mask) {
  auto all = mask.registers[0];
  for (int k = 1; k < kRegisters; ++k) all |= mask.registers[k];
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask((__m512i)all, (__m512i)all);
#elif defined(__AVX2__)
  return _mm256_movemask_epi8((__m256i)all);
#else
  const auto halves = (Lanes<int64_t>::Register)all;
  return halves[0] | halves[1];
#endif
}

#if defined(__AVX512F__)
#define JAXQUAD_SQRT(a, suffix) _mm512_maskz_sqrt_p##suffix(-1, a)
#elif defined(__AVX2__)
#define JAXQUAD_SQRT(a, suffix) _mm256_sqrt_p##suffix(a)
#elif defined(__SSE2__)
#define JAXQUAD_SQRT(a, suffix) _mm_sqrt_p##suffix(a)
#endif

template <class T>
JAXQUAD_INLINE Lanes<T> sqrt(Lanes<T> a) {
#if defined(JAXQUAD_SQRT)
  if constexpr (sizeof(T) == 4) {
    JAXQUAD_RETURN_EACH(Lanes<T>, JAXQUAD_SQRT(a.registers[k], s));
  } else {
    JAXQUAD_RETURN_EACH(Lanes<T>, JAXQUAD_SQRT(a.registers[k], d));
  }
#else
  for (int lane = 0; lane < kLanes<T>; ++lane) a[lane] = __builtin_sqrt(a[lane]);
  return a;
#endif
}

// `1 / a` to the last digit or so, for a positive `a`.
template <class T>
JAXQUAD_INLINE Lanes<T> reciprocal(const Lanes<T>& a) {
#if defined(__AVX512F__)
  // A division takes 16 cycles, and would be the bottleneck. An estimate of the reciprocal, refined
  // by its series, takes 4.
  if constexpr (sizeof(T) == 8) {
    const auto estimate = [&]() __attribute__((always_inline)) {
      JAXQUAD_RETURN_EACH(Lanes<T>, _mm512_maskz_rcp14_pd(-1, a.registers[k]));
    }();
    const Lanes<T> error = 1 - min(a, DBL_MAX) * estimate, linear = estimate * error;
    return estimate + (linear + linear * (error + error * error));
  }
#endif
  return 1 / a;
}

// `a / b` for a positive `b`, by whichever way is quicker.
template <class T>
JAXQUAD_INLINE Lanes<T> quotient(const Lanes<T>& a, const Lanes<T>& b) {
  return kBytes == 64 && sizeof(T) == 8 ? a * reciprocal(b) : a / b;
}

template <class T>
JAXQUAD_INLINE Lanes<T> power_of_two(const Lanes<T>& size) {
  using Bits = typename Limits<T>::Bits;
  const Lanes<T> clipped = min(max(size, Limits<T>::kTiny * 4), Limits<T>::kMax / 8);
  return bit_cast<Lanes<T>>(bit_cast<Mask<T>>(clipped) & -(Bits{1} << Limits<T>::kMantissa));
}

// The reciprocal of a power of two has the opposite exponent.
template <class T>
JAXQUAD_INLINE Lanes<T> opposite_power(const Lanes<T>& power) {
  const Mask<T> one = bit_cast<Mask<T>>(Lanes<T>(T{1}));
  return bit_cast<Lanes<T>>(one - (bit_cast<Mask<T>>(power) - one));
}

// Calls `add(j, sums)` for each of n coordinates. Long sums go in blocks, which keeps their digits.
template <class V, int kCount, class Add>
JAXQUAD_INLINE void accumulate(int64_t n, V (&totals)[kCount], Add add) {
  constexpr int64_t kBlock = 32;
  for (V& total : totals) total = V{};
  for (int64_t start = 0; start < n; start += kBlock) {
    V sums[kCount] = {};
    for (int64_t j = start; j < n && j < start + kBlock; ++j) add(j, sums);
    for (int k = 0; k < kCount; ++k) totals[k] = start ? totals[k] + sums[k] : sums[k];
  }
}

// Copies rows of `width` numbers, one for each of `count` lanes, into vectors of `kSize` lanes; or
// `kBack` from those. The order stays in the fastest cache.
// With a `kWidth` it fills every lane, and compiles to a few shuffles. Inlined, it would not.
template <bool kBack, int kSize, int kWidth, class From, class To>
__attribute__((noinline)) void transpose_rows(const From* __restrict from, To* __restrict to,
                                              int64_t count, int64_t width) {
  constexpr int64_t kBlock = 16;
  if (kWidth) count = kSize, width = kWidth;
  for (int64_t start = 0; start < width; start += kBlock) {
    const int64_t end = width - start < kBlock ? width : start + kBlock;
    for (int64_t lane = 0; lane < count; ++lane) {
      for (int64_t j = start; j < end; ++j) {
        const int64_t in_row = lane * width + j, in_vector = j * kSize + lane;
        to[kBack ? in_row : in_vector] = static_cast<To>(from[kBack ? in_vector : in_row]);
      }
    }
  }
}

template <bool kBack, int kSize, class From, class To>
JAXQUAD_INLINE void transpose(const From* from, To* to, int64_t count, int64_t width) {
  switch (count == kSize ? width : 0) {
    case 1:
      return transpose_rows<kBack, kSize, 1>(from, to, count, width);
    case 2:
      return transpose_rows<kBack, kSize, 2>(from, to, count, width);
    case 3:
      return transpose_rows<kBack, kSize, 3>(from, to, count, width);
    default:
      return transpose_rows<kBack, kSize, 0>(from, to, count, width);
  }
}

// The entries that fill the lanes. At the end of a batch, the last one fills those left over.
template <class T>
struct Group {
  int64_t first, count;

  // As many entries from `first` on as fit in the lanes and in the `span`.
  static Group within(Span span, int64_t first) {
    return {first, span.end - first < kLanes<T> ? span.end - first : kLanes<T>};
  }

  int64_t row(const Operand& operand, int64_t lane) const {
    if (operand.layout == Operand::kShared) return 0;
    int64_t entry = first + (lane < count ? lane : count - 1), result = 0;
    if (operand.layout == Operand::kOwn) return entry;
    for (int axis = operand.axes - 1; axis >= 0; entry /= operand.sizes[axis--]) {
      result += entry % operand.sizes[axis] * operand.strides[axis];
    }
    return result;
  }

  // How many entries, from the first on, lie along the last axis of a broadcast `operand`.
  int64_t in_line(const Operand& operand) const {
    const int64_t size = operand.sizes[operand.axes - 1], rest = size - first % size;
    return rest < count ? rest : count;
  }

  // How many entries, from the first on, have the same row of `operand`.
  int64_t sharers(const Operand& operand) const {
    if (operand.layout == Operand::kShared) return count;
    return operand.strides[operand.axes - 1] ? 1 : in_line(operand);
  }

  // Which lanes have an entry of their own.
  Mask<T> is_real() const {
    Mask<T> result(-1);
    for (int64_t lane = count; lane < kLanes<T>; ++lane) result[lane] = 0;
    return result;
  }

  // The first `width` numbers of each entry's row.
  template <class Number = T, class V>
  JAXQUAD_INLINE void load(const Operand& operand, int64_t width, V* __restrict to) const {
    const Number* data = static_cast<const Number*>(operand.data);
    const bool are_neighbours = operand.layout == Operand::kOwn ||
                                (operand.layout == Operand::kBroadcast &&
                                 operand.strides[operand.axes - 1] && in_line(operand) == count);
    const Number* __restrict start = data + row(operand, 0) * operand.width;
    if (are_neighbours && count == kLanes<T> && width == operand.width) {
      return transpose<false, kLanes<T>>(start, &to[0][0], count, width);
    }
    const Number* last = data + row(operand, count - 1) * operand.width;
    for (int64_t j = 0; j < width; ++j) to[j] = last[j];
    if (sharers(operand) == count) return;
    for (int64_t lane = 0; lane + 1 < count; ++lane) {
      const Number* from =
          are_neighbours ? start + lane * operand.width : data + row(operand, lane) * operand.width;
      for (int64_t j = 0; j < width; ++j) to[j][lane] = from[j];
    }
  }

  template <class Number = T, class Lane>
  JAXQUAD_INLINE void store(const Operand& operand, int64_t width, const Lanes<Lane>* from) const {
    if (operand.width == 0) return;  // A result that the caller does not read has no room.
    Number* to = static_cast<Number*>(operand.data) + first * width;
    transpose<true, kLanes<T>>(reinterpret_cast<const Lane*>(from), to, count, width);
  }
};

}  // namespace
}  // namespace jaxquad
