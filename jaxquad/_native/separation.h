// The direction of the widest gap between two ellipsoids, step for step as in
// _solvers/separation/search.py, which explains each step and each constant.
#pragma once

#include <initializer_list>

#include "secular.h"

namespace jaxquad {
namespace {

// An ellipsoid around the origin, from a wide matrix whose columns span it.
template <class T, int kN>
class Envelope {
  using V = Lanes<T>;

 public:
  V* rows;  // Each has 2 n entries of the matrix, and then n for its combination of the given rows.

  // Takes what it needs of `memory`.
  Envelope(const Call& call, V*& memory) : call_(call), dimension_(call.n) {
    const auto take = [&](int64_t count) { return (memory += count) - count; };
    rows = take(3 * n() * n()), spectrum_ = take(kScalars + kColumns * n());
    turned_ = take(n()), path_ = take(3 * n());
    for (int64_t k = 0; k < kScalars + kColumns * n(); ++k) spectrum_[k] = V(0);
  }

  int64_t n() const { return kN ? kN : dimension_; }
  V* row(int64_t i) const { return rows + 3 * n() * i; }

  // Sets the normal at the nearest point to `x`, and returns a bound on the signed distance.
  V probe(const V* x, const V& small_step, const Mask<T>& wanted, V* normal) {
    orthogonalize(wanted);
    const V longest = set_spectrum(small_step);
    V size{}, extent{}, psi, noise;
    for (int64_t j = 0; j < n(); ++j) size = max(size, abs(x[j]));
    for (int64_t i = 0; i < n(); ++i)
      extent = max(extent, abs(turned_[i] = coordinate(i, x, size)));

    const Operand no_table{};
    const Spectrum<T, V, kN> quadric{spectrum_, n(), no_table, {0, kLanes<T>}};
    auto path = path_from<T>(quadric, turned_, extent, path_, psi, noise);
    const V start = path.start(turned_), u = find_root(call_, path, start, wanted & (psi != 0)).u;
    const V shrink = reciprocal(quadric.scalar(kScale) + u);
    V *heading = turned_, most{};
    for (int64_t i = 0; i < n(); ++i)
      most = max(most, abs(heading[i] = path.heading(i, u, shrink)));
    const V unit = power_of_two<T>(most);
    for (int64_t i = 0; i < n(); ++i) heading[i] = heading[i] * opposite_power(unit);
    const V length = sqrt(dot(heading, heading, n())), gain = divide(path.sign, length);
    for (int64_t j = 0; j < n(); ++j) {
      V sum{};
      for (int64_t i = 0; i < n(); ++i) sum += heading[i] * row(i)[2 * n() + j];
      normal[j] = gain * sum;
    }
    const V distance = path.sign * length * (unit * (u * shrink * opposite_power(path.zoom)));
    return distance + 4 * Limits<T>::kEps * (size + longest);
  }

  static JAXQUAD_INLINE V dot(const V* a, const V* b, int64_t count) {
    V sum = a[0] * b[0];
    for (int64_t j = 1; j < count; ++j) sum += a[j] * b[j];
    return sum;
  }

 private:
  static constexpr int kMostSweeps = 30;
  const Call& call_;
  const int64_t dimension_;
  V *spectrum_, *turned_, *path_;

  T rounding_level() const { return 2 * (1 + T(__builtin_sqrt(n()))) * Limits<T>::kEps; }

  // One-sided Jacobi, as in _sets/frame.py.
  void orthogonalize(const Mask<T>& wanted) {
    for (int64_t i = 0; i < n(); ++i) {
      for (int64_t j = 0; j < n(); ++j) row(i)[2 * n() + j] = V(T(i == j));
    }
    const int64_t pairs = n() * (n() - 1) / 2;
    for (int64_t sweep = 0, idle = 0; sweep < kMostSweeps && idle < pairs; ++sweep) {
      for (int64_t p = 0; p < n(); ++p) {
        for (int64_t q = p + 1; q < n() && idle < pairs; ++q) {
          idle = turn(row(p), row(q), wanted) ? 1 : idle + 1;
        }
      }
    }
  }

