// The constraints that hold as equations, factorized as Goldfarb and Idnani do (1983).
//
// The columns of J are conjugate: J'WJ = I. For the members' normals N, J'N is the triangle R above
// zeros, so the later columns of J span the moves that keep every member.
#pragma once

#include "problem.h"

namespace jaxquad {
namespace {

// `sign * a'v <= sign * limit`. An `index` below n is a bound; row `j` has the index `n + j`.
struct Member {
  int64_t index;
  double sign, limit, multiplier;
  double length;  // Of its normal, in the norm of the inverse of W.
};

class WorkingSet {
 public:
  Member* members;
  int64_t size = 0;
  double *diagonal, *shift;  // Of W; `shift` is the part that `factorize` has added.
  // From `expand`: a normal as a combination of the members', and the length of the rest.
  double *shares, rest_squared = 0;

  WorkingSet(const Problem& problem, Arena& arena) : problem_(problem), space_(problem.space) {
    const int64_t n = problem.n, stride = space_.stride;
    members = arena.take<Member>(n);
    for (double** vector : {&diagonal, &shift, &shares, &image_, &spare_}) {
      *vector = arena.take(stride);
    }
    for (double** matrix : {&matrix_, &columns_, &images_, &triangle_}) {
      *matrix = arena.take(stride * stride);
    }
    squared_ = arena.take(problem.count);
    unsquared_ = arena.take(problem.count);
    is_held_ = arena.take<bool>(n);
    order_ = arena.take<int64_t>(n);
  }

  bool is_bound(const Member& member) const { return member.index < problem_.n; }
  bool is_equality(const Member& member) const {
    return is_bound(member) ? problem_.lower[member.index] == problem_.upper[member.index]
                            : problem_.is_equality(member.index - problem_.n);
  }
  double excess(const Member& member, const double* v) const {
    return member.sign * (along(member, v) - member.limit);
  }
  void add_normal(double* out, double factor, const Member& member) const {
    if (is_bound(member)) {
      out[member.index] += factor * member.sign;
    } else {
      space_.add(out, out, factor * member.sign, normal_of(member));
    }
  }
  const double* normal_of(const Member& member) const {
    return problem_.row(member.index - problem_.n);
  }
  double* column(int64_t i) const { return columns_ + i * space_.stride; }
  // `out += W t`.
  void add_product(double* out, const double* t) const {
    for (int64_t j = 0; j < problem_.count; ++j) {
      if (unsquared_[j] != 0)
        problem_.quadrics[j].add_product(space_, out, unsquared_[j], t, spare_);
    }
    if (is_dense_) return space_.combine(out, t, matrix_, problem_.n);
    space_.fill(out, [&](int64_t i) {
      return Space::at(out, i) + Space::at(diagonal, i) * Space::at(t, i);
    });
  }

  // Factorizes `W = H + sum(mu B)`, with the bounds among `start` as the members. W must be
  // positive definite on the other coordinates; on these, it is shifted until it is.
  // If `by_size`, W is instead a yardstick for ties: the size of the terms on that matrix's
  // diagonal. A stiff norm is still added as it is, since it may be stiff in one direction alone.
  bool factorize(const double* mu, const Member* start, int64_t count, bool by_size = false) {
    const int64_t n = problem_.n;
    const double ratio = by_size ? kStiffestBySize : kStiffestSquared;
    for (int64_t j = 0; j < problem_.count; ++j) {
      const bool is_stiff = problem_.is_stiff(problem_.quadrics[j], mu[j], ratio);
      squared_[j] = is_stiff ? 0 : mu[j], unsquared_[j] = is_stiff ? mu[j] : 0;
    }
    if (by_size) problem_.curvature_size(squared_, diagonal);
    is_dense_ = !by_size && problem_.hessian(squared_, diagonal, matrix_);
    space_.clear(shift);
    for (int64_t i = 0; i < n; ++i) is_held_[i] = false;
    size = 0;
    for (const Member* member = start; member < start + count; ++member) {
      if (!is_bound(*member) || is_held_[member->index]) continue;
      is_held_[member->index] = true;
      order_[size] = member->index;
      members[size++] = *member;
    }
    for (int64_t i = 0, place = n; i < n; ++i) {
      if (!is_held_[i]) order_[--place] = i;
    }
    // The free coordinates are eliminated first, so that the held ones give a triangle.
    for (int64_t place = n - 1; place >= 0; --place) {
      if (!eliminate(place)) return false;
    }
    for (int64_t j = 0; j < problem_.count; ++j) {
      const Quadric& quadric = problem_.quadrics[j];
      for (int64_t r = 0; unsquared_[j] != 0 && r < quadric.factor_rows; ++r) {
        add_square(quadric.factor + r * space_.stride, sqrt(unsquared_[j] * quadric.gain));
      }
    }
    for (int64_t j = 0; j < size; ++j) {
      double squares = 0;
      for (int64_t i = 0; i <= j; ++i) {
        triangle(i, j) = members[j].sign * column(i)[members[j].index];
        squares += triangle(i, j) * triangle(i, j);
      }
      members[j].length = sqrt(squares);
    }
    return true;
  }

