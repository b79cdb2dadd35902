// The dual method: Newton's method on the multipliers of the quadrics.
//
// For fixed multipliers, the Lagrangian's minimum within the bounds and rows is a quadratic
// program, and its value is concave in them. The same program with the quadrics linearized gives
// Newton's step. docs/method.md has more. It only proposes: _problem/verdict.py decides.
#pragma once

#include <optional>

#include "quadratic_program.h"

namespace jaxquad {
namespace {

// The operands after the problem's: see `or_else` in _solvers/local/dual.py.
enum DualOperand {
  kTol,
  kMaxSteps,
  kPointOut,
  kWitnessOut,
  kMultipliersOut,
  kDualsOut,
  kIsRayOut,
  kStepsOut
};

class DualMethod {
 public:
  DualMethod(const Call& call, Arena& arena)
      : problem_(call, arena), space_(problem_.space), program_(problem_, arena) {
    for (double** vector : {&point_, &witness_, &move_, &turn_, &pull_}) {
      *vector = arena.take(space_.stride);
    }
    for (double** each : {&mu_, &base_, &aim_, &next_, &values_, &misses_})
      *each = arena.take(problem_.count);
    spare_ = arena.take(2 * space_.stride);
    multipliers_ = arena.take(problem_.count + problem_.row_count);
    start_ = arena.take<Member>(problem_.n);
  }

  template <class T>
  void run(int64_t entry) {
    const Operand* operands = problem_.other_operands();
    problem_.load<T>(entry);
    tol_ = *row_of<T>(operands[kTol], entry), rounding_ = 4 * Limits<T>::kEps;
    program_.configure(tol_, rounding_);
    const int32_t limit = *row_of<int32_t>(operands[kMaxSteps], entry);
    const int32_t usual = problem_.is_convex ? kConvexSteps : kOtherSteps;
    const Result result = solve(limit < usual ? limit : usual);
    Problem::read(row_of<T>(operands[kPointOut], entry), point_, problem_.n);
    Problem::read(row_of<T>(operands[kWitnessOut], entry), witness_, problem_.n);
    // Only the direction of a ray counts, and its length may not fit the dtype.
    const int64_t count = problem_.count + problem_.row_count;
    double largest = 0;
    for (int64_t j = 0; j < count; ++j) largest = max(largest, abs(multipliers_[j]));
    const double factor = result == kInfeasible && largest > 0 ? 1 / largest : 1;
    Problem::read(row_of<T>(operands[kMultipliersOut], entry), multipliers_, count, factor);
    *row_of<bool>(operands[kIsRayOut], entry) = result == kInfeasible;
    *row_of<int32_t>(operands[kStepsOut], entry) = steps_;
    if (operands[kDualsOut].width == 0) return;
    set_duals(result != kInfeasible);
    for (int64_t j = 0; j < problem_.count; ++j) {
      const Quadric& quadric = problem_.quadrics[j];
      T* duals = row_of<T>(operands[kDualsOut], entry) + quadric.first_dual;
      Problem::read(duals, quadric.image, quadric.factor_rows, 1 / quadric.gain);
    }
  }

 private:
  // Five steps are usual. Sets that only touch take many, and have no search to fall back on.
  static constexpr int32_t kConvexSteps = 200, kOtherSteps = 25;
  // How far the model of one pole may stretch Newton's step, about.
  static constexpr double kLongestStretch = 100;
  // After so many, a point that is only just within the tolerance will do.
  static constexpr int32_t kUsualSteps = 10;
  // A step that leaves at most this share of the violation is taken whole, without a line search.
  // A convex problem gets a second-order correction, and so can allow more. Its limit stays below
  // 1/4: where sets only touch, each step leaves that share, and those need the line search.
  static constexpr double kQuick = 0.1, kQuickIfConvex = 0.22;
  static constexpr int kMostWholeSteps = 10;
  // A large problem reuses its factorization while the multipliers have changed its curvature by
  // less than this share. A new one would cost as much as several steps.
  static constexpr double kStale = 0.01;
  static constexpr int kFewCoordinates = 24;
  // With the quadrics this many times as stiff as the objective, a few passes reach their minimum.
  static constexpr int kLimitPasses = 4;
  static constexpr double kStiff = 1e6;
  // If the quadrics' terms, times their multipliers, exceed the objective's by this factor, meeting
  // the tolerance no longer pins the point down.
  static constexpr double kLoose = 100;
  // If their violations, times their multipliers, exceed the objective by this factor, the set may
  // be empty.
  static constexpr double kHopeless = 1e5;
  // How often the linearized problem may be infeasible before the method gives up. A surface's
  // tangent plane may miss the box although the surface does not.
  static constexpr int kMostMisses = 3;