  // Makes two rows orthogonal, and says whether any lane needed that.
  JAXQUAD_INLINE bool turn(V* first, V* second, const Mask<T>& wanted) const {
    const V a = dot(first, first, 2 * n()), b = dot(second, second, 2 * n());
    const V product = dot(first, second, 2 * n());
    const Mask<T> matters = wanted & (abs(product) > 2 * Limits<T>::kEps * sqrt(a * b));
    if (!any(matters)) return false;
    const V shrink = opposite_power(power_of_two<T>(max(a, b)));
    const V gap = (b - a) * shrink, twice = 2 * product * shrink;
    const V along = abs(gap) + sqrt(gap * gap + twice * twice);
    const V gain = reciprocal(sqrt(along * along + twice * twice));
    const V cosine = where(matters, along * gain, 1);
    const V sine = where(matters, where(gap < 0, -twice, twice) * gain, 0);
    for (int64_t j = 0; j < 3 * n(); ++j) {
      const V before = first[j];
      first[j] = cosine * before - sine * second[j], second[j] = sine * before + cosine * second[j];
    }
    return true;
  }

  // Of `x` along axis `i`, which first gets the sign of `standard_basis` in _sets/eigenbasis.py.
  V coordinate(int64_t i, const V* x, const V& size) const {
    V *axis = row(i) + 2 * n(), most{}, leader{}, count{};
    for (int64_t j = 0; j < n(); ++j) most = max(most, axis[j] * axis[j]);
    for (int64_t j = n() - 1; j >= 0; --j) {
      leader = where(axis[j] * axis[j] < T(0.99) * most, leader, axis[j]);
      count += where(axis[j] != 0, 1, V(0));
    }
    for (int64_t j = 0; j < n(); ++j) axis[j] = where(leader < 0, -axis[j], axis[j]);
    const V result = dot(axis, x, n());
    return where((count > 1) & (abs(result) < rounding_level() * size), 0, result);
  }

  // As `_analyze_norm` in _solvers/exact/preparation.py would. Returns the longest semi-axis.
  V set_spectrum(const V& small_step) {
    const auto at = [&](int column, int64_t j) -> V& {
      return spectrum_[kScalars + column * n() + j];
    };
    V *squares = turned_, least(Limits<T>::kMax), most{};
    for (int64_t i = 0; i < n(); ++i) {
      squares[i] = dot(row(i), row(i), 2 * n());
      spectrum_[kPivots + 1] = where(squares[i] < least, V(T(i)), spectrum_[kPivots + 1]);
      least = min(least, squares[i]), most = max(most, squares[i]);
    }
    const V longest = sqrt(most), level = power_of_two<T>(longest * sqrt(least));
    const V top = level / least, inverse_level = opposite_power(level);
    spectrum_[kConstant] = -level, spectrum_[kPoles + 1] = top, spectrum_[kSmall] = small_step;
    spectrum_[kScale] = reciprocal(max(top, 1));
    spectrum_[kLength] = sqrt(level) * min(max(top, 1), 1 / Limits<T>::kHeadroom);
    for (int64_t i = 0; i < n(); ++i) {
      at(kValues, i) = level / squares[i], at(kInverseGaps, i) = squares[i] * inverse_level;
      at(kInverseGaps + 1, i) = divide(V(1), top - at(kValues, i));
      at(kInverseAxes, i) = sqrt(squares[i]) * inverse_level;
    }
    return longest;
  }
};

template <class T, int kN>
class Separation {
  using V = Lanes<T>;

 public:
  Separation(const Call& call, V* memory) : call_(call), envelope_(call, memory) {
    for (V** vector : {&offset_, &best_, &trial_, &along_, &link_}) *vector = memory, memory += n();
    first_ = memory, second_ = memory + n() * n();
  }

