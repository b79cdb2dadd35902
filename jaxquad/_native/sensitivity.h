// The derivative of the exact projection: see _algebra/sensitivity.py.
#pragma once

#include "spectrum.h"

namespace jaxquad {
namespace {

enum SensitivityOperand { kAtPoint = 1, kAtMultiplier, kAtSlack, kRhs, kSolution };
enum PullbackOperand { kAtInside = kRhs, kAtSuccess, kCotangent, kPulledBack };
enum EnvelopeOperand { kAtDistance = kAtPoint + 1, kOfDistance, kOfX };

// The linear system at one root, as in _algebra/linearized.py and _algebra/bordered.py.
template <class T, class Quadric>
struct Linearized {
  using V = Lanes<T>;
  const Quadric& quadric;
  V *rotated, *top, *border, *diagonal;
  V mu, slack;

  Linearized(const Call& call, Group<T> group, const Quadric& quadric, V* scratch)
      : quadric(quadric),
        rotated(scratch),
        top(rotated + quadric.n()),
        border(top + quadric.n()),
        diagonal(border + quadric.n()) {
    group.load(call.operands[kAtPoint], quadric.n(), rotated);
    group.load(call.operands[kAtMultiplier], 1, &mu);
    group.load(call.operands[kAtSlack], 1, &slack);
  }

  V* spare() const { return diagonal + quadric.n(); }

  // Writes the change of the point, which may replace `rhs`, and returns that of the multiplier.
  V solve(const V* rhs, V bottom, V* change) const {
    const int64_t n = quadric.n();
    quadric.rotate(rhs, top, false);
    const V pole = where(mu < 0, -quadric.scalar(kPoles + 1), quadric.scalar(kPoles));
    const V noise = quadric.scalar(kSmall), pivot = quadric.by_side(mu < 0, kPivots);
    V longest{};
    for (int64_t j = 0; j < n; ++j) {
      const V entry = slack + mu * (quadric.values(j) + pole);
      const V normal = quadric.values(j) * rotated[j] + quadric.half(j);
      const Mask<T> is_apex =
          (quadric.scalar(kIsFlat) != 0) | (abs(normal) <= noise * abs(quadric.half(j)));
      diagonal[j] = where(entry <= noise, V(0), entry);
      border[j] = where(is_apex, V(0), normal);
      longest = max(longest, abs(border[j]));
    }

    // The pivot's entry of the diagonal may be 0, so it is solved for together with the multiplier.
    const V shrink = where(longest > 0, opposite_power(power_of_two<T>(longest)), V(T{1}));
    V sums[2], d{}, g{}, t{};
    V* inverse = diagonal;
    accumulate(n, sums, [&](int64_t j, V* to) {
      const Mask<T> is_pivot = pivot == static_cast<T>(j);
      border[j] = border[j] * shrink;
      d = where(is_pivot, diagonal[j], d);
      g = where(is_pivot, border[j], g);
      t = where(is_pivot, top[j], t);
      inverse[j] = where(is_pivot | (diagonal[j] == 0), V(0), reciprocal(diagonal[j]));
      to[0] += border[j] * border[j] * inverse[j];
      to[1] += border[j] * top[j] * inverse[j];
    });
    const V schur = sums[0], rest = bottom * shrink - sums[1], determinant = d * schur + g * g;
    const Mask<T> is_regular = determinant != 0;
    const V at_pivot =
        divide(where(is_regular, t * schur + g * rest, t), where(is_regular, determinant, d));
    const V w =
        divide(where(is_regular, g * t - d * rest, -rest), where(is_regular, determinant, schur));
    for (int64_t j = 0; j < n; ++j) {
      top[j] = where(pivot == static_cast<T>(j), at_pivot, (top[j] - border[j] * w) * inverse[j]);
    }
    quadric.rotate(top, change, true);
    return w * shrink;
  }
};

// Sums over the entries of one share of a batch: the cotangents of a quadric that they all have.
template <class T>
struct Sums {
  using V = Lanes<T>;
  typename V::Register* totals;
  int64_t count;

  JAXQUAD_INLINE void add_product(int64_t index, const V& a, const V& b) const {
    auto total = totals[index];
    _Pragma("GCC unroll 4") for (int k = 0; k < kRegisters; ++k) {
      total += a.registers[k] * b.registers[k];
    }
    totals[index] = total;
  }

