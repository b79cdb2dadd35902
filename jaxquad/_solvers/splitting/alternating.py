"""Alternating projections: APE, APC and APG (Algorithm 5 of the paper)."""

import dataclasses
from typing import ClassVar, Literal

import jax
from jax import Array

from jaxquad._solvers.splitting.driver import Iterate, Projector, Splitting


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AlternatingProjections(Splitting):
    """Projects onto the convex set and onto the quadric in turn, until the point lies in both.

    Args:
        projection: How to reach the quadric: by the "exact" projection (APE), or by a
            quasi-projection along the line to the "center" (APC) or along the "gradient" (APG).
        restart: Whether to reflect and go on when stuck at an infeasible point.

    Examples:
        >>> region = jq.Quadric.sphere([0, 0], 1) & jq.Box([0.8, 0], 1)
        >>> print(jq.project([0.0, 2.0], region, method=jq.AlternatingProjections()))
        [0.8 0.6]
    """

    projection: Literal["exact", "center", "gradient"] = "exact"
    _patience: ClassVar = 20

    def __post_init__(self) -> None:
        if self.projection not in ("exact", "center", "gradient"):
            raise ValueError(
                f'`projection` must be "exact", "center" or "gradient"; got {self.projection!r}.'
            )

    @property
    def _direction(self) -> str | None:
        return None if self.projection == "exact" else self.projection

    def _init(self, x: Array) -> Iterate:
        return Iterate(x, x, x)

    def _step(self, iterate: Iterate, onto_convex: Projector, onto_quadric: Projector) -> Iterate:
        y = onto_convex(iterate.x)
        z = onto_quadric(y)
        return Iterate(z, y, z)
