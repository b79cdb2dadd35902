// The kernels for one instruction set, which the build names in JAXQUAD_ISA.
#include "jacobi.h"
#include "secular.h"
#include "sensitivity.h"

namespace jaxquad {
namespace {

template <class T, Operation kOperation>
void run(const Call& call, int64_t begin, int64_t end, void* memory) {
  const auto on_group = [&call](Group<T> group, const auto& quadric, Lanes<T>* scratch) {
    if constexpr (kOperation == kNearest) {
      nearest(call, group, quadric, scratch);
    } else {
      sensitivity(call, group, quadric, scratch);
    }
  };
  // In the plane and in space, loops of a known length unroll. Each copy takes seconds to compile.
  if constexpr (kOperation == kNearest && kBytes > 16) {
    if (call.n == 2) return for_each_group<T, 2>(call, begin, end, memory, on_group);
    if (call.n == 3) return for_each_group<T, 3>(call, begin, end, memory, on_group);
  }
  for_each_group<T, 0>(call, begin, end, memory, on_group);
}

}  // namespace

const Kernels JAXQUAD_ISA = {
    {run<float, kNearest>, run<float, kSensitivity>, eigh<float>},
    {run<double, kNearest>, run<double, kSensitivity>, eigh<double>},
};

}  // namespace jaxquad
