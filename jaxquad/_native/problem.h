// One problem with bounds, rows and quadrics, in doubles: `Problem` in _problem/problem.py.
#pragma once

#include <initializer_list>

#include "vectors.h"

namespace jaxquad {
namespace {

template <class T>
T* row_of(const Operand& operand, int64_t entry) {
  return static_cast<T*>(operand.data) + Group<float>{entry, 1}.row(operand, 0) * operand.width;
}

// Psi / 2 at a point.
struct Value {
  double value, terms;
};

// Adding a square that is this many times as large to the Hessian leaves the objective ten digits.
constexpr double kStiffestSquared = 1e6;

// `gain z'Mz + 2 half'z + constant` for `z = v - center`, on all coordinates of the problem.
// With a factor F, the square of the residual `Fz - target` takes the place of `z'Mz`.
struct Quadric {
  Storage storage;
  int64_t start, size, factor_rows;
  int64_t first_dual;  // Where its rows begin among those of all factors, group by group.
  bool is_solid, has_center;
  // The rows of M from `start` on, or its diagonal. With a factor F, M is F'F.
  double *matrix, *factor, *target, *half, *center, gain, constant;
  double* image;       // Room for a number for each row of the factor.
  const void* source;  // What `matrix` was read from.

  // `out += weight * gain * M t`.
  void add_product(const Space& space, double* out, double weight, const double* t,
                   double* spare) const {
    if (storage == kDiagonal) {
      space.fill(out, [&](int64_t i) {
        return Space::at(out, i) + (weight * gain) * Space::at(matrix, i) * Space::at(t, i);
      });
    } else if (storage == kDense) {
      space.scale(spare, weight * gain, t);
      space.combine(out, spare + start, matrix, size);
    } else {
      space.dots(image, weight * gain, factor, factor_rows, t, {0, space.n});
      space.combine(out, image, factor, factor_rows);
    }
  }

  // Leaves the offset from the centre in `spare`, which holds two vectors. With a factor, it leaves
  // the residual times the gain in `image`.
  void set_normal(const Space& space, const double* v, double* normal, double* spare) const {
    space.add(spare, v, -1, center);
    space.copy(normal, half);
    if (storage != kFactored) return add_product(space, normal, 1, spare, spare + space.stride);
    space.dots(image, 1, factor, factor_rows, spare, {0, space.n});
    for (int64_t r = 0; r < factor_rows; ++r) image[r] = gain * (image[r] - target[r]);
    space.combine(normal, image, factor, factor_rows);
  }

  // Also gives the normal.
  Value evaluate(const Space& space, const double* v, double* normal, double* spare) const {
    set_normal(space, v, normal, spare);
    double *z = spare, *other = spare + space.stride, terms = 0;
    double value = 2 * space.dot(z, half) + constant;
    if (storage == kFactored) {
      const double inverse_gain = 1 / gain;
      space.clear(other);
      space.combine<true>(other, image, factor, factor_rows);
      terms = space.dot_terms(other, z);
      for (int64_t r = 0; r < factor_rows; ++r) {
        value += image[r] * (image[r] * inverse_gain), terms += abs(image[r] * target[r]);
      }
    } else {
      value = space.dot(z, normal) + space.dot(z, half) + constant;
      space.fill(other, [&](int64_t i) {
        return storage == kDense ? Space::Register{} : Space::at(matrix, i) * Space::at(z, i);
      });
      if (storage == kDense) space.combine<true>(other, z + start, matrix, size);
      terms = abs(gain) * space.dot_terms(other, z);
    }
    terms += 2 * space.dot_terms(z, half) + abs(constant);
    return {value / 2, (terms + (has_center ? space.dot_terms(normal, v) : 0)) / 2};
  }
};

class Problem {
 public:
  const Space space;
  const int64_t n, row_count, inequalities, count;  // `count` is that of the quadrics.
  const bool is_convex, has_metric;
  double *x, *weights, *metric, *lower, *upper;
  // The rows, then room for the normal of each quadric.
  double *rows, *limits;
  Span* spans;
  Quadric* quadrics;

