// A handler of XLA's foreign function interface for each operation. The names and the attributes
// are those of `Operation` and its settings in calls.py.
#include "job.h"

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

#if defined(__x86_64__)
constexpr const Kernels* kKernels[] = {&baseline, &avx2, &avx512};
constexpr const DenseKernels* kDenseKernels[] = {&dense::baseline, &dense::avx2, &dense::avx512};
constexpr const DenseKernels* kConicKernels[] = {&conic::baseline, &conic::avx2, &conic::avx512};
#else
constexpr const Kernels* kKernels[] = {&baseline};
constexpr const DenseKernels* kDenseKernels[] = {&dense::baseline};
constexpr const DenseKernels* kConicKernels[] = {&conic::baseline};
#endif

// What every operation is told: the instruction set to run on, and the number of coordinates.
struct Shape {
  int64_t isa, n;

  int64_t usable_isa() const { return std::clamp<int64_t>(isa, 0, jaxquad_widest_isa()); }

  Call call() const {
    Call call;
    call.n = n;
    return call;
  }

  // For an operation that reads decomposed quadrics.
  LanePlan plan(Operation Kernels::* operation, int64_t extra_vectors = 1) const {
    const Kernels& kernels = *kKernels[usable_isa()];
    return {kernels.*operation, kernels.vector_bytes, n, extra_vectors};
  }

  // For one that decomposes a matrix for each entry.
  LanePlan plan_with_matrices(Operation Kernels::* operation) const {
    LanePlan own = plan(operation, kScalars + kColumns * n + 2 * n * n + n + 1);
    own.cost = n * n;
    return own;
  }
};

struct RootSettings {
  bool is_solid, fails_with_nan;
  int64_t rational_steps, bisections, omitted;

  Call in(Call call) const {
    call.is_solid = is_solid, call.fails_with_nan = fails_with_nan;
    call.rational_steps = rational_steps, call.bisections = bisections, call.omitted = omitted;
    return call;
  }
};

struct SumSettings {
  int64_t sums, share, run;
  bool is_in_frame;

  Call in(Call call) const {
    call.sums = sums, call.share = share, call.run = run, call.sums_in_frame = is_in_frame;
    return call;
  }
};

using Layout = ffi::Span<const int64_t>;

Completion nearest(Invocation invocation, Shape shape, RootSettings root) {
  const LanePlan plan = shape.plan(&Kernels::nearest);
  return Job::run(invocation, &Signature::nearest, plan, root.in(shape.call()));
}

Completion ordinary(Invocation invocation, Shape shape, RootSettings root) {
  const LanePlan plan = shape.plan_with_matrices(&Kernels::ordinary);
  return Job::run(invocation, &Signature::ordinary, plan, root.in(shape.call()));
}

Completion separation(Invocation invocation, Shape shape, RootSettings root) {
  LanePlan plan = shape.plan_with_matrices(&Kernels::separation);
  // A pair takes many projections, so one vector of pairs is a share.
  plan.cost = kNumbersAtATime, plan.extra_vectors += (3 * shape.n + 6) * shape.n;
  return Job::run(invocation, &Signature::separation, plan, root.in(shape.call()));
}

Completion eigh(Invocation invocation, Shape shape) {
  const LanePlan plan = shape.plan_with_matrices(&Kernels::eigh);
  return Job::run(invocation, &Signature::eigh, plan, shape.call());
}

Completion sensitivity(Invocation invocation, Shape shape) {
  const LanePlan plan = shape.plan(&Kernels::sensitivity);
  return Job::run(invocation, &Signature::sensitivity, plan, shape.call());
}

Completion pullback(Invocation invocation, Shape shape, SumSettings sum) {
  const LanePlan plan = shape.plan(&Kernels::pullback, sum.sums / 2 + 1);
  return Job::run(invocation, &Signature::pullback, plan, sum.in(shape.call()));
}