  // Sets `shares` and `rest_squared` for `candidate`, and returns whether the members span it.
  // Normals that differ only by `rounding` in each entry count as dependent.
  bool expand(Member& candidate, double rounding) {
    const int64_t n = problem_.n;
    const Member own = candidate;  // With a copy, the compiler knows that no store changes it.
    if (is_bound(own)) {
      for (int64_t i = 0; i < n; ++i) image_[i] = own.sign * column(i)[own.index];
    } else {
      space_.dots(image_, own.sign, columns_, n, normal_of(own), problem_.spans[own.index - n]);
    }
    double squares = 0, rest = 0;
    for (int64_t i = 0; i < size; ++i) squares += image_[i] * image_[i];
    for (int64_t i = size; i < n; ++i) rest += image_[i] * image_[i];
    rest_squared = rest;
    double terms = candidate.length = sqrt(squares + rest_squared);
    for (int64_t j = 0; j < size; ++j) shares[j] = image_[j];
    solve_triangle(shares);
    for (int64_t j = 0; j < size; ++j) terms += abs(shares[j]) * members[j].length;
    const double noise = kOwnRounding * terms, error = max(noise, 16 * rounding * terms);
    if (rest_squared > error * error) return false;
    for (int64_t j = 0; j < size; ++j) {
      if (abs(shares[j]) * members[j].length <= noise) shares[j] = 0;
    }
    return !(rest_squared > noise * noise) || differs_by_rounding(candidate, rounding);
  }

  // After `expand`: `v -= length * direction`, along which the candidate falls and the members
  // stay.
  void move_against(double* v, double length) {
    space_.clear(spare_);
    space_.combine(spare_, image_ + size, column(size), problem_.n - size);
    space_.add(v, v, -length, spare_);
  }

  // After `expand`, for a candidate that the members do not span. One reflection does it.
  void append(const Member& candidate) {
    const int64_t n = problem_.n;
    int64_t pivot = size;
    double largest = 0;
    for (int64_t i = size; i < n; ++i) {
      pivot = abs(image_[i]) > largest ? i : pivot;
      largest = max(largest, abs(image_[i]));
    }
    space_.copy(spare_, column(pivot));
    space_.copy(column(pivot), column(size));
    space_.copy(column(size), spare_);
    const double leading = image_[pivot],
                 corner = leading < 0 ? sqrt(rest_squared) : -sqrt(rest_squared);
    image_[pivot] = image_[size];
    image_[size] = leading - corner;
    space_.clear(spare_);
    space_.combine(spare_, image_ + size, column(size), n - size);
    const double factor = 1 / (corner * image_[size]);
    for (int64_t i = size; i < n; ++i) {
      if (image_[i] != 0) space_.add(column(i), column(i), factor * image_[i], spare_);
    }
    for (int64_t i = 0; i < size; ++i) triangle(i, size) = image_[i];
    triangle(size, size) = corner;
    members[size++] = candidate;
  }

  // Rotations close the gap that it leaves in the triangle.
  void remove(int64_t place) {
    --size;
    for (int64_t j = place; j < size; ++j) {
      members[j] = members[j + 1];
      for (int64_t i = 0; i <= j + 1; ++i) triangle(i, j) = triangle(i, j + 1);
    }
    for (int64_t j = place; j < size; ++j) {
      const double a = triangle(j, j), b = triangle(j + 1, j), inverse = 1 / sqrt(a * a + b * b);
      const double cosine = a * inverse, sine = b * inverse;
      for (int64_t later = j; later < size; ++later) {
        const double above = triangle(j, later), below = triangle(j + 1, later);
        triangle(j, later) = cosine * above + sine * below;
        triangle(j + 1, later) = cosine * below - sine * above;
      }
      for (int64_t i = 0; i < space_.stride; i += Space::kWidth) {
        const Space::Register first = Space::at(column(j), i), next = Space::at(column(j + 1), i);
        Space::at(column(j), i) = cosine * first + sine * next;
        Space::at(column(j + 1), i) = cosine * next - sine * first;
      }
    }
  }

  // Newton's step for `gradient + W dv + N dz = 0` and `excesses + N'dv = 0`. It overwrites
  // `excesses`, and adds `dz` to the multipliers. A null `gradient` is 0.
  void newton_step(const double* gradient, double* excesses, double* dv) {
    const int64_t n = problem_.n;
    int64_t first = 0;  // The bounds come first, and as a rule they are met exactly.
    while (first < size && excesses[first] == 0) ++first;
    for (int64_t j = first; j < size; ++j) {
      double sum = -excesses[j];
      for (int64_t i = first; i < j; ++i) sum -= triangle(i, j) * excesses[i];
      excesses[j] = sum * (1 / triangle(j, j));
    }
    gradient ? space_.dots(image_, -1, columns_, n, gradient, {0, n}) : space_.clear(image_);
    for (int64_t j = 0; j < size; ++j) shares[j] = image_[j] - excesses[j], image_[j] = excesses[j];
    solve_triangle(shares);
    for (int64_t j = 0; j < size; ++j) members[j].multiplier += shares[j];
    space_.clear(dv);
    space_.combine(dv, image_, columns_, gradient ? n : size);
  }

