// The linear solve of a derivative for a nonconvex problem, as in _solvers/derivative.py.
#pragma once

#include "symmetric.h"
#include "working_set.h"

namespace jaxquad {
namespace {

// The operands after the problem's: see `on_face_or_else` in _solvers/local/dual.py.
enum FaceOperand { kFacePoint, kFaceMultipliers, kIsFree, kIsActive, kFaceRhs, kFaceSolution };

// Newton's system with the held coordinates fixed, and the active constraints as equations. One
// that the others span is left out, so its multiplier does not change.
class FaceSystem {
 public:
  FaceSystem(const Call& call, Arena& arena)
      : problem_(call, arena),
        space_(problem_.space),
        set_(problem_, arena),
        reduced_(problem_.n, arena) {
    for (double** vector : {&v_, &rhs_, &residual_, &excesses_, &step_}) {
      *vector = arena.take(space_.stride);
    }
    mu_ = arena.take(problem_.count);
    spare_ = arena.take(2 * space_.stride);
    held_ = arena.take<Member>(problem_.n);
  }

  template <class T>
  void run(int64_t entry) {
    const Operand* operands = problem_.other_operands();
    const int64_t n = problem_.n, count = problem_.count, rows = problem_.row_count;
    const T* multipliers = row_of<T>(operands[kFaceMultipliers], entry);
    const T* rhs = row_of<T>(operands[kFaceRhs], entry);
    const bool* is_free = row_of<bool>(operands[kIsFree], entry);
    const bool* is_active = row_of<bool>(operands[kIsActive], entry);
    T* solution = row_of<T>(operands[kFaceSolution], entry);
    problem_.load<T>(entry);
    space_.clear(v_);  // A NaN of the entry before may be in the padding.
    Problem::read(v_, row_of<T>(operands[kFacePoint], entry), n);
    Problem::read(mu_, multipliers, count);

    // An idle unknown has the equation `u = rhs`.
    int64_t held = 0;
    for (int64_t i = 0; i < n; ++i) {
      rhs_[i] = is_free[i] ? rhs[i] : 0;
      solution[i] = is_free[i] ? 0 : rhs[i];
      if (!is_free[i]) held_[held++] = {i, 1, 0, 0, 0};
    }
    for (int64_t j = 0; j < count + rows; ++j) solution[n + j] = is_active[j] ? 0 : rhs[n + j];
    if (!set_.factorize(mu_, held_, held, true)) return;
    for (int64_t j = 0; j < count + rows; ++j) {
      if (!is_active[j]) continue;
      if (j < count) problem_.quadrics[j].evaluate(space_, v_, problem_.normal(j), spare_);
      Member member{n + (j < count ? rows + j : j - count), 1, rhs[n + j], 0, 0};
      if (!set_.expand(member, 4 * Limits<T>::kEps)) set_.append(member);
    }
    // Floats have all their digits after one step.
    const int passes = sizeof(T) < sizeof(double) ? 1 : 2;
    // The threshold of a tie is that of `TIE` in _solvers/local/face.py.
    solve(passes, sqrt(Limits<T>::kEps) / 4);
    for (int64_t i = 0; i < n; ++i) solution[i] += is_free[i] ? static_cast<T>(v_[i]) : 0;
    for (const Member* member = set_.members + held; member < set_.members + set_.size; ++member) {
      const int64_t j = member->index - n;
      solution[n + (j < rows ? count + j : j - rows)] = static_cast<T>(member->multiplier);
    }
  }

 private:
  Problem problem_;
  const Space space_;
  WorkingSet set_;
  Symmetric reduced_;  // The Hessian along the members.
  double *v_, *rhs_, *residual_, *excesses_, *step_, *mu_, *spare_;
  Member* held_;

  // The null-space method. The factors are of a diagonal that stands in for the Hessian.
  void solve(int passes, double tie) {
    const int64_t first = set_.size, count = problem_.n - first;
    for (int64_t i = 0; i < count; ++i) {
      multiply(residual_, set_.column(first + i));
      for (int64_t j = 0; j <= i; ++j) {
        reduced_.at(i, j) = reduced_.at(j, i) = space_.dot(set_.column(first + j), residual_);
      }
    }
    reduced_.factorize(count, tie);
    space_.clear(v_);
    for (int pass = 0; pass < passes; ++pass) {
      // Onto the members, then along them, and last their multipliers.
      for (int64_t j = 0; j < first; ++j) excesses_[j] = set_.excess(set_.members[j], v_);
      set_.newton_step(nullptr, excesses_, step_);
      space_.add(v_, v_, 1, step_);
      set_residual();
      for (int64_t i = 0; i < count; ++i) step_[i] = -space_.dot(set_.column(first + i), residual_);
      reduced_.solve(step_);
      space_.combine(v_, step_, set_.column(first), count);
      set_residual();
      space_.clear(excesses_);
      set_.newton_step(residual_, excesses_, step_);
    }
  }

  void multiply(double* out, const double* t) {
    problem_.apply_objective(out, t);
    for (int64_t j = 0; j < problem_.count; ++j) {
      if (mu_[j] != 0) problem_.quadrics[j].add_product(space_, out, mu_[j], t, spare_);
    }
  }

  void set_residual() {
    multiply(residual_, v_);
    space_.add(residual_, residual_, -1, rhs_);
    for (int64_t j = 0; j < set_.size; ++j) {
      set_.add_normal(residual_, set_.members[j].multiplier, set_.members[j]);
    }
  }
};

}  // namespace
}  // namespace jaxquad
