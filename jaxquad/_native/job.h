// One call of a kernel: its buffers are checked, and its entries are shared among XLA's threads.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <variant>
#include <vector>

#include "signature.h"

namespace jaxquad {

// How a call has ended, or will end. A single point would notice the cost of a future, so only a
// call that other threads work on has one.
using Completion = std::variant<ffi::Error, ffi::Future>;

}  // namespace jaxquad

template <xla::ffi::ExecutionStage kStage>
struct xla::ffi::ResultEncoding<kStage, jaxquad::Completion> {
  static std::variant<XLA_FFI_Error*, XLA_FFI_Future*> Encode(const XLA_FFI_Api* api,
                                                              XLA_FFI_ExecutionContext* context,
                                                              jaxquad::Completion completion) {
    if (auto* error = std::get_if<Error>(&completion)) {
      return ResultEncoding<kStage, Error>::Encode(api, context, std::move(*error));
    }
    return ResultEncoding<kStage, Future>::Encode(api, context,
                                                  std::get<Future>(std::move(completion)));
  }
};

namespace jaxquad {
namespace {

// A thread takes entries with about this many coordinates at a time: some tens of microseconds,
// which is what waking it costs.
constexpr int64_t kNumbersAtATime = 4096;
// Aligned memory from the heap would cost a single small point more than its projection.
constexpr int64_t kVectorsOnStack = 96;

// Even the smallest problem with bounds and rows takes a good part of a microsecond.
constexpr int64_t kMostProblemsAtATime = 32;

// Every buffer has the batch's axes, some of length 1, and then one more.
void describe(const ffi::AnyBuffer& buffer, ffi::AnyBuffer::Dimensions batch, Operand& operand) {
  const auto shape = buffer.dimensions();
  operand.data = buffer.untyped_data(), operand.width = shape.back();
  operand.layout = Operand::kOwn;
  for (size_t axis = 0; axis + 1 < batch.size(); ++axis) {
    if (batch[axis] == 1) continue;
    const bool is_own = shape[axis] != 1;
    if (!is_own) operand.layout = Operand::kBroadcast;
    if (operand.axes == 0 || operand.strides[operand.axes - 1] != is_own) {
      operand.sizes[operand.axes] = 1, operand.strides[operand.axes++] = is_own;
    }
    operand.sizes[operand.axes - 1] *= batch[axis];
  }
  int64_t rows = 1;
  for (int axis = operand.axes - 1; axis >= 0; --axis) {
    if (operand.strides[axis]) operand.strides[axis] = rows, rows *= operand.sizes[axis];
  }
  if (rows == 1) operand.layout = Operand::kShared;
}

ffi::Error refuse(const std::string& reason) {
  return ffi::Error::InvalidArgument("jaxquad's kernel refuses its call: " + reason);
}

// What XLA passes to every handler.
struct Invocation {
  ffi::ThreadPool pool;
  ffi::RemainingArgs arguments;
  ffi::RemainingRets results;
};

// What an operation with a lane for each entry needs.
struct LanePlan {
  Operation operation;
  int64_t vector_bytes;
  int64_t cost;           // Of one entry, in coordinates of a projection.
  int64_t extra_vectors;  // Of scratch, beside `kScratchColumns` and the entries' own quadrics.
};

class Job {
 public:
  // Runs a `LanePlan` or a `DenseKernel`, unless `check` finds fault with the buffers.
  template <class Plan>
  static Completion run(Invocation invocation, Signature::Check check, const Plan& plan,
                        const Call& call, ffi::Span<const int64_t> layout = {}) {
    // The helper threads may outlive the handler, and so they share the job.
    const auto job = std::make_shared<Job>();
    job->layout_.assign(layout.begin(), layout.end());
    job->call_ = call, job->call_.layout = job->layout_.data();
    const std::string fault = job->take_buffers(invocation, check);
    if (!fault.empty()) return refuse(fault);
    job->follow(plan);

    // This thread works too, and never waits: the pool's threads may all be callers like it.
    ffi::ThreadPool& pool = invocation.pool;
    const int64_t shares = job->call_.entries / job->call_.share;
    const int64_t threads = shares > 1 ? std::clamp<int64_t>(pool.num_threads(), 1, shares) : 1;
    if (threads == 1) return job->work();
    ffi::CountDownPromise promise(threads);
    ffi::Future done(promise);
    for (int64_t helper = 1; helper < threads; ++helper) {
      pool.Schedule([job, promise]() mutable { promise.CountDown(job->work()); });
    }
    promise.CountDown(job->work());
    return done;
  }

