// Which constraints hold a point: _solvers/conic/face.py.
#pragma once

#include "conic_newton.h"

namespace jaxquad {
namespace {

template <class V>
class Face {
 public:
  Flag<V>*is_active, *is_on_side, *is_at_apex;  // The first is for the linear constraints.
  V* directions;                                // To the side that each cone touches.

  Face(const Program<V>& program, Arena& arena) : p_(program) {
    is_active = arena.take<Flag<V>>(p_.linear);
    take_each(arena, p_.count, {&is_on_side, &is_at_apex});
    take_each(arena, p_.entries, {&directions, &spare_});
  }

  // `OnFace.near`: makes the slacks and the multipliers exactly complementary.
  void snap(V* slacks, V* multipliers) const {
    for (int64_t j = 0; j < p_.linear; ++j) {
      slacks[j] = where(is_active[j] | (slacks[j] < 0), 0, slacks[j]);
      multipliers[j] = where(is_active[j], multipliers[j], 0);
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      const Cone& cone = p_.cones[k];
      V *s = slacks + cone.head, *z = multipliers + cone.head, *n = directions + cone.head;
      const V tail = set_direction(n, z, cone.size, -1),
              width = set_direction(spare_, s, cone.size);
      copy_if(!(tail > 0), n + 1, spare_ + 1, cone.size - 1);
      const V force = cone.has_slope ? max(z[0] + tail, 0) / 2 : tail, head = max(s[0], 0);
      const Flag<V> on_side = is_on_side[k], at_apex = is_at_apex[k];
      z[0] = where(on_side, force, where(at_apex, max(z[0], tail), 0));
      s[0] = where(at_apex, 0, where(on_side, head, max(s[0], width)));
      for (int64_t r = 1; r < cone.size; ++r) {
        z[r] = where(on_side, -force * n[r], where(at_apex, z[r], 0));
        s[r] = where(at_apex, 0, where(on_side, head * n[r], s[r]));
      }
    }
  }

 private:
  const Program<V>& p_;
  V* spare_;
};

// The linear solve of a derivative: `solve_in_jax` in _solvers/conic/derivative.py.
template <class V>
class ConicFaceSystem {
 public:
  ConicFaceSystem(const Call& call, Arena& arena)
      : setting_(call, arena), p_(setting_.program), face_(p_, arena) {
    take_each(arena, p_.n, {&v_, &step_});
    take_each(arena, p_.entries, {&s_, &z_, &miss_, &moved_, &moved_step_});
    take_each(arena, p_.n + p_.entries, {&rhs_, &solution_});
    compliance_ = arena.take<V>(p_.linear + p_.count);
  }

  template <class T>
  void run(Group<double> lanes) {
    const Operand* operands = p_.other_operands();
    if (has_shared_set_) {
      p_.template load_x<T>(lanes);
    } else {
      p_.template load<T>(lanes), setting_.units.set();
      has_shared_set_ = p_.is_shared_but_for_x();
    }
    const Rows<V, T> point(operands[kPoint], lanes), forces(operands[kMultipliers], lanes);
    const Rows<V, T> rhs(operands[kRhs], lanes);
    const Rows<V, bool> flags(operands[kFlags], lanes);
    for (int64_t i = 0; i < p_.n; ++i) v_[i] = point[i];
    for (int64_t j = 0; j < p_.entries; ++j) z_[j] = j < p_.bounds ? V{} : forces[j - p_.bounds];
    for (int64_t i = 0; i < p_.n + p_.entries; ++i) rhs_[i] = rhs[i];
    for (int64_t j = 0; j < p_.linear; ++j) face_.is_active[j] = flags[j] > 0;
    for (int64_t k = 0; k < p_.count; ++k) {
      face_.is_on_side[k] = flags[p_.linear + k] > 0;
      face_.is_at_apex[k] = flags[p_.linear + p_.count + k] > 0;
    }
    factorize();
    solve();
    Rows<V, T>(operands[kSolution], lanes).store(solution_, p_.n + p_.entries);
  }

 private:
  // The operands after the program's: see `solve_on_face` in _solvers/conic/compiled.py.
  enum { kPoint, kMultipliers, kFlags, kRhs, kSolution };
  static constexpr int kRefinements = 4;
  Setting<V> setting_;
  Program<V>& p_;
  Face<V> face_;
  V *v_, *s_, *z_, *rhs_, *solution_, *step_, *moved_step_, *miss_, *moved_, *compliance_;
  // Whether the set is loaded and scaled already. That is done once if the whole batch shares it.
  bool has_shared_set_ = false;

