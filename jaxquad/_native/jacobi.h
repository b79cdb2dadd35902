// The eigenbases of many small matrices, by Jacobi's rotations. For a 3-by-3 matrix, the overhead
// of a call to LAPACK exceeds the work. The entries must be at most about 1.
#pragma once

#include "lanes.h"

namespace jaxquad {
namespace {

// Convergence is quadratic, and ten sweeps are many. After these the result is NaN, as LAPACK's is.
constexpr int kMostSweeps = 40;

enum EighOperand { kMatrix, kEigenvalues, kEigenvectors };

// Zeroes entry (p, q) in the lanes where it matters, and says in which it did.
template <class T>
Mask<T> annihilate(Lanes<T>* a, Lanes<T>* vectors, int64_t n, int64_t p, int64_t q) {
  using V = Lanes<T>;
  V &first = a[p * n + p], &second = a[q * n + q];
  const V entry = a[p * n + q], gap = second - first;
  // An entry is compared with the diagonal of its own row and column, and not with the largest
  // entry, so that small eigenvalues keep their digits.
  const V excess = entry * (2 / Limits<T>::kEps);
  const Mask<T> matters =
      (excess * excess > abs(first * second)) & (abs(entry) > Limits<T>::kSqrtTiny);
  if (!any(matters)) return matters;
  const V radius = abs(gap) + sqrt(gap * gap + 4 * entry * entry);
  const V tangent = where(matters, 2 * (where(gap < 0, -entry, entry)) / radius, V(0));
  const V cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
  const auto turn = [&](V& left, V& right) {
    const V before = left;
    left = where(matters, cosine * before - sine * right, left);
    right = where(matters, sine * before + cosine * right, right);
  };
  for (int64_t k = 0; k < n; ++k) {
    turn(vectors[k * n + p], vectors[k * n + q]);
    if (k == p || k == q) continue;
    turn(a[k * n + p], a[k * n + q]);
    a[p * n + k] = a[k * n + p];
    a[q * n + k] = a[k * n + q];
  }
  first = first - tangent * entry;
  second += tangent * entry;
  a[p * n + q] = a[q * n + p] = where(matters, V(0), entry);
  return matters;
}

// By selection, as LAPACK sorts: equal eigenvalues then come in its order, and ties break alike.
template <class T>
void sort(Lanes<T>* values, Lanes<T>* vectors, int64_t n) {
  using V = Lanes<T>;
  for (int64_t i = 0; i + 1 < n; ++i) {
    V least = values[i], place = V(static_cast<T>(i));
    for (int64_t j = i + 1; j < n; ++j) {
      place = where(values[j] < least, V(static_cast<T>(j)), place);
      least = min(least, values[j]);
    }
    for (int64_t j = i + 1; j < n; ++j) {
      const auto swap = [is_least = place == static_cast<T>(j)](V& left, V& right) {
        const V before = left;
        left = where(is_least, right, left);
        right = where(is_least, before, right);
      };
      swap(values[i], values[j]);
      for (int64_t k = 0; k < n; ++k) swap(vectors[k * n + i], vectors[k * n + j]);
    }
  }
}

// Overwrites `a`. The values are in ascending order, and the vectors are columns.
template <class T>
void decompose(Lanes<T>* a, int64_t n, Lanes<T>* values, Lanes<T>* vectors) {
  using V = Lanes<T>;
  for (int64_t k = 0; k < n * n; ++k) vectors[k] = V(0);
  for (int64_t k = 0; k < n; ++k) vectors[k * n + k] = V(T{1});
  Mask<T> has_turned = ~Mask<T>(0);
  for (int sweep = 0; sweep < kMostSweeps && any(has_turned); ++sweep) {
    has_turned = Mask<T>(0);
    for (int64_t p = 0; p < n; ++p) {
      for (int64_t q = p + 1; q < n; ++q)
        has_turned = has_turned | annihilate<T>(a, vectors, n, p, q);
    }
  }
  for (int64_t k = 0; k < n; ++k) values[k] = where(has_turned, Limits<T>::kNan, a[k * n + k]);
  sort<T>(values, vectors, n);
}

template <class T>
void eigh(const Call& call, Share share, void* scratch) {
  const int64_t n = call.n;
  Lanes<T>*a = static_cast<Lanes<T>*>(scratch), *vectors = a + n * n, *values = vectors + n * n;
  for (int64_t first = share.begin; first < share.end; first += kLanes<T>) {
    const Group<T> group = Group<T>::within(share, first);
    group.load(call.operands[kMatrix], n * n, a);
    decompose<T>(a, n, values, vectors);
    group.store(call.operands[kEigenvalues], n, values);
    group.store(call.operands[kEigenvectors], n * n, vectors);
  }
}

}  // namespace
}  // namespace jaxquad
