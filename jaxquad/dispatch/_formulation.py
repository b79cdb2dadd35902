"""One scenario as a `Problem`: a balance equation for each hour, within limits and ramps."""

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import epsilon, finite_or
from jaxquad._problem.blocks import Blocks
from jaxquad._problem.objective import Objective, Weighting
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows, Ramps
from jaxquad._sets.form import Form, Traits
from jaxquad._sets.layout import Layout
from jaxquad._solution import Status, first_failure, status_if
from jaxquad.dispatch._scenario import Scenario
from jaxquad.dispatch._system import System


def formulate(scenario: Scenario) -> tuple[Problem, Array, Array]:
    """The problem of the cheapest schedule, or of the nearest to the given one; a status; and
    whether the first hour's limits are out of the ramps' reach.

    Bad input is replaced by harmless numbers, so that no NaN enters a gradient.
    """
    system, demand, hours = scenario.system, scenario.demand.ravel(), scenario.hours
    p_previous, schedule = scenario.p_previous, scenario.schedule
    no_limit = jnp.full_like(system.p_min, jnp.inf)
    ramps = jnp.stack([no_limit if r is None else r for r in (system.ramp_up, system.ramp_down)])
    numbers = (
        system.cost_constant,
        system.cost_linear,
        system.cost_quadratic,
        system.B,
        system.B0,
        system.B00,
        demand,
        p_previous,
    )
    is_valid = jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in numbers if a is not None]))
    is_valid &= jnp.all(ramps >= 0) & ((schedule is not None) | jnp.all(system.cost_quadratic >= 0))
    ramps = jnp.where(ramps >= 0, ramps, 0)

    lower, upper, on_limits, out_of_reach = _limits(scenario, ramps)
    objective, on_objective = _objective(system, hours, schedule, scenario.weights)
    rows: DenseRows | Ramps = DenseRows.none(objective.x)
    if scenario.has_ramps:
        rows = Ramps.of(jnp.repeat(ramps[:, None], hours - 1, axis=1))
    problem = Problem(objective, _balances(system, demand), lower.ravel(), upper.ravel(), rows)
    status = first_failure(status_if(~is_valid, Status.INVALID_SET), on_limits, on_objective)
    return problem, status, out_of_reach


def _objective(
    system: System, hours: int, schedule: Array | None, weights: Array | None
) -> tuple[Objective, Array]:
    if schedule is not None:
        weights = None if weights is None else jnp.tile(weights, hours)
        objective, status = Objective.of_distance(
            finite_or(schedule.ravel(), 0), Weighting(weights)
        )
        is_finite = jnp.all(jnp.isfinite(schedule))
        return objective, first_failure(status_if(~is_finite, Status.NONFINITE_POINT), status)
    # Half the cost, so that the multipliers of Psi / 2 are the marginal prices.
    linear, quadratic = (
        jnp.tile(a, hours) for a in (system.cost_linear / 2, system.cost_quadratic)
    )
    constant = hours * jnp.sum(finite_or(system.cost_constant, 0)) / 2
    return Objective.of_cost(linear, quadratic, constant)


def _balances(system: System, demand: Array) -> Blocks:
    """`demand + losses - sum(p)` for each hour."""
    hours, half = len(demand), (finite_or(system.B0, 0) - 1) / 2
    matrix = jnp.zeros_like(half) if system.B is None else finite_or(system.B, 0)
    matrix, half = (
        jnp.broadcast_to(a, (hours, *a.shape)) for a in (matrix / 2 + matrix.T / 2, half)
    )
    constant, traits = finite_or(system.B00, 0) + finite_or(demand, 0), Traits(is_nearly_plane=True)
    form = Form(matrix, half, constant, jnp.ones_like(demand), traits=traits)
    return Blocks((form,), Layout((0,) * hours, (system.units,)))


def _limits(scenario: Scenario, ramps: Array) -> tuple[Array, Array, Array, Array]:
    """The least and the greatest outputs, shape `(hours, units)`; then as for `formulate`."""
    system, p_previous = scenario.system, scenario.p_previous
    lower, upper = (
        jnp.broadcast_to(usual if hourly is None else hourly, (scenario.hours, system.units))
        for hourly, usual in ((scenario.p_min, system.p_min), (scenario.p_max, system.p_max))
    )
    is_ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    lower, upper = jnp.where(is_ordered, lower, 0), jnp.where(is_ordered, upper, 0)
    status = status_if(~jnp.all(is_ordered), Status.INVALID_SET)
    if p_previous is None:
        return lower, upper, status, jnp.zeros((), bool)
    p_previous = finite_or(p_previous, 0)
    highest, lowest = p_previous + ramps[0], p_previous - ramps[1]
    rounding = 4 * epsilon(lower.dtype) * (jnp.abs(p_previous) + jnp.abs(lower[0]))
    out_of_reach = jnp.any((highest + rounding < lower[0]) | (lowest - rounding > upper[0]))
    first = [jnp.clip(a, lower[0], upper[0]) for a in (lowest, highest)]
    return lower.at[0].set(first[0]), upper.at[0].set(first[1]), status, out_of_reach
