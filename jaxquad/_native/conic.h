// The conic method from its operands to its results, as `minimize` in _solvers/conic/solver.py.
// _solvers/conic/polish.py explains each step of the polish, and each constant.
#pragma once

#include "conic_face.h"
#include "conic_pairs.h"

namespace jaxquad {
namespace {

template <class V>
class Polish {
 public:
  V *point, *v, *z;  // The answer.
  Flag<V> is_ray;
  V steps;

  Polish(Setting<V>& setting, Arena& arena)
      : setting_(setting), p_(setting.program), pairs_(setting, arena), face_(p_, arena) {
    take_each(arena, p_.n, {&point, &v, &trial_v_, &pushes_, &force_, &sizes_, &spare_});
    take_each(arena, p_.entries, {&z, &trial_z_, &whole_z_, &slacks_, &terms_});
    take_each(arena, p_.entries, {&trial_slacks_, &trial_terms_, &snapped_});
  }

  void run(const InteriorPoint<V>& start, V least, V tol, V max_steps) {
    pairs_.set(start, least);
    copy(point, start.v, p_.n), copy(v, start.v, p_.n), copy(z, start.z, p_.entries);
    is_ray = flag<V>(false), has_objective_ = flag<V>(true);
    steps = idle_ = V{}, error_ = constant<V>(kInfinity), last_step_ = min(max_steps, kMaxSteps);
    for (int round = 0; any(steps < last_step_); ++round)
      step(least, tol, p_.levels.snapping_level(round));
  }

 private:
  static constexpr double kMaxSteps = 140, kStepsWithoutObjective = 6, kPatience = 4,
                          kAim = 1.0 / 3;
  Setting<V>& setting_;
  const Program<V>& p_;
  Pairs<V> pairs_;
  Face<V> face_;
  V *whole_z_, *slacks_, *terms_;  // At the iterate.
  V *trial_v_, *trial_z_, *trial_slacks_, *trial_terms_, *snapped_;
  V *pushes_, *force_, *sizes_, *spare_;
  V error_, idle_, last_step_;
  Flag<V> has_objective_;

  void step(V least, V tol, double rounding) {
    Gauge<V>& gauge = setting_.gauge;
    const Flag<V> is_live = steps < last_step_, is_seeking = is_live & has_objective_;
    pairs_.set_whole(whole_z_, pairs_.z);
    p_.slacks(slacks_, pairs_.v);
    p_.slack_terms(terms_, pairs_.v, slacks_);
    gauge.set(pairs_.v, whole_z_, pairs_.directions(), least);
    gauge.set_compliance(pairs_.softness, gauge.force / gauge.pull, gauge.normals);
    clear(pairs_.force, p_.n);
    p_.add_forces(pairs_.force, whole_z_);
    const V gap = dot(pairs_.s, pairs_.z, pairs_.count) / (gauge.pull * gauge.length);
    const V trial = try_face(tol, rounding);

    is_ray |= is_seeking & seems_empty(tol) & (error_ > 1);
    const Flag<V> is_stiff = gauge.force > p_.levels.contact_force * gauge.pull;
    const Flag<V> is_better = is_seeking & (trial < error_);
    const Flag<V> is_contact = is_live & (!has_objective_) & is_stiff & (trial <= tol);
    copy_if(is_better | is_contact, point, trial_v_, p_.n);
    copy_if(is_better, v, trial_v_, p_.n), copy_if(is_better, z, trial_z_, p_.entries);
    for (V* own : {point, v}) copy_if(is_live & is_ray, own, pairs_.v, p_.n);
    copy_if(is_live & is_ray, z, whole_z_, p_.entries);

    const V error = where(is_better, trial, error_);
    idle_ = where(2 * error > error_, idle_ + 1, 0);
    const Flag<V> is_near =
        p_.is_cost ? error <= kAim * tol
                   : Flag<V>((error <= p_.levels.half_precision) & (gap < p_.levels.negligible));
    Flag<V> is_settled = (error <= tol / 8) | (is_near & (idle_ >= kPatience));
    if (!p_.is_cost) is_settled |= (error <= tol) & (idle_ > 0);
    const Flag<V> is_lost =
        (!is_finite(gap)) | (flag<V>(p_.is_cost) & (gauge.length > kDiverged * kDiverged * least));
    const Flag<V> is_over = is_seeking & (is_settled | is_ray | is_lost);
    const Flag<V> goes_on = is_ray | (is_settled & is_stiff & flag<V>(p_.count));
    error_ = error, steps += where(is_live, 1, 0), has_objective_ &= !is_over;
    last_step_ = where(is_over, where(goes_on, steps + kStepsWithoutObjective, 0), last_step_);
    if (!any(steps < last_step_)) return;

    add(pairs_.force, where(has_objective_, -1, 0), gauge.gradient, p_.n);
    pairs_.set_excess(slacks_, terms_, is_ray);
    pairs_.advance(gap, has_objective_, is_ray);
  }

