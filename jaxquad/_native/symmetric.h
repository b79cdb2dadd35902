// A symmetric system that may be indefinite or singular, with entries of about 1.
#pragma once

#include "vectors.h"

namespace jaxquad {
namespace {

class Symmetric {
 public:
  Symmetric(int64_t most, Arena& arena)
      : stride_(Space(most).stride),
        matrix_(arena.take(most * stride_)),
        factor_(arena.take(most * stride_)),
        parts_(arena.take(stride_)) {}

  double& at(int64_t i, int64_t j) { return matrix_[i * stride_ + j]; }

  // Of the leading `size` rows. Eigenvalues no larger than `tie` count as 0.
  void factorize(int64_t size, double tie) {
    size_ = size, tie_ = tie;
    is_definite_ = try_cholesky();
    if (!is_definite_) diagonalize();
  }

  // In place. Along a tie the solution is 0.
  void solve(double* values) {
    if (is_definite_) {
      for (int64_t i = 0; i < size_; ++i) {
        values[i] /= factor(i)[i];
        for (int64_t j = i + 1; j < size_; ++j) values[j] -= values[i] * factor(i)[j];
      }
      for (int64_t i = size_ - 1; i >= 0; --i) {
        for (int64_t j = i + 1; j < size_; ++j) values[i] -= values[j] * factor(i)[j];
        values[i] /= factor(i)[i];
      }
      return;
    }
    for (int64_t i = 0; i < size_; ++i) {
      double part = 0;
      for (int64_t j = 0; j < size_; ++j) part += factor(i)[j] * values[j];
      parts_[i] = abs(at(i, i)) <= tie_ ? 0 : part / at(i, i);
    }
    for (int64_t j = 0; j < size_; ++j) {
      values[j] = 0;
      for (int64_t i = 0; i < size_; ++i) values[j] += parts_[i] * factor(i)[j];
    }
  }

 private:
  static constexpr int kMostSweeps = 30;  // About eight are usual.

  const int64_t stride_;
  double *matrix_, *factor_, *parts_;  // The factor's rows: an upper triangle, or eigenvectors.
  int64_t size_ = 0;
  double tie_ = 0;
  bool is_definite_ = false;

  double* factor(int64_t i) { return factor_ + i * stride_; }

  bool try_cholesky() {
    for (int64_t i = 0; i < size_; ++i) {
      double* __restrict row = factor(i);
      for (int64_t j = i; j < size_; ++j) row[j] = at(i, j);
      for (int64_t k = 0; k < i; ++k) {
        for (int64_t j = i; j < size_; ++j) row[j] -= factor(k)[i] * factor(k)[j];
      }
      if (!(row[i] > tie_)) return false;
      const double scale = 1 / sqrt(row[i]);
      for (int64_t j = i; j < size_; ++j) row[j] *= scale;
    }
    return true;
  }

  // Jacobi's method.
  void diagonalize() {
    for (int64_t i = 0; i < size_; ++i) {
      for (int64_t j = 0; j < size_; ++j) factor(i)[j] = i == j;
    }
    for (int sweep = 0, turns = 1; sweep < kMostSweeps && turns; ++sweep) {
      turns = 0;
      for (int64_t p = 0; p < size_; ++p) {
        for (int64_t q = p + 1; q < size_; ++q) {
          if (abs(at(p, q)) > kEps) rotate(p, q), ++turns;
        }
      }
    }
  }

  void rotate(int64_t p, int64_t q) {
    const double ratio = (at(q, q) - at(p, p)) / (2 * at(p, q));
    const double tangent = (ratio < 0 ? -1 : 1) / (abs(ratio) + sqrt(1 + ratio * ratio));
    const double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
    const auto turn = [=](double& a, double& b) {
      const double before = a;
      a = cosine * a - sine * b, b = sine * before + cosine * b;
    };
    for (int64_t j = 0; j < size_; ++j) turn(at(p, j), at(q, j)), turn(factor(p)[j], factor(q)[j]);
    for (int64_t i = 0; i < size_; ++i) turn(at(i, p), at(i, q));
    at(p, q) = at(q, p) = 0;
  }
};

}  // namespace
}  // namespace jaxquad
