"""`minimize`: a linear or convex quadratic cost over a set."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api import arguments, compile_options, eager
from jaxquad._api.parts import parts_of
from jaxquad._api.pose import Posed, pose_objective
from jaxquad._native.library import backend
from jaxquad._numerics import select
from jaxquad._problem import verdict
from jaxquad._problem.objective import Objective, Weighting
from jaxquad._problem.outcome import UNSETTLED, Effort, Outcome
from jaxquad._problem.rows import row_factors
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._solution import Minimum, Multipliers
from jaxquad._solvers import route
from jaxquad._tolerances import tolerance


def minimize(
    region: Region,
    linear: ArrayLike,
    quadratic: ArrayLike | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Minimum:
    """Minimizes `linear'x + x'quadratic x / 2` over `x` in `region`.

    The value, the point and the multipliers are differentiable in the cost and in the set.

    Args:
        region: Any set that `project` takes. If it `is_convex`, the result is certified, or else
            the set is proved empty or the cost unbounded, unless rounding forbids it.
        linear: Shape `(..., n)`. The batch axes of all arguments broadcast.
        quadratic: Positive semidefinite, shape `(..., n, n)`. Only its symmetric part counts.
        tol: As for `solve`.
        max_steps: Likewise.

    Examples:
        >>> disc = jq.Inside(jq.Quadric.sphere([0, 0], 5))
        >>> least = jq.minimize(disc & jq.Box(-3, None), [1.0, 1.0]).check()
        >>> print(least.point, least.value, least.multipliers.bounds)
        [-3. -3.] -6.0 [-1. -1.]
    """
    if not isinstance(region, Region):
        hint = " The set comes first." if isinstance(linear, Region) else ""
        raise TypeError(
            f"`region` must be a set that `project` takes; got {type(region).__name__}.{hint}"
        )
    linear = inputs.as_argument("linear", linear)
    inputs.require_shape("linear", linear, region.dim or "n")
    linear, n = region._accept(linear), linear.shape[-1]
    shapes = {"linear": linear.shape[:-1], "region": region.batch_shape}
    if quadratic is not None:
        quadratic = inputs.as_argument("quadratic", quadratic)
        inputs.require_shape("quadratic", quadratic, n, n)
        shapes["quadratic"] = quadratic.shape[:-2]
    inputs.require_broadcast(shapes)
    options = arguments.accept_max_steps(max_steps), arguments.accept_tol(tol)
    weighting = Weighting(metric=quadratic)
    has_quick_form = not region.is_convex and backend() == "native"
    program = eager.Program(
        _run, options, arguments.core_ranks(region, weighting), has_quick_form, n * n
    )
    return eager.run(program, linear, region, weighting)


@compile_options.jit("max_steps", "is_quick")
def _run(
    max_steps: int | None,
    tol: Array | None,
    linear: Array,
    region: Region,
    weighting: Weighting,
    is_quick: bool = False,
) -> Any:
    """The results; if it `is_quick`, also which of them are unsettled."""
    dtype = arguments.result_dtype(linear, region, weighting)

    def minimize_one(linear: Array, region: Region, weighting: Weighting, tol: Array) -> Any:
        posed = pose_objective(region, *Objective.of_cost(linear, weighting.metric))
        effort = Effort(max_steps, posed.is_solvable, is_quick, has_bounds=posed.has_bounds)
        outcome = route.minimize(posed.problem, tol, effort)
        result = _report(posed, outcome, region, tol)
        result = dataclasses.replace(result, point=result.point.astype(dtype))
        return (result, outcome.failure == UNSETTLED) if is_quick else result

    def for_one(linear: Array, region: Region, weighting: Weighting) -> Any:
        run = arguments.in_bounded_memory(minimize_one, region, len(linear))
        return run(linear, region, weighting, tolerance(tol, linear.dtype))

    return arguments.for_each_problem(for_one, linear, region, weighting)


def _report(posed: Posed, outcome: Outcome, region: Region, tol: Array) -> Minimum:
    assert outcome.minimizer is not None
    (value, on_rows, on_bounds), restored = outcome.minimizer, posed.restore_outcome(outcome)
    claims = verdict.check(posed.given, posed.status, restored, tol)
    rows = parts_of(region, posed.given.x).rows
    if rows:
        G, h, A, b = map(jnp.concatenate, zip(*rows))
        on_rows = on_rows * row_factors(jnp.concatenate([G, A]), jnp.concatenate([h, b]))
    # The solvers' constraint is half of Psi.
    on_quadrics = outcome.multiplier[~posed.given.blocks.is_free] / 2
    count = int(posed.given.rows.is_inequality.sum())
    multipliers = Multipliers(on_quadrics, on_rows[:count], on_rows[count:], on_bounds)
    # A failed entry adds nothing to a gradient, whether or not the user masks it.
    success, results = claims.status == 0, (restored.point, value)
    point, value = select(success, results, lax.stop_gradient(results))
    bound = jnp.where(success, jnp.minimum(claims.lower_bound, value), claims.lower_bound)
    return Minimum(
        point=point,
        value=value,
        lower_bound=lax.stop_gradient(bound),
        multipliers=jax.tree.map(
            lambda a: jnp.where(success, a, 0) if a.size else lax.stop_gradient(a), multipliers
        ),
        deviation=lax.stop_gradient(region)._violation(lax.stop_gradient(point)),
        steps=outcome.steps.astype(jnp.int32),
        status=claims.status,
        certified=claims.certified,
    )