  // Whether the constraints, so weighed, are violated by more than a move within reach makes up.
  Flag<V> seems_empty(V tol) const {
    const Gauge<V>& gauge = setting_.gauge;
    V conflict{};
    for (int64_t j = 0; j < p_.entries; ++j) {
      conflict -= slacks_[j] * whole_z_[j] + tol / 2 * abs(whole_z_[j]) * terms_[j];
    }
    const Flag<V> is_vast = gauge.force > p_.levels.overwhelming_force * gauge.pull;
    const V reach = where(is_vast, p_.count ? 16 : 0, 1 / p_.levels.half_precision) * gauge.length;
    return conflict > reach * setting_.units.strength_of(pairs_.force);
  }

  // Sets the nearest point of the face that the iterate is heading for, and returns its error.
  V try_face(V tol, double rounding) {
    const Gauge<V>& gauge = setting_.gauge;
    set_trial_multipliers((rounding + p_.levels.eps * tol) * gauge.pull);
    set_trial_point(rounding * gauge.length);
    p_.slacks(trial_slacks_, trial_v_);
    p_.slack_terms(trial_terms_, trial_v_, trial_slacks_);
    copy(snapped_, trial_slacks_, p_.entries), copy(pairs_.excess, trial_z_, p_.entries);
    face_.snap(snapped_, pairs_.excess);
    V violation{}, imbalance{}, total{};
    for (int64_t j = 0; j < p_.entries; ++j) {
      const V miss = p_.if_present(j, snapped_[j] - trial_slacks_[j]);
      violation = max(violation, abs(divide(miss, trial_terms_[j])));
    }
    p_.gradient(force_, sizes_, trial_v_, spare_);
    for (int64_t i = 0; i < p_.n; ++i) force_[i] = where(has_objective_, -force_[i], 0);
    p_.add_forces(force_, trial_z_);
    for (int64_t i = 0; i < p_.n; ++i) {
      const V terms = sizes_[i] + p_.curvature_terms(i, trial_v_) + pushes_[i];
      const V floor = p_.levels.eps * gauge.pull * setting_.units.inverse_columns[i];
      imbalance = max(imbalance, abs(divide(force_[i], terms + floor))), total += terms;
    }
    const V error = where(violation <= kAim * tol, max(imbalance, violation), 2 + violation);
    return where(is_finite(total), error, kInfinity);
  }

  // Forces up to `least` become 0.
  void set_trial_multipliers(V least) {
    for (int64_t j = 0; j < p_.linear; ++j) {
      face_.is_active[j] = pairs_.is_active(j) | p_.is_equality[j];
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      const Flag<V> near = pairs_.is_active(p_.linear + 2 * k);
      const Flag<V> far = pairs_.is_active(p_.linear + 2 * k + 1);
      const Cone& cone = p_.cones[k];
      face_.is_at_apex[k] = cone.has_slope ? Flag<V>(near & far) : p_.offsets[cone.head] == 0;
      face_.is_on_side[k] = (near | far) & !face_.is_at_apex[k];
    }
    copy(trial_z_, whole_z_, p_.entries), copy(snapped_, whole_z_, p_.entries);
    face_.snap(snapped_, trial_z_);
    for (int64_t c = 0; c < p_.linear + p_.count; ++c) {
      V* own = trial_z_ + setting_.units.head_of(c);
      const Flag<V> is_real = abs(*own) * setting_.gauge.normals[c] > least;
      const int64_t size = c < p_.linear ? 1 : p_.cones[c - p_.linear].size;
      for (int64_t r = 0; r < size; ++r) own[r] = where(is_real, own[r], 0);
    }
    p_.force_terms(pushes_, trial_z_);
  }

