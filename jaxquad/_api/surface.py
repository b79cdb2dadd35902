"""The verbs that only a quadric has: `signed_distance` and `quasi_project`."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api import arguments, haste
from jaxquad._api.pose import pose
from jaxquad._api.project import project
from jaxquad._numerics import divide, largest, norm, with_value
from jaxquad._problem.objective import Weighting
from jaxquad._problem.verdict import rounding
from jaxquad._problem.whitening import Whitening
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


@haste.jit()
def _signed_distance(x: Array, quadric: Quadric, weighting: Weighting) -> Array:
    distance = arguments.for_each_problem(_signed_distance_of_one, x, quadric, weighting)
    return distance.astype(arguments.result_dtype(x, quadric, weighting))


def _signed_distance_of_one(x: Array, quadric: Quadric, weighting: Weighting) -> Array:
    posed = pose(quadric, weighting, len(x), x.dtype).at(x)
    whitening = Whitening.of(posed.problem, has_bounds=False)
    x, prepared = whitening.problem.x, exact.prepare(whitening.problem.blocks.only())
    form, outcome = prepared.form, exact.solve(prepared, x)
    y = outcome.point
    distance, normal = norm(x - y), form.normal(y)

    # `Psi(x)` has the last word on the sign, unless it is rounding or has left the dtype's range.
    psi = form.value(lax.stop_gradient(x))
    is_clear = jnp.abs(psi) > rounding(psi) * form.magnitude(lax.stop_gradient(x))
    side = jnp.where(is_clear | (outcome.multiplier == 0), psi, outcome.multiplier)
    side = jnp.where(prepared.spectrum.is_flat, jnp.sum(prepared.spectrum.values), side)
    by_length = jnp.sign(lax.stop_gradient(side)) * distance
    by_normal = jnp.sum((x - y) * divide(normal, norm(normal)))
    # Both are the signed distance. Near the surface `x - y` has no direction left, near an apex the
    # normal has none: differentiate the one with more digits.
    normal_terms = largest(prepared.spectrum.values) * largest(y) + largest(form.half)
    has_normal = (largest(normal) > 0) & ~prepared.spectrum.is_flat
    normal_digits = divide(largest(normal), normal_terms)
    use_normal = has_normal & (normal_digits >= divide(distance, largest(x) + largest(y)))
    signed = with_value(jnp.where(use_normal, by_normal, by_length), by_length) * whitening.unit
    status = outcome.status
    if weighting.metric is not None:
        # Whitening has rounded the quadric, and the corrected point is nearer the truth.
        outcome = whitening.restore_outcome(outcome, None)
        length = posed.problem.objective.length(outcome.point - posed.problem.x)
        signed, status = with_value(signed, jnp.sign(side) * length), outcome.status
    return jnp.where(first_failure(posed.status, status) == 0, signed, jnp.nan)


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
