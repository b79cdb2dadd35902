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
from jaxquad.dispatch._scenario import Scenario, is_flag
from jaxquad.dispatch._system import System


def formulate(scenario: Scenario) -> tuple[Problem, Array, Array]:
    """The problem of the cheapest schedule, or of the nearest to the given one; a status; and
    whether the first hour's limits are out of the ramps' reach.

    Bad input is replaced by harmless numbers, so that no NaN enters a gradient.
    """
    system, demand = scenario.system, scenario.demand.ravel()
    p_previous, schedule = scenario.p_previous, scenario.schedule
    no_limit = jnp.full_like(system.p_min, jnp.inf)
    ramps = jnp.stack([no_limit if r is None else r for r in (system.ramp_up, system.ramp_down)])
    numbers = (
        system.cost_constant,
        scenario.hourly("cost_linear"),
        system.cost_quadratic,
        system.B,
        system.B0,
        system.B00,
        demand,
        p_previous,
    )
    is_valid = jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in numbers if a is not None]))
    is_valid &= jnp.all(ramps >= 0) & ((schedule is not None) | jnp.all(system.cost_quadratic >= 0))
    is_valid &= scenario.available is None or jnp.all(is_flag(scenario.available))
    ramps = _hourly_ramps(scenario, jnp.where(ramps >= 0, ramps, 0))

    lower, upper, on_limits, out_of_reach = _limits(scenario, ramps[:, 0])
    objective, on_objective = _objective(scenario)
    rows: DenseRows | Ramps = DenseRows.none(objective.x)
    if scenario.has_ramps:
        rows = Ramps.of(ramps[:, 1:])
    problem = Problem(objective, _balances(system, demand), lower.ravel(), upper.ravel(), rows)
    status = first_failure(status_if(~is_valid, Status.INVALID_SET), on_limits, on_objective)
    return problem, status, out_of_reach


def _hourly_ramps(scenario: Scenario, ramps: Array) -> Array:
    """The greatest rise and fall into each hour, shape `(2, hours, units)`.

    A unit that trips or starts jumps between 0 and its limits, so there its ramps are waived.
    """
    ramps = jnp.repeat(ramps[:, None], scenario.hours, axis=1)
    if scenario.available is None:
        return ramps
    is_off = scenario.hourly("available") == 0
    was_off = is_off[0]
    if scenario.p_previous is not None:  # No unit that is on gives less than its least output.
        was_off = (scenario.p_previous == 0) & (scenario.hourly("p_min")[0] > 0)
    is_waived = is_off | jnp.concatenate([was_off[None], is_off[:-1]])
    return jnp.where(is_waived[None], jnp.inf, ramps)


def _objective(scenario: Scenario) -> tuple[Objective, Array]:
    schedule, weights, hours = scenario.schedule, scenario.weights, scenario.hours
    if schedule is not None:
        weights = None if weights is None else jnp.tile(weights, hours)
        objective, status = Objective.of_distance(
            finite_or(schedule.ravel(), 0), Weighting(weights)
        )
        is_finite = jnp.all(jnp.isfinite(schedule))
        return objective, first_failure(status_if(~is_finite, Status.NONFINITE_POINT), status)
    # Half the cost, so that the multipliers of Psi / 2 are the marginal prices.
    linear = scenario.hourly("cost_linear").ravel() / 2
    quadratic = jnp.tile(scenario.system.cost_quadratic, hours)
    return Objective.of_cost(linear, quadratic, scenario.fixed_cost() / 2)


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
    p_previous = scenario.p_previous
    lower, upper = (scenario.if_on(scenario.hourly(name)) for name in ("p_min", "p_max"))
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
