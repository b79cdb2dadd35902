// From the coefficients of a small dense quadric straight to the point: see _api/ordinary.py.
// The root converges only if _solvers/exact/preparation.py would trust the spectrum as it is.
#pragma once

#include "jacobi.h"
#include "secular.h"

namespace jaxquad {
namespace {

// As in eigenbasis.py, classify.py and preparation.py.
constexpr int kGraded = 16, kCancellation = 16;
constexpr float kSmallShare = 1.0f / 32;

// A `Spectrum` that was made in the lanes. Its eigenvectors have any sign, so it breaks no tie.
template <class T>
struct OwnSpectrum : Spectrum<T, Lanes<T>, 0> {
  using V = Lanes<T>;
  static constexpr bool kBreaksTies = false;
  const V* eigenvectors;

  Mask<T> is_oblique(V) const { return Mask<T>(-1); }

  void rotate(const V* from, V* to, bool back) const {
    const int64_t n = this->n(), along = back ? 1 : n, across = back ? n : 1;
    for (int64_t j = 0; j < n; ++j) {
      V sum{};
      for (int64_t i = 0; i < n; ++i) sum += from[i] * eigenvectors[i * along + j * across];
      to[j] = sum;
    }
  }
};

// Divides the matrix, `half` and the constant by a power of two, and says where nothing was lost.
template <class T>
Mask<T> normalize(Lanes<T>* coefficients, int64_t n) {
  using V = Lanes<T>;
  V size{};
  for (int64_t k = 0; k < n * n; ++k) size = max(size, abs(coefficients[k]));
  const V normalizer = opposite_power(power_of_two<T>(size));
  Mask<T> is_whole(-1);
  for (int64_t k = 0; k <= n * n + n; ++k) {
    const V scaled = coefficients[k] * normalizer;
    is_whole = is_whole & ((scaled != 0) | (coefficients[k] == 0));
    is_whole = is_whole & (abs(scaled) <= Limits<T>::kLargestCoefficient);
    coefficients[k] = scaled;
  }
  return is_whole;
}

// `is_graded(grades_of(matrix))`.
template <class T>
Mask<T> is_graded(const Lanes<T>* matrix, Lanes<T>* rows, int64_t n) {
  using V = Lanes<T>;
  V top{};
  for (int64_t i = 0; i < n; ++i) {
    rows[i] = V(0);
    for (int64_t j = 0; j < n; ++j) rows[i] = max(rows[i], abs(matrix[i * n + j]));
    top = max(top, rows[i]);
  }
  Mask<T> result(0);
  for (int64_t i = 0; i < n; ++i) {
    Mask<T> is_low = rows[i] > 0;
    for (int64_t j = 0; j < n; ++j) {
      is_low = is_low & (kGraded * matrix[i * n + j] * matrix[i * n + j] <= rows[j] * top);
    }
    result = result | is_low;
  }
  return result;
}

// What is known of the coefficients before `decompose` overwrites them.
template <class T>
struct Entries {
  const Lanes<T>* lacks_square;  // 1 for each coordinate whose own square hardly counts.
  Mask<T> are_short;             // `has_short_coefficients`.
};

template <class T>
Entries<T> read_entries(const Lanes<T>* coefficients, Lanes<T>* lacks_square, int64_t n) {
  using V = Lanes<T>;
  constexpr int kDropped = Limits<T>::kMantissa - Limits<T>::kMantissa / 2 - 1;
  V top{};
  Mask<T> bits(0);
  for (int64_t k = 0; k < n * n; ++k) top = max(top, abs(coefficients[k]));
  for (int64_t k = 0; k < n * n + n; ++k) bits = bits | bit_cast<Mask<T>>(coefficients[k]);
  for (int64_t i = 0; i < n; ++i) {
    lacks_square[i] = where(abs(coefficients[i * n + i]) < kSmallShare * top, 1, V(0));
  }
  return {lacks_square, (bits & ((1 << kDropped) - 1)) == 0};
}

// Sets each eigenvalue's `uncertainty`, and clears those within it if the rest have one sign.
template <class T>
void clean(Lanes<T>* values, const Lanes<T>* vectors, Lanes<T>* uncertainty, int64_t n) {
  using V = Lanes<T>;
  const V error =
      max(-values[0], values[n - 1]) * (2 * (1 + T(__builtin_sqrt(n))) * Limits<T>::kEps);
  for (int64_t j = 0; j < n; ++j) {
    V mixed{};
    for (int64_t i = 0; i < n; ++i) mixed += where(vectors[i * n + j] != 0, 1, V(0));
    uncertainty[j] = where(mixed > 1, error, 0);
  }
  const Mask<T> is_semidefinite =
      (-values[0] <= uncertainty[0]) | (values[n - 1] <= uncertainty[n - 1]);
  for (int64_t j = 0; j < n; ++j) {
    values[j] = where(is_semidefinite & (abs(values[j]) <= uncertainty[j]), 0, values[j]);
  }
}

// Fills `row` as `secular.spectrum` would, given its `kValues` and `kHalf`. Says where the quadric
// has more than a flat and no apex, is not far off centre, and `_may_lose_the_gradient` of
// preparation.py is false for it.
template <class T>
Mask<T> complete(Lanes<T>* row, const Lanes<T>* vectors, const Lanes<T>* uncertainty,
                 Entries<T> entries, int64_t n, bool is_solid) {
  using V = Lanes<T>;
  constexpr T kEps = Limits<T>::kEps;
  const auto at = [&](int column, int64_t j) -> V& { return row[kScalars + column * n + j]; };
  const V least = at(kValues, 0), most = at(kValues, n - 1), largest = max(-least, most);
  V level = row[kConstant], curved_level = level, terms{}, lacking_share{}, center_noise{};
  Mask<T> is_whole = largest > 0, is_parabolic(0);
  row[kLength] = sqrt(abs(level));
  row[kPoles] = max(-least, V(0)), row[kPoles + 1] = max(most, V(0));
  row[kScale] = V(T{1});
  row[kPivots] = row[kIsFlat] = row[kLeastMove] = V(0), row[kPivots + 1] = V(static_cast<T>(n - 1));
  for (int64_t j = 0; j < n; ++j) {
    const V value = at(kValues, j), half = at(kHalf, j), center = -divide(half, value);
    at(kCenter, j) = center, at(kOrigin, j) = V(0);
    at(kInverseGaps, j) = divide(V(1), row[kPoles] + value);
    at(kInverseGaps + 1, j) = divide(V(1), row[kPoles + 1] - value);
    const V error = where(entries.are_short & (value == 0), 0, uncertainty[j] / 2);
    at(kNoise, j) = is_solid ? 4 * kEps * abs(value) + error : V(0);
    at(kNoise + 1, j) = (is_solid ? 8 * kEps : kEps / 4) * abs(half);
    row[kLength] = max(row[kLength], abs(half));
    level += half * center, center_noise = max(center_noise, uncertainty[j] * center * center);

    const Mask<T> is_straight =
        (uncertainty[j] > 0) & (abs(value) < kSmallShare * kSmallShare * largest);
    const V term = where(is_straight, 0, half * center);
    curved_level += term, terms += abs(term);
    for (int64_t i = 0; i < n && any(is_straight); ++i) {
      const V component = where(is_straight, vectors[i * n + j], 0);
      lacking_share += entries.lacks_square[i] * component * component;
    }
    const Mask<T> is_in_range = value * value > Limits<T>::kSqrtTiny * largest * largest;
    is_whole = is_whole & (is_in_range | (value == 0));
  }
  for (int64_t j = 0; j < n; ++j) {
    const V value = at(kValues, j), half = at(kHalf, j);
    at(kInverseAxes, j) = divide(V(1), sqrt(abs(value * level)));
    is_parabolic =
        is_parabolic | ((value == 0) & (half * half > 16 * uncertainty[j] * center_noise));
  }
  const Mask<T> changes_sign = (where(level > 0, -least, most) > 0) & (level != 0);
  const Mask<T> is_near = abs(row[kConstant]) / kCancellation <= abs(level);
  const Mask<T> keeps_slope = (kSmallShare * terms <= abs(curved_level)) & (lacking_share < T{0.5});
  return is_whole & (changes_sign | is_parabolic) & is_near & keeps_slope;
}

enum OrdinaryOperand {
  kGivenX,
  kGivenMatrix,
  kGivenLinear,
  kGivenConstant,
  kSign,
  kSmallStep,
  kRoot
};

// The matrix, `half` and the constant of `Quadric._form`, one after another, times the sign.
template <class T>
void load_form(const Call& call, Group<T> group, Lanes<T>* to) {
  const int64_t n = call.n;
  const T sign = *static_cast<const T*>(call.operands[kSign].data);
  group.load(call.operands[kGivenMatrix], n * n, to);
  group.load(call.operands[kGivenLinear], n, to + n * n);
  group.load(call.operands[kGivenConstant], 1, to + n * n + n);
  for (int64_t k = 0; k <= n * n + n; ++k) to[k] = to[k] * (k < n * n + n ? sign / 2 : sign);
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; ++j) to[i * n + j] = to[j * n + i] = to[i * n + j] + to[j * n + i];
  }
}