Completion envelope(Invocation invocation, Shape shape, SumSettings sum) {
  const LanePlan plan = shape.plan(&Kernels::envelope, sum.sums / 2 + 1);
  return Job::run(invocation, &Signature::envelope, plan, sum.in(shape.call()));
}

Completion dual(Invocation invocation, Shape shape, Layout layout) {
  const DenseKernel& kernel = kDenseKernels[shape.usable_isa()]->solve;
  return Job::run(invocation, &Signature::dual, kernel, shape.call(), layout);
}

Completion face(Invocation invocation, Shape shape, Layout layout) {
  const DenseKernel& kernel = kDenseKernels[shape.usable_isa()]->on_face;
  return Job::run(invocation, &Signature::face, kernel, shape.call(), layout);
}

Completion conic_minimum(Invocation invocation, Shape shape, Layout layout) {
  const DenseKernel& kernel = kConicKernels[shape.usable_isa()]->solve;
  return Job::run(invocation, &Signature::conic, kernel, shape.call(), layout);
}

Completion conic_face(Invocation invocation, Shape shape, Layout layout) {
  const DenseKernel& kernel = kConicKernels[shape.usable_isa()]->on_face;
  return Job::run(invocation, &Signature::conic_face, kernel, shape.call(), layout);
}

auto bind() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<int64_t>("isa")
      .Attr<int64_t>("n");
}

// Has XLA decode the attributes that `kHandler` takes, and calls it.
template <auto kHandler, class Settings = void>
XLA_FFI_Error* dispatch(XLA_FFI_CallFrame* frame) {
  const auto call = [](ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                       ffi::RemainingRets results, int64_t isa, int64_t n, auto... settings) {
    return kHandler({pool, arguments, results}, {isa, n}, settings...);
  };
  if constexpr (std::is_void_v<Settings>) {
    static auto* const handler = bind().To(call).release();
    return handler->Call(frame);
  } else {
    static auto* const handler = bind().Attr<Settings>("settings").To(call).release();
    return handler->Call(frame);
  }
}

}  // namespace
}  // namespace jaxquad

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxquad::RootSettings, StructMember<bool>("is_solid"),
                                      StructMember<bool>("fails_with_nan"),
                                      StructMember<int64_t>("rational_steps"),
                                      StructMember<int64_t>("bisections"),
                                      StructMember<int64_t>("omitted"));
XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxquad::SumSettings, StructMember<int64_t>("sums"),
                                      StructMember<int64_t>("share"), StructMember<int64_t>("run"),
                                      StructMember<bool>("is_in_frame"));

#define JAXQUAD_HANDLER(name, ...)                                         \
  JAXQUAD_EXPORT XLA_FFI_Error* jaxquad_##name(XLA_FFI_CallFrame* frame) { \
    using namespace jaxquad;                                               \
    return dispatch<__VA_ARGS__>(frame);                                   \
  }

JAXQUAD_HANDLER(nearest, nearest, RootSettings)
JAXQUAD_HANDLER(ordinary, ordinary, RootSettings)
JAXQUAD_HANDLER(separation, separation, RootSettings)
JAXQUAD_HANDLER(eigh, eigh)
JAXQUAD_HANDLER(sensitivity, sensitivity)
JAXQUAD_HANDLER(pullback, pullback, SumSettings)
JAXQUAD_HANDLER(envelope, envelope, SumSettings)
JAXQUAD_HANDLER(dual, dual, Layout)
JAXQUAD_HANDLER(face, face, Layout)
JAXQUAD_HANDLER(conic, conic_minimum, Layout)
JAXQUAD_HANDLER(conic_face, conic_face, Layout)

// Releases 2 and 3 had one handler for everything. Their stored executables end here.
JAXQUAD_EXPORT XLA_FFI_Error* jaxquad_outdated(XLA_FFI_CallFrame* frame) {
  const auto refuse = [](auto...) {
    return jaxquad::refuse(
        "another release of jaxquad compiled this executable. Compile it again.");
  };
  static auto* const handler =
      xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs().To(refuse).release();
  return handler->Call(frame);
}
