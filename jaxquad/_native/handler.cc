// The kernels as a handler of XLA's foreign function interface, on XLA's own threads.
#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <vector>

#include "signature.h"

#define JAXQUAD_EXPORT extern "C" __attribute__((visibility("default")))

// The widest instruction set that this host runs: 0 for the baseline, 1 for AVX2, 2 for AVX-512.
JAXQUAD_EXPORT int jaxquad_widest_isa() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return has_avx512 ? 2 : 1;
#else
  return 0;
#endif
}

namespace jaxquad {
namespace {

// A thread takes entries with about this many coordinates at a time: some tens of microseconds,
// which is what waking it costs.
constexpr int64_t kNumbersAtATime = 4096;
// Aligned memory from the heap would cost a single small point more than its projection.
constexpr int64_t kVectorsOnStack = 96;

// A problem with bounds and rows takes microseconds, and their number varies.
constexpr int64_t kMostProblemsAtATime = 32, kLeastShares = 16;

#if defined(__x86_64__)
constexpr const Kernels* kKernels[] = {&baseline, &avx2, &avx512};
constexpr const DenseKernels* kDenseKernels[] = {&dense::baseline, &dense::avx2, &dense::avx512};
constexpr const DenseKernels* kConicKernels[] = {&conic::baseline, &conic::avx2, &conic::avx512};
#else
constexpr const Kernels* kKernels[] = {&baseline};
constexpr const DenseKernels* kDenseKernels[] = {&dense::baseline};
constexpr const DenseKernels* kConicKernels[] = {&conic::baseline};
#endif

// Every buffer has the batch's axes, some of length 1, and then one more.
Operand describe(const ffi::AnyBuffer& buffer, ffi::AnyBuffer::Dimensions batch) {
  const auto shape = buffer.dimensions();
  Operand operand{buffer.untyped_data(), shape.back(), Operand::kOwn, 0, {}, {}};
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
  return operand;
}

struct Job {
  Call call;
  Kernel kernel;
  std::vector<Operand> operands;
  std::vector<int64_t> layout;
  int64_t entries = 1;
  std::atomic<int64_t> next{0};

  void plan_in_lanes(const Kernels& kernels, int operation, bool is_float) {
    const int64_t n = call.n;
    const Operand& table = operands[0];
    const int64_t lanes = kernels.vector_bytes / (is_float ? sizeof(float) : sizeof(double));
    const int64_t row = kScalars + kColumns * n, rows = table.layout == Operand::kShared ? 0 : row;
    kernel = (is_float ? kernels.floats : kernels.doubles)[operation];
    const bool decomposes =
        operation == kEigh || operation == kOrdinary || operation == kSeparation;
    if (!call.sums) call.share = (kNumbersAtATime / (decomposes ? n * n : n) / lanes + 1) * lanes;
    const int64_t own = decomposes ? row + 2 * n * n + n + 1 : rows + call.sums / 2 + 1;
    call.scratch_bytes = (kScratchColumns * (n + 1) + own) * kWidestVector;
    if (operation != kSeparation) return;
    call.share = lanes, call.scratch_bytes += (3 * n + 6) * n * kWidestVector;
  }

  void plan_problems(const DenseKernel& dense, bool is_float) {
    kernel = is_float ? dense.floats : dense.doubles;
    call.scratch_bytes = dense.scratch_bytes(call);
    const int64_t least = kNumbersAtATime / (4 * call.n * call.n) + 1;
    const int64_t share = std::min(std::max(entries / kLeastShares, least), kMostProblemsAtATime);
    const int64_t at_once = dense.problems_at_once(call);
    call.share = (share + at_once - 1) / at_once * at_once;
  }

