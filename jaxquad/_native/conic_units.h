// How long a move, and how strong a force, is typical: _solvers/conic/units.py.
#pragma once

#include "conic_cones.h"
#include "conic_program.h"

namespace jaxquad {
namespace {

template <class V>
class Units {
 public:
  V *columns, *inverse_columns;
  V* rows;  // For each constraint: the linear ones, and then the cones.
  V extent, thinness;

  Units(const Program<V>& program, Arena& arena) : program_(program) {
    take_each(arena, program.n, {&columns, &inverse_columns, &shares_, &spare_});
    rows = arena.take<V>(program.linear + program.count);
  }

  void set() {
    const Program<V>& p = program_;
    equilibrate();
    thinness = constant<V>(1);
    for (int64_t j = 0; j < p.linear; ++j) rows[j] = sqrt(square(j));
    for (int64_t k = 0; k < p.count; ++k) {
      V least = constant<V>(kInfinity), most{};
      for (int64_t r = 0; r < p.cones[k].size; ++r) {
        const V own = square(p.cones[k].head + r);
        least = where(own > 0, min(least, own), least), most = max(most, own);
      }
      thinness = max(thinness, most / least);
      rows[p.linear + k] = sqrt(where(is_finite(least), least, 0));
    }
    thinness = sqrt(thinness);
    // The bits of a positive number are nearly its logarithm. The shift leaves room for their sum.
    constexpr int kShift = 32;
    Bits<V> sum{}, count{};
    for (int64_t c = 0; c < p.linear + p.count; ++c) {
      const V distance = abs(divide(p.offsets[head_of(c)], rows[c]));
      sum += reinterpreted<Bits<V>>(where(distance > 0, distance, 0)) >> kShift;
      count += (distance > 0) & 1;
      rows[c] = where(rows[c] > 0, rows[c], 1);
    }
    extent = reinterpreted<V>(sum / (count + ((count == 0) & 1)) << kShift);
  }

  // Where a constraint's first slack is.
  int64_t head_of(int64_t constraint) const {
    const int64_t k = constraint - program_.linear;
    return k < 0 ? constraint : program_.cones[k].head;
  }

  // `rows`, with each cone's normal at the side that its direction points to.
  void set_normals(V* normals, const V* directions) const {
    const Program<V>& p = program_;
    copy(normals, rows, p.linear);
    for (int64_t k = 0; k < p.count; ++k) {
      const Cone& cone = p.cones[k];
      p.combine_tail(spare_, cone, directions + cone.head);
      if (cone.has_slope) add(spare_, constant<V>(-1), p.rows[cone.head].values, cone.width);
      for (int64_t i = 0; i < cone.width; ++i) spare_[i] *= columns[cone.start + i];
      normals[p.linear + k] = max(sqrt(dot(spare_, spare_, cone.width)), rows[p.linear + k]);
    }
  }

  // The size of a point, and of a force.
  V length_of(const V* v) const { return largest_product(v, inverse_columns); }
  V strength_of(const V* force) const { return largest_product(force, columns); }

  // The size of `v`, or the way from it to the farthest constraint. The rest is room to work in.
  V first_length(const V* v, V* slacks, V* directions, V* normals) const {
    const Program<V>& p = program_;
    p.slacks(slacks, v);
    for (int64_t k = 0; k < p.count; ++k) {
      const Cone& cone = p.cones[k];
      slacks[cone.head] -= set_direction(directions + cone.head, slacks + cone.head, cone.size);
    }
    set_normals(normals, directions);
    V length = p.is_cost ? max(length_of(v), extent) : length_of(v);
    for (int64_t c = p.bounds; c < p.linear + p.count; ++c) {
      const V slack = slacks[head_of(c)];
      const V miss = c < p.linear ? where(p.is_equality[c], abs(slack), -slack) : -slack;
      length = max(length, miss / normals[c]);
    }
    return where(length > 0, length, 1);
  }

  // The least length that tolerances are relative to, since the answer itself may be 0.
  V least_length(V length) const { return where(extent > 0, min(length, extent), length); }

 private:
  static constexpr int kSweeps = 3;
  const Program<V>& program_;
  V *shares_, *spare_;

  V largest_product(const V* a, const V* b) const {
    V result{};
    for (int64_t i = 0; i < program_.n; ++i) result = max(result, abs(a[i] * b[i]));
    return result;
  }

  V square(int64_t j) const {
    const auto [begin, end, values] = program_.rows[j];
    V sum{};
    for (int64_t i = begin; i < end; ++i) {
      const V entry = values[i - begin] * columns[i];
      sum += entry * entry;
    }
    return sum;
  }

