// What the handlers and the kernels share. The kernels are compiled once for each instruction set,
// so nothing here may define a function: the linker could pick a copy that the host cannot run.
#pragma once

#include <cstdint>

namespace jaxquad {

// The most bytes that the lanes of one vector take, and their alignment.
inline constexpr int kWidestVector = 256, kAlignment = 64;
inline constexpr int kMostAxes = 16;
// This many entries that share a quadric are worth lanes of their own.
inline constexpr int64_t kLeastRun = 16;

// An array with a row for each entry of the batch, or fewer where it is broadcast.
struct Operand {
  void* data = nullptr;
  int64_t width = 0;  // Of a row.
  enum { kShared, kOwn, kBroadcast } layout = kShared;
  int axes = 0;                // Neighbours that are alike count as one.
  int64_t sizes[kMostAxes];    // Of the batch.
  int64_t strides[kMostAxes];  // In rows; 0 along a broadcast axis.
};

struct Call {
  const Operand* operands = nullptr;  // The arguments, then the results.
  int64_t n = 0;                      // The number of coordinates.
  int64_t entries = 1;                // Of the batch.
  int64_t scratch_bytes = 0;
  int64_t share = 1;  // How many entries a thread takes at a time.
  int64_t run = 0;    // The entries come in runs of this length, and no share spans two.
  int64_t* shares_taken = nullptr;  // By all threads so far.

  // For the operations that find a root: `RootSettings` in calls.py.
  bool is_solid = false;
  bool fails_with_nan = false;  // If not, the point of a failure is the last iterate.
  int rational_steps = 0, bisections = 0;
  int64_t omitted = 0;  // A bit for each result without a buffer. Its operand has a width of 0.

  // For those that pull a cotangent back: `SumSettings` in calls.py.
  int64_t sums = 0;            // If not 0, the last result has this many numbers for each share.
  bool sums_in_frame = false;  // Whether those are in the quadric's eigenbasis.

  // For a problem with bounds and rows: see `Header` and `ConicHeader` below.
  const int64_t* layout = nullptr;
};

// Each thread calls it once, with `scratch` for its vectors, and it takes shares until none is
// left.
using Kernel = void (*)(const Call& call, void* scratch);

// An operation in both dtypes.
struct Operation {
  Kernel floats, doubles;
};

// The operations that give each entry a lane of a vector.
struct Kernels {
  Operation nearest, ordinary, sensitivity, pullback, envelope, eigh, separation;
  int64_t vector_bytes;
};

extern const Kernels baseline, avx2, avx512;

// An operation on a problem with bounds and rows.
struct DenseKernel {
  Operation operation;
  int64_t (*scratch_bytes)(const Call& call);
  int64_t (*problems_at_once)(const Call& call);
};

// A method, and the linear solve of its derivative.
struct DenseKernels {
  DenseKernel solve, on_face;
};

namespace dense {
extern const DenseKernels baseline, avx2, avx512;
}
namespace conic {
extern const DenseKernels baseline, avx2, avx512;
}

// The row that describes a quadric: `Spectrum` in secular.py, as `_pack` in batched.py lays it out.
// First come the scalars, then n numbers for each column, then the eigenvectors if there are any.
// Fields in pairs are for Psi(x) >= 0 and for Psi(x) < 0.
enum Scalar {
  kConstant,
  kLength,
  kPoles,
  kPivots = 4,
  kIsFlat = 6,
  kIsEmpty,
  kSmall,
  kScale,
  kLeastMove,
  kScalars
};
enum Column {
  kValues,
  kHalf,
  kInverseGaps,
  kInverseAxes = 4,
  kCenter,
  kNoise,
  kOrigin = 8,
  kColumns
};

// The vectors of n lanes each that a kernel works on, beside its copy of the quadrics.
inline constexpr int kScratchColumns = 6;

// The operands that describe a problem with bounds and rows: `_operands` in _solvers/local/dual.py.
enum ProblemOperand { kX, kHessian, kLower, kUpper, kRows, kGains, kLimits, kGroups };
enum GroupOperand {
  kMatrices,
  kHalves,
  kConstants,
  kQuadricGains,
  kCenters,
  kTargets,
  kGroupOperands
};
// `Call::layout` holds a header, a record for each group, and one for each quadric.
enum Header { kIsConvex, kRowCount, kInequalities, kGroupCount, kQuadricCount, kHeader };
enum GroupField { kSize, kStorage, kFactorRows, kIsSolid, kHasCenter, kGroupFields };
enum QuadricField { kGroup, kMember, kStart, kQuadricFields };
enum Storage { kDiagonal, kDense, kFactored };

// The operands that describe a conic program: `_schedule` in _solvers/conic/compiled.py.
enum ConicOperand {
  kConicX,
  kConicHessian,
  kConicSlope,
  kConicBounds,
  kConicRows,
  kConicGains,
  kConicLimits,
  kConeGroups
};
enum ConeOperand { kFactors, kSlopes, kOffsets, kConeOperands };
// `Call::layout` holds a header, a record for each group, and each cone's first coordinate.
enum ConicHeader { kIsCost, kConicRowCount, kConicInequalities, kConeGroupCount, kConicHeader };
enum ConeField { kCones, kWidth, kHeight, kIsDiagonal, kConeFields };

}  // namespace jaxquad
