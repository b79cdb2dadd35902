"""The verbs that only a quadric has: `signed_distance` and `quasi_project`."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api import arguments, compile_options
from jaxquad._api.pose import pose
from jaxquad._api.project import project
from jaxquad._numerics import divide, largest, norm, with_value
from jaxquad._problem.objective import Weighting
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.verdict import rounding
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import Surface
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.solid import Outside, Solid
from jaxquad._solution import first_failure
from jaxquad._solvers import exact, quasi


def signed_distance(
    x: ArrayLike,
    quadric: Quadric | Solid,
    *,
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
) -> Array:
    """The distance from `x` to `quadric`, with the sign of `quadric(x)`; NaN where it fails.

    It is smooth across the surface, where its gradient is the unit normal. For `Inside(Q)` or
    `Outside(Q)` it is negative within that solid. `weights` and `metric` are as for `solve`.

    Examples:
        >>> circle = jq.Quadric.sphere([0, 0], 2)
        >>> print(jq.signed_distance([[0.0, 0.5], [3.0, 4.0]], circle))
        [-1.5  3. ]
    """
    if isinstance(quadric, Solid):
        distance = signed_distance(x, quadric.quadric, weights=weights, metric=metric)  # type: ignore[arg-type]
        return -distance if isinstance(quadric, Outside) else distance
    x = arguments.accept_region(x, quadric, "quadric", Quadric)
    return _signed_distance(x, quadric, arguments.accept_weighting(x, weights, metric))


@compile_options.jit()
def _signed_distance(x: Array, quadric: Quadric, weighting: Weighting) -> Array:
    distance = arguments.for_each_problem(_signed_distance_of_one, x, quadric, weighting)
    return distance.astype(arguments.result_dtype(x, quadric, weighting))


def _signed_distance_of_one(x: Array, quadric: Quadric, weighting: Weighting) -> Array:
    posed = pose(quadric, weighting, len(x), x.dtype).at(x)
    objective, given = posed.problem.objective, posed.problem.blocks.only()
    prepared = exact.prepare(given, objective)
    outcome, own = exact.solve(prepared, objective.x), prepared.own_shape().spectrum
    length = objective.length(objective.x - outcome.point)

    # `Psi(x)` has the last word on the sign, unless it is rounding or has left the dtype's range.
    given, start = lax.stop_gradient((given.normalized(), objective.x))
    psi, noise = given.value(start), rounding(start) * given.magnitude(start)
    side = jnp.where((jnp.abs(psi) > noise) | (outcome.multiplier == 0), psi, outcome.multiplier)
    side = jnp.sign(lax.stop_gradient(jnp.where(own.is_flat, jnp.sum(own.values), side)))

    # Both are the signed distance. Near the surface `x - y` has no direction left, near an apex the
    # normal has none: differentiate the one with more digits.
    form, x, y = prepared.form, prepared.whiten(objective.x), prepared.whiten(outcome.point)
    unit, normal = 1 if prepared.whitener is None else prepared.whitener.unit, form.normal(y)
    by_normal = unit * jnp.sum((x - y) * divide(normal, norm(normal)))
    bend = largest(prepared.spectrum.values)
    normal_digits = divide(largest(normal), bend * largest(y) + largest(form.half))
    use_normal = (largest(normal) > 0) & ~own.is_flat
    use_normal &= normal_digits >= divide(length / unit, largest(x) + largest(y))
    signed = side * length
    if not form.is_diagonal:
        signed = _nearer_of(signed, outcome, prepared, start, psi, noise)
    signed = with_value(jnp.where(use_normal, by_normal, side * length), signed)
    return jnp.where(first_failure(posed.status, outcome.status) == 0, signed, jnp.nan)


def _nearer_of(
    signed: Array, outcome: Outcome, quadric: exact.Prepared, x: Array, psi: Array, noise: Array
) -> Array:
    """`signed`, or the distance to the tangent plane at `x` if that has the smaller error.

    It has near the surface, where the eigenbasis rounds small coordinates by the large ones.
    """
    slope, unit = quadric.given.normalized().normal(x), jnp.ones_like(psi)
    if quadric.whitener is not None:
        slope, unit = quadric.whitener.gradient(slope), quadric.whitener.unit
    bend = largest(quadric.spectrum.values) * (quadric.own_normalizer() / quadric.normalizer)
    linear = divide(psi / 2, norm(slope))
    error = unit * (noise / 2 + bend * linear**2) / norm(slope)
    is_better = ~outcome.certified & (error < jnp.abs(signed) - outcome.lower_bound)
    return jnp.where(is_better, unit * linear, signed)


def quasi_project(
    x: ArrayLike,
    quadric: Quadric | Solid | Product,
    direction: Literal["gradient", "center"] = "gradient",
) -> Array:
    """A point of `quadric` near `x`, found along a line and without an eigendecomposition.

    Where the line misses, or there is no centre to aim at, the result is the exact projection.
    Only the quadrics that need that are diagonalized, under `vmap` too.

    Args:
        x: Points, shape `(..., n)`.
        quadric: A `Quadric`, a solid or a `Product`.
        direction: The line through `x`: along the "gradient" of Psi, or to the "center".

    Examples:
        >>> ellipse = jq.Quadric.ellipsoid([0, 0], [2, 1])
        >>> print(jq.quasi_project([2.0, 1.0], ellipse, direction="center"))
        [1.4142 0.7071]
    """
    if direction not in quasi.DIRECTIONS:
        raise ValueError(f'`direction` must be "gradient" or "center"; got {direction!r}.')
    if not isinstance(quadric, Surface):
        raise TypeError(f"`quadric` must be a Quadric or a Product; got {type(quadric).__name__}.")
    return project(x, quadric, method=quasi.QuasiProjection(direction))
