// A convex problem in conic form: `Program` in _solvers/conic/program.py.
// A vector of slacks or multipliers has the lower bounds, the upper ones, the rows, and then each
// cone's head and tail.
#pragma once

#include "pack.h"
#include "tolerances.h"

namespace jaxquad {
namespace {

struct Cone {
  int64_t head, size;    // Its place in a vector of slacks.
  int64_t start, width;  // Its coordinates.
  bool is_diagonal, has_slope;
  int64_t square;  // The index of its matrix among `Program::squares`, or -1 if it has none.
};

template <class V>
class Program {
 public:
  // A row of M. It is 0 outside `begin` to `end`, and `values` starts at `begin`.
  struct Row {
    int64_t begin, end;
    V* values;
  };

  const int64_t n, bounds, linear;  // The last two count constraints.
  const bool is_cost, has_metric;
  int64_t count = 0, entries;  // Of cones, and of slacks.
  // `load` sets those of the user's dtype. That costs nothing: the compiler takes their powers.
  Tolerances levels{kEps};
  V *x, *diagonal, *metric, *slope, *lower, *upper, *offsets;
  Flag<V>*is_equality, *is_inequality;
  Row* rows;
  Cone* cones;
  // The square F'F of each large, dense norm |Fv - t|. See `take_square` in conic_newton.h.
  V* squares;
  int64_t square_count = 0;

  // Without memory in `arena`, nothing is written.
  Program(const Call& call, Arena& arena)
      : n(call.n),
        bounds(call.operands[kConicBounds].width),
        linear(bounds + call.layout[kConicRowCount]),
        is_cost(call.layout[kIsCost]),
        has_metric(call.operands[kConicHessian].width > n),
        entries(linear),
        call_(call) {
    int64_t values = bounds + (linear - bounds) * n;
    for (int64_t index = 0; index < groups(); ++index) {
      const int64_t* own = group(index);
      count += own[kCones], entries += own[kCones] * own[kHeight];
      values += own[kCones] * (own[kIsDiagonal] ? 1 : own[kHeight]) * own[kWidth];
      if (is_squared(index)) square_count += own[kCones];
    }
    squares = arena.take<V>(square_count * n * n);
    take_each(arena, n, {&x, &diagonal, &slope, &lower, &upper});
    take_each(arena, linear, {&is_equality, &is_inequality});
    metric = arena.take<V>(has_metric ? n * n : 0);
    offsets = arena.take<V>(entries);
    values_ = arena.take<V>(values);
    rows = arena.take<Row>(entries);
    cones = arena.take<Cone>(count);
    if (arena.memory) place_cones();
  }

  int64_t groups() const { return call_.layout[kConeGroupCount]; }
  const int64_t* group(int64_t index) const {
    return call_.layout + kConicHeader + index * kConeFields;
  }
  // The operands that follow the program's own.
  const Operand* other_operands() const {
    return call_.operands + kConeGroups + groups() * kConeOperands;
  }

  // Whether the entries of the batch differ only in the point that they project.
  bool is_shared_but_for_x() const {
    for (const Operand* own = call_.operands + kConicX + 1; own < other_operands(); ++own) {
      if (own->layout != Operand::kShared) return false;
    }
    return true;
  }

  template <class T>
  void load_x(Group<double> lanes) {
    const Rows<V, T> source(call_.operands[kConicX], lanes);
    for (int64_t i = 0; i < n; ++i) x[i] = source[i];
  }

  template <class T>
  void load(Group<double> lanes) {
    load_x<T>(lanes);
    const auto source = [&](int64_t index) { return Rows<V, T>(call_.operands[index], lanes); };
    const auto hessian = source(kConicHessian);
    const auto slopes = source(kConicSlope), limits = source(kConicBounds);
    levels = {Limits<T>::kEps};
    V* next = values_;
    for (int64_t i = 0; has_metric && i < n * n; ++i) metric[i] = hessian[i];
    for (int64_t i = 0; i < n; ++i) {
      diagonal[i] = has_metric ? metric[i * n + i] : hessian[i];
      slope[i] = call_.operands[kConicSlope].width ? slopes[i] : V{};
      lower[i] = bounds ? limits[i] : constant<V>(-kInfinity);
      upper[i] = bounds ? limits[n + i] : constant<V>(kInfinity);
    }
    for (int64_t j = 0; j < bounds; ++j) {
      const int64_t i = j % n;
      const V offset = j < n ? -lower[i] : upper[i];
      offsets[j] = where(is_finite(offset), offset, 0);
      is_equality[j] = flag<V>(j < n) & (lower[i] == upper[i]);
      is_inequality[j] = is_finite(offset) & (lower[i] < upper[i]);
      *next = constant<V>(j < n ? 1 : -1);
      rows[j] = {i, i + 1, next++};
    }
    next = load_rows(source(kConicRows), source(kConicGains), source(kConicLimits), next);
    const Cone* cone = cones;
    for (int64_t index = 0; index < groups(); ++index) {
      const int64_t first = kConeGroups + index * kConeOperands;
      const auto factors = source(first + kFactors), heads = source(first + kSlopes);
      const auto own_offsets = source(first + kOffsets);
      for (int64_t member = 0; member < group(index)[kCones]; ++member) {
        next = load_cone(*cone, member, factors, heads, own_offsets, next);
        const bool is_shared = call_.operands[first + kFactors].layout == Operand::kShared;
        if (cone->square >= 0 && !(is_shared && has_squares_)) set_square(*cone);
        ++cone;
      }
    }
    has_squares_ = true;
  }

