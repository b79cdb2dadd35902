// A quadric in its eigenbasis: `Spectrum` in _algebra/secular.py.
#pragma once

#include "rotation.h"

namespace jaxquad {
namespace {

// From this many coordinates on, the rotations are most of the work.
constexpr int64_t kLong = 16;

// `Stored` is a number where the lanes share one quadric, and a vector where each has its own.
// `kN` is the number of coordinates if the compiler is to know it, or else 0.
template <class T, class Stored, int kN>
struct Spectrum {
  using V = Lanes<T>;
  static constexpr bool kBreaksTies = true;
  const Stored* row;  // Up to the eigenvectors. Those are read from `table`.
  int64_t dimension;
  const Operand& table;
  Group<T> group;

  int64_t n() const { return kN ? kN : dimension; }
  V scalar(int field) const { return V(row[field]); }
  V at(int column, int64_t j) const { return V(row[kScalars + column * n() + j]); }
  V values(int64_t j) const { return at(kValues, j); }
  V half(int64_t j) const { return at(kHalf, j); }

  // The half of a pair of fields for a point where Psi is negative, or is not.
  V by_side(Mask<T> is_negative, int field) const {
    return where(is_negative, scalar(field + 1), scalar(field));
  }

  bool has_vectors() const { return table.width > kScalars + kColumns * n(); }
  const T* vectors(int64_t lane) const {
    const T* start = static_cast<const T*>(table.data) + group.row(table, lane) * table.width;
    return start + kScalars + kColumns * n();
  }

  // Whether each lane's eigenvector of this index mixes coordinates.
  Mask<T> is_oblique(V index) const {
    Mask<T> result(0);
    for (int64_t lane = 0; has_vectors() && lane < kLanes<T>; ++lane) {
      const int64_t j = index[lane] >= 0 && index[lane] < n() ? int64_t(index[lane]) : 0;
      const T* column = vectors(lane) + j;
      int count = 0;
      for (int64_t i = 0; i < n() && count < 2; ++i) count += column[i * n()] != 0;
      result[lane] = -(count > 1);
    }
    return result;
  }

  // Into the eigenbasis, or `back` out of it.
  JAXQUAD_INLINE void rotate(const V* from, V* to, bool back) const {
    if (!has_vectors()) {
      for (int64_t j = 0; j < n(); ++j) to[j] = from[j];
    } else if (kN) {
      rotate_lanes(vectors(0), kN, back, from, to);
    } else if (std::is_same_v<Stored, T> && (n() < kLong || group.count >= kRegisters)) {
      rotate_long_lanes(vectors(0), n(), back, from, to);
    } else {
      rotate_each(from, to, back);
    }
  }

  void rotate_each(const V* from, V* to, bool back) const {
    for (int64_t lane = 0; lane < group.count; ++lane) {
      rotate_lane(vectors(lane), n(), back, reinterpret_cast<const T*>(from) + lane, &to[0][lane]);
    }
    if (group.count == kLanes<T>) return;
    for (int64_t j = 0; j < n(); ++j) {
      to[j] = where(group.is_real(), to[j], V(to[j][group.count - 1]));
    }
  }
};

// Calls `run(group, spectrum, scratch)` for each group; the first operand holds the quadrics.
template <class T, int kN, class Run>
void for_each_group(const Call& call, Share share, void* memory, Run run) {
  const Operand& table = call.operands[0];
  const int64_t width = kScalars + kColumns * call.n;
  auto* scratch = static_cast<Lanes<T>*>(memory);
  const bool has_long_runs = table.layout == Operand::kBroadcast &&
                             !table.strides[table.axes - 1] &&
                             table.sizes[table.axes - 1] >= kLeastRun;
  for (Group<T> group{share.begin, 0}; (group.first += group.count) < share.end;) {
    group = Group<T>::within(share, group.first);
    const int64_t sharers = group.sharers(table);
    // A group ends where its quadric does. The idle lanes cost less than copying a quadric into
    // each lane, or than rotating lane by lane.
    const bool is_long = table.width > width && call.n >= kLong && sharers >= kRegisters;
    if (is_long || has_long_runs) group.count = sharers;
    if (sharers == group.count) {
      const T* row = static_cast<const T*>(table.data) + group.row(table, 0) * table.width;
      run(group, Spectrum<T, T, kN>{row, call.n, table, group}, scratch);
    } else {
      Lanes<T>* rows = scratch + kScratchColumns * (call.n + 1);
      group.load(table, width, rows);
      run(group, Spectrum<T, Lanes<T>, 0>{rows, call.n, table, group}, scratch);
    }
  }
}

}  // namespace
}  // namespace jaxquad
