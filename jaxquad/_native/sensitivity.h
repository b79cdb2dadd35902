// The linear solve of the derivative, as in _algebra/sensitivity.py and _algebra/bordered.py.
#pragma once

#include "spectrum.h"

namespace jaxquad {
namespace {

enum SensitivityOperand { kAtPoint = 1, kAtMultiplier, kAtSlack, kRhs, kSolution };

template <class T, class Quadric>
void sensitivity(const Call& call, Group<T> group, const Quadric& quadric, Lanes<T>* scratch) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  V *rhs = scratch, *top = rhs + n + 1, *border = top + n, *diagonal = border + n, mu, slack;
  group.load(call.operands[kAtPoint], n, border);
  group.load(call.operands[kAtMultiplier], 1, &mu);
  group.load(call.operands[kAtSlack], 1, &slack);
  group.load(call.operands[kRhs], n + 1, rhs);
  quadric.rotate(rhs, top, false);

  const V pole = where(mu < 0, -quadric.scalar(kPoles + 1), quadric.scalar(kPoles));
  const V noise = quadric.scalar(kSmall), pivot = quadric.by_side(mu < 0, kPivots);
  V longest{};
  for (int64_t j = 0; j < n; ++j) {
    const V entry = slack + mu * (quadric.values(j) + pole);
    const V normal = quadric.values(j) * border[j] + quadric.half(j);
    const Mask<T> is_apex =
        (quadric.scalar(kIsFlat) != 0) | (abs(normal) <= noise * abs(quadric.half(j)));
    diagonal[j] = where(entry <= noise, V(0), entry);
    border[j] = where(is_apex, V(0), normal);
    longest = max(longest, abs(border[j]));
  }

  // The pivot's entry of the diagonal may be 0, so it is solved for together with the multiplier.
  const V shrink = where(longest > 0, 1 / power_of_two<T>(longest), V(T{1}));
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
  const V schur = sums[0], rest = rhs[n] * shrink - sums[1], determinant = d * schur + g * g;
  const Mask<T> is_regular = determinant != 0;
  const V at_pivot =
      divide(where(is_regular, t * schur + g * rest, t), where(is_regular, determinant, d));
  const V w =
      divide(where(is_regular, g * t - d * rest, -rest), where(is_regular, determinant, schur));
  for (int64_t j = 0; j < n; ++j) {
    top[j] = where(pivot == static_cast<T>(j), at_pivot, (top[j] - border[j] * w) * inverse[j]);
  }
  quadric.rotate(top, rhs, true);
  rhs[n] = w * shrink;
  group.store(call.operands[kSolution], n + 1, rhs);
}

}  // namespace
}  // namespace jaxquad
