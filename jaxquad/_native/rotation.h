// Points times a matrix of eigenvectors, or times its transpose.
#pragma once

#include "lanes.h"

namespace jaxquad {
namespace {

// The columns whose sums fit the registers, and the rows of points that fit the fastest cache.
constexpr int kColumnsAtOnce = kBytes == 64 ? 6 : 4;
constexpr int64_t kRowsAtOnce = 48;

// `Number` is a whole vector of lanes, or one lane, whose coordinates are `kStride` apart.
template <class T, class Number, int kStride>
struct Rotation {
  const T* matrix;
  int64_t n;
  bool back;
  int64_t ahead = n * (back ? kColumnsAtOnce : kRowsAtOnce);  // The entry to fetch next.

  template <int kWidth>
  JAXQUAD_INLINE void add_tile(const Number* __restrict from, Number* __restrict to, int64_t top,
                               int64_t left) {
    const int64_t down = back ? 1 : n, across = back ? n : 1;
    Number sums[kWidth];
    for (Number& sum : sums) sum = T{0};
    const int64_t rows = n - top < kRowsAtOnce ? n - top : kRowsAtOnce;
    const T *entries = matrix + top * down + left * across, *next = matrix + ahead;
    ahead += rows * kWidth;
    for (int64_t i = top; i < top + rows; ++i, entries += down, next += kWidth) {
      if (kWidth > 2) __builtin_prefetch(next, 0, 2);
      const Number coordinate = from[i * kStride];
      _Pragma("GCC unroll 8") for (int k = 0; k < kWidth; ++k) {
        sums[k] += coordinate * entries[k * across];
      }
    }
    _Pragma("GCC unroll 8") for (int k = 0; k < kWidth; ++k) {
      Number& total = to[(left + k) * kStride];
      total = top ? total + sums[k] : sums[k];
    }
  }

  // The tiles go through the matrix in panels of its rows, and each panel fetches the next.
  JAXQUAD_INLINE void apply(const Number* from, Number* to) {
    const int64_t height = back ? n : kRowsAtOnce;
    for (int64_t start = 0; start < n; start += height) {
      for (int64_t left = 0, width; left < n; left += width) {
        width = n - left >= kColumnsAtOnce ? kColumnsAtOnce : n - left >= 2 ? 2 : 1;
        for (int64_t top = start; top < n && top < start + height; top += kRowsAtOnce) {
          if (width == kColumnsAtOnce) add_tile<kColumnsAtOnce>(from, to, top, left);
          if (width == 2) add_tile<2>(from, to, top, left);
          if (width == 1) add_tile<1>(from, to, top, left);
        }
      }
    }
  }
};

template <class T>
JAXQUAD_INLINE void rotate_lanes(const T* matrix, int64_t n, bool back, const Lanes<T>* from,
                                 Lanes<T>* to) {
  Rotation<T, Lanes<T>, 1>{matrix, n, back}.apply(from, to);
}

// The same for any n, compiled once.
template <class T>
__attribute__((noinline)) void rotate_long_lanes(const T* matrix, int64_t n, bool back,
                                                 const Lanes<T>* from, Lanes<T>* to) {
  rotate_lanes(matrix, n, back, from, to);
}

template <class T>
__attribute__((noinline)) void rotate_lane(const T* matrix, int64_t n, bool back, const T* from,
                                           T* to) {
  Rotation<T, T, kLanes<T>>{matrix, n, back}.apply(from, to);
}

}  // namespace
}  // namespace jaxquad
