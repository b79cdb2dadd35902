// The linear system of every step, and of the derivative: _solvers/conic/newton.py.
// The rows of `sqrt(K) M` are reflected into a triangle R, the shortest first. So blocks, bands and
// a few dense rows on top of them all keep their zeros.
#pragma once

#include "conic_units.h"

namespace jaxquad {
namespace {

template <class V>
class NewtonSystem {
 public:
  // The caller sets these: K, each cone's direction in the place of its tail, and the damping.
  V *linear, *directions, *damping;
  ConeStiffness<V>* cones;

  NewtonSystem(const Program<V>& program, Arena& arena) : program_(program), n_(program.n) {
    height_ = program.linear - program.bounds;
    for (int64_t index = 0; index < program.groups(); ++index) {
      const int64_t* own = program.group(index);
      height_ += own[kCones] * (own[kIsDiagonal] ? 1 : own[kHeight] + 1);
    }
    take_each(arena, n_, {&damping, &inverse_pivots_, &spare_});
    take_each(arena, program.entries, {&directions, &pushes_});
    linear = arena.take<V>(program.linear);
    square_weights_ = arena.take<V>(program.square_count);
    cones = arena.take<ConeStiffness<V>>(program.count);
    triangle_ = arena.take<V>(n_ * n_);
    stack_ = arena.take<V>(height_ * n_);
    spans_ = arena.take<Span>(height_);
    order_ = arena.take<int64_t>(height_);
    ends_ = arena.take<int64_t>(n_);
    for (int64_t k = 0; order_ && k < height_; ++k) order_[k] = k;
  }

  void factorize() {
    const Program<V>& p = program_;
    V* diagonal = inverse_pivots_;
    for (int64_t i = 0; i < n_; ++i) {
      // A semidefinite matrix may have been rounded to an indefinite one.
      const double rounding = p.is_cost && p.has_metric ? 4 * n_ * p.levels.eps : 0;
      diagonal[i] = damping[i] + (1 + rounding) * p.diagonal[i];
      if (p.bounds) diagonal[i] += linear[i] + linear[n_ + i];
    }
    used_ = 0;
    for (int64_t j = p.bounds; j < p.linear; ++j) {
      // An idle row is left out, unless that would make the lanes depend on each other.
      if (kProblems<V> == 1 && !any(linear[j] != 0)) continue;
      const auto [begin, end, values] = p.rows[j];
      add(next_row(begin, end), sqrt(linear[j]), values, end - begin);
    }
    for (int64_t k = 0; k < p.count; ++k) stack_cone(p.cones[k], cones[k], diagonal);
    while (used_ < height_) next_row(n_, n_);
    start_triangle(diagonal);
    sort_rows();
    for (int64_t first = 0, last = 0; first < height_; first = last) {
      while (last < height_ && spans_[order_[last]].end == spans_[order_[first]].end) ++last;
      absorb(order_ + first, last - first);
    }
    for (int64_t i = 0; i < n_; ++i) inverse_pivots_[i] = 1 / triangle_[i * n_ + i];
  }

  // Solves `R'R dv = force` in place.
  void solve(V* force) const {
    for (int64_t i = 0; i < n_; ++i) {
      force[i] *= inverse_pivots_[i];
      add(force + i + 1, -force[i], triangle_ + i * n_ + i + 1, ends_[i] - i - 1);
    }
    for (int64_t i = n_ - 1; i >= 0; --i) {
      force[i] -= dot(triangle_ + i * n_ + i + 1, force + i + 1, ends_[i] - i - 1);
      force[i] *= inverse_pivots_[i];
    }
  }

  // `System.solve`. The force becomes `dv`, and `moved` is `M dv`. The constraints begin with the
  // forces `dz`, and their change is added to those.
  void solve(V* force, const V* miss, V* moved, V* dz) const {
    resist(pushes_, miss);
    add(dz, constant<V>(1), pushes_, program_.entries);
    program_.add_forces(force, dz);
    solve(force);
    program_.apply(moved, force);
    resist(pushes_, moved);
    add(dz, constant<V>(-1), pushes_, program_.entries);
  }

 private:
  // Adding a norm's square F'F to H is much quicker than reflecting the rows of F, but it rounds H
  // by the size of that square. So it may be at most this many times as large as H.
  static constexpr double kMostSquared = 1e4;
  const Program<V>& program_;
  const int64_t n_;
  const bool is_dense_ = program_.has_metric || program_.square_count;
  V* square_weights_;
  int64_t height_, used_;
  V *triangle_, *inverse_pivots_, *stack_, *spare_, *pushes_;
  Span* spans_;
  int64_t *order_, *ends_;  // Of the stacked rows; and where each row of R ends.

  // `out = K u`.
  void resist(V* out, const V* u) const {
    for (int64_t j = 0; j < program_.linear; ++j) out[j] = linear[j] * u[j];
    for (int64_t k = 0; k < program_.count; ++k) {
      const int64_t head = program_.cones[k].head;
      cones[k].apply(out + head, directions + head, u + head, program_.cones[k].size);
    }
  }

  // A new row of zeros, from its entry `begin` on. A dense H will fill it to the last column.
  V* next_row(int64_t begin, int64_t end) {
    spans_[used_] = {begin, is_dense_ ? n_ : end};
    V* row = stack_ + used_ * n_ + begin;
    clear(row, spans_[used_++].end - begin);
    return row;
  }

