"""Dispatch as a projection: onto one balance equation per hour, within limits and ramps."""

import dataclasses
import functools
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments
from jaxquad._api.pose import pose, solution_of
from jaxquad._batching import map_batch
from jaxquad._kernels.linear import Ramps, scale_bound
from jaxquad._numerics import epsilon, finite_or, matmul
from jaxquad._sets import inputs
from jaxquad._sets.convex import Box
from jaxquad._sets.inputs import Numbers
from jaxquad._sets.intersection import Intersection
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import DiagonalQuadric, Quadric
from jaxquad._solution import Status, first_failure, raise_on_failure, status_if
from jaxquad._solvers import nearest
from jaxquad._solvers.splitting.driver import Splitting
from jaxquad.dispatch._system import System

_MESSAGES = {
    Status.EMPTY: (
        "The demand cannot be met within the output and ramp limits. Change the demand, or commit "
        "other units."
    ),
    Status.INVALID_SET: (
        "The demand, the previous output or the system holds NaN or infinity, or a limit or cost "
        "is out of range. Build the system from concrete values to learn which."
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
        raise_on_failure(self.status, _MESSAGES)
        return self


def solve(
    system: System,
    demand: Numbers,
    *,
    p_previous: Numbers = None,
    tol: Numbers = None,
    max_steps: int | None = None,
) -> Dispatch:
    """The cheapest schedule with `sum(p) = demand + losses` in every hour, within all limits.

    Args:
        system: The units and the losses.
        demand: Shape `(..., hours)`, with scenarios on the leading axes. A scalar is one hour, and
            then the results have no axis for hours.
        p_previous: The output in the hour before the first, which the ramp limits start from.
        tol: As for `jaxquad.solve`.
        max_steps: Likewise.

    Example:
        >>> system = jq.dispatch.System(
        ...     p_min=0, p_max=100, cost_linear=[10, 12], cost_quadratic=0.05
        ... )
        >>> result = jq.dispatch.solve(system, 80).check()
        >>> print(result.schedule.round(2), result.marginal_price.round(2))
        [50. 30.] 15.0
    """
    return _run(*_accept(system, demand, p_previous, tol, max_steps), None, None, None)


def repair(
    system: System,
    demand: Numbers,
    schedule: Numbers,
    *,
    p_previous: Numbers = None,
    weights: Numbers = None,
    method: Splitting | None = None,
    tol: Numbers = None,
    max_steps: int | None = None,
) -> Dispatch:
    """The schedule nearest to `schedule` that meets the demand and every limit.

    `schedule` has the shape of `demand` and then one entry per unit. `weights`, one per unit, make
    some units dearer to move. `method` may be a splitting method. The rest is as for `solve`.
    """
    accepted = _accept(system, demand, p_previous, tol, max_steps)
    schedule = inputs.as_argument("schedule", schedule)
    inputs.require_shape("schedule", schedule, *jnp.shape(accepted[1])[-1:], system.units)
    if not (method is None or isinstance(method, Splitting)):
        raise TypeError(f"`method` must be None or a splitting method; got {method!r}.")
    return _run(*accepted, schedule, arguments.accept_weights(weights, system.units), method)


def _accept(
    system: System, demand: Numbers, p_previous: Numbers, tol: Numbers, max_steps: int | None
) -> tuple[Any, ...]:
    if not isinstance(system, System):
        raise TypeError(f"`system` must be a dispatch.System; got {type(system).__name__}.")
    demand = inputs.as_argument("demand", demand)
    if jnp.shape(demand)[-1:] == (0,):
        raise ValueError(f"`demand` must cover at least one hour; got shape {demand.shape}.")
    if p_previous is not None:
        p_previous = inputs.as_argument("p_previous", p_previous)
        inputs.require_shape("p_previous", p_previous, system.units)
    return (
        system,
        demand,
        p_previous,
        arguments.accept_tol(tol),
        arguments.accept_max_steps(max_steps),
    )


@functools.partial(jax.jit, static_argnames="max_steps")
def _run(
    system: System,
    demand: Array,
    p_previous: Array | None,
    tol: Array | None,
    max_steps: int | None,
    schedule: Array | None,
    weights: Array | None,
    method: Splitting | None,
) -> Dispatch:
    hourly = min(jnp.ndim(demand), 1)
    arrays = {"demand": demand, "p_previous": p_previous, "schedule": schedule, "weights": weights}
    ranks = dict(zip(arrays, (hourly, 1, hourly + 1, 1)))
    given = {name: a for name, a in arrays.items() if a is not None}
    shapes = {name: jnp.shape(a)[: jnp.ndim(a) - ranks[name]] for name, a in given.items()}
    inputs.require_broadcast({"system": system.batch_shape, **shapes})
    args = (system, *arrays.values())
    dtype = inputs.working_dtype(jax.tree.leaves(args))
    one = functools.partial(_dispatch_one, method=method, tol=tol, max_steps=max_steps)
    return map_batch(
        one,
        jax.tree.map(lambda a: jnp.asarray(a, dtype), args),
        [*system._core_ranks(), *(ranks[name] for name in given)],
    )


def _dispatch_one(
    system: System,
    demand: Array,
    p_previous: Array | None,
    schedule: Array | None,
    weights: Array | None,
    *,
    method: Splitting | None,
    tol: Array | None,
    max_steps: int | None,
) -> Dispatch:
    hours, units, is_repair = demand.size, system.units, schedule is not None
    region, ramps, verdict = _constraints(system, demand.ravel(), p_previous)
    linear, quadratic = finite_or(system.cost_linear, 0), finite_or(system.cost_quadratic, 1)
    if schedule is None:
        # Up to a constant, the cost is a weighted squared distance from the cheapest outputs.
        weights = jnp.where(quadratic > 0, quadratic, 1)
        schedule = jnp.tile(-linear / (2 * weights), hours)
        verdict = first_failure(status_if(jnp.any(quadratic <= 0), Status.INVALID_SET), verdict)
    weights = None if weights is None else jnp.tile(weights, hours)

    posed = pose(region, weights, hours * units, demand.dtype).at(schedule.ravel())
    posed = posed._replace(status=first_failure(verdict, posed.status))
    problem = posed.problem
    if ramps is not None and hours > 1:
        ramps = ramps if posed.stretch is None else scale_bound(ramps, posed.stretch[None, :units])
        problem = problem._replace(linear=Ramps(jnp.repeat(ramps[:, None], hours - 1, axis=1)))
    solver = nearest.solve if method is None else method._solve
    solution = solution_of(posed, solver(problem, tol, max_steps), region)

    p = solution.point.reshape(hours, units)
    cost = hours * jnp.sum(finite_or(system.cost_constant, 0))
    cost += jnp.sum(p * (linear[None] + quadratic[None] * p))
    losses = matmul(p, finite_or(system.B0, 0)) + finite_or(system.B00, 0)
    if system.B is not None:
        losses += jnp.sum(matmul(p, finite_or(system.B, 0)) * p, axis=1)
    chex.assert_shape([losses, solution.multiplier], (hours,))

    def report(values: Array, *shape: int) -> Array:
        return jnp.where(solution.success, values, jnp.nan).reshape(shape)

    return Dispatch(
        schedule=report(p, *demand.shape, units),
        cost=report(cost),
        losses=report(losses, *demand.shape),
        marginal_price=None if is_repair else report(solution.multiplier, *demand.shape),
        steps=solution.steps,
        status=solution.status,
        certified=solution.certified,
    )


def _constraints(
    system: System, demand: Array, p_previous: Array | None
) -> tuple[Intersection, Array | None, Array]:
    """The balances and output limits; the ramp limits, up and down; and a verdict on them."""
    hours = len(demand)

    def each_hour(a: Array) -> Array:
        return jnp.broadcast_to(a, (hours, *a.shape))

    b, c = each_hour(system.B0 - 1), system.B00 + demand
    balances: Quadric = (
        DiagonalQuadric._of(d=jnp.zeros_like(b), b=b, c=c)
        if system.B is None
        else Quadric._of(B=each_hour(system.B), b=b, c=c)
    )
    no_limit = jnp.full_like(system.p_min, jnp.inf)
    ramps = jnp.stack([no_limit if r is None else r for r in (system.ramp_up, system.ramp_down)])
    costs = jnp.stack([system.cost_constant, system.cost_linear, system.cost_quadratic])
    is_valid = (
        jnp.all(ramps >= 0) & jnp.all(jnp.isfinite(costs)) & jnp.all(system.p_min <= system.p_max)
    )
    ramps = jnp.where(ramps >= 0, ramps, 0)

    lower, upper, out_of_reach = each_hour(system.p_min), each_hour(system.p_max), jnp.array(False)
    if p_previous is not None:
        is_valid &= jnp.all(jnp.isfinite(p_previous))
        p_previous = finite_or(p_previous, 0)
        highest, lowest = p_previous + ramps[0], p_previous - ramps[1]
        rounding = 4 * epsilon(demand.dtype) * (jnp.abs(p_previous) + jnp.abs(system.p_min))
        out_of_reach = jnp.any((highest + rounding < lower[0]) | (lowest - rounding > upper[0]))
        lower, upper = (
            lower.at[0].set(jnp.clip(lowest, system.p_min, system.p_max)),
            upper.at[0].set(jnp.clip(highest, system.p_min, system.p_max)),
        )

    region = Intersection._of(
        surface=Product._of(groups=(balances,), group_of_block=(0,) * hours),
        convex=Box._of(lower=lower.ravel(), upper=upper.ravel()),
    )
    verdict = first_failure(
        status_if(~is_valid, Status.INVALID_SET), status_if(out_of_reach, Status.EMPTY)
    )
    has_ramps = system.ramp_up is not None or system.ramp_down is not None
    return region, ramps if has_ramps else None, verdict
