// An iterate near the minimum, and one step from it: _solvers/conic/pairs.py, and `_advance` in
// _solvers/conic/polish.py. A vector of pairs has the linear constraints, and then the near and
// the far side of each cone.
#pragma once

#include "conic_interior_point.h"

namespace jaxquad {
namespace {

template <class V>
class Pairs {
 public:
  const int64_t count;
  V *v, *s, *z;
  V* softness;  // For each constraint. It is active if its multiplier times this exceeds its slack.
  V *force, *excess;  // The residuals, which the caller of `advance` sets.

  Pairs(Setting<V>& setting, Arena& arena)
      : count(setting.program.linear + 2 * setting.program.count),
        setting_(setting),
        p_(setting.program),
        n_(setting.system.directions) {
    take_each(arena, p_.n, {&v, &force, &dv_, &step_, &rest_});
    take_each(arena, count, {&s, &z, &ds_, &dz_, &stiffness_, &relief_, &sides_, &moved_, &aim_});
    take_each(arena, count, {&over_s_, &over_z_});
    take_each(arena, p_.entries, {&excess, &across_, &whole_, &s_across_, &z_across_});
    take_each(arena, p_.linear + p_.count, {&softness, &compliance_});
  }

  const V* directions() const { return n_; }
  int64_t constraint_of(int64_t pair) const {
    return pair < p_.linear ? pair : p_.linear + (pair - p_.linear) / 2;
  }
  Flag<V> is_active(int64_t pair) const {
    return z[pair] * softness[constraint_of(pair)] > s[pair];
  }