  // Without memory in `arena`, nothing is written.
  Problem(const Call& call, Arena& arena)
      : space(call.n),
        n(call.n),
        row_count(call.layout[kRowCount]),
        inequalities(call.layout[kInequalities]),
        count(call.layout[kQuadricCount]),
        is_convex(call.layout[kIsConvex]),
        has_metric(call.operands[kHessian].width > n),
        call_(call) {
    for (double** vector : {&x, &weights, &lower, &upper}) *vector = arena.take(space.stride);
    metric = arena.take(has_metric ? n * space.stride : 0);
    rows = arena.take((row_count + count) * space.stride);
    limits = arena.take(row_count + count);
    spans = arena.take<Span>(row_count + count);
    quadrics = arena.take<Quadric>(count);
    for (int64_t j = 0; j < count; ++j) {
      const int64_t* group = group_of(j);
      Quadric quadric{};
      quadric.storage = static_cast<Storage>(group[kStorage]);
      quadric.start = record_of(j)[kStart];
      quadric.size = group[kSize];
      quadric.factor_rows = group[kFactorRows];
      quadric.first_dual = record_of(j)[kMember] * quadric.factor_rows;
      for (int64_t before = 0; before < record_of(j)[kGroup]; ++before) {
        if (call.layout[kHeader + before * kGroupFields + kStorage] != kFactored) continue;
        quadric.first_dual += call.operands[kGroups + before * kGroupOperands + kTargets].width;
      }
      quadric.is_solid = group[kIsSolid];
      quadric.has_center = group[kHasCenter];
      quadric.matrix = arena.take((quadric.storage == kDiagonal ? 1 : quadric.size) * space.stride);
      quadric.factor = arena.take(Space(quadric.factor_rows).stride * space.stride);
      quadric.target = arena.take(quadric.factor_rows);
      quadric.image = arena.take(quadric.factor_rows);
      quadric.half = arena.take(space.stride);
      quadric.center = arena.take(space.stride);
      if (!quadrics) continue;
      quadrics[j] = quadric;
      spans[row_count + j] = Space::span(quadric.start, quadric.start + quadric.size);
    }
  }

  // The operands that follow the problem's own.
  const Operand* other_operands() const {
    return call_.operands + kGroups + call_.layout[kGroupCount] * kGroupOperands;
  }
  double* row(int64_t j) const { return rows + j * space.stride; }
  double* normal(int64_t j) const { return row(row_count + j); }
  bool is_equality(int64_t j) const {
    return j < row_count ? j >= inequalities : !quadrics[j - row_count].is_solid;
  }

  template <class T>
  void load(int64_t entry) {
    const auto source = [&](int operand) { return row_of<T>(call_.operands[operand], entry); };
    read(x, source(kX), n);
    read(lower, source(kLower), n);
    read(upper, source(kUpper), n);
    const T *hessian = source(kHessian), *gains = source(kGains);
    if (hessian != hessian_source_) {
      for (int64_t i = 0; i < n; ++i) {
        weights[i] = hessian[has_metric ? i * n + i : i];
        if (has_metric) read(metric + i * space.stride, hessian + i * n, n);
      }
    }
    if (source(kRows) != rows_source_ || gains != gains_source_) {
      for (int64_t j = 0; j < row_count; ++j) {
        const T* given = source(kRows) + j * n;
        if (source(kRows) != rows_source_) {
          int64_t first = 0, end = n;
          while (first < end && given[first] == 0) ++first;
          while (first < end && given[end - 1] == 0) --end;
          spans[j] = Space::span(first, end);
          space.clear(row(j));
        }
        read(row(j) + spans[j].begin, given + spans[j].begin, spans[j].end - spans[j].begin,
             gains[j]);
      }
    }
    hessian_source_ = hessian, rows_source_ = source(kRows), gains_source_ = gains;
    read(limits, source(kLimits), row_count);
    for (int64_t j = 0; j < count; ++j) {
      Quadric& quadric = quadrics[j];
      const int64_t member = record_of(j)[kMember], size = quadric.size;
      const int first = kGroups + record_of(j)[kGroup] * kGroupOperands;
      read(quadric.half + quadric.start, source(first + kHalves) + member * size, size);
      if (quadric.has_center) {
        read(quadric.center + quadric.start, source(first + kCenters) + member * size, size);
      }
      read(quadric.target, source(first + kTargets) + member * quadric.factor_rows,
           quadric.factor_rows);
      quadric.constant = source(first + kConstants)[member];
      quadric.gain = source(first + kQuadricGains)[member];
      load_matrix(quadric, source(first + kMatrices), member);
    }
  }

