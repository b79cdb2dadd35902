// How the threads of one call divide its entries among themselves.
#pragma once

#include "kernels.h"

namespace jaxquad {
namespace {

// The indices from `begin` up to `end`, which is left out.
struct Span {
  int64_t begin, end;
};

// The entries that one thread takes at a time, and their place among the shares of the call.
struct Share : Span {
  int64_t index;
};

// The next entries that no thread has taken. The share is empty once there are none.
inline Share take_share(const Call& call) {
  const int64_t share = __atomic_fetch_add(call.shares_taken, 1, __ATOMIC_RELAXED);
  const int64_t per_run = (call.run + call.share - 1) / call.share;
  const int64_t start = share / per_run * call.run, offset = share % per_run * call.share;
  if (start >= call.entries) return {};
  const int64_t end = offset + call.share < call.run ? offset + call.share : call.run;
  return {{start + offset, start + end}, share};
}

// Calls `work(share)` for the `first` share, and for each one that this thread then takes.
template <class Work>
void for_each_share(const Call& call, Share first, Work work) {
  for (Share share = first; share.begin < share.end; share = take_share(call)) work(share);
}

}  // namespace
}  // namespace jaxquad