  void set(const InteriorPoint<V>& start, V least) {
    Gauge<V>& gauge = setting_.gauge;
    copy(v, start.v, p_.n), copy(s, start.s, p_.linear), copy(z, start.z, p_.linear);
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) {
      const V* own = start.z + cone.head;
      const V tail = set_direction(n_ + cone.head, own, cone.size, -1);
      z[pair] = (own[0] + tail) / 2, z[pair + 1] = (own[0] - tail) / 2;
    });
    gauge.set(v, start.z, n_, least);
    gauge.set_compliance(softness, gauge.force / gauge.pull, gauge.normals);
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) {
      const V *own = start.s + cone.head, tail = set_direction(whole_, own, cone.size);
      s[pair] = own[0] - tail, s[pair + 1] = own[0] + tail;
      copy_if(!is_active(pair + 1), n_ + cone.head + 1, whole_ + 1, cone.size - 1);
    });
  }

  // A vector as a `Program` has it, from its pairs times `factor`, and its parts across n.
  void set_whole(V* out, const V* u, double factor = 1, const V* across = nullptr) const {
    copy(out, u, p_.linear);
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) {
      out[cone.head] = factor * (u[pair] + u[pair + 1]);
      for (int64_t j = cone.head + 1; j < cone.head + cone.size; ++j) {
        out[j] = factor * (u[pair + 1] - u[pair]) * n_[j] + (across ? across[j] : V{});
      }
    });
  }

  // Sets the excess of the slacks over those that the point leaves, unless it is only rounding.
  void set_excess(const V* slacks, const V* terms, Flag<V> is_ray) {
    set_whole(excess, s, 0.5);
    for (int64_t j = 0; j < p_.entries; ++j) {
      whole_[j] = p_.if_present(j, excess[j] - slacks[j]);
      excess[j] = where(is_ray | (abs(whole_[j]) <= p_.levels.eps * terms[j]), 0, whole_[j]);
    }
    split(moved_, whole_);
    copy(across_, excess, p_.entries);
    split(sides_, across_);
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) {
      for (const int64_t j : {pair, pair + 1}) {
        sides_[j] = where(abs(moved_[j]) <= 4 * p_.levels.eps * terms[cone.head], 0, sides_[j]);
      }
    });
  }

  // One predictor and corrector. Without the objective, Newton's whole step instead.
  void advance(V gap, Flag<V> has_objective, Flag<V> is_ray) {
    const Gauge<V>& gauge = setting_.gauge;
    factorize(has_objective);
    V barriers{};
    for (int64_t j = 0; j < count; ++j) {
      over_s_[j] = where(has_barrier(j), divide(constant<V>(1), s[j]), 0);
      over_z_[j] = where(has_barrier(j), divide(constant<V>(1), z[j]), 0);
      aim_[j] = where(is_ray, 0, -s[j] * z[j]);
      barriers += where(has_barrier(j), 1, 0);
    }
    const V reach = 1 / max(set_change(constant<V>(1), 0), 1);
    const V centering = where(has_objective, (1 - reach) * (1 - reach) * (1 - reach), 0);
    const V least = p_.levels.least_product * gauge.pull * gauge.length;
    const V mean = centering * divide(dot(s, z, count), barriers) + least;
    for (int64_t j = 0; j < count; ++j) {
      const V weight = where((gap < kLate) & (ds_[j] < 0) & (dz_[j] < 0), 4, reach);
      aim_[j] += where(has_objective, mean - weight * ds_[j] * dz_[j], 0);
    }
    const V shrinkage = set_change(1 - centering, p_.is_cost);
    const V margin = min(max(sqrt(gap), p_.levels.half_precision), 1 - kToBoundary);
    const V length =
        where(has_objective, 1 / max(shrinkage / (1 - max(margin, centering / 4)), 1), 1);

    const V floor = where(is_ray, min(16 * gauge.pull, p_.levels.half_precision * gauge.force), 0);
    add(v, length, dv_, p_.n);
    for (int64_t j = 0; j < count; ++j) {
      const auto moved = [&](V a, V da) {
        return where(has_barrier(j) & (!has_objective) & (a + da < a / 8), 0, a + da);
      };
      s[j] = moved(s[j], length * ds_[j]), z[j] = moved(z[j], length * dz_[j]);
      z[j] = where(abs(z[j]) * gauge.normals[constraint_of(j)] < floor, 0, z[j]);
    }
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) { turn(cone, pair, length); });
  }

 private:
  static constexpr double kLate = 1e-4, kGrowth = 1e3, kCurvedGrowth = 30;
  Setting<V>& setting_;
  const Program<V>& p_;
  V* const n_;
  V *dv_, *ds_, *dz_, *s_across_, *z_across_;  // The change.
  V *stiffness_, *compliance_, *aim_, *relief_, *over_s_, *over_z_;
  V *sides_, *across_;  // The excess, split.
  V *step_, *rest_, *moved_, *whole_;

  // Calls `visit` with each cone, its index, and the index of its near side.
  template <class Visit>
  JAXQUAD_INLINE void for_each_cone(Visit visit) const {
    for (int64_t k = 0; k < p_.count; ++k) visit(p_.cones[k], k, p_.linear + 2 * k);
  }

  Flag<V> has_barrier(int64_t pair) const {
    return pair < p_.linear ? p_.is_inequality[pair] : flag<V>(true);
  }

  // A change of the slacks as pairs. Each tail of `u` keeps its part across n.
  void split(V* out, V* u) const {
    copy(out, u, p_.linear);
    for_each_cone([&](const Cone& cone, int64_t, int64_t pair) {
      const V along = tail_dot(n_ + cone.head, u + cone.head, cone.size);
      out[pair] = u[cone.head] - along, out[pair + 1] = u[cone.head] + along;
      add(u + cone.head + 1, -along, n_ + cone.head + 1, cone.size - 1);
    });
  }

  void factorize(Flag<V> has_objective) {
    const Gauge<V>& gauge = setting_.gauge;
    NewtonSystem<V>& system = setting_.system;
    V least = constant<V>(p_.levels.rigid_compliance);
    if (p_.count) least = least * sqrt(gauge.pull / gauge.force) + p_.levels.eps / 4;
    const V give = max(gauge.way(excess) / (p_.count ? kCurvedGrowth : kGrowth), least);
    gauge.set_compliance(compliance_, where(has_objective, give, p_.levels.contact_compliance),
                         gauge.normals);
    const V damping =
        p_.is_cost ? constant<V>(p_.levels.cost_damping)
                   : constant<V>(p_.levels.rigid_compliance) * (1 - gauge.pull / gauge.force);
    gauge.set_curvature(system.damping, where(has_objective, damping, p_.levels.regularization));
    for (int64_t j = 0; j < count; ++j) {
      const V own = j < p_.linear ? where(p_.is_equality[j], 1, z[j]) : z[j];
      stiffness_[j] = divide(own, s[j] + compliance_[constraint_of(j)] * own);
    }
    copy(system.linear, stiffness_, p_.linear);
    for_each_cone([&](const Cone&, int64_t k, int64_t pair) {
      const V head = (s[pair] + s[pair + 1]) / 2 + compliance_[p_.linear + k] * z[pair + 1];
      system.cones[k] = {2 * stiffness_[pair], 2 * stiffness_[pair + 1],
                         divide(z[pair] + z[pair + 1], head)};
    });
    system.factorize();
  }

  // Newton's step that takes this share of the residuals away, and adds the aim to s z. Returns
  // one over the longest multiple of it that keeps every pair positive.
  V set_change(V share, int refinements) {
    const NewtonSystem<V>& system = setting_.system;
    const auto add_across = [&](V factor, const V* change) {
      for_each_cone([&](const Cone& cone, int64_t k, int64_t) {
        const int64_t tail = cone.head + 1;
        add(s_across_ + tail, factor, change + tail, cone.size - 1);
        add(z_across_ + tail, -factor * system.cones[k].across, change + tail, cone.size - 1);
      });
    };
    for (int64_t j = 0; j < count; ++j) {
      relief_[j] = aim_[j] * over_z_[j];
      dz_[j] = stiffness_[j] * (relief_[j] + share * sides_[j]);
    }
    for (int64_t j = p_.linear; j < p_.entries; ++j) s_across_[j] = z_across_[j] = V{};
    add_across(-share, across_);
    for (int64_t i = 0; i < p_.n; ++i) dv_[i] = V{}, rest_[i] = share * force[i];
    for (int pass = 0; pass <= refinements; ++pass) {
      for (int64_t i = 0; pass && i < p_.n; ++i) {
        rest_[i] -= p_.curvature(i, step_) + system.damping[i] * step_[i];
      }
      set_whole(whole_, dz_, 1, z_across_);
      copy(step_, rest_, p_.n);
      p_.add_forces(step_, whole_);
      system.solve(step_);
      add(dv_, constant<V>(1), step_, p_.n);
      p_.apply(whole_, step_);
      split(moved_, whole_);
      for (int64_t j = 0; j < count; ++j) dz_[j] -= stiffness_[j] * moved_[j];
      add_across(constant<V>(1), whole_);
    }
    V shrinkage{};
    for (int64_t j = 0; j < count; ++j) {
      ds_[j] = relief_[j] - dz_[j] * over_z_[j] * s[j];
      shrinkage = max(shrinkage, -min(ds_[j] * over_s_[j], dz_[j] * over_z_[j]));
    }
    return shrinkage;
  }

  // The slack sets the new direction, unless it is at an apex or its multiplier has grown.
  void turn(const Cone& cone, int64_t pair, V step) {
    const Flag<V> by_force = is_active(pair) & (is_active(pair + 1) | (dz_[pair] > 0));
    V *n = n_ + cone.head, *across = whole_;
    for (int64_t r = 1; r < cone.size; ++r) {
      across[r] = step * where(by_force, -z_across_[cone.head + r], 2 * s_across_[cone.head + r]);
    }
    V greater = where(by_force, z[pair], s[pair + 1]),
      lesser = where(by_force, z[pair + 1], s[pair]);
    const V along = greater - lesser, square = tail_dot(across, across, cone.size);
    const V length = sqrt(along * along + square);
    const V gain = where(along > 0, divide(square, length + along), length - along) / 2;
    const V loss = where((2 * gain < lesser) | ((along < 0) & (gain < lesser)), gain, 0);
    for (int64_t r = 1; r < cone.size; ++r) {
      across[r] = where(length > 0, along * n[r] + across[r], n[r]);
    }
    set_direction(n, across, cone.size);
    greater += 2 * gain - loss, lesser -= loss;
    z[pair] = where(by_force, greater, z[pair]), z[pair + 1] = where(by_force, lesser, z[pair + 1]);
    s[pair + 1] = where(by_force, s[pair + 1], greater), s[pair] = where(by_force, s[pair], lesser);
  }
};

}  // namespace
}  // namespace jaxquad