template <class T>
void ordinary(const Call& call, Share share, void* memory) {
  using V = Lanes<T>;
  const int64_t n = call.n;
  Operand operands[kNearestOperands] = {{}, call.operands[kGivenX]};
  for (int k = kPoint; k < kNearestOperands; ++k) operands[k] = call.operands[kRoot + k - kPoint];
  Call on_spectrum = call;
  on_spectrum.operands = operands;
  V *scratch = static_cast<V*>(memory), *row = scratch + kScratchColumns * (n + 1);
  V *vectors = row + kScalars + kColumns * n, *matrix = vectors + n * n, *half = matrix + n * n;
  for (int64_t first = share.begin; first < share.end; first += kLanes<T>) {
    const Group<T> group = Group<T>::within(share, first);
    const OwnSpectrum<T> quadric{{row, n, operands[0], group}, vectors};
    load_form(call, group, matrix);
    Mask<T> is_ordinary = normalize<T>(matrix, n);
    is_ordinary = is_ordinary & ~is_graded<T>(matrix, scratch, n);
    const Entries<T> entries = read_entries<T>(matrix, scratch, n);
    V *values = row + kScalars + kValues * n, *uncertainty = scratch + n;
    decompose<T>(matrix, n, values, vectors);
    clean<T>(values, vectors, uncertainty, n);
    quadric.rotate(half, row + kScalars + kHalf * n, false);
    row[kConstant] = half[n];
    group.load(call.operands[kSmallStep], 1, row + kSmall);
    is_ordinary = is_ordinary & complete<T>(row, vectors, uncertainty, entries, n, call.is_solid);
    row[kIsEmpty] = where(is_ordinary, 0, V(1));
    nearest(on_spectrum, group, quadric, scratch);
  }
}

}  // namespace
}  // namespace jaxquad