  // `out = M v`.
  void apply(V* out, const V* v) const {
    for (int64_t i = 0; bounds && i < n; ++i) out[i] = v[i], out[n + i] = -v[i];
    for (int64_t j = bounds; j < entries; ++j) {
      out[j] = dot(rows[j].values, v + rows[j].begin, rows[j].end - rows[j].begin);
    }
  }
  // `out += M'z`.
  void add_forces(V* out, const V* z) const {
    for (int64_t i = 0; bounds && i < n; ++i) out[i] += z[i] - z[n + i];
    for (int64_t j = bounds; j < linear; ++j) {
      add(out + rows[j].begin, z[j], rows[j].values, rows[j].end - rows[j].begin);
    }
    for (const Cone* cone = cones; cone < cones + count; ++cone) {
      V* own = out + cone->start;
      if (cone->has_slope) add(own, z[cone->head], rows[cone->head].values, cone->width);
      add_tail(own, *cone, z + cone->head);
    }
  }
  void slacks(V* out, const V* v) const {
    apply(out, v);
    for (int64_t j = 0; j < entries; ++j) out[j] += offsets[j];
  }

  // The size of the terms of `slacks`. An entry of a tail also counts its head.
  void slack_terms(V* out, const V* v, const V* slacks) const {
    for (int64_t j = 0; j < entries; ++j) {
      const auto [begin, end, values] = rows[j];
      V sum = abs(offsets[j]);
      for (int64_t i = begin; i < end; ++i) sum += abs(values[i - begin] * v[i]);
      out[j] = sum;
    }
    for (const Cone* cone = cones; cone < cones + count; ++cone) {
      for (int64_t r = 1; r < cone->size; ++r) out[cone->head + r] += abs(slacks[cone->head]);
    }
  }
  // The size of the terms of `M'z`.
  void force_terms(V* out, const V* z) const {
    clear(out, n);
    for (int64_t j = 0; j < entries; ++j) {
      const auto [begin, end, values] = rows[j];
      for (int64_t i = begin; i < end; ++i) out[i] += abs(values[i - begin] * z[j]);
    }
  }

  // The tail's rows, weighed by the entries of `direction` after its first, on the cone's own
  // coordinates.
  void combine_tail(V* out, const Cone& cone, const V* direction) const {
    clear(out, cone.width);
    add_tail(out, cone, direction);
  }

  // Entry `i` of `H t`, and the size of its terms.
  V curvature(int64_t i, const V* t) const {
    return has_metric ? dot(metric + i * n, t, n) : diagonal[i] * t[i];
  }
  V curvature_terms(int64_t i, const V* t) const {
    if (!has_metric) return abs(diagonal[i] * t[i]);
    V sum{};
    for (int64_t k = 0; k < n; ++k) sum += abs(metric[i * n + k] * t[k]);
    return sum;
  }
  // The objective's gradient, and the size of its terms. `spare` is one more vector.
  void gradient(V* out, V* sizes, const V* v, V* spare) const {
    for (int64_t i = 0; i < n; ++i) spare[i] = v[i] - x[i];
    for (int64_t i = 0; i < n; ++i) {
      out[i] = curvature(i, spare) + slope[i];
      sizes[i] = curvature_terms(i, spare) + abs(slope[i]);
    }
  }

  V clip(int64_t i, V a) const { return min(max(a, lower[i]), upper[i]); }
  // An absent bound has no slack.
  V if_present(int64_t j, V a) const {
    return j < bounds ? where(is_equality[j] | is_inequality[j], a, 0) : a;
  }

