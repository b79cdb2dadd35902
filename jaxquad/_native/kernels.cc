// The kernels for one instruction set, which the build names in JAXQUAD_ISA.
#include "ordinary.h"
#include "sensitivity.h"

namespace jaxquad {
namespace {

template <class T, class Run>
void run(const Call& call, int64_t begin, int64_t end, void* memory, Run on_group) {
  // In the plane and in space, loops of a known length unroll. Each copy takes seconds to compile.
  if constexpr (kBytes > 16) {
    if (call.n == 2) return for_each_group<T, 2>(call, begin, end, memory, on_group);
    if (call.n == 3) return for_each_group<T, 3>(call, begin, end, memory, on_group);
  }
  for_each_group<T, 0>(call, begin, end, memory, on_group);
}

template <class T>
void run_nearest(const Call& call, int64_t begin, int64_t end, void* memory) {
  run<T>(call, begin, end, memory, [&](Group<T> group, const auto& quadric, Lanes<T>* scratch) {
    nearest(call, group, quadric, scratch);
  });
}

template <class T>
void run_sensitivity(const Call& call, int64_t begin, int64_t end, void* memory) {
  auto* lanes = static_cast<Lanes<T>*>(memory);
  const Sums<T> sums{lanes->registers, call.sums};
  sums.clear();
  run<T>(call, begin, end, lanes + call.sums / kRegisters + 1,
         [&](Group<T> group, const auto& quadric, Lanes<T>* scratch) {
           sensitivity(call, group, quadric, scratch, sums);
         });
  if (!call.sums) return;
  sums.store(static_cast<T*>(call.operands[kSums].data) + begin / call.share * call.sums);
}

}  // namespace

const Kernels JAXQUAD_ISA = {
    {run_nearest<float>, run_sensitivity<float>, eigh<float>, nullptr, nullptr, ordinary<float>},
    {run_nearest<double>, run_sensitivity<double>, eigh<double>, nullptr, nullptr,
     ordinary<double>},
    sizeof(Lanes<float>),
};

}  // namespace jaxquad
