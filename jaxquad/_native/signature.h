// What each operation reads and writes. The kernels trust their operands, so the handler holds
// every buffer against this first.
#pragma once

#include <iterator>
#include <string>
#include <utility>
#include <vector>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxquad {

namespace ffi = xla::ffi;

class Signature {
 public:
  // The first `arguments` of the buffers are read, and the others are written.
  Signature(const Call& call, const std::vector<ffi::AnyBuffer>& buffers, size_t arguments,
            int64_t layout_size)
      : call_(call),
        buffers_(buffers),
        arguments_(arguments),
        batch_(buffers[arguments].dimensions()),
        real_(buffers[arguments].element_type()),
        layout_size_(layout_size) {}

  // One of the operations below.
  using Check = void (Signature::*)();

  // What is wrong with the buffers for that operation; empty if nothing is.
  std::string fault(Check check) {
    if (real_ != ffi::F32 && real_ != ffi::F64) return "the dtype must be float32 or float64";
    if (batch_.size() < 1 || batch_.size() > kMostAxes + 1) return "wrong number of axes";
    if (call_.n < 1) return "there must be at least one coordinate";
    (this->*check)();
    if (call_.omitted >> optional_results_) return "a result is omitted that cannot be";
    return fault_.empty() && next_ != buffers_.size() ? "too many operands" : fault_;
  }

  void nearest() { table(), reals({n_}), begin_results(), root(); }
  void ordinary() { reals({n_, n_ * n_, n_, 1, 1, 1}), begin_results(), root(); }
  void eigh() { reals({n_ * n_}), begin_results(), reals({n_, n_ * n_}); }
  void sensitivity() { table(), reals({n_, 1, 1, n_ + 1}), begin_results(), reals({n_ + 1}); }

  void separation() {
    reals({n_, n_ * n_, n_ * n_, 7}), begin_results(), reals({n_, 1}), flags({1});
  }

  void pullback() {
    const bool has_vectors = table();
    reals({n_, 1, 1}), flags({1, 1}), reals({n_}), cotangents(has_vectors);
  }

  void envelope() {
    const bool has_vectors = table();
    reals({n_, 1, 1}), cotangents(has_vectors);
  }

  void dual() {
    const auto [constraints, duals] = problem();
    reals({1}), take(ffi::S32, 1), begin_results();
    reals({n_, n_, constraints, duals}), flags({1}), take(ffi::S32, 1);
  }

  void face() {
    const int64_t constraints = problem().constraints;
    reals({n_, constraints}), flags({n_, constraints}), reals({n_ + constraints});
    begin_results(), reals({n_ + constraints});
  }

  void conic() {
    const int64_t slacks = program().slacks;
    reals({1}), take(ffi::S32, 1), begin_results();
    reals({n_, n_, slacks}), flags({1}), take(ffi::S32, 1);
  }

  void conic_face() {
    const auto [slacks, bounds, contacts] = program();
    reals({n_, slacks - bounds}), flags({contacts}), reals({n_ + slacks});
    begin_results(), reals({n_ + slacks});
  }

 private:
  const Call& call_;
  const std::vector<ffi::AnyBuffer>& buffers_;
  const size_t arguments_;
  const ffi::AnyBuffer::Dimensions batch_;
  const ffi::DataType real_;
  const int64_t layout_size_, n_ = call_.n;
  size_t next_ = 0, optional_results_ = 0;
  std::string fault_;

  void fail(const char* reason) {
    if (fault_.empty()) fault_ = "operand " + std::to_string(next_) + " " + reason;
  }

  // Checks the next buffer, whose rows may have either of two widths, and returns the one it has.
  // An argument may be broadcast along an axis of the batch; a result only if it `is_total`.
  int64_t take(ffi::DataType type, int64_t width, int64_t other = -1, bool is_total = false) {
    if (next_ >= buffers_.size()) return fail("is missing"), 0;
    const auto shape = buffers_[next_].dimensions();
    if (buffers_[next_].element_type() != type) fail("has the wrong dtype");
    if (shape.size() != batch_.size()) return fail("has the wrong number of axes"), 0;
    if (shape.back() != width && shape.back() != other) fail("has the wrong size");
    for (size_t axis = 0; axis + 1 < shape.size(); ++axis) {
      const bool is_shared = shape[axis] == 1 && (next_ < arguments_ || is_total);
      if (shape[axis] != batch_[axis] && !is_shared) fail("does not fit the batch");
    }
    ++next_;
    return shape.back();
  }

  void reals(std::initializer_list<int64_t> widths) {
    for (const int64_t width : widths) take(real_, width);
  }
  void flags(std::initializer_list<int64_t> widths) {
    for (const int64_t width : widths) take(ffi::PRED, width);
  }
  void begin_results() {
    if (next_ != arguments_) fail("is not the first result");
  }

  // Returns whether the table has eigenvectors.
  bool table() {
    const int64_t row = kScalars + kColumns * call_.n;
    return take(real_, row, row + call_.n * call_.n) > row;
  }

  // The fields of `Root` in secular.py, but for those that are omitted.
  void root() {
    const std::pair<ffi::DataType, int64_t> fields[] = {
        {real_, n_}, {real_, n_},   {real_, 1},     {real_, n_},   {real_, 1},
        {real_, 1},  {ffi::S32, 1}, {ffi::PRED, 1}, {ffi::PRED, 1}};
    for (size_t k = 0; k < std::size(fields); ++k) {
      if (!(call_.omitted >> k & 1)) take(fields[k].first, fields[k].second);
    }
    optional_results_ = std::size(fields);
  }

