// A quadric in its eigenbasis: `Spectrum` in _algebra/secular.py.
#pragma once

#include "lanes.h"

namespace jaxquad {
namespace {

// `Stored` is a number where the lanes share one quadric, and a vector where each has its own.
// `kN` is the number of coordinates if the compiler is to know it, or else 0.
template <class T, class Stored, int kN>
struct Spectrum {
  using V = Lanes<T>;
  const Stored* row;
  int64_t dimension;
  bool has_vectors;

  int64_t n() const { return kN ? kN : dimension; }
  V scalar(int field) const { return V(row[field]); }
  V at(int column, int64_t j) const { return V(row[kScalars + column * n() + j]); }
  V values(int64_t j) const { return at(kValues, j); }
  V half(int64_t j) const { return at(kHalf, j); }

  // The half of a pair of fields for a point where Psi is negative, or is not.
  V by_side(Mask<T> is_negative, int field) const {
    return where(is_negative, scalar(field + 1), scalar(field));
  }

  // Into the eigenbasis, or `back` out of it.
  void rotate(const V* __restrict from, V* __restrict to, bool back) const {
    for (int64_t j = 0; j < n(); ++j) {
      V sum = has_vectors ? V(0) : from[j];
      for (int64_t i = 0; has_vectors && i < n(); ++i) {
        sum += from[i] * at(kColumns, back ? j * n() + i : i * n() + j);
      }
      to[j] = sum;
    }
  }
};

// Calls `run(group, spectrum, scratch)` for each group; the first operand holds the quadrics.
template <class T, int kN, class Run>
void for_each_group(const Call& call, int64_t begin, int64_t end, void* memory, Run run) {
  const Operand& quadrics = call.operands[0];
  const bool has_vectors = quadrics.width > kScalars + kColumns * call.n;
  auto* scratch = static_cast<Lanes<T>*>(memory);
  for (int64_t first = begin; first < end; first += kLanes<T>) {
    const Group<T> group{first, end - first < kLanes<T> ? end - first : kLanes<T>};
    if (const T* row = group.shared(quadrics)) {
      run(group, Spectrum<T, T, kN>{row, call.n, has_vectors}, scratch);
    } else {
      Lanes<T>* rows = scratch + kScratchColumns * (call.n + 1);
      group.load(quadrics, quadrics.width, rows);
      run(group, Spectrum<T, Lanes<T>, 0>{rows, call.n, has_vectors}, scratch);
    }
  }
}

}  // namespace
}  // namespace jaxquad
