// The kernels for small dense problems, for the instruction set in JAXQUAD_ISA.
#include "dual.h"
#include "face.h"

namespace jaxquad {
namespace {

template <class Method>
int64_t bytes(const Call& call) {
  Arena arena{nullptr};
  Method{call, arena};
  return arena.used;
}

template <class Method, class T>
void run(const Call& call, void* memory) {
  const Share first = take_share(call);
  if (first.begin == first.end) return;
  __builtin_memset(memory, 0, call.scratch_bytes);  // For the padding of the vectors.
  Arena arena{static_cast<char*>(memory)};
  Method method(call, arena);
  for_each_share(call, first, [&](Share share) {
    for (int64_t entry = share.begin; entry < share.end; ++entry) method.template run<T>(entry);
  });
}

template <class Method>
constexpr DenseKernel kKernel = {{run<Method, float>, run<Method, double>},
                                 bytes<Method>,
                                 [](const Call&) { return int64_t{1}; }};

}  // namespace

const DenseKernels dense::JAXQUAD_ISA = {kKernel<DualMethod>, kKernel<FaceSystem>};

}  // namespace jaxquad
