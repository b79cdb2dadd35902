"""Economic dispatch."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxquad as jq
from benchmarks import dispatch_cases
from examples.five_units import LOSSES, RAMPS, UNITS, daily_demand
from tests.helpers import assert_derivatives, length, psi

STANDARD = dispatch_cases.load_all()


def make_system(**changes):
    return jq.dispatch.System(**(UNITS | LOSSES | RAMPS | changes))


def losses(p):
    return 100 * psi(LOSSES["B"], LOSSES["B0"], LOSSES["B00"], p / 100)


def ramp_room(p):
    change = np.diff(p, axis=0)
    return np.concatenate([RAMPS["ramp_up"] - change, RAMPS["ramp_down"] + change]).ravel()


def slsqp(objective, demand):
    def on_schedule(function):
        return lambda p: function(p.reshape(-1, 5))

    constraints = [
        {"type": "eq", "fun": on_schedule(lambda p: p.sum(axis=1) - losses(p) - demand)},
        {"type": "ineq", "fun": on_schedule(ramp_room)},
    ]
    bounds = np.tile([UNITS["p_min"], UNITS["p_max"]], len(demand)).T
    options = {"bounds": bounds, "constraints": constraints, "options": {"maxiter": 500}}
    return minimize(on_schedule(objective), bounds.mean(axis=1), tol=1e-11, **options)


def cost(p):
    constant, linear, quadratic = (UNITS[f"cost_{k}"] for k in ("constant", "linear", "quadratic"))
    return np.sum(constant + p * (linear + p * quadratic))


DEMAND = np.array([520.0, 640, 760, 700])


@pytest.mark.parametrize("name", STANDARD)
def test_standard_systems(name):
    case = STANDARD[name]
    system = dispatch_cases.system_of(case)
    result = jq.dispatch.solve(system, case["demand"], p_previous=case.get("p_previous")).check()
    assert_allclose(result.cost, case["reference"]["cost"], rtol=1e-7)
    assert result.certified


def test_matches_slsqp_where_ramps_bind(dtype):
    result = jq.dispatch.solve(make_system(), DEMAND).check()
    p, tol = np.asarray(result.schedule, float), 1e-8 if dtype is np.float64 else 1e-5
    assert_allclose(result.cost, slsqp(cost, DEMAND).fun, rtol=tol)
    assert_allclose(result.losses, losses(p), rtol=tol)
    assert_allclose(p.sum(axis=1), DEMAND + losses(p), rtol=tol)
    assert_allclose(ramp_room(p).min(), 0, atol=100 * tol)
    assert result.certified


def test_demand_that_cannot_be_met_is_reported(dtype):
    demand = np.array(
        [DEMAND, [520, 2000, 760, 700], [300, 700, 700, 700], [100] * 4, [np.nan] * 4]
    )
    result = jq.dispatch.solve(make_system(), demand)
    assert result.status.tolist() == [0, *[jq.Status.EMPTY] * 3, jq.Status.INVALID_SET]
    assert np.isnan(result.schedule[1:]).all() and np.isfinite(result.schedule[0]).all()
    with pytest.raises(jq.SolveError, match=r"entry 1 .* demand cannot be met"):
        result.check()


def test_previous_output_limits_the_first_hour():
    previous = np.array([200, 100, 60, 40, 20])
    result = jq.dispatch.solve(make_system(), [[500.0], [700.0]], p_previous=previous)
    assert_allclose(result.schedule[0, 0, :2], [220, 120])
    assert result.status[1] == jq.Status.EMPTY


def test_without_losses_marginal_costs_are_equal():
    result = jq.dispatch.solve(jq.dispatch.System(**UNITS), 800).check()
    marginal = UNITS["cost_linear"] + 2 * np.asarray(result.schedule) * UNITS["cost_quadratic"]
    free = (result.schedule > np.array(UNITS["p_min"])) & (
        result.schedule < np.array(UNITS["p_max"])
    )
    assert free.sum() >= 3
    assert_allclose(marginal[np.asarray(free)], result.marginal_price)


def test_the_derivative_of_cost_by_demand_is_the_marginal_price():
    def total(demand):
        result = jq.dispatch.solve(make_system(), demand)
        return result.cost, result.marginal_price

    slope, price = jax.jit(jax.grad(total, has_aux=True))(DEMAND)
    assert_allclose(slope, price, rtol=1e-9)


def test_derivatives_in_the_system():
    def schedule(ramp_up, cost_linear, B, demand):
        system = make_system(ramp_up=ramp_up, cost_linear=cost_linear, B=B / 1000)
        return jq.dispatch.solve(system, demand).schedule

    args = (np.array(RAMPS["ramp_up"], float), np.array(UNITS["cost_linear"]), 1000 * LOSSES["B"])
    assert_derivatives(schedule, *args, DEMAND, step=1e-4, tol=1e-5)


def test_repair_finds_the_nearest_feasible_schedule():
    given = DEMAND[:, None] * np.array([0.45, 0.25, 0.15, 0.1, 0.05])
    result = jq.dispatch.repair(make_system(), DEMAND, given).check()
    nearest = slsqp(lambda p: np.sum((p - given) ** 2), DEMAND).fun ** 0.5
    assert_allclose(length((result.schedule - given).ravel()), nearest, rtol=1e-6)

    quick = jq.dispatch.repair(make_system(), DEMAND, given, method=jq.AlternatingProjections())
    p = np.asarray(quick.check().schedule)
    assert_allclose(p.sum(axis=1), DEMAND + losses(p))
    assert ramp_room(p).min() > -1e-8


def test_memory_grows_linearly_with_the_horizon():
    solve, memory = jax.jit(jq.dispatch.solve), []
    for hours in (24, 240):
        compiled = solve.lower(make_system(), daily_demand(hours)).compile()
        assert compiled(make_system(), daily_demand(hours)).check().certified
        memory.append(compiled.memory_analysis().temp_size_in_bytes)
    assert memory[1] < 12 * memory[0]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"p_min": 500}, "`p_min` must not be above"),
        ({"cost_quadratic": -1}, "`cost_quadratic`"),
        ({"B": np.eye(4)}, "`B` must have shape"),
        ({"ramp_down": -5}, "`ramp_down`"),
        ({"base_mva": 0}, "`base_mva`"),
    ],
)
def test_nonsense_raises(changes, message):
    with pytest.raises(ValueError, match=message):
        make_system(**changes)