  // What is known of Newton's step.
  struct Step {
    bool is_last;
    bool is_quick;     // Whether it leaves only a small share of the violation.
    double bend;       // The share of its curvature that the change of the multipliers adds.
    double stiffness;  // Its curvature over the objective's.

    // Toward a point where the sets only touch, each step goes half the way, and stiffens them.
    bool may_touch() const { return bend > 0.3 && stiffness > 100; }
  };

  Problem problem_;
  const Space space_;
  QuadraticProgram program_;
  double tol_ = 0, rounding_ = 0, dual_ = 0, dual_terms_ = 0, objective_terms_ = 0;
  double slack_ = 0;  // The share of its terms by which each solid is widened.
  int32_t steps_ = 0;
  double *point_, *witness_, *multipliers_;  // The results.
  double *mu_, *base_, *aim_;                // Now; before the step; and after Newton's.
  double* next_;                             // After the latest of those.
  double* misses_;  // Each quadric's value after that step, which met only its tangent plane.
  double *values_, *move_, *turn_, *pull_, *spare_;
  Member* start_;  // The working set to start from, for the point `point_`.
  int64_t start_size_ = 0;

  Result solve(int32_t max_steps) {
    start_within_bounds();
    if (max_steps <= 0) return kFailed;
    const Result first = minimize_lagrangian();
    if (first != kSolved) return report(first, program_.v, false);
    if (surfaces_release_bounds()) {
      start_size_ = 0;
      if (!restart()) return kFailed;
    }

    Step step{};
    for (int misses = 0;;) {
      // The point is the Lagrangian's minimum, and `step` led to it.
      if (const std::optional<Result> end = try_to_finish(step)) return *end;
      const Result result = linearize_and_solve(mu_);
      const bool is_miss = result == kInfeasible && !problem_.is_convex && ++misses <= kMostMisses;
      if (result != kSolved && !is_miss) {
        report(result, witness_, true);
        return problem_.is_convex && sharpen_ray() ? kInfeasible : result;
      }
      step = measure_step(is_miss);
      note_start();
      for (int64_t j = 0; j < problem_.count; ++j) base_[j] = mu_[j], aim_[j] = next_[j];
      const double dual = dual_ - 64 * kEps * dual_terms_;
      if (!is_miss && converges_from(step, max_steps)) {
        return slack_ > 0 && go_to_limit() == kInfeasible ? kInfeasible : kSolved;
      }
      if (!ascend(step, dual, max_steps)) return kFailed;
    }
  }

  // Starts at the nearest point of the box, with its bounds in the working set and no multiplier.
  void start_within_bounds() {
    steps_ = 0, start_size_ = 0, slack_ = 0;
    space_.clear(point_);  // A NaN of the entry before may be in the padding.
    for (int64_t j = 0; j < problem_.count + problem_.row_count; ++j) multipliers_[j] = 0;
    for (int64_t j = 0; j < problem_.count; ++j) mu_[j] = 0;
    for (int64_t i = 0; i < problem_.n; ++i) {
      witness_[i] = point_[i] = min(max(problem_.x[i], problem_.lower[i]), problem_.upper[i]);
      if (point_[i] != problem_.x[i] || problem_.lower[i] == problem_.upper[i]) {
        start_[start_size_++] = program_.member_for(i, point_[i] < problem_.x[i] ? 1 : -1);
      }
    }
  }

