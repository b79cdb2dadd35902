"""The exact projection and its linear solve for a batch: compiled where possible, else in tiles."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import linearized, secular
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._batching.control import if_any
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.staging import Schedule, on_leaves, staged
from jaxquad._batching.tiling import Tiles
from jaxquad._batching.unrolling import Unrolling
from jaxquad._native.calls import Native, Operation, RootSettings
from jaxquad._tolerances import tie_level

# On an accelerator, this many of the points that need more than the usual steps go together.
UNUSUAL_CHUNK = 2**13


@dataclasses.dataclass(frozen=True)
class Request:
    """What a caller wants of a root. It is known when the program is traced."""

    max_steps: int = secular.MAX_STEPS
    fails_with_nan: bool = False  # If not, the point of a failure is the last iterate.
    # Compiled code skips the other fields of the root, and they are 0.
    fields: frozenset[str] = frozenset(Root._fields) - {"distance", "normal"}

    def trimmed(self, root: Root) -> Root:
        """`root` as compiled code gives it, with no room for the other fields."""
        root = root.with_nan_if_failed() if self.fails_with_nan else root
        pairs = zip(Root._fields, root)
        return Root(*(a if name in self.fields else a.ravel()[:0] for name, a in pairs))

    def with_every_field(self) -> "Request":
        """For a caller that works on with the root. Only the distance must still be asked for."""
        more = Root._fields if "distance" in self.fields else Request.fields
        return dataclasses.replace(self, fields=frozenset(more))


def nearest(x: Array, quadric: Spectrum, tol: Array, request: Request) -> Root:
    """`secular.nearest`, for a `quadric` from `with_table`."""

    def in_jax(_: Any, x: Array, quadric: Spectrum, tol: Array) -> Root:
        return request.trimmed(secular.nearest(x, quadric, tol, max_steps=request.max_steps))

    def on_accelerator(_: Array, x: Array, quadric: Spectrum, tol: Array) -> Root:
        """There each step of a loop costs a trip to the host, and a pass over the memory."""
        usual = secular.nearest_if_usual(x, quadric, tol, max_steps=request.max_steps)
        is_left = ~usual.converged & ~quadric.is_empty & jnp.all(jnp.isfinite(x))
        root, finish = request.trimmed(usual), where_needed(in_jax, 1, UNUSUAL_CHUNK)
        return if_any(is_left, lambda: finish(is_left, root, x, quadric, tol), root)

    args, zeros = (quadric.table, x, quadric._replace(table=None), tol), like_root(x)
    without_kernel = Unrolling(len(x), Tiles(), on_leaves(on_accelerator, *args))
    schedule = kernel(Operation.NEAREST, without_kernel, 2, x, quadric.traits.is_solid, request)
    root = staged(in_jax, schedule, lambda _, x, *__: request.trimmed(like_root(x)))(*args)
    return zeros._replace(**{name: getattr(root, name) for name in request.fields})


def kernel(
    operation: Operation,
    fallback: Schedule,
    operands: int,
    x: Array,
    is_solid: bool,
    request: Request,
) -> Native:
    """The schedule of a compiled operation whose result is a `trimmed` root."""
    limits = secular.step_limits(request.max_steps, x.dtype)
    settings = RootSettings(is_solid, request.fails_with_nan, *limits)
    return Native(fallback, operation, operands, len(x), settings)


def like_root(x: Array) -> Root:
    number, flag = lax.full_like(x, 0, shape=()), lax.full_like(x, 0, bool, ())
    steps, vector = lax.full_like(number, 0, jnp.int32), lax.full_like(x, 0)
    return Root(vector, vector, number, vector, number, number, steps, flag, flag)


def solve_linearized(
    table: Array, quadric: Spectrum, rotated: Array, mu: Array, slack: Array, rhs: Array
) -> Array:
    """`linearized.solve`. `table` is from `pack_for_derivative`."""
    n = len(rotated)

    def in_jax(
        _: Array, rotated: Array, mu: Array, slack: Array, rhs: Array, quadric: Spectrum
    ) -> Array:
        return linearized.solve(quadric, rotated, mu, slack, rhs)

    schedule = Native(Unrolling(n, Tiles()), Operation.SENSITIVITY, 5, n)
    solve = staged(in_jax, schedule, like=lambda *args: args[4])
    return solve(table, rotated, mu, slack, rhs, quadric)


def with_table(quadric: Spectrum, tol: Array) -> Spectrum:
    return quadric._replace(table=_pack(quadric, secular.small_step(tol)))


def pack_for_derivative(quadric: Spectrum) -> Array:
    return _pack(quadric, jnp.full_like(quadric.constant, tie_level(quadric.values)))


@jax.jit  # The point and its derivative then share a trace.
def _pack(quadric: Spectrum, small: Array) -> Array:
    """The row that the compiled kernel reads; _native/kernels.h has the same order."""
    q = quadric
    origin = jnp.zeros_like(q.values) if q.origin is None else q.origin
    scalars = q.constant, q.length, q.poles, q.pivots, q.is_flat, q.is_empty, small, q.scale
    columns = q.values, q.half, q.inverse_gaps, q.inverse_axes, q.center, *q.noise, origin
    fields = *scalars, q.least_move, *columns, q.vectors
    return jnp.concatenate([a.ravel().astype(small.dtype) for a in fields if a is not None])