  // The results of a pullback: one for each point, and perhaps the sums for its quadric.
  void cotangents(bool has_vectors) {
    const int64_t n = call_.n, sums = 2 * n + 1 + (has_vectors ? n * n : n);
    begin_results(), reals({n});
    if (!call_.sums) return;
    if (call_.sums != sums || call_.share < 1 || call_.run < 1) return fail("has the wrong sums");
    const int64_t width = (call_.run + call_.share - 1) / call_.share * sums;
    if (take(real_, width, -1, true) != width) return;
    const int64_t runs = buffers_[next_ - 1].element_count() / width;
    if (runs * call_.run * n != int64_t(buffers_[arguments_].element_count())) {
      fail("does not have a row for each run");
    }
  }

  const int64_t* group(int64_t index) const {
    return call_.layout + kHeader + index * kGroupFields;
  }
  const int64_t* record(int64_t index) const {
    return group(call_.layout[kGroupCount]) + index * kQuadricFields;
  }

  // Whether every quadric lies within the coordinates, and in a group that exists.
  bool is_layout_sound(int64_t size) const {
    if (size < kHeader) return false;
    for (int64_t i = 0; i < size; ++i) {
      if (call_.layout[i] < 0) return false;
    }
    const int64_t groups = call_.layout[kGroupCount], count = call_.layout[kQuadricCount];
    if (size != kHeader + groups * kGroupFields + count * kQuadricFields) return false;
    for (int64_t j = 0; j < count; ++j) {
      if (record(j)[kGroup] >= groups) return false;
      if (record(j)[kStart] + group(record(j)[kGroup])[kSize] > call_.n) return false;
    }
    return true;
  }

  struct ProblemSize {
    int64_t constraints, duals;
  };

  // Checks the operands that describe a problem with quadrics, bounds and rows.
  ProblemSize problem() {
    if (!is_layout_sound(layout_size_)) return fault_ = "the layout is inconsistent", ProblemSize{};
    const int64_t n = call_.n, rows = call_.layout[kRowCount], count = call_.layout[kQuadricCount];
    reals({n}), take(real_, n, n * n), reals({n, n, rows * n, rows, rows});
    std::vector<int64_t> members(call_.layout[kGroupCount]);
    for (int64_t j = 0; j < count; ++j) {
      int64_t& most = members[record(j)[kGroup]];
      if (record(j)[kMember] >= most) most = record(j)[kMember] + 1;
    }
    int64_t duals = 0;
    for (size_t index = 0; index < members.size(); ++index) {
      const int64_t *own = group(index), each = members[index], all = each * own[kSize];
      const bool is_factored = own[kStorage] == kFactored;
      const int64_t height = is_factored               ? own[kFactorRows]
                             : own[kStorage] == kDense ? own[kSize]
                                                       : 1;
      if (!is_factored && own[kFactorRows]) fail("has rows but no factor");
      duals += each * own[kFactorRows];
      reals({height * all, all, each, each, all, is_factored ? each * height : all});
    }
    return {count + rows, duals};
  }

  const int64_t* cone_group(int64_t index) const {
    return call_.layout + kConicHeader + index * kConeFields;
  }

  // Whether every cone has a tail, and lies within the coordinates.
  bool is_conic_layout_sound(int64_t size) const {
    if (size < kConicHeader) return false;
    for (int64_t i = 0; i < size; ++i) {
      if (call_.layout[i] < 0) return false;
    }
    const int64_t groups = call_.layout[kConeGroupCount];
    if (size < kConicHeader + groups * kConeFields) return false;
    const int64_t *start = cone_group(groups), *end = call_.layout + size;
    for (int64_t index = 0; index < groups; ++index) {
      const int64_t* own = cone_group(index);
      if (own[kHeight] < 2 || own[kCones] > end - start) return false;
      if (own[kIsDiagonal] && own[kHeight] != own[kWidth] + 1) return false;
      for (int64_t member = 0; member < own[kCones]; ++member) {
        if (*start++ + own[kWidth] > call_.n) return false;
      }
    }
    return start == end;
  }

  struct ProgramSize {
    int64_t slacks, bounds, contacts;
  };

  // Checks the operands that describe a conic program.
  ProgramSize program() {
    if (!is_conic_layout_sound(layout_size_)) {
      return fault_ = "the layout is inconsistent", ProgramSize{};
    }
    const int64_t n = call_.n, rows = call_.layout[kConicRowCount];
    reals({n}), take(real_, n, n * n), take(real_, n, 0);
    const int64_t bounds = take(real_, 2 * n, 0), linear = bounds + rows;
    reals({rows * n, rows, rows});
    int64_t slacks = linear, cones = 0;
    for (int64_t index = 0; index < call_.layout[kConeGroupCount]; ++index) {
      const int64_t *own = cone_group(index), coordinates = own[kCones] * own[kWidth];
      reals({own[kIsDiagonal] ? coordinates : coordinates * (own[kHeight] - 1)});
      take(real_, own[kIsDiagonal] ? 0 : coordinates, 0), reals({own[kCones] * own[kHeight]});
      cones += own[kCones], slacks += own[kCones] * own[kHeight];
    }
    return {slacks, bounds, linear + 2 * cones};
  }
};

}  // namespace jaxquad