  // The result, if the point is feasible, or the sets only touch or miss each other there.
  std::optional<Result> try_to_finish(const Step& step) {
    // Sets that only touch have no multipliers. Widened a little, they have finite ones.
    if (slack_ == 0 && problem_.is_convex && step.may_touch()) {
      slack_ = tol_ / 4;
      evaluate();
    }
    const bool is_feasible = is_solved(steps_ > kUsualSteps ? tol_ / 4 : tol_ / 8);
    const bool is_loose = problem_.is_convex && dual_terms_ > kLoose * objective_terms_;
    const bool may_touch =
        is_feasible ? slack_ > 0 || is_loose : slack_ > 0 && step.stiffness > kStiff;
    const auto may_miss = [&] {
      return problem_.is_convex && conflict() > kHopeless * objective_terms_;
    };
    if (!is_feasible && !may_touch && !may_miss()) return std::nullopt;

    report(kSolved, program_.v, false);
    if (is_feasible && !may_touch) return kSolved;
    const Result limit = go_to_limit();
    if (limit != kFailed) return limit;
    if (is_feasible) return kSolved;
    // The limit has shown nothing, so the method goes on from where it was.
    if (minimize_lagrangian() != kSolved) return kFailed;
    return std::nullopt;
  }

  // Several surfaces that each begin at a corner of the box will leave most of its bounds, and a
  // bound costs much more to drop than to add.
  bool surfaces_release_bounds() const {
    return !problem_.is_convex && problem_.count > 1 && start_size_ > kFewCoordinates;
  }

  // Takes Newton's steps whole while they converge quickly. That needs no dual function, which is
  // too flat to guide them where more constraints meet than the point needs.
  bool converges_from(Step step, int32_t max_steps) {
    for (int taken = 0; !step.is_last; ++taken) {
      if (!step.is_quick || step.may_touch() || taken == kMostWholeSteps || steps_ >= max_steps)
        return false;
      if (problem_.is_convex) correct_to_second_order();
      // With the old factors, a step leaves about `bend` times the error.
      if (abs(step.bend) < (problem_.n > kFewCoordinates ? kStale : kStale * kStale) &&
          !has_left_shifted_bound()) {
        ++steps_;
        for (int64_t j = program_.set.size - 1; j >= 0; --j) {
          if (program_.set.members[j].index >= problem_.n + problem_.row_count)
            program_.set.remove(j);
        }
      } else {
        for (int64_t j = 0; j < problem_.count; ++j) mu_[j] = next_[j];
        if (!restart()) return false;
      }
      evaluate();
      if (linearize_and_solve(next_) != kSolved) return false;
      step = measure_step(false);
      note_start();
    }
    report(kSolved, program_.v, true);
    return true;
  }

  // What a step leaves is known exactly, from `measure_step`. To take that out with the same
  // factors is much cheaper than another step, and makes the convergence cubic.
  void correct_to_second_order() {
    program_.correct(pull_, misses_);
    read_multipliers(false);
    note_start();
  }

  // Factorizes for `mu_`, and starts the program from the last answer.
  bool restart() {
    ++steps_;
    if (!program_.set.factorize(mu_, start_, start_size_)) return false;
    for (const Member* member = start_; member < start_ + start_size_; ++member) {
      if (!program_.set.is_bound(*member)) program_.assume(*member);
    }
    space_.copy(program_.v, point_);
    return true;
  }

  // Sets `dual_`, `values_` and the normals at the minimum, which is `program_.v`.
  Result minimize_lagrangian(bool has_objective = true) {
    if (!restart()) return kFailed;
    Result result = descend(has_objective);
    // Off a stiff norm the gradient is so large that its rounding moves the minimum. The first pass
    // ends on the norm, so a second one mends that.
    if (result == kSolved && has_stiff_norm(mu_)) result = descend(has_objective);
    if (result == kSolved && problem_.count) evaluate();
    return result;
  }

  // Solves the program for the Lagrangian, expanded around the program's point.
  Result descend(bool has_objective) {
    expand_objective(has_objective);
    for (int64_t j = 0; j < problem_.count; ++j) {
      if (mu_[j] == 0) continue;
      problem_.quadrics[j].set_normal(space_, program_.v, move_, spare_);
      space_.add(program_.gradient, program_.gradient, mu_[j], move_);
    }
    return program_.solve(problem_.row_count);
  }

