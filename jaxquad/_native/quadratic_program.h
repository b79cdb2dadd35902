// A strictly convex quadratic program, by the dual active-set method of Goldfarb and Idnani (1983).
//
// From the minimum on any working set with multipliers of the right signs, it adds the most
// violated constraint, and drops those whose multipliers reach 0 on the way.
#pragma once

#include "working_set.h"

namespace jaxquad {
namespace {

enum Result { kSolved, kInfeasible, kFailed };

class QuadraticProgram {
 public:
  WorkingSet set;
  // The objective is `gradient'(v - origin) + (v - origin)'W(v - origin) / 2`.
  double *origin, *gradient, *v;
  double* row_terms;  // For the linearized quadrics: the size of their terms.
  Member pending{};   // The constraint that could not be met, if the program is infeasible.

  QuadraticProgram(const Problem& problem, Arena& arena)
      : set(problem, arena), problem_(problem), space_(problem.space) {
    for (double** vector : {&origin, &gradient, &v, &residual_, &excesses_, &step_}) {
      *vector = arena.take(space_.stride);
    }
    row_terms = arena.take(problem.count);
    softness_ = arena.take(space_.stride);
    skipped_ = arena.take<int64_t>(problem.n + problem.row_count + problem.count);
  }

  // `tol` is the violation that the checker allows, and `rounding` that of the data.
  void configure(double tol, double rounding) {
    tol_ = tol, rounding_ = rounding;
    for (int64_t i = 0; i < problem_.n; ++i) softness_[i] = 1 / problem_.weights[i];
  }

  Member member_for(int64_t index, double sign) const {
    const double limit = index >= problem_.n ? problem_.limits[index - problem_.n]
                         : sign > 0          ? problem_.upper[index]
                                             : problem_.lower[index];
    return {index, sign, limit, 0, 0};
  }

  // Makes `candidate` a member without moving the point, unless the members span it.
  void assume(Member candidate) {
    if (!set.expand(candidate, rounding_)) set.append(candidate);
  }

  // From `v` and the working set, subject to the bounds and the first `rows` rows.
  Result solve(int64_t rows) {
    // Each constraint usually comes once. Many more changes mean that rounding makes it cycle.
    int64_t changes = 8 * (problem_.n + rows) + 64;
    ++epoch_;
    double noise = 16 * kEps;
    for (bool is_refined = false; changes > 0;) {
      if (!is_refined) {
        refine();
        if (drop_wrong_sign(noise)) {
          --changes;
          continue;
        }
      }
      is_refined = true;
      // A constraint that comes back after it was dropped has a multiplier of 0, but for rounding.
      noise = min(8 * noise, kNoise);
      while (changes > 0 && find_violated(rows)) {
        const Result result = add_pending(changes, is_refined);
        if (result != kSolved) return result;
      }
      if (is_refined && changes > 0) return kSolved;
    }
    return kFailed;
  }

  // One more step with the same factors and members, for a `force` that is left unbalanced, and for
  // how far each linearized quadric's row now `misses` its quadric.
  void correct(const double* force, const double* misses) {
    for (int64_t j = 0; j < set.size; ++j) {
      const int64_t quadric = set.members[j].index - problem_.n - problem_.row_count;
      excesses_[j] = quadric < 0 ? 0 : set.members[j].sign * misses[quadric];
    }
    set.newton_step(force, excesses_, step_);
    space_.add(v, v, 1, step_);
    hold_bounds();
  }

  // Refines the point until each row holds to the rounding of its own terms. If those all vanish,
  // coordinates are set to exactly 0.
  void polish() {
    for (int pass = 0;; ++pass) {
      for (int64_t i = 0; i < problem_.n; ++i) {
        v[i] = min(max(v[i], problem_.lower[i]), problem_.upper[i]);
      }
      if (pass == 2 * kPasses) return;
      bool is_met = true, is_snapped = false;
      for (int64_t j = 0; j < set.size; ++j) {
        const Member& member = set.members[j];
        excesses_[j] = set.excess(member, v);
        if (abs(excesses_[j]) <= tol_ / 8 * terms_of(member)) excesses_[j] = 0;
        if (excesses_[j] == 0) continue;
        is_met = false;
        if (!set.is_bound(member)) is_snapped |= snap(set.normal_of(member), pass >= kPasses);
      }
      for (int64_t j = 0; j < problem_.row_count; ++j) {
        is_snapped |= excess_of(j) != 0 && snap(problem_.row(j), pass >= kPasses);
      }
      if (is_snapped) continue;
      if (is_met) return;
      set.newton_step(nullptr, excesses_, step_);
      for (int64_t i = 0; i < problem_.n; ++i) {
        v[i] = abs(v[i] + step_[i]) <= kCancelled * abs(v[i]) ? 0 : v[i] + step_[i];
      }
      hold_bounds();
    }
  }

