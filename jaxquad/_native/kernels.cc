// The kernels for one instruction set, which the build names in JAXQUAD_ISA.
#include "ordinary.h"
#include "sensitivity.h"
#include "separation.h"
#include "shares.h"

namespace jaxquad {
namespace {

template <class T, class Run>
void run(const Call& call, Share share, void* memory, Run on_group) {
  // In the plane and in space, loops of a known length unroll. Each copy takes seconds to compile.
  if constexpr (kBytes > 16) {
    if (call.n == 2) return for_each_group<T, 2>(call, share, memory, on_group);
    if (call.n == 3) return for_each_group<T, 3>(call, share, memory, on_group);
  }
  for_each_group<T, 0>(call, share, memory, on_group);
}

template <class T>
void run_nearest(const Call& call, Share share, void* memory) {
  run<T>(call, share, memory, [&](Group<T> group, const auto& quadric, Lanes<T>* scratch) {
    nearest(call, group, quadric, scratch);
  });
}

// The three derivatives share one copy of the loop over the entries, which is slow to compile.
enum Derivative { kSensitivity, kPullback, kEnvelope };

template <class T>
__attribute__((noinline)) void run_linearized(const Call& call, Share share, void* memory,
                                              Derivative operation) {
  auto* lanes = static_cast<Lanes<T>*>(memory);
  const Sums<T> sums{lanes->registers, call.sums};
  sums.clear();
  run<T>(call, share, lanes + call.sums / kRegisters + 1,
         [&](Group<T> group, const auto& quadric, Lanes<T>* scratch) {
           if (operation == kEnvelope) return envelope(call, group, quadric, scratch, sums);
           sensitivity(call, group, quadric, scratch, operation == kPullback, sums);
         });
  if (!call.sums) return;
  sums.store(
      static_cast<T*>(call.operands[(operation == kEnvelope ? int{kOfX} : kPulledBack) + 1].data) +
      share.index * call.sums);
}

template <class T, Derivative kDerivative>
void run_sensitivity(const Call& call, Share share, void* memory) {
  run_linearized<T>(call, share, memory, kDerivative);
}

using OnShare = void (*)(const Call& call, Share share, void* memory);

template <OnShare kOnShare>
void in_shares(const Call& call, void* memory) {
  for_each_share(call, take_share(call), [&](Share share) { kOnShare(call, share, memory); });
}

template <OnShare kFloats, OnShare kDoubles>
constexpr Operation kOperation = {in_shares<kFloats>, in_shares<kDoubles>};

}  // namespace

const Kernels JAXQUAD_ISA = {
    kOperation<run_nearest<float>, run_nearest<double>>,
    kOperation<ordinary<float>, ordinary<double>>,
    kOperation<run_sensitivity<float, kSensitivity>, run_sensitivity<double, kSensitivity>>,
    kOperation<run_sensitivity<float, kPullback>, run_sensitivity<double, kPullback>>,
    kOperation<run_sensitivity<float, kEnvelope>, run_sensitivity<double, kEnvelope>>,
    kOperation<eigh<float>, eigh<double>>,
    kOperation<separate<float>, separate<double>>,
    sizeof(Lanes<float>),
};

}  // namespace jaxquad
