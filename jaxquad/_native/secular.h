// The exact projection, step for step as in _algebra/secular.py, which explains each.
#pragma once

#include "spectrum.h"

namespace jaxquad {
namespace {

constexpr int kStepLimit = 6;

// y(u) = (x + u pull) / (1 + u gaps), with lengths multiplied by `zoom`.
template <class T, class Quadric>
struct Path {
  using V = Lanes<T>;
  const Quadric& quadric;
  V *x, *pull, *gaps;
  V zoom, sign, pole;

  V point(int64_t j, V u, V damping) const { return x[j] * damping + pull[j] * (u * damping); }
  V damping(int64_t j, V u) const { return reciprocal(1 + u * gaps[j]); }
  // `shrink` is one over the sum of u and the quadric's scale.
  V heading(int64_t j, V u, V shrink) const {
    const V share = reciprocal(shrink + (u * shrink) * gaps[j]);
    return x[j] * (gaps[j] * share) - pull[j] * share;
  }
  V term(int64_t j, V y) const { return y * (quadric.values(j) * y + 2 * zoom * quadric.half(j)); }
  V psi_from(V terms) const { return sign * (terms + quadric.scalar(kConstant) * zoom * zoom); }

  V psi(V u) const {
    V sums[1];
    accumulate(quadric.n(), sums,
               [&](int64_t j, V* to) { *to += term(j, point(j, u, damping(j, u))); });
    return psi_from(sums[0]);
  }

  // A lower bound on the root. On an axis, it also moves `pull` off that axis.
  __attribute__((noinline)) V start(const V* unscaled) {
    const Mask<T> is_negative = sign < 0;
    const auto inverse_gap = [&](int64_t j) {
      return where(is_negative, quadric.at(kInverseGaps + 1, j), quadric.at(kInverseGaps, j));
    };
    V sums[2], offset{}, far{};
    accumulate(quadric.n(), sums, [&](int64_t j, V* to) {
      const V inverse = inverse_gap(j), off_axis = where(inverse == 0, abs(pull[j]), V(0));
      const V reach =
          abs(quadric.values(j) * unscaled[j] + quadric.half(j)) * quadric.at(kInverseAxes, j);
      to[0] += term(j, where(inverse == 0, x[j], pull[j] * inverse));
      to[1] += off_axis * off_axis;
      offset = max(offset, off_axis);
      far = max(far, (reach - 1) * inverse);
    });
    const V excess = max(V(0), psi_from(sums[0]));
    // The least distance from an axis, squared.
    const V floor = excess * pole * (Limits<T>::kEps * Limits<T>::kEps / 256);
    const T width = 8 * (1 + T(__builtin_sqrt(quadric.n()))) * Limits<T>::kEps;  // `tie_widths`.
    if (any(offset * offset < excess * pole * (width * width))) {
      const V pivot = quadric.by_side(is_negative, kPivots), move = sqrt(excess * pole);
      V size{};
      for (int64_t j = 0; j < quadric.n(); ++j) {
        size = max(size, abs(pole * x[j]) + abs(zoom * quadric.half(j)));
      }
      const V least = move * (Limits<T>::kEps / 16);
      const Mask<T> is_noise = quadric.is_oblique(pivot) & (offset < width * min(move, size));
      const Mask<T> is_tie = is_noise | (offset <= least * (4 * Limits<T>::kTiny));
      const V boost = where(is_tie, V(0), max(least / offset, 1));
      const Mask<T> moves = is_noise | (offset * offset < floor);
      for (int64_t j = 0; j < quadric.n(); ++j) {
        const V nudge = where((pivot == static_cast<T>(j)) & is_tie, least, 0);
        pull[j] = where(moves & (inverse_gap(j) == 0), boost * pull[j] + nudge, pull[j]);
      }
      sums[1] = where(is_noise, V(0), sums[1]);
    }
    const V slope = max(sums[1], floor), ratio = where(slope > 0, quotient(excess, slope), 0);
    const V near_axis = quotient(ratio, 1 + sqrt(1 + ratio * pole));
    return where((pole == 0) & (slope == 0) & (far > 0), far, near_axis);
  }

  V rational_step(V u) const {
    V sums[3];
    const V stretch = quadric.scalar(kScale) + u;
    accumulate(quadric.n(), sums, [&](int64_t j, V* to) {
      const V damped = damping(j, u), normal = (gaps[j] * x[j] - pull[j]) * damped;
      const V weight = normal * normal * (damped * stretch);
      to[0] += term(j, point(j, u, damped));
      to[1] += weight;
      to[2] += weight * (gaps[j] * damped);
    });
    const V slack = reciprocal(1 + u * pole), inverse_slope = reciprocal(sums[1]);
    const V bend = sums[2] * inverse_slope,
            ratio = psi_from(sums[0]) * inverse_slope * (stretch * slack);
    const V root = 1 + sqrt(max(1 + ratio * (pole * slack - bend), V(0)));
    const V step = quotient(ratio, max(root - ratio * bend, root * (T{1} / kStepLimit)));
    return where((sums[1] > 0) & (sums[1] <= Limits<T>::kMax), step, -u - 1);
  }

