// The kernels as a handler of XLA's foreign function interface, on XLA's own threads.
#include <algorithm>
#include <atomic>
#include <memory>
#include <new>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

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

namespace ffi = xla::ffi;

// A thread takes entries with about this many coordinates at a time: some tens of microseconds,
// which is what waking it costs.
constexpr int64_t kNumbersAtATime = 4096;
constexpr int64_t kMostLanes = 192;  // A multiple of every instruction set's number of lanes.

const Kernels& kernels_for([[maybe_unused]] int isa) {
#if defined(__x86_64__)
  if (isa > 0) return isa > 1 ? avx512 : avx2;
#endif
  return baseline;
}

// Every buffer has the batch's axes, some of length 1, and then one more.
Operand describe(const ffi::AnyBuffer& buffer, ffi::AnyBuffer::Dimensions batch) {
  const auto shape = buffer.dimensions();
  Operand operand{buffer.untyped_data(), shape.back(), Operand::kOwn,
                  int(batch.size() - 1), {},           {}};
  int64_t rows = 1;
  for (int axis = operand.axes - 1; axis >= 0; --axis) {
    operand.sizes[axis] = batch[axis];
    operand.strides[axis] = shape[axis] == 1 ? 0 : rows;
    rows *= shape[axis];
    if (shape[axis] != batch[axis]) operand.layout = Operand::kBroadcast;
  }
  if (rows == 1) operand.layout = Operand::kShared;
  return operand;
}

struct Job {
  Call call;
  Kernel kernel;
  int64_t entries, at_a_time, scratch_vectors;
  std::atomic<int64_t> next{0};

  ffi::Error work() {
    struct alignas(kAlignment) Vector {
      char bytes[kWidestVector];
    };
    const std::unique_ptr<Vector[]> scratch(new (std::nothrow) Vector[scratch_vectors]);
    if (!scratch) return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxquad: out of memory");
    for (int64_t begin; (begin = next.fetch_add(at_a_time)) < entries;) {
      kernel(call, begin, std::min(begin + at_a_time, entries), scratch.get());
    }
    return ffi::Error::Success();
  }
};

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                   int32_t operation, int32_t isa, int64_t n, bool is_solid, bool is_final,
                   int32_t rational_steps, int32_t bisections) {
  const auto job = std::make_shared<Job>();
  const ffi::AnyBuffer first = **results.get<ffi::AnyBuffer>(0);
  const auto batch = first.dimensions();
  job->call = Call{{}, n, is_solid, is_final, rational_steps, bisections};
  Operand* operand = job->call.operands;
  for (size_t i = 0; i < args.size(); ++i)
    *operand++ = describe(*args.get<ffi::AnyBuffer>(i), batch);
  for (size_t i = 0; i < results.size(); ++i) {
    *operand++ = describe(**results.get<ffi::AnyBuffer>(i), batch);
  }
  const Kernels& kernels = kernels_for(std::min(isa, jaxquad_widest_isa()));
  job->kernel = (first.element_type() == ffi::F32 ? kernels.floats : kernels.doubles)[operation];
  job->entries = 1;
  for (size_t axis = 0; axis + 1 < batch.size(); ++axis) job->entries *= batch[axis];
  const Operand& table = job->call.operands[0];
  const int64_t copies = operation == kEigh ? 2 : table.layout == Operand::kShared ? 0 : 1;
  job->scratch_vectors = kScratchColumns * (n + 1) + copies * table.width;
  job->at_a_time =
      (kNumbersAtATime / (operation == kEigh ? n * n : n) / kMostLanes + 1) * kMostLanes;

  // This thread works too, and never waits: the pool's threads may all be callers like it.
  const int64_t shares = job->entries / job->at_a_time;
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
                                   .Attr<bool>("is_final")
                                   .Attr<int32_t>("rational_steps")
                                   .Attr<int32_t>("bisections")
                                   .To(jaxquad::handle)
                                   .release();
  return handler->Call(frame);
}