  // Adds each entry's share of its row.
  void add_shares(const V* row, int64_t begin, int64_t count) {
    V sum{};
    for (int64_t i = 0; i < count; ++i) sum += abs(row[i]) * columns[begin + i];
    sum = divide(constant<V>(1), sum);
    for (int64_t i = 0; i < count; ++i) shares_[begin + i] += abs(row[i]) * sum;
  }

  void equilibrate() {
    const Program<V>& p = program_;
    V* roots = inverse_columns;
    for (int64_t i = 0; i < p.n; ++i) columns[i] = constant<V>(1), roots[i] = sqrt(p.diagonal[i]);
    for (int sweep = 0; sweep < kSweeps; ++sweep) {
      clear(shares_, p.n);
      add_shares(roots, 0, p.n), add_shares(p.slope, 0, p.n);
      for (int64_t j = p.bounds; j < p.linear; ++j) {
        add_shares(p.rows[j].values, p.rows[j].begin, p.rows[j].end - p.rows[j].begin);
      }
      for (const Cone* cone = p.cones; cone < p.cones + p.count; ++cone) {
        clear(spare_ + cone->start, cone->width);
        for (int64_t r = 0; r < cone->size; ++r) {
          const auto [begin, end, values] = p.rows[cone->head + r];
          for (int64_t i = begin; i < end; ++i) spare_[i] = max(spare_[i], abs(values[i - begin]));
        }
        add_shares(spare_ + cone->start, cone->start, cone->width);
      }
      for (int64_t i = 0; i < p.n; ++i) {
        columns[i] = where(shares_[i] > 0, 1 / shares_[i], columns[i]);
      }
    }
    V largest{};
    for (int64_t i = 0; i < p.n; ++i) largest = max(largest, columns[i]);
    const V shrink = 1 / unit_of(largest);
    for (int64_t i = 0; i < p.n; ++i) columns[i] *= shrink, inverse_columns[i] = 1 / columns[i];
  }
};

// The sizes at one iterate, in those units.
template <class V>
class Gauge {
 public:
  V length, pull, force;
  V *normals, *gradient, *gradient_size;  // The last two are the objective's.

  Gauge(const Program<V>& program, const Units<V>& units, Arena& arena)
      : program_(program), units_(units) {
    normals = arena.take<V>(program.linear + program.count);
    take_each(arena, program.n, {&gradient, &gradient_size, &spare_});
  }

  // Without any force but the objective's.
  void set(const V* v, V least) {
    const Program<V>& p = program_;
    length = max(units_.length_of(v), least);
    p.gradient(gradient, gradient_size, v, spare_);
    for (int64_t i = 0; i < p.n; ++i) {
      spare_[i] = gradient_size[i] + length * units_.columns[i] * p.diagonal[i];
    }
    pull = units_.strength_of(spare_);
    force = pull = where(pull > 0, pull, 1);
  }

  void set(const V* v, const V* z, const V* directions, V least) {
    set(v, least);
    units_.set_normals(normals, directions);
    for (int64_t c = 0; c < program_.linear + program_.count; ++c) {
      force = max(force, abs(z[units_.head_of(c)]) * normals[c]);
    }
  }

  // The longest move that one of these takes to make up, as a share of the length.
  V way(const V* misses) const {
    const Program<V>& p = program_;
    V result{};
    for (int64_t j = 0; j < p.linear; ++j) {
      result = max(result, p.if_present(j, abs(misses[j])) / normals[j]);
    }
    for (int64_t k = 0; k < p.count; ++k) {
      V most{};
      for (int64_t r = 0; r < p.cones[k].size; ++r) {
        most = max(most, abs(misses[p.cones[k].head + r]));
      }
      result = max(result, most / normals[p.linear + k]);
    }
    return result / length;
  }

  // Sets the compliances for which the strongest force moves each constraint by that `share` of the
  // length.
  void set_compliance(V* out, V share, const V* lengths) const {
    const V factor = share * length / force;
    for (int64_t c = 0; c < program_.linear + program_.count; ++c) {
      out[c] = factor * lengths[c] * lengths[c];
    }
  }

  // Sets the curvatures for which a move by the length takes that `share` of the strongest force.
  void set_curvature(V* out, V share) const {
    const V factor = share * force / length;
    for (int64_t i = 0; i < program_.n; ++i) {
      out[i] = factor * units_.inverse_columns[i] * units_.inverse_columns[i];
    }
  }

 private:
  const Program<V>& program_;
  const Units<V>& units_;
  V* spare_;
};

}  // namespace
}  // namespace jaxquad
