"""Douglas-Rachford splitting, plain and damped: DR and DR-F (Algorithms 6 and 7 of the paper)."""

import dataclasses
import math
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxquad._sets import inputs
from jaxquad._solvers.splitting.driver import Iterate, Projector, Splitting


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DouglasRachford(Splitting):
    """Reflects through the convex set, projects onto the quadric, and moves by the difference.

    Args:
        restart: Whether to reflect and go on when stuck at an infeasible point.
    """

    _patience: ClassVar = 50

    def _init(self, x: Array) -> Iterate:
        return Iterate(x, x, x)

    def _step(self, iterate: Iterate, onto_convex: Projector, onto_quadric: Projector) -> Iterate:
        x = iterate.x
        y = onto_convex(x)
        z = onto_quadric(2 * y - x)
        return Iterate(x + (z - y), y, z)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DampedDouglasRachford(Splitting):
    """Douglas-Rachford on the squared distance to the convex set, in place of its indicator.

    Args:
        gamma: The step size, a positive number. For `0 < gamma < sqrt(3/2) - 1`, about 0.2247,
            and a bounded convex set, the iterates are proved to converge to a stationary point of
            that distance on the quadric. It need not be feasible. Larger values carry no proof.
        restart: Whether to reflect and go on when stuck at an infeasible point.
    """

    gamma: float = 0.2
    _patience: ClassVar = 50

    def __post_init__(self) -> None:
        if not inputs.is_concrete(self.gamma) or np.ndim(inputs.as_real("gamma", self.gamma)):
            raise TypeError(f"`gamma` must be a number, static under `jit`; got {self.gamma!r}.")
        if not 0 < self.gamma < math.inf:
            raise ValueError(f"`gamma` must be positive and finite; got {self.gamma}.")
        object.__setattr__(self, "gamma", float(self.gamma))

    def _init(self, x: Array) -> Iterate:
        return Iterate(x, x, x)

    def _step(self, iterate: Iterate, onto_convex: Projector, onto_quadric: Projector) -> Iterate:
        x = iterate.x
        y = (x + self.gamma * onto_convex(x)) / (1 + self.gamma)
        z = onto_quadric(2 * y - x)
        return Iterate(x + (z - y), y, z)