  // Bisecting the bits of u finds any root, in as many steps as u has bits.
  V bisect(int steps) const {
    Mask<T> low{}, high = bit_cast<Mask<T>>(V(Limits<T>::kMax / 8));
    for (int step = 0; step < steps; ++step) {
      const Mask<T> middle = low + ((high - low) >> 1), is_before = psi(bit_cast<V>(middle)) > 0;
      low = where(is_before, middle, low);
      high = where(is_before, high, middle);
    }
    return bit_cast<V>(low);
  }
};

// The path of a point in the eigenbasis, whose largest coordinate is `extent`. It is kept in three
// vectors of `scratch`. Also sets Psi at the point, and the size of its rounding.
template <class T, class Quadric>
JAXQUAD_INLINE Path<T, Quadric> path_from(const Quadric& quadric, const Lanes<T>* unscaled,
                                          const Lanes<T>& extent, Lanes<T>* scratch, Lanes<T>& psi,
                                          Lanes<T>& noise) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  const V size = max(extent, quadric.scalar(kLength)), one = V(T{1});
  const V zoom = opposite_power(power_of_two<T>(size * Limits<T>::kHeadroom));
  Path<T, Quadric> path{quadric, scratch, scratch + n, scratch + 2 * n, zoom, one, one};
  V sums[2];
  accumulate(n, sums, [&](int64_t j, V* to) __attribute__((always_inline)) {
    const V x = path.x[j] = unscaled[j] * zoom;
    to[0] += path.term(j, x);
    to[1] += abs(x) * (quadric.at(kNoise, j) * abs(x) + quadric.at(kNoise + 1, j) * zoom);
  });
  psi = path.psi_from(sums[0]), noise = min(sums[1], Limits<T>::kMax / 8);
  path.sign = where(psi < 0, -one, one);
  path.pole = quadric.by_side(psi < 0, kPoles);
  for (int64_t j = 0; j < n; ++j) {
    path.pull[j] = path.pole * path.x[j] - path.sign * zoom * quadric.half(j);
    path.gaps[j] = path.sign * quadric.values(j) + path.pole;
  }
  return path;
}

template <class T>
struct Root {
  Lanes<T> u;
  Mask<T> steps, converged;
};

// This and `Path::start` are compiled apart, which keeps more of their vectors in registers.
template <class T, class Quadric>
__attribute__((noinline)) Root<T> find_root(const Call& call, const Path<T, Quadric>& path,
                                            Lanes<T> start, Mask<T> wanted) {
  using V = Lanes<T>;
  V u = where(wanted, (where(start <= Limits<T>::kMax, start, V(T{1}))) + Limits<T>::kTiny, V(0));
  Mask<T> is_left = wanted, steps{};
  for (int round = 0; round < call.rational_steps && any(is_left); ++round) {
    const V step = path.rational_step(u), least = u * (T{1} / kStepLimit) + Limits<T>::kTiny;
    const Mask<T> is_small =
        abs(step) <= path.quadric.scalar(kSmall) * (u + path.quadric.scalar(kScale) * T{0.5});
    u = where(is_left, max(where(is_small, V(0), least), u + step), u);
    steps = steps - is_left;  // A true lane is -1.
    is_left = is_left & ~is_small;
  }
  if (call.bisections == 0) return {u, steps, ~is_left};
  if (any(is_left)) {
    u = where(is_left, path.bisect(call.bisections), u);
    steps += is_left & call.bisections;
  }
  constexpr T kMost = Limits<T>::kLargestRoot, kEps = Limits<T>::kEps;
  return {min(u, kMost), steps, (u < kMost) | (path.pole > 1 / kMost / (kEps * kEps))};
}

enum NearestOperand {
  kX = 1,
  kPoint,
  kRotated,
  kDistance,
  kNormal,
  kMultiplier,
  kSlack,
  kSteps,
  kConverged,
  kIsInside,
  kNearestOperands
};

// The value of `Call::omitted` when the caller reads the point alone, as `project` does. It has one
// bit for each result from `kPoint` on, and only the lowest bit is clear.
constexpr int64_t kAllButPoint = (1 << (kNearestOperands - kPoint)) - 2;

// Stores the signed distance and its gradient. `heading` is in the eigenbasis, and is overwritten.
template <class T, class Quadric>
void store_distance(const Call& call, Group<T> group, const Quadric& quadric, Lanes<T>* heading,
                    Lanes<T>* spare, Lanes<T> side, Lanes<T> share, Mask<T> converged) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  V size{}, square[1];
  for (int64_t j = 0; j < n; ++j) size = max(size, abs(heading[j]));
  size = power_of_two<T>(size);
  const V shrink = opposite_power(size);
  accumulate(n, square, [&](int64_t j, V* to) {
    heading[j] = heading[j] * shrink;
    *to += heading[j] * heading[j];
  });
  const V length = sqrt(square[0]);
  const V distance = where(converged, side * length * (size * share), Limits<T>::kNan);
  group.store(call.operands[kDistance], 1, &distance);
  if (call.operands[kNormal].width == 0) return;
  const V gain = divide(side, length);
  for (int64_t j = 0; j < n; ++j) heading[j] = where(converged, heading[j] * gain, 0);
  quadric.rotate(heading, spare, true);
  group.store(call.operands[kNormal], n, spare);
}