  void stack_cone(const Cone& cone, ConeStiffness<V> own, V* diagonal) {
    const auto* rows = program_.rows + cone.head;
    const V *n = directions + cone.head, *along = spare_;
    const int64_t width = cone.width, end = cone.start + width;
    program_.combine_tail(spare_, cone, n);
    const Flag<V> is_squared = take_square(cone, own.across);
    if (cone.has_slope) {
      V *near = next_row(cone.start, end), *far = next_row(cone.start, end);
      const V a = sqrt(own.near / 2), b = sqrt(own.far / 2);
      for (int64_t i = 0; i < width; ++i) {
        near[i] = a * (rows->values[i] - along[i]), far[i] = b * (rows->values[i] + along[i]);
      }
    } else {
      const V edge =
          (own.near + own.far) / 2 - where(flag<V>(cone.is_diagonal) | is_squared, own.across, 0);
      add(next_row(cone.start, end), sqrt(max(edge, 0)), along, width);
    }
    if (!any(!is_squared)) return;
    const V root = where(is_squared, 0, sqrt(own.across));
    for (int64_t r = 1; r < cone.size; ++r) {
      const V* values = rows[r].values;
      if (cone.is_diagonal) {
        diagonal[rows[r].begin] += own.across * *values * *values;
        continue;
      }
      V* row = next_row(cone.start, end);
      for (int64_t i = 0; i < width; ++i) row[i] = root * (values[i] - n[r] * along[i]);
    }
  }

  // Whether the norm, at the stiffness `across`, is soft enough to be added to H as its square. If
  // so, this notes that weight for `start_triangle`.
  Flag<V> take_square(const Cone& cone, V across) {
    if (cone.square < 0) return flag<V>(false);
    const V* square = program_.squares + cone.square * n_ * n_;
    Flag<V> is_soft = flag<V>(true);
    for (int64_t i = 0; i < n_; ++i) {
      is_soft &= across * square[i * n_ + i] <= kMostSquared * program_.diagonal[i];
    }
    square_weights_[cone.square] = where(is_soft, across, 0);
    return is_soft;
  }

  // Cholesky's factor of H with this diagonal, and the squares that have been taken.
  void start_triangle(const V* diagonal) {
    for (int64_t i = 0; i < n_; ++i) {
      V* row = triangle_ + i * n_;
      ends_[i] = is_dense_ ? n_ : i + 1;
      if (!is_dense_) {
        row[i] = sqrt(diagonal[i]);
        continue;
      }
      program_.has_metric ? copy(row + i, program_.metric + i * n_ + i, n_ - i)
                          : clear(row + i, n_ - i);
      row[i] = diagonal[i];
      for (int64_t k = 0; k < program_.square_count; ++k) {
        add(row + i, square_weights_[k], program_.squares + (k * n_ + i) * n_ + i, n_ - i);
      }
      const auto above = [&](int64_t k) { return triangle_ + k * n_ + i; };
      add_each(row + i, i, [&](int64_t k) { return -*above(k); }, above, n_ - i);
      const V pivot = sqrt(max(row[i], kEps * diagonal[i])), inverse = 1 / pivot;
      for (int64_t k = i + 1; k < n_; ++k) row[k] *= inverse;
      row[i] = pivot;
    }
  }

  // Sorts the rows by where they end, and then by where they begin. After the first call they are
  // in order already.
  void sort_rows() {
    const auto precedes = [&](int64_t a, int64_t b) {
      const Span first = spans_[a], second = spans_[b];
      if (first.end != second.end) return first.end < second.end;
      return first.begin != second.begin ? first.begin < second.begin : a < b;
    };
    for (int64_t k = 1; k < height_; ++k) {
      const int64_t row = order_[k];
      int64_t place = k;
      for (; place > 0 && precedes(row, order_[place - 1]); --place) {
        order_[place] = order_[place - 1];
      }
      order_[place] = row;
    }
  }

  // Householder's reflections, for rows that end alike. Each joins at the column where it begins.
  void absorb(const int64_t* members, int64_t count) {
    const int64_t end = spans_[*members].end;
    for (int64_t i = spans_[*members].begin, joined = 0; i < end; ++i) {
      while (joined < count && spans_[members[joined]].begin <= i) ++joined;
      V *row = triangle_ + i * n_ + i, *weights = spare_;
      const int64_t rest = end - i - 1;
      clear(row + ends_[i] - i, end - ends_[i]);
      ends_[i] = end;
      V square = *row * *row;
      clear(weights, rest);
      const auto first_of = [&](int64_t k) { return stack_[members[k] * n_ + i]; };
      const auto rest_of = [&](int64_t k) { return stack_ + members[k] * n_ + i + 1; };
      for (int64_t k = 0; k < joined; ++k) square += first_of(k) * first_of(k);
      add_each(weights, joined, first_of, rest_of, rest);
      const V pivot = sqrt(square), first = *row + pivot, factor = 1 / (pivot * first);
      for (int64_t c = 0; c < rest; ++c) {
        weights[c] = (weights[c] + first * row[c + 1]) * factor;
        row[c + 1] = first * weights[c] - row[c + 1];
      }
      *row = pivot;
      for (int64_t k = 0; k < joined; ++k) add(rest_of(k), -first_of(k), weights, rest);
    }
  }
};

// A program, and what all its steps share.
template <class V>
struct Setting {
  Program<V> program;
  Units<V> units;
  Gauge<V> gauge;
  NewtonSystem<V> system;

  Setting(const Call& call, Arena& arena)
      : program(call, arena),
        units(program, arena),
        gauge(program, units, arena),
        system(program, arena) {}
};

}  // namespace
}  // namespace jaxquad