  // After `kInfeasible`: multipliers with which the members' normals cancel that of `pending`.
  void make_ray() {
    space_.clear(residual_);
    set.add_normal(residual_, 1, pending);
    for (int64_t j = set.size - 1; j >= 0; --j) {
      set.members[j].multiplier = -set.shares[j];
      set.add_normal(residual_, set.members[j].multiplier, set.members[j]);
      // A member whose multiplier is only rounding must not enter the refinement.
      if (set.shares[j] == 0) set.remove(j);
    }
    space_.clear(excesses_);
    set.newton_step(residual_, excesses_, step_);
  }

 private:
  static constexpr int kPasses = 4;
  // A coordinate that one step shrinks by this much was rounding; so is one this far below others.
  static constexpr double kCancelled = 1e-9, kNoise = 1e-11;

  const Problem& problem_;
  const Space space_;
  double tol_ = 0, rounding_ = 0;
  double *residual_, *excesses_, *step_, *softness_;
  // A constraint that the members imply is skipped until one of them leaves, and the epoch ends.
  int64_t *skipped_, epoch_ = 0;

  double terms_of(const Member& member) const {
    const int64_t quadric = member.index - problem_.n - problem_.row_count;
    if (quadric >= 0) return row_terms[quadric];
    return abs(member.limit) + (set.is_bound(member) ? abs(v[member.index])
                                                     : space_.dot_terms(set.normal_of(member), v));
  }

  // Sets the coordinates of a row to 0 that are only rounding, and returns whether there were any.
  // If the whole answer is 0, it gives no scale. So once the steps are `late`, the starting point's
  // size is used too.
  bool snap(const double* row, bool late) {
    double largest = 0;
    for (int64_t i = 0; i < problem_.n; ++i) {
      const double size = max(abs(v[i]), late ? kEps * abs(problem_.x[i]) : 0);
      largest = max(largest, size * size / softness_[i]);
    }
    bool has_any = false;
    for (int64_t i = 0; i < problem_.n; ++i) {
      const bool is_noise = v[i] * v[i] / softness_[i] <= kNoise * kNoise * largest;
      const bool is_allowed = problem_.lower[i] <= 0 && 0 <= problem_.upper[i];
      if (row[i] != 0 && v[i] != 0 && is_noise && is_allowed) v[i] = 0, has_any = true;
    }
    return has_any;
  }

  void hold_bounds() {
    for (const Member* member = set.members; member < set.members + set.size; ++member) {
      if (set.is_bound(*member)) v[member->index] = member->limit;
    }
  }

  // Goes to the minimum on the working set. A step that is longer than the point is taken again.
  void refine() {
    for (int pass = 0; pass < kPasses; ++pass) {
      space_.add(step_, v, -1, origin);
      space_.copy(residual_, gradient);
      // The first pass usually starts at `origin`, where this product is 0 and can be skipped.
      if (space_.dot_terms(step_, problem_.weights) != 0) set.add_product(residual_, step_);
      for (int64_t j = 0; j < set.size; ++j) {
        set.add_normal(residual_, set.members[j].multiplier, set.members[j]);
        excesses_[j] = set.excess(set.members[j], v);
      }
      set.newton_step(residual_, excesses_, step_);
      space_.add(v, v, 1, step_);
      hold_bounds();
      // The step's rounding is that of the force which it balances.
      double force = 0, size = 0;
      for (int64_t i = 0; i < problem_.n; ++i) {
        force += residual_[i] * residual_[i] * softness_[i];
        size += v[i] * v[i] * problem_.weights[i];
      }
      if (!(force * (8 * kEps) * (8 * kEps) > size * tol_ * tol_)) break;
    }
  }

  bool drop_wrong_sign(double noise) {
    int64_t worst = -1;
    double least = 0, total = 0;
    for (int64_t j = 0; j < set.size; ++j) {
      const Member& member = set.members[j];
      const double force = member.multiplier * member.length;
      total += abs(force);
      if (force < least && !set.is_equality(member)) worst = j, least = force;
    }
    if (!(least < -noise * total)) return false;
    set.remove(worst);
    ++epoch_;
    return true;
  }