template <class T, class Quadric>
void nearest(const Call& call, Group<T> group, const Quadric& quadric, Lanes<T>* scratch) {
  using V = Lanes<T>;
  const int64_t n = quadric.n();
  V *moved = scratch, *unscaled = scratch + n, *given = scratch + 5 * n;
  group.load(call.operands[kX], n, given);
  for (int64_t j = 0; j < n; ++j) moved[j] = given[j] - quadric.at(kOrigin, j);
  quadric.rotate(moved, unscaled, false);

  V extent{}, psi, noise;
  for (int64_t j = 0; j < n; ++j) extent = max(extent, abs(unscaled[j]));
  auto path = path_from<T>(quadric, unscaled, extent, scratch + 2 * n, psi, noise);
  const V unit = opposite_power(path.zoom), one = V(T{1});

  const Mask<T> is_flat = quadric.scalar(kIsFlat) != 0, is_empty = quadric.scalar(kIsEmpty) != 0;
  Mask<T> is_inside = call.is_solid ? psi <= noise : Mask<T>(0);
  const Mask<T> wanted = (abs(psi) > noise) & ~(is_flat | is_empty | is_inside);
  const V start = path.start(unscaled);
  auto [u, steps, converged] = find_root(call, path, start, wanted);
  // Near a tie, the root is near its pole.
  if (!Quadric::kBreaksTies) converged = converged & (u * path.pole < 1 / Limits<T>::kSqrtEps);

  const bool has_distance = call.operands[kDistance].width || call.operands[kNormal].width;
  const V shrink = has_distance ? reciprocal(quadric.scalar(kScale) + u) : one;
  V *y = unscaled, *heading = path.x, move{};
  for (int64_t j = 0; j < n; ++j) {
    const V damped = path.damping(j, u), before = unscaled[j];
    y[j] = where(is_flat & (quadric.values(j) != 0), quadric.at(kCenter, j),
                 path.point(j, u, damped) * unit);
    if (call.is_solid) move = max(move, abs(y[j] - before));
    if (has_distance) heading[j] = where(is_flat, before - y[j], path.heading(j, u, shrink));
  }
  if (call.is_solid) {
    is_inside = is_inside | (~is_empty & converged & (move < quadric.scalar(kLeastMove) * extent));
    u = where(is_inside, 0, u);
  }
  const bool has_point = call.operands[kPoint].width;
  V *point = has_point ? moved : y, probe{};  // `probe` stays 0 if every number is finite.
  if (has_point) quadric.rotate(y, point, true);
  for (int64_t j = 0; j < n; ++j) {
    if (has_point) point[j] += quadric.at(kOrigin, j);
    if (has_point && call.is_solid) point[j] = where(is_inside, given[j], point[j]);
    probe += 0 * given[j] + 0 * point[j];
  }
  converged = converged & (probe == 0) & ~is_empty;
  if (has_point && call.fails_with_nan) {
    for (int64_t j = 0; j < n; ++j) point[j] = where(converged, point[j], Limits<T>::kNan);
  }
  group.store(call.operands[kPoint], n, point);
  if (call.omitted == kAllButPoint) return;  // This spares the division and the stores below.
  group.store(call.operands[kRotated], n, y);
  if (has_distance) {
    // On either side of a flat, Psi has the sign of its curvature.
    const V side = where(is_flat, where(quadric.scalar(kPoles) > 0, -one, one), path.sign);
    const V share = where(is_flat & ~is_inside, one, u * shrink * unit);
    store_distance(call, group, quadric, heading, moved, side, share, converged);
  }
  const V slack = reciprocal(1 + u * path.pole), multiplier = path.sign * u * slack;
  group.store(call.operands[kMultiplier], 1, &multiplier);
  group.store(call.operands[kSlack], 1, &slack);
  group.template store<int32_t>(call.operands[kSteps], 1, &steps);
  group.template store<bool>(call.operands[kConverged], 1, &converged);
  group.template store<bool>(call.operands[kIsInside], 1, &is_inside);
}

}  // namespace
}  // namespace jaxquad
