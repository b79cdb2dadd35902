"""The exact projection and its linear solve for a batch: compiled where possible, else in tiles."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import linearized, secular
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._batching.staging import staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation, Shortcut

T = TypeVar("T")


def nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """`secular.nearest`."""
    # Without a change of basis, the point is not written twice.
    width = 0 if quadric.vectors is None and quadric.origin is None else len(x)

    def in_jax(_: Array, x: Array, quadric: Spectrum, tol: Array) -> Root:
        root = secular.nearest(x, quadric, tol, max_steps=max_steps)
        return root._replace(point=root.point[:width])

    def like(_: Array, x: Array, *__: Any) -> Root:
        return like_root(x)._replace(point=lax.slice_in_dim(x, 0, width))

    table = _pack(quadric, secular.small_step(tol))
    root = staged(in_jax, _kernel(quadric, max_steps), like)(table, x, quadric, tol)
    return root if width else root._replace(point=root.rotated)


def like_root(x: Array) -> Root:
    number, flag = lax.full_like(x, 0, shape=()), lax.full_like(x, 0, bool, ())
    return Root(x, x, number, number, lax.full_like(number, 0, jnp.int32), flag, flag)


def _kernel(quadric: Spectrum, max_steps: int) -> Native:
    limits, n = secular.step_limits(max_steps, quadric.values.dtype), quadric.values.shape[-1]
    return Native(Tiles(), Operation.NEAREST, 2, n, quadric.traits.is_solid, *limits)


def projecting(
    function: Callable[..., T], mend: Callable[..., T], like: Callable[[Array], T], max_steps: int
) -> Callable[..., T]:
    """A function of `(x, quadric, tol, *args)` that is `function(x, *args)` in tiles.

    That must be the projection onto `quadric`, and NaN if that is empty or `x` not finite; or a
    `Root` with that point, which has `converged` unless it is NaN. `like(x)` shows which. The
    compiled kernel gives it in a single pass, except for what `mend` changes: that
    gets a function for the pass, and then `x` and `args`.
    """

    def call(x: Array, quadric: Spectrum, tol: Array, *args: Any) -> T:
        kernel = dataclasses.replace(_kernel(quadric, max_steps), is_final=True)
        structure = jax.tree.structure((x, quadric, tol, args))

        def in_jax(x: Array, _: Spectrum, __: Array, args: Any) -> T:
            return function(x, *args)

        def in_one_pass(*leaves: Array) -> list[Array]:
            x, quadric, tol, args = jax.tree.unflatten(structure, leaves)
            # `Shortcut` comes here only where the kernel runs, so this needs just the shapes.
            run = staged(lambda _, x: like(x), kernel)
            table = _pack(quadric, secular.small_step(tol))
            return jax.tree.leaves(mend(lambda: run(table, x), x, *args))

        project = staged(in_jax, Shortcut(kernel, in_one_pass), lambda x, *_: like(x))
        return project(x, quadric, tol, args)

    return call


def solve_linearized(
    table: Array, quadric: Spectrum, rotated: Array, mu: Array, slack: Array, rhs: Array
) -> Array:
    """`linearized.solve`. `table` is from `pack_for_derivative`."""

    def in_jax(
        _: Array, rotated: Array, mu: Array, slack: Array, rhs: Array, quadric: Spectrum
    ) -> Array:
        return linearized.solve(quadric, rotated, mu, slack, rhs)

    schedule = Native(Tiles(), Operation.SENSITIVITY, 5, len(quadric.values))
    solve = staged(in_jax, schedule, like=lambda *args: args[4])
    return solve(table, rotated, mu, slack, rhs, quadric)


def pack_for_derivative(quadric: Spectrum) -> Array:
    return _pack(quadric, jnp.full_like(quadric.constant, linearized.tie_level(quadric.values)))


def _pack(quadric: Spectrum, small: Array) -> Array:
    """The row that the compiled kernel reads; _native/kernels.h has the same order."""
    q = quadric
    origin = jnp.zeros_like(q.values) if q.origin is None else q.origin
    scalars: tuple[Array, ...] = (
        q.constant,
        q.length,
        q.poles,
        q.pivots,
        q.is_flat,
        q.is_empty,
        small,
    )
    scalars += (q.scale, q.least_move)
    columns = (q.values, q.half, q.inverse_gaps, q.stiffness, q.center, q.noise, origin, q.vectors)
    return jnp.concatenate(
        [a.ravel().astype(small.dtype) for a in (*scalars, *columns) if a is not None]
    )
