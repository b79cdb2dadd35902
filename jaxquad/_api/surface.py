"""The verbs that only a quadric has: `signed_distance` and `quasi_project`."""

from typing import Literal

from jax import Array

from jaxquad._api import arguments
from jaxquad._api.exact_route import View
from jaxquad._api.project import call, project
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.solid import Outside, Solid
from jaxquad._solvers import quasi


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
    weighting = arguments.accept_weighting(x, weights, metric)
    return call(View.DISTANCE, x, quadric, None, weighting, None, None)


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
    if not isinstance(quadric, QuadraticSet):
        raise TypeError(f"`quadric` must be a Quadric or a Product; got {type(quadric).__name__}.")
    return project(x, quadric, method=quasi.QuasiProjection(direction))