  bool has_stiff_norm(const double* mu) const {
    for (int64_t j = 0; j < problem_.count; ++j) {
      if (problem_.is_stiff(problem_.quadrics[j], mu[j])) return true;
    }
    return false;
  }

  // Makes the program's objective the problem's own, around the program's point.
  void expand_objective(bool has_objective = true) {
    space_.copy(program_.origin, program_.v);
    space_.add(move_, program_.v, -1, problem_.x);
    has_objective ? problem_.apply_objective(program_.gradient, move_)
                  : space_.clear(program_.gradient);
  }

  void evaluate() {
    space_.add(move_, program_.v, -1, problem_.x);
    problem_.apply_objective(pull_, move_);
    dual_ = space_.dot(move_, pull_) / 2;
    dual_terms_ = objective_terms_ =
        space_.dot_terms(move_, pull_) + space_.dot_terms(program_.v, pull_);
    for (int64_t j = 0; j < problem_.count; ++j) {
      const Value at =
          problem_.quadrics[j].evaluate(space_, program_.v, problem_.normal(j), spare_);
      values_[j] = at.value - slack_ * at.terms, program_.row_terms[j] = at.terms;
      dual_ += mu_[j] * values_[j], dual_terms_ += abs(mu_[j]) * at.terms;
    }
  }

  // Whether the Lagrangian's minimum is feasible, and on each quadric that has a multiplier.
  bool is_solved(double tol) const {
    for (int64_t j = 0; j < problem_.count; ++j) {
      const bool is_slack = problem_.quadrics[j].is_solid && mu_[j] == 0;
      if (!((is_slack ? values_[j] : abs(values_[j])) <= tol * program_.row_terms[j])) {
        return false;
      }
    }
    return !has_left_shifted_bound();
  }

  // The shift of a held coordinate changes nothing only while that stays on its bound.
  bool has_left_shifted_bound() const {
    for (int64_t i = 0; i < problem_.n; ++i) {
      if (program_.set.shift[i] != 0 && program_.v[i] != program_.origin[i]) return true;
    }
    return false;
  }

  // How far the quadrics, weighed by their multipliers, are violated beyond the tolerance.
  double conflict() const {
    double sum = 0;
    for (int64_t j = 0; j < problem_.count; ++j) {
      sum += mu_[j] * values_[j] - tol_ * abs(mu_[j]) * program_.row_terms[j];
    }
    return sum;
  }

  // Newton's step, as a program with a row for each quadric.
  Result linearize_and_solve(const double* guess) {
    const int64_t first = problem_.n + problem_.row_count;
    space_.copy(witness_, program_.v);
    expand_objective();
    for (int64_t j = 0; j < problem_.count; ++j) {
      problem_.limits[problem_.row_count + j] =
          space_.dot(problem_.normal(j), program_.v) - values_[j];
      Member row = program_.member_for(first + j, guess[j] < 0 ? -1 : 1);
      row.multiplier = abs(guess[j]);
      if (guess[j] != 0 || (start_size_ == 0 && !problem_.quadrics[j].is_solid))
        program_.assume(row);
    }
    return program_.solve(problem_.row_count + problem_.count);
  }

  // Sets `next_` from the program's multipliers.
  void read_multipliers(bool is_miss) {
    const WorkingSet& set = program_.set;
    for (int64_t j = 0; j < problem_.count; ++j) next_[j] = 0;
    for (int64_t place = 0; place < set.size + is_miss; ++place) {
      const Member& member = place < set.size ? set.members[place] : program_.pending;
      const int64_t j = member.index - problem_.n - problem_.row_count;
      if (j < 0) continue;
      next_[j] = member.sign * member.multiplier;
      if (problem_.quadrics[j].is_solid) next_[j] = max(next_[j], 0);
    }
  }