 private:
  Call call_;
  Kernel kernel_;
  std::unique_ptr<Operand[]> operands_;
  std::vector<int64_t> layout_;
  bool is_float_;
  int64_t shares_taken_ = 0;

  // Returns what is wrong with them, if anything is.
  std::string take_buffers(const Invocation& invocation, Signature::Check check) {
    const auto& [_, arguments, results] = invocation;
    if (results.size() == 0) return "there must be a result";
    std::vector<ffi::AnyBuffer> buffers;
    buffers.reserve(arguments.size() + results.size());
    for (size_t i = 0; i < arguments.size(); ++i) {
      buffers.push_back(*arguments.get<ffi::AnyBuffer>(i));
    }
    for (size_t i = 0; i < results.size(); ++i) buffers.push_back(**results.get<ffi::AnyBuffer>(i));
    std::string fault = Signature(call_, buffers, arguments.size(), layout_.size()).fault(check);
    if (!fault.empty()) return fault;

    const ffi::AnyBuffer first = buffers[arguments.size()];
    const auto batch = first.dimensions();
    operands_.reset(new Operand[buffers.size() + __builtin_popcountll(call_.omitted)]);
    for (size_t i = 0, place = 0; i < buffers.size(); ++i, ++place) {
      while (i >= arguments.size() && call_.omitted >> (place - arguments.size()) & 1) ++place;
      describe(buffers[i], batch, operands_[place]);
    }
    call_.operands = operands_.get(), call_.shares_taken = &shares_taken_;
    is_float_ = first.element_type() == ffi::F32;
    for (size_t axis = 0; axis + 1 < batch.size(); ++axis) call_.entries *= batch[axis];
    if (!call_.sums) call_.run = std::max<int64_t>(call_.entries, 1);
    return "";
  }

  void follow(const LanePlan& plan) {
    const int64_t n = call_.n, lanes = plan.vector_bytes / (is_float_ ? 4 : 8);
    kernel_ = is_float_ ? plan.operation.floats : plan.operation.doubles;
    // Sums come with their own share, so that they do not depend on the instruction set.
    if (!call_.sums) call_.share = (kNumbersAtATime / plan.cost / lanes + 1) * lanes;
    const int64_t quadric = operands_[0].layout == Operand::kShared ? 0 : kScalars + kColumns * n;
    call_.scratch_bytes =
        (kScratchColumns * (n + 1) + quadric + plan.extra_vectors) * kWidestVector;
  }

  void follow(const DenseKernel& dense) {
    kernel_ = is_float_ ? dense.operation.floats : dense.operation.doubles;
    call_.scratch_bytes = dense.scratch_bytes(call_);
    const int64_t n = call_.n;
    const int64_t share = std::min(kNumbersAtATime / (4 * n * n) + 1, kMostProblemsAtATime);
    const int64_t at_once = dense.problems_at_once(call_);
    call_.share = (share + at_once - 1) / at_once * at_once;
  }

  ffi::Error work() {
    struct alignas(kAlignment) Vector {
      char bytes[kWidestVector];
    };
    const int64_t vectors = call_.scratch_bytes / kWidestVector + 1;
    Vector on_stack[kVectorsOnStack];
    const bool is_large = vectors > kVectorsOnStack;
    const std::unique_ptr<Vector[]> on_heap(is_large ? new (std::nothrow) Vector[vectors]
                                                     : nullptr);
    Vector* scratch = is_large ? on_heap.get() : on_stack;
    if (!scratch) return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxquad: out of memory");
    kernel_(call_, scratch);
    return ffi::Error::Success();
  }
};

}  // namespace
}  // namespace jaxquad
