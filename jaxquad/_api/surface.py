"""The verbs that only a quadric has: `signed_distance` and `quasi_project`."""

from typing import Literal

import jax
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
    answer, own = exact.find(prepared, objective.x, None, None), prepared.own_shape().spectrum
    outcome = exact.outcome_of(prepared, objective.x, answer)
    length = lax.stop_gradient(objective.length(objective.x - outcome.point))
    form, x, y = prepared.form, prepared.whiten(objective.x), prepared.whiten(outcome.point)
    side, normal = lax.stop_gradient(outcome.multiplier), form.normal(y)
    if given.is_constructed:
        # Across a thin axis, only the root in its own frame still has the normal's direction.
        spectrum, root = prepared.spectrum, answer.root
        side, pull = root.multiplier, exact.pull_in_frame(prepared, objective.x, root)
        in_frame = jnp.where(side == 0, spectrum.normal(root.rotated), divide(pull, side))
        normal = with_value(normal, spectrum.unrotate(in_frame))
    else:
        side, length = _by_coefficients(prepared, objective.x, outcome, length)
    side = jnp.sign(jnp.where(own.is_flat, jnp.sum(own.values), side))

    # The gradient is the unit normal, and the direction of `x - y` too. Near the surface that has
    # no digits left, and near an apex the normal has none.
    unit, move = 1 if prepared.whitener is None else prepared.whitener.unit, x - y
    by_normal, by_move = divide(normal, norm(normal)), side * divide(move, norm(move))
    has_normal, bend = (largest(normal) > 0) & ~own.is_flat, largest(prepared.spectrum.values)
    normal_digits = divide(largest(normal), bend * largest(y) + largest(prepared.spectrum.half))
    use_normal = has_normal & (normal_digits >= divide(length / unit, largest(x) + largest(y)))
    direction = jnp.where(use_normal, by_normal, by_move)
    if given.is_constructed:
        direction = with_value(direction, jnp.where(has_normal, by_normal, by_move))
    signed = _along(side * length, unit * move, direction)
    return jnp.where(posed.is_solvable & outcome.has_converged, signed, jnp.nan)


@jax.custom_jvp
def _along(length: Array, move: Array, direction: Array) -> Array:
    """`length`, as that of a `move` along the unit vector `direction`."""
    return length


@_along.defjvp
def _differentiate(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _along(*primals), jnp.sum(primals[2] * tangents[1])


def _by_coefficients(
    quadric: exact.Prepared, x: Array, outcome: Outcome, length: Array
) -> tuple[Array, Array]:
    """The side of `x` and its distance, with the digits that Psi has and the eigenbasis lacks.

    An eigenbasis rounds small coordinates by the large ones. Very near the surface, the distance is
    known better: it is that to the tangent plane, within an error that the curvature bounds.
    """
    quadric, x, outcome = lax.stop_gradient((quadric, x, outcome))
    form = quadric.given.normalized()
    (psi, slope), (noise, slope_noise) = form.evaluate(x), (rounding(x) * a for a in form.terms(x))
    # `Psi(x)` has the last word on the sign, unless it is rounding or has left the dtype's range.
    side = jnp.where((jnp.abs(psi) > noise) | (outcome.multiplier == 0), psi, outcome.multiplier)
    if form.is_diagonal:
        return side, length
    unit, whitener = jnp.ones_like(psi), quadric.whitener
    if whitener is not None:
        sizes = jax.tree.map(jnp.abs, whitener)
        slope, slope_noise, unit = whitener.gradient(slope), sizes.gradient(slope_noise), sizes.unit
    bend = largest(quadric.spectrum.values) * (quadric.own_normalizer() / quadric.normalizer)
    linear = divide(jnp.abs(psi) / 2, norm(slope))
    # The share by which the slope may differ on the way to the surface. The error bound below needs
    # that to be small.
    change = (2 * bend * linear + norm(slope_noise)) / norm(slope)
    error = unit * (noise / norm(slope) + change * linear)
    is_better = (change < 1 / 4) & (2 * error < jnp.abs(length - unit * linear))
    return side, jnp.where(is_better, unit * linear, length)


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