 private:
  // The error of the factors, relative to the terms of a combination of their columns.
  static constexpr double kOwnRounding = 64 * kEps;
  // A norm that is up to this many times as stiff as the objective widens a tie by no more.
  static constexpr double kStiffestBySize = 16;

  const Problem& problem_;
  const Space space_;
  bool is_dense_ = false;
  double *matrix_, *columns_, *images_, *triangle_;  // `images_` is the Cholesky factor.
  double *image_, *spare_;
  // Each multiplier is in one of these: its quadric is in `matrix_`, or enters by its factor's
  // rows.
  double *squared_, *unsquared_;
  bool* is_held_;
  int64_t* order_;

  JAXQUAD_INLINE double along(const Member& member, const double* v) const {
    if (is_bound(member)) return v[member.index];
    return Space::dot(normal_of(member), v, problem_.spans[member.index - problem_.n]);
  }
  double& triangle(int64_t i, int64_t j) const { return triangle_[j * space_.stride + i]; }

  void solve_triangle(double* values) const {
    for (int64_t j = size - 1; j >= 0; --j) {
      const double solved = values[j] *= 1 / triangle(j, j);
      for (int64_t i = 0; i < j; ++i) values[i] -= solved * triangle(i, j);
    }
  }

  // Makes the axis of a coordinate conjugate to the columns after `place`: Cholesky's method.
  bool eliminate(int64_t place) {
    const int64_t i = order_[place], later = problem_.n - 1 - place;
    double *axis = column(place), *image = images_ + place * space_.stride, pivot = diagonal[i];
    space_.clear(axis);
    if (is_dense_) {
      // The image is needed only on the coordinates that are left, and is kept in their order.
      for (int64_t j = 0; j < later; ++j) spare_[j] = -image[(j + 1) * space_.stride + place];
      space_.clear(image);
      for (int64_t p = 0; p <= place; ++p) image[p] = matrix_[i * space_.stride + order_[p]];
      space_.combine_leading(image, spare_, image + space_.stride, place + 1,
                             [=](int64_t) { return later; });
      // The column of a free coordinate ends there.
      int64_t count = later;
      const auto count_from = [&](int64_t first) {
        while (count > 0 && place + count >= size && order_[place + count] < first) --count;
        return count;
      };
      space_.combine_leading(axis, spare_, axis + space_.stride, place < size ? problem_.n : i,
                             count_from);
      pivot = image[place];
    }
    if (!(pivot > 16 * kEps * max(diagonal[i], problem_.weights[i]))) {
      if (place >= size) return false;
      shift[i] = max(-pivot, problem_.weights[i]) - pivot;
      pivot += shift[i];
      diagonal[i] += shift[i];
      matrix_[i * space_.stride + i] = diagonal[i];
    }
    // This is 1 / sqrt(pivot), in a form whose root and division can run at the same time.
    const double factor = sqrt(pivot) * (1 / pivot);
    if (is_dense_) space_.scale(image, factor, image), space_.scale(axis, factor, axis);
    axis[i] = factor;
    return true;
  }

  // Adds the square of `weight * row` to W, without forming it. The columns stay conjugate, and
  // keep their zeros (Gill, Golub, Murray and Saunders).
  void add_square(const double* row, double weight) {
    double total = 1;
    space_.clear(spare_);
    for (int64_t place = problem_.n - 1; place >= 0; --place) {
      double* axis = column(place);
      const double along = weight * space_.dot(row, axis), next = total + along * along;
      const double share = along / total, shrink = sqrt(total / next);
      for (int64_t i = 0; i < space_.stride; i += Space::kWidth) {
        const Space::Register before = Space::at(axis, i);
        Space::at(axis, i) = shrink * (before - share * Space::at(spare_, i));
        Space::at(spare_, i) += along * before;
      }
      total = next;
    }
  }

  bool differs_by_rounding(const Member& candidate, double rounding) {
    for (int64_t i = 0; i < problem_.n; ++i) {
      double difference = -entry_of(candidate, i), terms = abs(difference);
      for (int64_t j = 0; j < size; ++j) {
        const double term = shares[j] * entry_of(members[j], i);
        difference += term, terms += abs(term);
      }
      if (abs(difference) > rounding * terms) return false;
    }
    return true;
  }

  double entry_of(const Member& member, int64_t i) const {
    return member.sign * (is_bound(member) ? member.index == i : normal_of(member)[i]);
  }
};

}  // namespace
}  // namespace jaxquad
