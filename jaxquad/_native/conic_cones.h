// The algebra of one cone, as in _solvers/conic/cones.py. A vector has `size` entries: a head, and
// then a tail. A direction has only a tail, and its first entry is not read.
#pragma once

#include "pack.h"

namespace jaxquad {
namespace {

template <class V>
JAXQUAD_INLINE V tail_dot(const V* u, const V* w, int64_t size) {
  return dot(u + 1, w + 1, size - 1);
}
template <class V>
JAXQUAD_INLINE V radius(const V* u, int64_t size) {
  return sqrt(tail_dot(u, u, size));
}

// The tail at unit length, times `sign`. Returns the tail's length.
template <class V>
JAXQUAD_INLINE V set_direction(V* n, const V* u, int64_t size, double sign = 1) {
  const V length = radius(u, size), factor = sign / length;
  for (int64_t r = 1; r < size; ++r) n[r] = where(length > 0, factor * u[r], sign * (r == 1));
  return length;
}

// A symmetric matrix, by its eigenvalues: see `Stiffness` in cones.py.
template <class V>
struct ConeStiffness {
  V near, far, across;

  void apply(V* out, const V* n, const V* u, int64_t size) const {
    const V along = tail_dot(n, u, size);
    const V a = near * (u[0] - along) / 2, b = far * (u[0] + along) / 2;
    out[0] = a + b;
    for (int64_t r = 1; r < size; ++r) out[r] = (b - a) * n[r] + across * (u[r] - along * n[r]);
  }
};

// Jordan's product.
template <class V>
JAXQUAD_INLINE void set_product(V* out, const V* u, const V* w, int64_t size) {
  out[0] = dot(u, w, size);
  for (int64_t r = 1; r < size; ++r) out[r] = u[0] * w[r] + w[0] * u[r];
}

// Nesterov and Todd's matrix W.
template <class V>
struct Scaling {
  int64_t size;
  V *axis, *middle;
  V gain, inverse_gain, over_axis;  // The last is `1 / (1 + axis[0])`.
  V over_mean, over_middle;         // One over the size of `middle`, and over its head.
  V over_unit;                      // Like `over_axis`, for `middle` at a size of 1.

  void set(const V* slack, const V* dual) {
    const V a = mean_eigenvalue(slack), b = mean_eigenvalue(dual), over_a = 1 / a, over_b = 1 / b;
    const V s0 = slack[0] * over_a, z0 = dual[0] * over_b;
    const V cosh = sqrt((1 + max(dot(slack, dual, size) * over_a * over_b, 1)) / 2);
    const V mean = sqrt(a * b), share = mean / (s0 + z0 + 2 * cosh), half = 0.5 / cosh;
    axis[0] = (s0 + z0) * half, middle[0] = mean * cosh;
    for (int64_t r = 1; r < size; ++r) {
      const V s = slack[r] * over_a, z = dual[r] * over_b;
      axis[r] = (s - z) * half, middle[r] = ((cosh + z0) * s + (cosh + s0) * z) * share;
    }
    gain = mean * over_b, inverse_gain = mean * over_a, over_axis = 1 / (1 + axis[0]);
    over_mean = mean * over_a * over_b, over_middle = 2 * half * over_mean;
    over_unit = 1 / (1 + cosh);
  }

  // The inverse of the square of W, with the cone giving way by `compliance`.
  ConeStiffness<V> stiffness(V* n, V compliance) const {
    const V edge = axis[0] + set_direction(n, axis, size), stretch = edge * edge;
    const V square = gain * gain;
    return {stretch / (square + compliance * stretch), 1 / (square * stretch + compliance),
            1 / (square + compliance)};
  }

  void apply(V* out, const V* u) const { boost(out, u, axis, constant<V>(1), 1, over_axis, gain); }
  void solve(V* out, const V* u) const {
    boost(out, u, axis, constant<V>(1), -1, over_axis, inverse_gain);
  }

  // The u whose product with `middle` is `w`.
  void quotient(V* out, const V* w) const {
    out[0] = (middle[0] * w[0] - tail_dot(middle, w, size)) * over_mean * over_mean;
    for (int64_t r = 1; r < size; ++r) out[r] = (w[r] - out[0] * middle[r]) * over_middle;
  }

  // One over the multiple of `change` that takes `middle` to the side of the cone.
  V shrinkage(const V* change, V* spare) const {
    boost(spare, change, middle, over_mean, -1, over_unit, over_mean);
    return radius(spare, size) - spare[0];
  }

 private:
  V mean_eigenvalue(const V* u) const {
    const V tail = radius(u, size);
    return sqrt((u[0] - tail) * (u[0] + tail));
  }

  // `factor` times the hyperbolic rotation to `scale * to`, whose tail has this `sign`.
  JAXQUAD_INLINE void boost(V* out, const V* u, const V* to, V scale, double sign, V over_head,
                            V factor) const {
    const V along = sign * scale * tail_dot(to, u, size);
    const V turn = sign * scale * (u[0] + along * over_head);
    out[0] = factor * (scale * to[0] * u[0] + along);
    for (int64_t r = 1; r < size; ++r) out[r] = factor * (u[r] + turn * to[r]);
  }
};

}  // namespace
}  // namespace jaxquad