  // Also leaves the unbalanced force in `pull_`, and sets `misses_`.
  Step measure_step(bool is_miss) {
    read_multipliers(is_miss);
    space_.add(move_, program_.v, -1, witness_);
    problem_.apply_objective(pull_, move_);
    const double own = space_.dot(move_, pull_);
    double curvature = own, added = 0, before = 0, after = 0, change = 0;
    // What the step leaves of each constraint, and of the gradient, is of the second order.
    bool is_last = !has_left_shifted_bound();
    space_.clear(pull_);
    for (int64_t j = 0; j < problem_.count; ++j) {
      space_.clear(turn_);
      problem_.quadrics[j].add_product(space_, turn_, 1, move_, spare_);
      const double bend = space_.dot(move_, turn_);
      misses_[j] = bend / 2;
      const double value = values_[j] + space_.dot(problem_.normal(j), move_) + misses_[j];
      const bool is_slack = problem_.quadrics[j].is_solid && value < -abs(bend);
      is_last &= is_slack || abs(bend) <= tol_ / 8 * program_.row_terms[j];
      const bool is_loose = problem_.quadrics[j].is_solid && next_[j] == 0;
      before = max(before, (is_loose ? values_[j] : abs(values_[j])) / program_.row_terms[j]);
      after = max(after, (is_loose ? value : abs(value)) / program_.row_terms[j]);
      space_.add(pull_, pull_, next_[j] - mu_[j], turn_);
      change += abs(next_[j] - mu_[j]) * program_.row_terms[j];
      curvature += mu_[j] * bend, added += (next_[j] - mu_[j]) * bend;
    }
    for (int64_t i = 0; i < problem_.n; ++i) {
      const double force = abs(program_.gradient[i]) + problem_.weights[i] * abs(program_.v[i]);
      is_last &= abs(pull_[i]) <= tol_ / 2 * force;
    }
    // Against huge multipliers, the step itself is lost in the rounding of the point.
    is_last &= change <= kStiff * objective_terms_;
    const double share = problem_.is_convex ? kQuickIfConvex : kQuick;
    const bool is_quick = after <= max(share * before, tol_ / 8);
    return {is_last, is_quick, curvature > 0 ? added / curvature : 0,
            own > 0 ? curvature / own : 1};
  }

  // Goes along Newton's step until the dual function has risen.
  bool ascend(const Step& step, double before, int32_t max_steps) {
    // The root of a model with one pole. It is exact for a sphere, however far the start.
    const double root = sqrt(max(1 - 2 * step.bend, 1 / (kLongestStretch * kLongestStretch)));
    // On an empty set, a longer step would round the objective away before that is noticed.
    double change = 0;
    for (int64_t j = 0; j < problem_.count; ++j)
      change += abs(aim_[j] - base_[j]) * program_.row_terms[j];
    const double longest = dual_terms_ > 0 ? 10 * kStiff * dual_terms_ / change : kInfinity;
    for (double length = min(2 / (root * (1 + root)), longest); steps_ < max_steps;
         length = length > 1.5 ? max(length / 8, 1) : length / 2) {
      for (int64_t j = 0; j < problem_.count; ++j) {
        mu_[j] = base_[j] + (aim_[j] == 0 ? min(length, 1) : length) * (aim_[j] - base_[j]);
        if (problem_.quadrics[j].is_solid) mu_[j] = max(mu_[j], 0);
      }
      if (minimize_lagrangian() == kSolved && dual_ >= before) return true;
    }
    return false;
  }

  // For infinite multipliers, the point minimizes the quadrics without the objective. If they are
  // 0 there, the sets touch; if they are above it, the set is empty. Otherwise no result changes.
  Result go_to_limit() {
    double* regular = turn_;
    space_.copy(regular, point_);
    bool is_reached = true;
    for (int pass = 0; pass < kLimitPasses && is_reached; ++pass) {
      is_reached = minimize_lagrangian(false) == kSolved;
      for (int64_t i = 0; i < problem_.n; ++i) {
        // Each pass shrinks what is left of the way by the stiffness.
        const bool is_zero = abs(program_.v[i]) <= abs(regular[i]) / kStiff;
        point_[i] = is_zero && pass == kLimitPasses - 1 ? 0 : program_.v[i];
        program_.v[i] = point_[i] = min(max(point_[i], problem_.lower[i]), problem_.upper[i]);
      }
    }
    evaluate();
    // While the objective still outweighs them, the passes have settled only their stiffest axes.
    const bool prevail = conflict() > objective_terms_ || dual_terms_ > kLoose * objective_terms_;
    if (is_reached && prevail && conflict() > 0) {
      report(kSolved, program_.v, false);
      return kInfeasible;
    }
    for (int64_t j = 0; j < problem_.count; ++j) {
      const double terms = program_.row_terms[j], value = values_[j] + slack_ * terms;
      is_reached &= value <= tol_ / 2 * terms;
      is_reached &= mu_[j] == 0 || value >= -rounding_ * terms;
    }
    if (!is_reached) space_.copy(point_, regular);
    return is_reached ? kSolved : kFailed;
  }