  // Multiplies the objective by `factor`.
  void scale_objective(V factor) {
    for (int64_t i = 0; i < n; ++i) diagonal[i] *= factor, slope[i] *= factor;
    for (int64_t i = 0; has_metric && i < n * n; ++i) metric[i] *= factor;
  }
  // `Program.in_units_of`, for a length of `1 / shrink`.
  void scale_lengths(V shrink) {
    for (V* vector : {x, slope, lower, upper}) {
      for (int64_t i = 0; i < n; ++i) vector[i] *= shrink;
    }
    for (int64_t j = 0; j < entries; ++j) offsets[j] *= shrink;
  }

 private:
  const Call& call_;
  V* values_;
  bool has_squares_ = false;  // Those of a factor that the batch shares are computed once.

  JAXQUAD_INLINE void add_tail(V* out, const Cone& cone, const V* weights) const {
    const V* tail = rows[cone.head + 1].values;
    const int64_t width = cone.width;
    if (cone.is_diagonal) {
      for (int64_t i = 0; i < width; ++i) out[i] += weights[i + 1] * tail[i];
      return;
    }
    const auto row = [=](int64_t r) { return tail + r * width; };
    add_each(out, cone.size - 1, [=](int64_t r) { return weights[r + 1]; }, row, width);
  }

  bool has_slope(int64_t index) const {
    return call_.operands[kConeGroups + index * kConeOperands + kSlopes].width;
  }

  // Whether the cones of a group have squares. A cost may have no curvature at all, so a square
  // would always be too large beside it.
  bool is_squared(int64_t index) const {
    const int64_t* own = group(index);
    return !is_cost && !has_slope(index) && !own[kIsDiagonal] && own[kWidth] == n &&
           2 * own[kHeight] > n;
  }

  // Only its upper triangle.
  void set_square(const Cone& cone) {
    for (int64_t i = 0; i < n; ++i) {
      V* out = squares + (cone.square * n + i) * n + i;
      clear(out, n - i);
      const auto row = [&](int64_t r) { return rows[cone.head + 1 + r].values + i; };
      add_each(out, cone.size - 1, [&](int64_t r) { return *row(r); }, row, n - i);
    }
  }

  void place_cones() {
    const int64_t* starts = group(groups());
    Cone* cone = cones;
    for (int64_t index = 0, head = linear, square = 0; index < groups(); ++index) {
      const int64_t* own = group(index);
      for (int64_t member = 0; member < own[kCones]; ++member, head += own[kHeight]) {
        *cone++ = {head,
                   own[kHeight],
                   *starts++,
                   own[kWidth],
                   own[kIsDiagonal] != 0,
                   has_slope(index),
                   is_squared(index) ? square++ : -1};
      }
    }
  }

  template <class Source>
  V* load_rows(const Source& matrix, const Source& gains, const Source& limits, V* next) {
    // Zeros are left out only where all lanes share them, so that no lane depends on another.
    const bool may_trim =
        kProblems<V> == 1 || call_.operands[kConicRows].layout == Operand::kShared;
    for (int64_t k = 0, j = bounds; j < linear; ++k, ++j) {
      int64_t begin = 0, end = n;
      while (may_trim && begin < end && !any(matrix[k * n + begin] != 0)) ++begin;
      while (may_trim && begin < end && !any(matrix[k * n + end - 1] != 0)) --end;
      rows[j] = {begin, end, next};
      const V gain = -gains[k];
      for (int64_t i = begin; i < end; ++i) *next++ = gain * matrix[k * n + i];
      offsets[j] = limits[k];
      is_inequality[j] = flag<V>(k < call_.layout[kConicInequalities]);
      is_equality[j] = !is_inequality[j];
    }
    return next;
  }

  template <class Source>
  V* load_cone(const Cone& cone, int64_t member, const Source& factors, const Source& heads,
               const Source& own_offsets, V* next) {
    const int64_t start = cone.start, width = cone.width, each = cone.is_diagonal ? 1 : width;
    rows[cone.head] = {start, start + cone.has_slope * width, next};
    for (int64_t i = 0; cone.has_slope && i < width; ++i) *next++ = heads[member * width + i];
    for (int64_t r = 0; r + 1 < cone.size; ++r) {
      const int64_t begin = start + cone.is_diagonal * r;
      rows[cone.head + 1 + r] = {begin, begin + each, next};
      for (int64_t i = 0; i < each; ++i) {
        *next++ = factors[(member * (cone.size - 1) + r) * each + i];
      }
    }
    for (int64_t r = 0; r < cone.size; ++r) {
      offsets[cone.head + r] = own_offsets[member * cone.size + r];
    }
    return next;
  }
};

}  // namespace
}  // namespace jaxquad