  // Adds the cotangents of the origin, `half`, the constant and the matrix, in that order. They
  // follow from those of the normal and of Psi at `y`; the first includes `to_psi * y`.
  template <class Quadric>
  JAXQUAD_INLINE void add(const Quadric& quadric, const V* to_origin, const V* y,
                          const V* to_normal, const V& to_psi) const {
    const int64_t n = quadric.n();
    const V one = T{1};
    for (int64_t j = 0; j < n; ++j) {
      add_product(j, to_origin[j], one);
      add_product(n + j, to_normal[j] + to_psi * y[j], one);
    }
    add_product(2 * n, to_psi, one);
    for (int64_t i = 0, index = 2 * n + 1; i < n; ++i) {
      const V left = y[i];
      if (!quadric.has_vectors()) add_product(index++, left, to_normal[i]);
      for (int64_t j = 0; quadric.has_vectors() && j < n; ++j)
        add_product(index++, left, to_normal[j]);
    }
  }

  void clear() const {
    for (int64_t index = 0; index < count; ++index) totals[index] = typename V::Register{};
  }

  void store(T* to) const {
    for (int64_t index = 0; index < count; ++index) {
      to[index] = 0;
      for (int k = 0; k < kLanes<T> / kRegisters; ++k) to[index] += totals[index][k];
    }
  }
};

// The solution of the system; or if `is_pullback`, a cotangent of the point, pulled back.
template <class T, class Quadric>
void sensitivity(const Call& call, Group<T> group, const Quadric& quadric, Lanes<T>* scratch,
                 bool is_pullback, Sums<T> sums) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  const Linearized<T, Quadric> system(call, group, quadric, scratch);
  V *rhs = system.spare(), *v = rhs + n + 1;
  rhs[n] = 0;
  group.load(call.operands[is_pullback ? int{kCotangent} : kRhs], n + !is_pullback, rhs);
  v[n] = system.solve(rhs, rhs[n], v);
  if (!is_pullback) return group.store(call.operands[kSolution], n + 1, v);

  Mask<T> is_inside, success;
  group.template load<bool>(call.operands[kAtInside], 1, &is_inside);
  group.template load<bool>(call.operands[kAtSuccess], 1, &success);
  for (int64_t j = 0; j < n; ++j)
    v[j] = where(success != 0, where(is_inside != 0, rhs[j], v[j]), 0);
  group.store(call.operands[kPulledBack], n, v);
  if (!sums.count) return;

  const Mask<T> counts = (success != 0) & (is_inside == 0) & group.is_real();
  const V w = where(counts, v[n], 0) / 2;
  // The solve has left its solution in the eigenbasis in `top`.
  const V* change = call.sums_in_frame ? system.top : v;
  V *y = call.sums_in_frame ? system.rotated : system.top, *to_normal = system.border;
  if (!call.sums_in_frame) quadric.rotate(system.rotated, y, true);
  for (int64_t j = 0; j < n; ++j) {
    y[j] = where(counts, y[j] + quadric.at(kOrigin, j), 0);
    to_normal[j] = where(counts, -system.mu * change[j] - w * y[j], 0);
    rhs[j] = where(counts, rhs[j] - v[j], 0);
  }
  sums.add(quadric, rhs, y, to_normal, -w);
}

// A cotangent of the signed distance to an ellipsoid, pulled back: see _algebra/envelope.py.
template <class T, class Quadric>
void envelope(const Call& call, Group<T> group, const Quadric& quadric, Lanes<T>* scratch,
              Sums<T> sums) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  V *y = scratch, *normal = y + n, *to_x = normal + n, distance, cotangent, size{}, square[1];
  group.load(call.operands[kAtPoint], n, y);
  group.load(call.operands[kAtDistance], 1, &distance);
  group.load(call.operands[kOfDistance], 1, &cotangent);
  const Mask<T> counts = (distance == distance) & group.is_real();
  for (int64_t j = 0; j < n; ++j) {
    y[j] = where(counts, y[j], 0);
    size = max(size, abs(normal[j] = quadric.values(j) * y[j]));
  }
  const V shrink = opposite_power(power_of_two<T>(size));
  accumulate(n, square, [&](int64_t j, V* to) {
    normal[j] = normal[j] * shrink;
    *to += normal[j] * normal[j];
  });
  const V gain = where(counts, divide(cotangent, sqrt(square[0])), 0), w = gain * shrink / 2;
  for (int64_t j = 0; j < n; ++j) normal[j] = normal[j] * gain;
  quadric.rotate(normal, to_x, true);
  group.store(call.operands[kOfX], n, to_x);
  if (!sums.count) return;
  for (int64_t j = 0; j < n; ++j) to_x[j] = -to_x[j], normal[j] = w * y[j];
  sums.add(quadric, to_x, y, normal, w);
}

}  // namespace
}  // namespace jaxquad