  void run(Group<T> group) {
    const Operand* operands = call_.operands;
    group.load(operands[kOffset], n(), offset_), group.load(operands[kGiven], kNumbers, numbers_);
    group.load(operands[kFirst], n() * n(), first_),
        group.load(operands[kSecond], n() * n(), second_);
    start();
    Mask<T> has_converged = climb(Mask<T>(-1));
    V bound = bound_by_balls();
    const Mask<T> is_open = bound > at_best_.gap + allowed();
    if (any(is_open)) {
      const V before = at_best_.gap;
      bound = min(bound, sweep(is_open));
      const Mask<T> has_moved = at_best_.gap != before;
      has_converged = (has_moved & climb(has_moved)) | (~has_moved & has_converged);
    }
    group.store(operands[kDirection], n(), best_), group.store(operands[kBound], 1, &bound);
    group.template store<bool>(operands[kHasConverged], 1, &has_converged);
  }

 private:
  enum { kOffset, kFirst, kSecond, kGiven, kDirection, kBound, kHasConverged };
  enum { kShortest, kLongest, kRelative = 4, kAbsolute, kSmallStep, kNumbers };
  static constexpr int kMostClimbs = 64, kMostIntervals = 256;
  static constexpr T kWidening = 2.5, kNarrowing = 4, kEps = Limits<T>::kEps;

  // The extents of the bodies along a direction, and the gap between them.
  struct Measure {
    V first, second, gap;
  };

  const Call& call_;
  Envelope<T, kN> envelope_;
  V *offset_, *first_, *second_, *best_, *trial_, *along_, *link_;
  V numbers_[kNumbers], noise_, low_, high_;
  Measure at_best_;

  int64_t n() const { return envelope_.n(); }
  V dot(const V* a, const V* b) const { return envelope_.dot(a, b, n()); }
  V allowed() const { return numbers_[kRelative] * abs(at_best_.gap) + numbers_[kAbsolute]; }

  // Leaves `u` along the body's axes in `along_`.
  V extent(const V* axes, const V* u) const {
    for (int64_t j = 0; j < n(); ++j) {
      along_[j] = u[0] * axes[j];
      for (int64_t i = 1; i < n(); ++i) along_[j] += u[i] * axes[i * n() + j];
    }
    return sqrt(dot(along_, along_));
  }

  Measure measure(const V* u) const {
    const V a = extent(first_, u), b = extent(second_, u);
    return {a, b, dot(u, offset_) - a - b};
  }

  void keep_trial(const Mask<T>& chosen, const Measure& at) {
    for (int64_t j = 0; j < n(); ++j) best_[j] = where(chosen, trial_[j], best_[j]);
    at_best_ = {where(chosen, at.first, at_best_.first), where(chosen, at.second, at_best_.second),
                where(chosen, at.gap, at_best_.gap)};
  }

  void start() {
    const V length = sqrt(dot(offset_, offset_));
    V reach = numbers_[kLongest] + numbers_[kLongest + 2];
    for (int64_t j = 0; j < n(); ++j) {
      best_[j] = where(length > Limits<T>::kSqrtTiny / kEps, offset_[j] / length, T(j == 0));
      reach += abs(offset_[j]);
    }
    at_best_ = measure(best_), noise_ = 4 * kEps * reach;
    low_ = numbers_[kShortest] / numbers_[kLongest + 2] / 2;
    high_ = 2 * numbers_[kLongest] / numbers_[kShortest + 2];
  }

  // Sets the trial direction, and returns the bound.
  __attribute__((noinline)) V probe(const V& p, const V& q, const Mask<T>& wanted) {
    const V mean = 2 * reciprocal(p + q), a = sqrt(1 + mean), b = sqrt(1 + p * (q * mean));
    for (int64_t i = 0; i < n(); ++i) {
      for (int64_t j = 0; j < n(); ++j) {
        envelope_.row(i)[j] = a * first_[i * n() + j];
        envelope_.row(i)[n() + j] = b * second_[i * n() + j];
      }
    }
    return envelope_.probe(offset_, numbers_[kSmallStep], wanted, trial_);
  }

