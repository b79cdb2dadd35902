// Mehrotra's predictor and corrector. _solvers/conic/interior_point.py explains each step and
// each constant.
#pragma once

#include "conic_newton.h"

namespace jaxquad {
namespace {

constexpr double kToBoundary = 0.99, kDiverged = 1e4;

template <class V>
class InteriorPoint {
 public:
  V *v, *s, *z;
  V steps;

  InteriorPoint(Setting<V>& setting, Arena& arena) : setting_(setting), p_(setting.program) {
    take_each(arena, p_.n, {&v, &dv_, &force_});
    take_each(arena, p_.entries, {&s, &z, &ds_, &dz_, &excess_, &aim_, &miss_});
    take_each(arena, p_.entries, {&axes_, &middles_, &scaled_ds_, &scaled_dz_, &spare_});
    compliance_ = arena.take<V>(p_.linear + p_.count);
    scalings_ = arena.take<Scaling<V>>(p_.count);
    for (int64_t k = 0; scalings_ && k < p_.count; ++k) {
      const Cone& cone = p_.cones[k];
      scalings_[k].size = cone.size;
      scalings_[k].axis = axes_ + cone.head, scalings_[k].middle = middles_ + cone.head;
    }
  }

  // From `v`. `length` is the size of the problem, in its units.
  void minimize(V length, V max_steps) {
    start(length);
    const V least = setting_.units.least_length(length), limit = min(max_steps, kMaxSteps);
    steps = V{};
    bool has_apex = false;
    for (int64_t k = 0; k < p_.count; ++k) has_apex |= p_.cones[k].has_slope;
    for (Flag<V> goes_on = flag<V>(has_apex) & (steps < limit); any(goes_on);) {
      steps += where(goes_on, 1, 0);
      goes_on &= (!step(least, goes_on)) & (steps < limit);
    }
  }

 private:
  static constexpr double kMaxSteps = 40, kNear = 1e-4;
  Setting<V>& setting_;
  const Program<V>& p_;
  V *dv_, *ds_, *dz_, *force_, *excess_, *aim_, *miss_, *compliance_;
  V *axes_, *middles_, *scaled_ds_, *scaled_dz_, *spare_;
  Scaling<V>* scalings_;

  void start(V length) {
    const V* rows = setting_.units.rows;
    setting_.gauge.set(v, length);
    const V mean = length * setting_.gauge.pull;
    p_.slacks(s, v);
    for (int64_t j = 0; j < p_.linear; ++j) {
      s[j] = where(p_.is_inequality[j], max(abs(s[j]), length * rows[j]), 0);
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      V* own = s + p_.cones[k].head;
      own[0] = max(max(abs(own[0]), radius(own, p_.cones[k].size)), length * rows[p_.linear + k]);
      clear(own + 1, p_.cones[k].size - 1);
    }
    for (int64_t j = 0; j < p_.entries; ++j) z[j] = divide(mean, s[j]);
  }

  // Moves the problems that go on, and returns which are done.
  Flag<V> step(V least, Flag<V> goes_on) {
    const Gauge<V>& gauge = setting_.gauge;
    const Units<V>& units = setting_.units;
    factorize(least);
    for (int64_t i = 0; i < p_.n; ++i) force_[i] = -gauge.gradient[i];
    p_.add_forces(force_, z);
    p_.slacks(excess_, v);
    for (int64_t j = 0; j < p_.entries; ++j) excess_[j] = s[j] - excess_[j];
    const V gap = dot(s, z, p_.entries);

    set_aim(V{});
    const V reach = 1 / max(set_direction(constant<V>(1)), 1);
    const V centering = (1 - reach) * (1 - reach) * (1 - reach);
    set_aim(centering * gap);
    for (int64_t j = 0; j < p_.linear; ++j) aim_[j] -= reach * ds_[j] * dz_[j];
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head, size = p_.cones[k].size;
      set_product(spare_, scaled_ds_ + head, scaled_dz_ + head, size);
      add(aim_ + head, -reach, spare_, size);
    }
    const V length = 1 / max(set_direction(1 - centering) / kToBoundary, 1);
    const Flag<V> is_sound = move(length, goes_on);

    V error = max(gap / (gauge.pull * gauge.length), units.strength_of(force_) / gauge.force);
    error = max(error, gauge.way(excess_)) * (1 - length * (1 - centering));
    const V growth = max(gauge.force / gauge.pull, gauge.length / least / kDiverged);
    const V near = min(max(1 / (1000 * units.thinness), p_.levels.least_handover_error), kNear);
    return (error <= near) | (growth > kDiverged) | !is_sound;
  }

