// The kernels of the conic method, for the instruction set in JAXQUAD_ISA.
#include "conic.h"

namespace jaxquad {
namespace {

// A problem with more coordinates fills the registers by itself, and a pack would leave the cache.
constexpr int64_t kMostPacked = 48;

int64_t problems_at_once(const Call& call) {
  return call.n <= kMostPacked && call.entries > 2 ? kProblems<Pack> : 1;
}

template <template <class> class Method>
int64_t bytes(const Call& call) {
  Arena arena{nullptr};
  problems_at_once(call) > 1 ? void(Method<Pack>{call, arena}) : void(Method<double>{call, arena});
  return arena.used;
}

template <class Method, class T>
void run_in_groups(const Call& call, void* memory) {
  const Share first = take_share(call);
  if (first.begin == first.end) return;
  Arena arena{static_cast<char*>(memory)};
  Method method(call, arena);
  const int64_t size = problems_at_once(call);
  for_each_share(call, first, [&](Share share) {
    for (int64_t first = share.begin; first < share.end; first += size) {
      method.template run<T>({first, share.end - first < size ? share.end - first : size});
    }
  });
}

template <template <class> class Method, class T>
void run(const Call& call, void* memory) {
  problems_at_once(call) == 1 ? run_in_groups<Method<double>, T>(call, memory)
                              : run_in_groups<Method<Pack>, T>(call, memory);
}

template <template <class> class Method>
constexpr DenseKernel kKernel = {
    {run<Method, float>, run<Method, double>}, bytes<Method>, problems_at_once};

}  // namespace

const DenseKernels conic::JAXQUAD_ISA = {kKernel<ConicMethod>, kKernel<ConicFaceSystem>};

}  // namespace jaxquad
