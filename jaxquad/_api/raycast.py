"""`raycast`: where a ray first meets a quadric."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra import ray
from jaxquad._api import compile_options
from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import finite_or
from jaxquad._sets import inputs
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.quadric import (
    DiagonalizedQuadric,
    DiagonalQuadric,
    Ellipsoid,
    NormQuadric,
    Quadric,
    Sphere,
)
from jaxquad._sets.solid import Solid, surface_of


def raycast(origin: ArrayLike, direction: ArrayLike, quadric: Quadric | Solid) -> Array:
    """The least `t >= 0` with `origin + t * direction` on `quadric`; infinite for a miss.

    From within a solid it is 0, and for input that is not finite it is NaN. It is differentiable in
    all its arguments, and a miss adds nothing to a gradient.

    Args:
        origin: Shape `(..., n)`. The batch axes of all arguments broadcast.
        direction: Shape `(..., n)`, of any length.
        quadric: A `Quadric`, or its `Inside` or `Outside`.

    Examples:
        >>> circle = jq.Quadric.sphere([5, 0], 1)
        >>> print(jq.raycast([0.0, 0.0], [[2.0, 0.0], [0.0, 1.0]], circle))
        [ 2. inf]
    """
    if not isinstance(surface_of(quadric), Quadric):
        found = type(surface_of(quadric)).__name__
        raise TypeError(f"`quadric` must be a Quadric, or the solid of one; got {found}.")
    vectors = {"origin": origin, "direction": direction}
    vectors = {name: inputs.as_argument(name, a) for name, a in vectors.items()}
    for name, vector in vectors.items():
        inputs.require_shape(name, vector, quadric.dim or "n")
    shapes = {name: jnp.shape(a)[:-1] for name, a in vectors.items()}  # type: ignore[arg-type]
    inputs.require_broadcast(shapes | {"quadric": quadric.batch_shape})
    with inputs.allowing_infinity():
        return _run(*vectors.values(), quadric)


@compile_options.jit()
def _run(origin: Array, direction: Array, quadric: Quadric | Solid) -> Array:
    leaves = jax.tree.leaves((origin, direction, quadric))
    dtype = inputs.working_dtype(leaves)
    args = jnp.asarray(origin, dtype), jnp.asarray(direction, dtype), quadric._astype(dtype)
    return map_batch(_cast, args, [1, 1, *quadric._core_ranks()]).astype(
        inputs.common_dtype(leaves)
    )


def _cast(origin: Array, direction: Array, region: Any) -> Array:
    is_set = region._status() == 0
    is_valid = is_set & jnp.all(jnp.isfinite(origin) & jnp.isfinite(direction))
    quadric = jax.tree.map(lambda a: jnp.where(is_set, a, 1), surface_of(region))
    center = quadric.center if isinstance(quadric, Sphere | Ellipsoid) else jnp.zeros_like(origin)
    sign = region._sign if isinstance(region, Solid) else 0
    t = ray.cast(finite_or(origin, 0), finite_or(direction, 0), center, _terms_of(quadric), sign)
    return jnp.where(is_valid, t, jnp.nan)


def _terms_of(quadric: Quadric) -> ray.Terms:
    if isinstance(quadric, Sphere):
        return ray.Terms(radius=quadric.radius)
    if isinstance(quadric, Ellipsoid):
        rows, one = quadric.rotation, jnp.ones((), quadric.semi_axes.dtype)
        return ray.Terms(None if rows is None else rows.T, lengths=quadric.semi_axes, radius=one)
    if isinstance(quadric, NormQuadric):
        return ray.Terms(quadric.A, quadric.y, radius=quadric.radius)
    if isinstance(quadric, DiagonalizedQuadric):
        return _terms_of(quadric.quadric)
    matrix = quadric.d if isinstance(quadric, DiagonalQuadric) else quadric.B / 2 + quadric.B.T / 2
    return ray.Terms(matrix=matrix, linear=quadric.b, constant=quadric.c)