  // `out = H t`.
  void apply_objective(double* out, const double* t) const {
    space.fill(out, [&](int64_t i) {
      return has_metric ? Space::Register{} : Space::at(weights, i) * Space::at(t, i);
    });
    if (has_metric) space.combine(out, t, metric, n);
  }

  // The size of the terms on the diagonal of `H + sum(mu B)`.
  void curvature_size(const double* mu, double* out) const {
    space.copy(out, weights);
    for (int64_t j = 0; j < count; ++j) {
      const Quadric& quadric = quadrics[j];
      for (int64_t i = 0; i < quadric.size; ++i) {
        const int64_t row = quadric.storage == kDiagonal ? 0 : i, column = quadric.start + i;
        out[column] += abs(mu[j] * quadric.gain * quadric.matrix[row * space.stride + column]);
      }
    }
  }

  // Whether the square of a factor, times `mu`, is more than `ratio` times the objective's
  // curvature.
  bool is_stiff(const Quadric& quadric, double mu, double ratio = kStiffestSquared) const {
    bool result = false;
    for (int64_t i = 0; quadric.storage == kFactored && i < quadric.size; ++i) {
      const double bend = mu * quadric.gain * quadric.matrix[i * space.stride + quadric.start + i];
      result |= bend > ratio * weights[quadric.start + i];
    }
    return result;
  }

  // Writes `H + sum(mu B)`: its diagonal, and all of it if it has more. Returns whether it has.
  bool hessian(const double* mu, double* diagonal, double* matrix) const {
    bool is_dense = has_metric;
    for (int64_t j = 0; j < count; ++j) is_dense |= mu[j] != 0 && quadrics[j].storage != kDiagonal;
    space.copy(diagonal, weights);
    for (int64_t i = 0; is_dense && i < n; ++i) {
      double* out = matrix + i * space.stride;
      has_metric ? space.copy(out, metric + i * space.stride) : space.clear(out);
    }
    for (int64_t j = 0; j < count; ++j) {
      const Quadric& quadric = quadrics[j];
      const double weight = mu[j] * quadric.gain;
      if (weight == 0) continue;
      if (quadric.storage == kDiagonal) space.add(diagonal, diagonal, weight, quadric.matrix);
      for (int64_t i = 0; is_dense && quadric.storage != kDiagonal && i < quadric.size; ++i) {
        const double* own = quadric.matrix + i * space.stride;
        double* out = matrix + (quadric.start + i) * space.stride;
        space.add(out, out, weight, own);
        diagonal[quadric.start + i] += weight * own[quadric.start + i];
      }
    }
    for (int64_t i = 0; is_dense && i < n; ++i) matrix[i * space.stride + i] = diagonal[i];
    return is_dense;
  }

  template <class From, class To>
  static void read(To* out, const From* source, int64_t count, double factor = 1) {
    for (int64_t i = 0; i < count; ++i) out[i] = static_cast<To>(factor * source[i]);
  }

 private:
  const Call& call_;
  // An operand that the entries share is read once.
  const void *hessian_source_ = nullptr, *rows_source_ = nullptr, *gains_source_ = nullptr;

  const int64_t* record_of(int64_t j) const {
    return call_.layout + kHeader + call_.layout[kGroupCount] * kGroupFields + j * kQuadricFields;
  }
  const int64_t* group_of(int64_t j) const {
    return call_.layout + kHeader + record_of(j)[kGroup] * kGroupFields;
  }

  template <class T>
  void load_matrix(Quadric& quadric, const T* stack, int64_t member) {
    if (stack == quadric.source) return;
    quadric.source = stack;
    const bool is_factored = quadric.storage == kFactored;
    const int64_t size = quadric.size;
    const int64_t height = is_factored ? quadric.factor_rows : quadric.storage == kDense ? size : 1;
    for (int64_t r = 0; r < height; ++r) {
      double* out = (is_factored ? quadric.factor : quadric.matrix) + r * space.stride;
      read(out + quadric.start, stack + (member * height + r) * size, size);
    }
    for (int64_t i = 0; is_factored && i < size; ++i) {
      double* out = quadric.matrix + i * space.stride;
      space.clear(out);
      for (int64_t r = 0; r < height; ++r) {
        quadric.image[r] = quadric.factor[r * space.stride + quadric.start + i];
      }
      space.combine(out, quadric.image, quadric.factor, height);
    }
  }
};

}  // namespace
}  // namespace jaxquad