  // The signed excess of a row if that is more than a small part of the tolerance, or else 0.
  double excess_of(int64_t j) const {
    const Member row = member_for(problem_.n + j, 1);
    const double excess = set.excess(row, v), size = problem_.is_equality(j) ? abs(excess) : excess;
    return size > 0 && size > tol_ / 8 * terms_of(row) ? excess : 0;
  }

  bool find_violated(int64_t rows) {
    const int64_t n = problem_.n;
    for (int64_t j = 0; j < set.size; ++j) skipped_[set.members[j].index] = -epoch_;
    const auto is_skipped = [&](int64_t index) {
      return skipped_[index] == epoch_ || skipped_[index] == -epoch_;
    };
    double worst = 0;
    for (int64_t i = 0; i < n; ++i) {
      const double above = v[i] - problem_.upper[i], below = problem_.lower[i] - v[i];
      const double excess = max(above, below), squared = excess * excess * problem_.weights[i];
      if (excess > kEps * abs(v[i]) && squared > worst && !is_skipped(i)) {
        worst = squared, pending = member_for(i, above > below ? 1 : -1);
      }
    }
    for (int64_t j = 0; j < rows; ++j) {
      const double excess = is_skipped(n + j) ? 0 : excess_of(j);
      if (excess == 0) continue;
      const double* row = problem_.row(j);
      space_.fill(step_, [&](int64_t i) { return Space::at(row, i) * Space::at(softness_, i); });
      const double squared = excess * excess / space_.dot(row, step_);
      if (!(squared <= worst)) worst = squared, pending = member_for(n + j, excess > 0 ? 1 : -1);
    }
    return worst > 0;
  }

  // Raises the multiplier of `pending` until it is met.
  Result add_pending(int64_t& changes, bool& is_refined) {
    while (changes-- > 0) {
      const bool is_spanned = set.expand(pending, rounding_);
      const double excess = set.excess(pending, v);
      int64_t blocking = -1;
      double length = is_spanned ? kInfinity : excess / set.rest_squared;
      for (int64_t j = 0; j < set.size; ++j) {
        const Member& member = set.members[j];
        if (set.shares[j] > 0 && member.multiplier < length * set.shares[j] &&
            !set.is_equality(member)) {
          blocking = j, length = max(member.multiplier, 0) / set.shares[j];
        }
      }
      if (is_spanned && is_tolerable(excess, blocking < 0, is_refined)) {
        // Its multiplier so far goes to the members that span it.
        for (int64_t j = 0; j < set.size; ++j) {
          set.members[j].multiplier += pending.multiplier * set.shares[j];
        }
        skipped_[pending.index] = epoch_;
        return kSolved;
      }
      if (!(length < kInfinity)) return is_spanned ? kInfeasible : kFailed;
      is_refined = false;
      if (!is_spanned) set.move_against(v, length);
      for (int64_t j = 0; j < set.size; ++j) set.members[j].multiplier -= length * set.shares[j];
      pending.multiplier += length;
      if (blocking < 0) {
        set.append(pending);
        return kSolved;
      }
      set.remove(blocking);
      ++epoch_;
    }
    return kFailed;
  }

  // Whether `pending`, which the members span, conflicts with them only by rounding. If there is
  // no other way, the rows among them give way by up to half the tolerance.
  bool is_tolerable(double conflict, bool is_last_resort, bool& is_refined) {
    double terms = terms_of(pending), flexible = set.is_bound(pending) ? 0 : terms;
    for (int64_t j = 0; j < set.size; ++j) {
      const Member& member = set.members[j];
      const double own = abs(set.shares[j]) * terms_of(member);
      conflict -= set.shares[j] * set.excess(member, v);
      terms += own, flexible += set.is_bound(member) ? 0 : own;
    }
    if (conflict <= 4 * kEps * terms) return true;
    if (!is_last_resort || !(conflict <= tol_ / 2 * flexible)) return false;
    for (int64_t j = 0; j < set.size; ++j) {
      Member& member = set.members[j];
      if (set.is_bound(member) || set.shares[j] == 0) continue;
      const double room = conflict / flexible * terms_of(member);
      member.limit += set.shares[j] * member.sign < 0 ? room : -room;
    }
    is_refined = false;
    return true;
  }
};

}  // namespace
}  // namespace jaxquad