  void factorize(V least) {
    Gauge<V>& gauge = setting_.gauge;
    NewtonSystem<V>& system = setting_.system;
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head;
      scalings_[k].set(s + head, z + head);
      jaxquad::set_direction(system.directions + head, axes_ + head, p_.cones[k].size);
    }
    gauge.set(v, z, system.directions, least);
    gauge.set_compliance(compliance_, constant<V>(p_.levels.rigid_compliance), setting_.units.rows);
    gauge.set_curvature(system.damping, constant<V>(p_.is_cost ? p_.levels.rigid_compliance : 0));
    for (int64_t j = 0; j < p_.linear; ++j) {
      const V force = where(p_.is_equality[j], 1, z[j]);
      system.linear[j] = divide(force, s[j] + compliance_[j] * force);
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      V* n = system.directions + p_.cones[k].head;
      system.cones[k] = scalings_[k].stiffness(n, compliance_[p_.linear + k]);
    }
    system.factorize();
  }

  // What the products lack to those on the central path whose sum is `gap`.
  void set_aim(V gap) {
    V count = constant<V>(p_.count);
    for (int64_t j = 0; j < p_.linear; ++j) count += where(p_.is_inequality[j], 1, 0);
    const V mean = gap / count;
    for (int64_t j = 0; j < p_.linear; ++j) aim_[j] = mean - s[j] * z[j];
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head, size = p_.cones[k].size;
      set_product(spare_, middles_ + head, middles_ + head, size);
      for (int64_t r = 0; r < size; ++r) aim_[head + r] = (r ? V{} : mean) - spare_[r];
    }
  }

  // Newton's step that takes this share of the residuals away, and adds the aim to s z. Returns
  // one over the longest multiple of it that keeps every slack and multiplier in its cone.
  V set_direction(V share) {
    for (int64_t j = 0; j < p_.linear; ++j) {
      miss_[j] = where(p_.is_inequality[j], divide(aim_[j], z[j]), 0);
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      scalings_[k].quotient(spare_, aim_ + p_.cones[k].head);
      scalings_[k].apply(miss_ + p_.cones[k].head, spare_);
    }
    add(miss_, share, excess_, p_.entries);
    for (int64_t i = 0; i < p_.n; ++i) dv_[i] = share * force_[i];
    clear(dz_, p_.entries);
    setting_.system.solve(dv_, miss_, ds_, dz_);
    add(ds_, -share, excess_, p_.entries);

    V shrinkage{};
    for (int64_t j = 0; j < p_.linear; ++j) {
      ds_[j] = where(p_.is_inequality[j], ds_[j] + compliance_[j] * dz_[j], 0);
      const V own = -min(ds_[j] * z[j], dz_[j] * s[j]) / (s[j] * z[j]);
      shrinkage = max(shrinkage, where(p_.is_inequality[j], own, 0));
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head;
      const Scaling<V>& scaling = scalings_[k];
      add(ds_ + head, compliance_[p_.linear + k], dz_ + head, scaling.size);
      scaling.solve(scaled_ds_ + head, ds_ + head), scaling.apply(scaled_dz_ + head, dz_ + head);
      shrinkage = max(shrinkage, scaling.shrinkage(scaled_ds_ + head, spare_));
      shrinkage = max(shrinkage, scaling.shrinkage(scaled_dz_ + head, spare_));
    }
    return shrinkage;
  }

  // Takes the step where rounding has left its end within the cones, and returns where that is.
  Flag<V> move(V length, Flag<V> goes_on) {
    V total{};
    for (int64_t i = 0; i < p_.n; ++i) total += dv_[i] = v[i] + length * dv_[i];
    for (int64_t j = 0; j < p_.entries; ++j) {
      ds_[j] = s[j] + length * ds_[j], dz_[j] = z[j] + length * dz_[j];
      total += ds_[j] + dz_[j];
    }
    Flag<V> is_sound = is_finite(total) & (length > 0);
    for (const Cone* cone = p_.cones; cone < p_.cones + p_.count; ++cone) {
      for (const V* u : {ds_ + cone->head, dz_ + cone->head}) {
        is_sound &= u[0] > radius(u, cone->size);
      }
    }
    copy_if(is_sound & goes_on, v, dv_, p_.n);
    copy_if(is_sound & goes_on, s, ds_, p_.entries),
        copy_if(is_sound & goes_on, z, dz_, p_.entries);
    return is_sound;
  }
};

}  // namespace
}  // namespace jaxquad