  void factorize() {
    auto& [_, units, gauge, system] = setting_;
    for (int64_t i = 0; i < p_.n; ++i) step_[i] = p_.clip(i, p_.x[i]);
    const V least = units.least_length(units.first_length(step_, s_, miss_, compliance_));
    p_.slacks(s_, v_);
    face_.snap(s_, z_);
    copy(system.directions, face_.directions, p_.entries);
    gauge.set(v_, z_, face_.directions, least);
    gauge.set_compliance(compliance_, constant<V>(p_.levels.rigid_compliance), gauge.normals);
    gauge.set_curvature(system.damping, constant<V>(p_.is_cost ? p_.levels.cost_damping : 0));
    for (int64_t j = 0; j < p_.linear; ++j) {
      system.linear[j] = where(face_.is_active[j], 1 / compliance_[j], 0);
    }
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head;
      const V rigid = 1 / compliance_[p_.linear + k],
              at_apex = where(face_.is_at_apex[k], rigid, 0);
      const V turning = where(s_[head] > 0, z_[head] / s_[head], rigid);
      const Flag<V> on_side = face_.is_on_side[k];
      system.cones[k] = {where(on_side, rigid, at_apex), at_apex, where(on_side, turning, at_apex)};
    }
    system.factorize();
  }

  // Eliminates the direction of each cone that is on its side, like `shifted` in derivative.py. The
  // right-hand side b of the direction's equation acts as a move of the cone's tail by -b / y, for
  // the multiplier y. That move goes into `moved_`, and its effect on the head into `rhs_`.
  void shift_tails() {
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head, size = p_.cones[k].size;
      V *bottom = rhs_ + p_.n + head, *moved = moved_ + head;
      const V factor = where(face_.is_on_side[k], divide(constant<V>(-1), z_[head]), 0);
      for (int64_t r = 1; r < size; ++r) moved[r] = factor * bottom[r];
      bottom[0] += tail_dot(face_.directions + head, moved, size);
    }
  }

  // `as_unknowns`: on a side, the change of the direction takes the place of the tail's force.
  void set_turns(V* dz) const {
    for (int64_t k = 0; k < p_.count; ++k) {
      const int64_t head = p_.cones[k].head, size = p_.cones[k].size;
      const V *n = face_.directions + head, *moved = moved_ + head;
      const V inverse = divide(constant<V>(1), s_[head]);
      const Flag<V> on_side = face_.is_on_side[k];
      V* own = dz + head;
      for (int64_t r = 1; r < size; ++r) {
        own[r] = where(on_side, inverse * (moved[r] - moved[0] * n[r]), own[r]);
      }
      own[0] -= where(on_side, z_[head] * tail_dot(n, own, size), 0);
    }
  }

  void solve() {
    V *dv = solution_, *dz = solution_ + p_.n;
    const V* bottom = rhs_ + p_.n;
    clear(solution_, p_.n + p_.entries), clear(moved_, p_.entries);
    shift_tails();
    for (int refinement = 0; refinement < kRefinements; ++refinement) {
      copy(miss_, moved_, p_.entries);
      for (int64_t j = 0; j < p_.linear; ++j) miss_[j] = -bottom[j] - miss_[j];
      for (int64_t k = 0; k < p_.count; ++k) {
        const int64_t head = p_.cones[k].head, size = p_.cones[k].size;
        const V* n = face_.directions + head;
        V *miss = miss_ + head, *force = dz + head;
        const V along = tail_dot(n, miss, size), side = -(bottom[head] + miss[0] - along) / 2;
        const Flag<V> on_side = face_.is_on_side[k];
        for (int64_t r = 1; r < size; ++r) {
          const V turn = setting_.system.cones[k].across * (miss[r] - along * n[r]);
          force[r] = where(on_side, -force[0] * n[r] - turn, force[r]);
        }
        for (int64_t r = 0; r < size; ++r) {
          miss[r] = where(on_side, r ? -side * n[r] : side, -bottom[head + r] - miss[r]);
        }
      }
      for (int64_t i = 0; i < p_.n; ++i) step_[i] = rhs_[i] - p_.curvature(i, dv);
      setting_.system.solve(step_, miss_, moved_step_, dz);
      add(dv, constant<V>(1), step_, p_.n), add(moved_, constant<V>(1), moved_step_, p_.entries);
    }
    // Along a tie, every refinement has added the same. Along all else, the last has added nothing.
    if (p_.is_cost) add(dv, constant<V>(-kRefinements), step_, p_.n);
    set_turns(dz);
    for (V* a = solution_; a < dz + p_.entries; ++a) *a = where(is_finite(*a), *a, 0);
  }
};

}  // namespace
}  // namespace jaxquad
