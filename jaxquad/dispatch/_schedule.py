"""The cheapest schedule, and the nearest feasible one."""

import dataclasses
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._api import arguments, compile_options, eager
from jaxquad._batching.mapping import map_batch
from jaxquad._native.library import backend
from jaxquad._numerics import finite_or, matmul, select
from jaxquad._problem import verdict
from jaxquad._problem.outcome import UNSETTLED, Effort, Method, Outcome
from jaxquad._sets import inputs
from jaxquad._sets.inputs import ArrayLike
from jaxquad._solution import Status, raise_on_failure
from jaxquad._solvers import route
from jaxquad._solvers.local.dual import MOST_BANDED
from jaxquad._solvers.splitting.driver import Splitting
from jaxquad._tolerances import tolerance
from jaxquad.dispatch._formulation import formulate
from jaxquad.dispatch._scenario import Scenario, accept
from jaxquad.dispatch._system import System

_MESSAGES = {
    Status.EMPTY: (
        "No schedule meets the demand. In some hour it is above what the units can deliver, or "
        "below the sum of their `p_min`; or it changes faster than their ramps allow. To find the "
        "hour, solve each alone, as `demand[:, None]`. For an outage pass `available`, which "
        "waives the ramps. If the loss coefficients are per unit, the `System` needs `base_mva`."
    ),
    Status.MAX_STEPS: (
        "The method ran out of steps before it converged. Raise `max_steps`, or loosen `tol`."
    ),
    Status.INVALID_SET: (
        "The demand, the previous output or the system holds NaN or infinity, or a limit or cost "
        "is out of range, such as an hour's `p_max` below the unit's `p_min`, or an `available` "
        "that is neither 0 nor 1. Build the system from concrete values to learn which."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dispatch:
    """A schedule and what follows from it. The numbers of a scenario that failed are NaN.

    Attributes:
        schedule: The output of each unit, shape `(..., hours, units)`.
        cost: Over all hours, shape `(...)`.
        losses: Shape `(..., hours)`.
        marginal_price: The derivative of `cost` by each hour's demand; `None` after `repair`.
        steps: The number of iterations.
        status: A `Status` code. `Status.EMPTY` is a proof that the demand cannot be met.
        certified: Whether the schedule is proved cheapest or, after `repair`, nearest.
    """

    schedule: Array
    cost: Array
    losses: Array
    marginal_price: Array | None
    steps: Array
    status: Array
    certified: Array

    @property
    def success(self) -> Array:
        """Whether the schedule meets the demand and every limit."""
        return self.status == Status.SUCCESS.value

    def check(self) -> Self:
        """Returns this result, or raises `SolveError` if a scenario failed. Not for `jit`."""
        raise_on_failure(self.status, self.cost.dtype, _MESSAGES)
        return self


def solve(
    system: System,
    demand: ArrayLike,
    *,
    p_previous: ArrayLike | None = None,
    p_min: ArrayLike | None = None,
    p_max: ArrayLike | None = None,
    available: ArrayLike | None = None,
    cost_linear: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Dispatch:
    """The cheapest schedule with `sum(p) = demand + losses` in every hour, within all limits.

    Args:
        system: The units and the losses.
        demand: Shape `(..., hours)`, with scenarios on the leading axes. A scalar is one hour, and
            then the results have no axis for hours.
        p_previous: The output in the hour before the first, which the ramp limits start from.
        p_min: The least output in each hour, shape `(..., hours, units)`, in place of the system's.
        p_max: Likewise the greatest, for wind and sun.
        available: False where a unit is off, in the same shape. It then gives nothing and costs
            nothing, and its ramps are waived at the trip and at the start. With this argument, a
            `p_previous` of 0 below a unit's `p_min` means that the unit was off.
        cost_linear: The price of each unit in each hour, in place of the system's.
        tol: As for `jaxquad.solve`.
        max_steps: Likewise.

    Examples:
        >>> system = jq.dispatch.System(
        ...     p_min=0, p_max=100, cost_linear=[10, 12], cost_quadratic=0.05
        ... )
        >>> result = jq.dispatch.solve(system, 80).check()
        >>> print(result.schedule.round(2), result.marginal_price.round(2))
        [50. 30.] 15.0
    """
    scenario = accept(
        system,
        demand,
        p_previous=p_previous,
        p_min=p_min,
        p_max=p_max,
        available=available,
        cost_linear=cost_linear,
    )
    return _call(scenario, None, tol, max_steps)


def repair(
    system: System,
    demand: ArrayLike,
    schedule: ArrayLike,
    *,
    p_previous: ArrayLike | None = None,
    p_min: ArrayLike | None = None,
    p_max: ArrayLike | None = None,
    available: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Dispatch:
    """The schedule nearest to `schedule` that meets the demand and every limit.

    `schedule` has the shape of `demand` and then one entry per unit. `weights`, one per unit, make
    some units dearer to move. `method` may be a splitting method. The rest is as for `solve`.
    """
    if not (method is None or isinstance(method, Splitting)):
        raise TypeError(f"`method` must be None or a splitting method; got {method!r}.")
    schedule = inputs.as_argument("schedule", schedule)
    scenario = accept(
        system,
        demand,
        p_previous=p_previous,
        p_min=p_min,
        p_max=p_max,
        available=available,
        schedule=schedule,
        weights=weights,
    )
    return _call(scenario, method, tol, max_steps)


def _call(
    scenario: Scenario, method: Splitting | None, tol: ArrayLike | None, max_steps: int | None
) -> Dispatch:
    tol, max_steps = arguments.accept_tol(tol), arguments.accept_max_steps(max_steps)
    is_hourly = jnp.ndim(scenario.demand) > 0
    # Without ramps between them, the hours are quadrics in boxes. With them, it takes the kernel.
    is_small = scenario.hours * scenario.system.units <= MOST_BANDED and backend() == "native"
    has_fast_path = method is None and (is_small or not scenario.has_ramps)
    options, ranks = (method, max_steps, is_hourly, tol), scenario.core_ranks(is_hourly)
    workspace = scenario.hours * scenario.system.units**2
    return eager.run(eager.Program(_run, options, ranks, has_fast_path, workspace), scenario)


@compile_options.jit("max_steps", "is_hourly", "is_quick")
def _run(
    method: Splitting | None,
    max_steps: int | None,
    is_hourly: bool,
    tol: Array | None,
    scenario: Scenario,
    is_quick: bool = False,
) -> Any:
    """The results; if it `is_quick`, also which of them are unsettled."""
    dtype = inputs.working_dtype(jax.tree.leaves(scenario))

    def run_one(scenario: Scenario) -> Any:
        problem, status, out_of_reach = formulate(scenario)
        effort = Effort(max_steps, (status == 0) & ~out_of_reach, is_quick)
        outcome = route.solve(problem, method, tol, effort).or_empty(out_of_reach)
        claims = verdict.check(problem, status, outcome, tolerance(tol, dtype))
        result = _report(scenario, outcome, claims)
        return (result, outcome.failure == UNSETTLED) if is_quick else result

    scenario = jax.tree.map(lambda a: jnp.asarray(a, dtype), scenario)
    return map_batch(run_one, (scenario,), scenario.core_ranks(is_hourly))


def _report(scenario: Scenario, outcome: Outcome, claims: verdict.Verdict) -> Dispatch:
    system, hours, success = scenario.system, scenario.demand.shape, claims.status == 0
    # A failed scenario adds nothing to a gradient.
    results = outcome.point.reshape(-1, system.units), outcome.multiplier
    p, prices = select(success, results, lax.stop_gradient(results))

    linear, quadratic = (
        finite_or(a, 0) for a in (scenario.hourly("cost_linear"), system.cost_quadratic)
    )
    cost = scenario.fixed_cost() + jnp.sum(p * (linear + quadratic[None] * p))
    losses = matmul(p, finite_or(system.B0, 0)) + finite_or(system.B00, 0)
    if system.B is not None:
        losses += jnp.sum(matmul(p, finite_or(system.B, 0)) * p, axis=1)
    chex.assert_shape([losses, prices], (len(p),))

    def or_nan(values: Array, *shape: int) -> Array:
        return jnp.where(success, values, jnp.nan).reshape(shape)

    return Dispatch(
        schedule=or_nan(p, *hours, system.units),
        cost=or_nan(cost),
        losses=or_nan(losses, *hours),
        marginal_price=or_nan(prices, *hours) if scenario.schedule is None else None,
        steps=outcome.steps.astype(jnp.int32),
        status=claims.status,
        certified=claims.certified,
    )
