"""The exact projection and its linear solve for a batch: compiled where possible, else in tiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import linearized, secular
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._batching.staging import staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import MOST_ROTATED, Native, Operation, Shortcut
from jaxquad._numerics import matmul


def nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    """`secular.nearest`."""
    x, quadric = lax.stop_gradient((x, quadric))
    if _is_rotated_outside(quadric):
        root = nearest(
            quadric.rotate(x), quadric._replace(vectors=None, origin=None), tol, max_steps=max_steps
        )
        return root._replace(point=quadric.unrotate(root.rotated))
    # Without a change of basis, the point is not written twice.
    width = 0 if quadric.vectors is None and quadric.origin is None else len(x)

    def in_jax(_: Array, x: Array, quadric: Spectrum, tol: Array) -> Root:
        root = secular.nearest(x, quadric, tol, max_steps=max_steps)
        return root._replace(point=root.point[:width])

    def like(_: Array, x: Array, quadric: Spectrum, tol: Array) -> Root:
        number, flag = lax.full_like(tol, 0), lax.full_like(tol, 0, bool)
        return Root(
            lax.slice_in_dim(x, 0, width),
            x,
            number,
            number,
            lax.full_like(tol, 0, jnp.int32),
            flag,
            flag,
        )

    limits = secular.step_limits(max_steps, x.dtype)
    schedule = Native(Tiles(), Operation.NEAREST, 2, len(x), quadric.traits.is_solid, *limits)
    root = staged(in_jax, schedule, like)(_pack(quadric, secular.small_step(tol)), x, quadric, tol)
    return root if width else root._replace(point=root.rotated)


def can_project(quadric: Spectrum) -> bool:
    """Whether `projecting` applies. A solid's points must not pass through XLA's rotations."""
    return not (_is_rotated_outside(quadric) and quadric.traits.is_solid)


def projecting(function: Callable[..., Array], max_steps: int) -> Callable[..., Array]:
    """A function of `(x, quadric, tol, needs_care, *args)` that is `function(x, *args)` in tiles.

    That must be the projection onto `quadric`, and NaN if that is empty or `x` not finite. The
    compiled kernel gives the same in a single pass, unless some quadric `needs_care`; that may be
    `None`, for never.
    """

    def call(
        x: Array, quadric: Spectrum, tol: Array, needs_care: Array | None, *args: Any
    ) -> Array:
        limits, is_solid = secular.step_limits(max_steps, x.dtype), quadric.traits.is_solid
        kernel = Native(Tiles(), Operation.NEAREST, 2, len(x), is_solid, *limits, is_final=True)
        structure = jax.tree.structure((needs_care, x, quadric, tol, args))

        def in_jax(_: Any, x: Array, __: Spectrum, ___: Array, args: Any) -> Array:
            return function(x, *args)

        def in_one_pass(*leaves: Array) -> list[Array]:
            _, x, quadric, tol, _ = jax.tree.unflatten(structure, leaves)
            # `Shortcut` comes here only where the kernel runs, so this needs just the shapes.
            project = staged(lambda _, x: x, kernel)
            if not _is_rotated_outside(quadric):
                return [project(_pack(quadric, secular.small_step(tol)), x)]
            table = _pack(quadric._replace(vectors=None, origin=None), secular.small_step(tol))
            return [quadric.unrotate(project(table, quadric.rotate(x)))]

        schedule = Shortcut(kernel, in_one_pass, is_guarded=needs_care is not None)
        project = staged(in_jax, schedule, like=lambda _, x, *rest: x)
        return project(needs_care, x, quadric, tol, args)

    return call


def solve_linearized(quadric: Spectrum, root: Root, rhs: Array) -> Array:
    """`linearized.solve`."""
    if _is_rotated_outside(quadric):
        assert quadric.vectors is not None
        # With a row and a column for the multiplier, the vector need not be cut and joined.
        turn = jnp.pad(quadric.vectors, (0, 1)).at[-1, -1].set(1)
        return matmul(
            solve_linearized(quadric._replace(vectors=None), root, matmul(rhs, turn)), turn.T
        )

    def in_jax(
        _: Array, rotated: Array, mu: Array, slack: Array, rhs: Array, quadric: Spectrum
    ) -> Array:
        return linearized.solve(quadric, rotated, mu, slack, rhs)

    table = _pack(quadric, jnp.full_like(quadric.constant, linearized.tie_level(quadric.values)))
    schedule = Native(Tiles(), Operation.SENSITIVITY, 5, len(quadric.values))
    solve = staged(in_jax, schedule, like=lambda *args: args[4])
    return solve(table, root.rotated, root.multiplier, root.slack, rhs, quadric)


def _is_rotated_outside(quadric: Spectrum) -> bool:
    return quadric.vectors is not None and quadric.values.shape[-1] > MOST_ROTATED


def _pack(quadric: Spectrum, small: Array) -> Array:
    """The row that the compiled kernel reads; _native/kernels.h has the same order."""
    q, origin = (
        quadric,
        jnp.zeros_like(quadric.values) if quadric.origin is None else quadric.origin,
    )
    scalars = (q.constant, q.length, q.poles, q.pivots, q.is_flat, q.is_empty, small)
    columns = (q.values, q.half, q.inverse_gaps, q.stiffness, q.center, q.noise, origin, q.vectors)
    return jnp.concatenate(
        [a.ravel().astype(small.dtype) for a in (*scalars, *columns) if a is not None]
    )