  // Coordinates below `least`, in their units, become 0.
  void set_trial_point(V least) {
    Flag<V> is_idle = flag<V>(true);
    for (int64_t i = 0; i < p_.n; ++i) is_idle &= pushes_[i] == 0;
    for (int64_t i = 0; i < p_.n; ++i) {
      V own = where(abs(pairs_.v[i]) < least * setting_.units.columns[i], 0, pairs_.v[i]);
      const Flag<V> is_unmoved = p_.has_metric ? is_idle : pushes_[i] == 0;
      if (!p_.is_cost) own = where(is_unmoved & has_objective_, p_.x[i], own);
      if (p_.bounds) {
        own = where(face_.is_active[p_.n + i], p_.upper[i], p_.clip(i, own));
        own = where(face_.is_active[i], p_.lower[i], own);
      }
      trial_v_[i] = own;
    }
  }
};

template <class V>
class ConicMethod {
 public:
  ConicMethod(const Call& call, Arena& arena)
      : setting_(call, arena), near_(setting_, arena), polish_(setting_, arena) {}

  template <class T>
  void run(Group<double> lanes) {
    Program<V>& p = setting_.program;
    const Operand* operands = p.other_operands();
    p.template load<T>(lanes);
    const Scales scales = minimize(Rows<V, T>(operands[kTol], lanes)[0],
                                   Rows<V, int32_t>(operands[kMaxSteps], lanes)[0]);
    const V is_ray = where(polish_.is_ray, 1, 0), steps = near_.steps + polish_.steps;
    Rows<V, T>(operands[kPoint], lanes).store(polish_.point, p.n, scales.length);
    Rows<V, T>(operands[kWitness], lanes).store(polish_.v, p.n, scales.length);
    Rows<V, T>(operands[kMultipliers], lanes).store(polish_.z, p.entries, scales.force);
    Rows<V, bool>(operands[kIsRay], lanes).store(&is_ray, 1);
    Rows<V, int32_t>(operands[kSteps], lanes).store(&steps, 1);
  }

 private:
  // The operands after the program's: see `propose` in _solvers/conic/compiled.py.
  enum { kTol, kMaxSteps, kPoint, kWitness, kMultipliers, kIsRay, kSteps };
  // From the method's units to the user's.
  struct Scales {
    V length, force;
  };
  Setting<V> setting_;
  InteriorPoint<V> near_;
  Polish<V> polish_;

  __attribute__((noinline)) Scales minimize(V tol, V max_steps) {
    auto& [p, units, gauge, _] = setting_;
    V curvature{}, strongest{};
    for (int64_t i = 0; i < p.n; ++i) curvature = max(curvature, p.diagonal[i]);
    p.scale_objective(1 / unit_of(curvature));
    units.set();
    for (int64_t i = 0; i < p.n; ++i) near_.v[i] = p.clip(i, p.x[i]);
    const V size = units.first_length(near_.v, near_.s, near_.z, gauge.normals);
    const V unit = unit_of(size), shrink = 1 / unit, length = size * shrink;
    p.scale_lengths(shrink), units.extent *= shrink;
    for (int64_t i = 0; i < p.n; ++i) near_.v[i] *= shrink;

    near_.minimize(length, max_steps);
    polish_.run(near_, units.least_length(length), tol, max_steps - near_.steps);
    for (int64_t j = 0; j < p.entries; ++j) strongest = max(strongest, abs(polish_.z[j]));
    return {unit, where(polish_.is_ray, 1 / unit_of(strongest), unit * unit_of(curvature))};
  }
};

}  // namespace
}  // namespace jaxquad