  __attribute__((noinline)) Mask<T> climb(Mask<T> is_left) {
    V p = at_best_.first / at_best_.second, last_p = p, last_miss(Limits<T>::kMax);
    V low = low_, high = high_;
    for (int step = 0; step < kMostClimbs && any(is_left); ++step) {
      probe(p, p, is_left);
      const Measure at = measure(trial_);
      keep_trial(is_left & (at_best_.gap - noise_ <= at.gap), at);
      const V miss = at.first / at.second - p;
      low = where(miss > 0, p, low), high = where(miss < 0, p, high);
      const V secant = p + (step ? miss * divide(p - last_p, last_miss - miss) : miss);
      const Mask<T> has_stalled =
          (abs(miss) < T(__builtin_pow(kEps, 0.6)) * p) & (2 * abs(miss) > abs(last_miss));
      is_left = is_left & ~((min(abs(miss), high - low) <= 4 * kEps * p) | has_stalled);
      last_p = p, last_miss = miss;
      p = where((low < secant) & (secant < high), secant, sqrt(low) * sqrt(high));
    }
    return ~is_left;
  }

  V bound_by_balls() const {
    V radii{};
    for (int64_t i = 0; i < n(); ++i) link_[i] = offset_[i];
    for (const int body : {0, 1}) {
      const V *axes = body ? second_ : first_, shortest = numbers_[kShortest + 2 * body];
      const V inverse = 1 / extent(axes, best_);
      for (int64_t i = 0; i < n(); ++i) link_[i] = link_[i] - inverse * dot(axes + i * n(), along_);
      radii += shortest * (shortest * inverse);
    }
    for (int64_t i = 0; i < n(); ++i) link_[i] += radii * best_[i];
    return sqrt(dot(link_, link_)) - radii + noise_;
  }

  __attribute__((noinline)) V sweep(const Mask<T>& wanted) {
    const V middle = at_best_.first / at_best_.second;
    const V first_width = sqrt(2 * allowed() / min(at_best_.first, at_best_.second));
    V edge = middle, width = first_width, legs = where(wanted, 2, V(0)), bound = at_best_.gap;
    for (int step = 0; step < kMostIntervals && any(legs > 0); ++step) {
      const Mask<T> is_left = legs > 0, is_rising = legs == 2;
      const V end = min(max(where(is_rising, edge * (1 + width), edge / (1 + width)), low_), high_);
      const V own = probe(edge, end, is_left);
      const Measure at = measure(trial_);
      keep_trial(is_left & (at.gap > at_best_.gap + noise_), at);
      const Mask<T> is_cleared = is_left & (own <= at_best_.gap + allowed());
      const Mask<T> has_arrived = is_cleared & (end == where(is_rising, high_, low_));
      bound = where(is_cleared, max(bound, own), bound);
      edge = where(has_arrived, middle, where(is_cleared, end, edge));
      width =
          where(has_arrived, first_width, width * where(is_cleared, kWidening, V(1 / kNarrowing)));
      legs = where(has_arrived, legs - 1, legs);
    }
    return where(wanted & (legs == 0), bound, T(__builtin_inf()));
  }
};

template <class T, int kN>
void separate_groups(const Call& call, Share share, void* memory) {
  Separation<T, kN> method(call, static_cast<Lanes<T>*>(memory));
  for (int64_t first = share.begin; first < share.end; first += kLanes<T>) {
    method.run(Group<T>::within(share, first));
  }
}

template <class T>
void separate(const Call& call, Share share, void* memory) {
  if constexpr (kBytes > 16) {
    if (call.n == 3) return separate_groups<T, 3>(call, share, memory);
  }
  separate_groups<T, 0>(call, share, memory);
}

}  // namespace
}  // namespace jaxquad
