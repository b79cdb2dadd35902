"""Recording the path of a splitting method."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments, compile_options
from jaxquad._api.pose import pose, solution_of
from jaxquad._api.project import accept
from jaxquad._problem.objective import Weighting
from jaxquad._problem.outcome import Method
from jaxquad._problem.whitening import Whitening
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._solution import Solution
from jaxquad._solvers.splitting import driver


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iterates:
    """The path of a splitting method. After `solution.steps` steps, the last one repeats.

    Attributes:
        start: The point that was projected, shape `(..., n)`.
        on_convex: Each step's point on the side of the box or polytope, `(..., max_steps, n)`.
        on_quadric: Each step's point on the quadric, `(..., max_steps, n)`.
        deviation: The `Solution.deviation` of stopping after each step, `(..., max_steps)`.
        solution: What `solve` returns for the same arguments.
    """

    start: Array
    on_convex: Array
    on_quadric: Array
    deviation: Array
    solution: Solution


def iterates(
    x: ArrayLike,
    region: Region,
    *,
    method: Method,
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 200,
) -> Iterates:
    """Runs a splitting method as `solve` does, and keeps every step.

    Examples:
        >>> region = jq.Quadric.sphere([0, 0], 1) & jq.Box([0.8, 0], 1)
        >>> path = jq.iterates([0.0, 2.0], region, method=jq.DouglasRachford(), max_steps=50)
        >>> print(path.on_quadric.shape, path.solution.success)
        (50, 2) True
    """
    if not isinstance(method, driver.Splitting):
        raise TypeError(
            "`method` must be AlternatingProjections, DouglasRachford or DampedDouglasRachford; "
            f"got {method!r}."
        )
    return _record(*accept(x, region, method, weights, metric, tol, max_steps))


@compile_options.jit("max_steps")
def _record(
    x: Array,
    region: Region,
    method: driver.Splitting,
    weighting: Weighting,
    tol: Array | None,
    max_steps: int | None,
) -> Iterates:
    def record_one(x: Array, region: Region, weighting: Weighting) -> Iterates:
        posed = pose(region, weighting, len(x), x.dtype).at(x)
        whitening = Whitening.of(posed.problem)
        outcome, path = driver.record(method, whitening.problem, tol, max_steps or driver.MAX_STEPS)

        def restore(v: Array) -> Array:
            return posed.restore(whitening.restore(v))

        def deviation(point: Array) -> Array:
            point = whitening.restore_point(point)
            return region._violation(posed.restore_within_bounds(point))

        restored = driver.restore(whitening, outcome)
        is_turned = method._is_turned(posed.problem)
        return Iterates(
            start=jnp.asarray(x),
            on_convex=jax.vmap(restore)(path.iterate.y),
            on_quadric=jax.vmap(restore)(path.iterate.z),
            deviation=jax.vmap(deviation)(path.point),
            solution=solution_of(posed, restored, region, tol, is_turned),
        )

    return arguments.for_each_problem(record_one, x, region, weighting)