  ffi::Error work() {
    struct alignas(kAlignment) Vector {
      char bytes[kWidestVector];
    };
    const int64_t vectors = call.scratch_bytes / kWidestVector + 1;
    Vector on_stack[kVectorsOnStack];
    const bool is_large = vectors > kVectorsOnStack;
    const std::unique_ptr<Vector[]> on_heap(is_large ? new (std::nothrow) Vector[vectors]
                                                     : nullptr);
    Vector* scratch = is_large ? on_heap.get() : on_stack;
    if (!scratch) return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxquad: out of memory");
    const int64_t per_run = (call.run + call.share - 1) / call.share;
    for (int64_t share; (share = next++) < entries / call.run * per_run;) {
      const int64_t start = share / per_run * call.run, offset = share % per_run * call.share;
      kernel(call, start + offset, start + std::min(offset + call.share, call.run), scratch);
    }
    return ffi::Error::Success();
  }
};

ffi::Future refuse(const std::string& fault) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(ffi::Error::InvalidArgument("jaxquad's kernel refuses its call: " + fault));
  return future;
}

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                   int32_t operation, int32_t isa, int64_t n, bool is_solid, bool fails_with_nan,
                   int32_t rational_steps, int32_t bisections, ffi::Span<const int64_t> layout) {
  if (results.size() == 0) return refuse("there must be a result");
  std::vector<ffi::AnyBuffer> buffers;
  buffers.reserve(args.size() + results.size());
  for (size_t i = 0; i < args.size(); ++i) buffers.push_back(*args.get<ffi::AnyBuffer>(i));
  for (size_t i = 0; i < results.size(); ++i) buffers.push_back(**results.get<ffi::AnyBuffer>(i));
  const auto job = std::make_shared<Job>();
  job->layout.assign(layout.begin(), layout.end());
  Call& call = job->call = {
      nullptr,    job->layout.data(),     n, 0, is_solid, fails_with_nan, rational_steps,
      bisections, int64_t(results.size())};
  if ((operation == kPullback || operation == kEnvelope) && layout.size() == 4) {
    call.share = layout[0], call.sums = layout[1];
    call.sums_in_frame = layout[2], call.run = layout[3];
  }
  const std::string fault = Signature(call, buffers).fault(operation, layout.size());
  if (!fault.empty()) return refuse(fault);

  const ffi::AnyBuffer first = buffers[args.size()];
  const auto batch = first.dimensions();
  job->operands.reserve(buffers.size());
  for (const ffi::AnyBuffer& buffer : buffers) job->operands.push_back(describe(buffer, batch));
  call.operands = job->operands.data();
  for (size_t axis = 0; axis + 1 < batch.size(); ++axis) job->entries *= batch[axis];
  if (!call.sums) call.run = std::max<int64_t>(job->entries, 1);
  isa = std::clamp(isa, 0, jaxquad_widest_isa());
  const bool is_float = first.element_type() == ffi::F32;
  if (operation == kDual || operation == kFace) {
    const DenseKernels& kernels = *kDenseKernels[isa];
    job->plan_problems(operation == kDual ? kernels.solve : kernels.on_face, is_float);
  } else if (operation == kConic || operation == kConicFace) {
    const DenseKernels& kernels = *kConicKernels[isa];
    job->plan_problems(operation == kConic ? kernels.solve : kernels.on_face, is_float);
  } else {
    job->plan_in_lanes(*kKernels[isa], operation, is_float);
  }

  // This thread works too, and never waits: the pool's threads may all be callers like it.
  const int64_t shares = job->entries / job->call.share;
  const int64_t threads = shares > 1 ? std::clamp<int64_t>(pool.num_threads(), 1, shares) : 1;
  ffi::CountDownPromise promise(threads);
  ffi::Future done(promise);
  for (int64_t helper = 1; helper < threads; ++helper) {
    pool.Schedule([job, promise]() mutable { promise.CountDown(job->work()); });
  }
  promise.CountDown(job->work());
  return done;
}

}  // namespace
}  // namespace jaxquad

JAXQUAD_EXPORT XLA_FFI_Error* jaxquad_handler(XLA_FFI_CallFrame* frame) {
  static auto* const handler = xla::ffi::Ffi::Bind()
                                   .Ctx<xla::ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attr<int32_t>("operation")
                                   .Attr<int32_t>("isa")
                                   .Attr<int64_t>("n")
                                   .Attr<bool>("is_solid")
                                   .Attr<bool>("fails_with_nan")
                                   .Attr<int32_t>("rational_steps")
                                   .Attr<int32_t>("bisections")
                                   .Attr<xla::ffi::Span<const int64_t>>("layout")
                                   .To(jaxquad::handle)
                                   .release();
  return handler->Call(frame);
}