  // The tangent planes may conflict only just. The quadrics do so most at their own minimum.
  bool sharpen_ray() {
    double terms = 0;
    for (int64_t j = 0; j < problem_.count; ++j) terms += multipliers_[j] * program_.row_terms[j];
    if (!(terms > 0)) return false;
    for (int64_t j = 0; j < problem_.count; ++j)
      mu_[j] = multipliers_[j] * (kStiff * objective_terms_ / terms);
    return go_to_limit() == kInfeasible;
  }

  // Leaves each norm's dual, times its gain, in its `image`: see _solvers/local/tangents.py. That
  // is its residual at the witness. If it is stiff, the witness first gets the digits that a double
  // cannot hold, by one more of Newton's steps on the Lagrangian.
  void set_duals(bool has_objective) {
    const int64_t count = problem_.count;
    for (int64_t j = 0; j < count; ++j) {
      problem_.quadrics[j].set_normal(space_, witness_, problem_.normal(j), spare_);
    }
    if (!has_stiff_norm(multipliers_)) return;
    space_.copy(program_.v, witness_);
    expand_objective(has_objective);
    for (int64_t j = 0; j < count + problem_.row_count; ++j) {
      const double* normal = j < count ? problem_.normal(j) : problem_.row(j - count);
      space_.add(program_.gradient, program_.gradient, multipliers_[j], normal);
    }
    start_size_ = 0;
    for (int64_t i = 0; i < problem_.n; ++i) {
      const bool is_free = problem_.lower[i] < witness_[i] && witness_[i] < problem_.upper[i];
      if (!is_free) start_[start_size_++] = program_.member_for(i, 1);
    }
    if (!program_.set.factorize(multipliers_, start_, start_size_)) return;
    space_.clear(turn_);
    program_.set.newton_step(program_.gradient, turn_, move_);
    for (const Quadric* norm = problem_.quadrics; norm < problem_.quadrics + count; ++norm) {
      for (int64_t r = 0; r < norm->factor_rows; ++r) {
        norm->image[r] += norm->gain * space_.dot(norm->factor + r * space_.stride, move_);
      }
    }
  }

  // The next program starts from this one's answer, without the linearized quadrics.
  void note_start() {
    const WorkingSet& set = program_.set;
    space_.copy(point_, program_.v);
    start_size_ = 0;
    for (const Member* member = set.members; member < set.members + set.size; ++member) {
      if (member->index < problem_.n + problem_.row_count) start_[start_size_++] = *member;
    }
  }

  // Notes the program's answer as the results, and as the next start.
  Result report(Result result, const double* v, bool is_linearized) {
    const WorkingSet& set = program_.set;
    const int64_t count = problem_.count, rows = problem_.row_count;
    if (result == kSolved) program_.polish();
    if (result == kInfeasible) program_.make_ray();
    note_start();
    space_.copy(witness_, v);
    space_.copy(point_, v);
    for (int64_t j = 0; j < count + rows; ++j) {
      multipliers_[j] = j < count && !is_linearized && result == kSolved ? mu_[j] : 0;
    }
    const auto note = [&](const Member& member, double size) {
      const int64_t j = member.index - problem_.n;
      const double multiplier = member.sign * (set.is_equality(member) ? size : max(size, 0));
      if (j >= 0) multipliers_[j < rows ? count + j : j - rows] = multiplier;
    };
    for (int64_t j = 0; j < set.size; ++j) note(set.members[j], set.members[j].multiplier);
    if (result == kInfeasible) note(program_.pending, 1);
    return result;
  }
};

}  // namespace
}  // namespace jaxquad
