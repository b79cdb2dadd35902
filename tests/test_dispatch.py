"""Economic dispatch."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxquad as jq
from benchmarks import dispatch_cases
from examples.five_units import LOSSES, RAMPS, UNITS, daily_demand
from tests.helpers import assert_derivatives, length, linearized, psi

STANDARD = dispatch_cases.load_all()


def make_system(**changes):
    return jq.dispatch.System(**(UNITS | LOSSES | RAMPS | changes))


def losses(p):
    return 100 * psi(LOSSES["B"], LOSSES["B0"], LOSSES["B00"], p / 100)


def ramp_room(p):
    change = np.diff(p, axis=0)
    return np.concatenate([RAMPS["ramp_up"] - change, RAMPS["ramp_down"] + change]).ravel()


def solve_days(demand=None, p_min=UNITS["p_min"], p_max=UNITS["p_max"], **changes):
    """Up to eight scenarios of four hours, always in one shape, so as to compile once."""
    demand = np.reshape(DEMAND if demand is None else demand, (-1, 4))
    padded = np.vstack([demand, np.full((8 - len(demand), 4), np.nan)])
    p_min, p_max = (np.broadcast_to(np.array(a, float), (4, 5)) for a in (p_min, p_max))
    result = jq.dispatch.solve(make_system(**changes), padded, p_min=p_min, p_max=p_max)
    return jax.tree.map(lambda a: np.asarray(a)[: len(demand)].squeeze(), result)


def slsqp(objective, demand, p_min=UNITS["p_min"], p_max=UNITS["p_max"]):
    def on_schedule(function):
        return lambda p: function(p.reshape(-1, 5))

    constraints = [
        {"type": "eq", "fun": on_schedule(lambda p: p.sum(axis=1) - losses(p) - demand)},
        {"type": "ineq", "fun": on_schedule(ramp_room)},
    ]
    bounds = np.transpose([np.broadcast_to(a, (len(demand), 5)).ravel() for a in (p_min, p_max)])
    options = {"bounds": bounds, "constraints": constraints, "options": {"maxiter": 500}}
    return minimize(on_schedule(objective), bounds.mean(axis=1), tol=1e-11, **options)


def cost(p):
    constant, linear, quadratic = (UNITS[f"cost_{k}"] for k in ("constant", "linear", "quadratic"))
    return np.sum(constant + p * (linear + p * quadratic))


DEMAND = np.array([520.0, 640, 760, 700])
WINDY = np.array(UNITS["p_max"]) * np.where(np.eye(4, 5, -2), 0.7, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
def test_standard_systems(name):
    case = STANDARD[name]
    system = dispatch_cases.system_of(case)
    result = jq.dispatch.solve(system, case["demand"], p_previous=case.get("p_previous")).check()
    assert_allclose(result.cost, case["reference"]["cost"], rtol=1e-7)
    assert result.certified


def test_matches_slsqp_where_ramps_bind(dtype):
    result = solve_days().check()
    p, tol = np.asarray(result.schedule, float), 1e-8 if dtype is np.float64 else 1e-5
    assert_allclose(result.cost, slsqp(cost, DEMAND).fun, rtol=tol)
    assert_allclose(result.losses, losses(p), rtol=tol)
    assert_allclose(p.sum(axis=1), DEMAND + losses(p), rtol=tol)
    assert_allclose(ramp_room(p).min(), 0, atol=100 * tol)
    assert result.certified


@pytest.mark.slow
def test_demand_that_cannot_be_met_is_reported(dtype):
    demand = np.array(
        [DEMAND, [520, 2000, 760, 700], [300, 700, 700, 700], [100] * 4, [np.nan] * 4]
    )
    result = solve_days(demand)
    assert result.status.tolist() == [0, *[jq.Status.EMPTY] * 3, jq.Status.INVALID_SET]
    assert np.isnan(result.schedule[1:]).all() and np.isfinite(result.schedule[0]).all()
    with pytest.raises(jq.SolveError, match=r"entry 1 .* No schedule meets the demand"):
        result.check()


@pytest.mark.slow
def test_a_year_of_hours_takes_memory_in_proportion():
    args = make_system(), daily_demand(8760)
    compiled = jax.jit(jq.dispatch.solve).lower(*args).compile()
    # A matrix over the hours alone would take 8760 numbers for each.
    assert compiled.memory_analysis().temp_size_in_bytes < 8760 * 8 * 2000
    result = compiled(*args).check()
    p = np.asarray(result.schedule)
    assert result.certified and ramp_room(p).min() > -1e-9
    assert_allclose(p.sum(axis=1), daily_demand(8760) + losses(p), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 1e-6, [0, 1, 0, 1, 1]])
def test_flat_and_linear_costs_match_slsqp(share, dtype):
    quadratic = np.multiply(UNITS["cost_quadratic"], share)
    result = solve_days(cost_quadratic=quadratic).check()
    best = slsqp(lambda p: cost(p) + np.sum((quadratic - UNITS["cost_quadratic"]) * p * p), DEMAND)
    assert_allclose(result.cost, best.fun, rtol=1e-7 if dtype is np.float64 else 2e-5)
    assert result.certified


@pytest.mark.slow
def test_limits_for_each_hour(dtype):
    result = solve_days(p_max=WINDY).check()
    assert_allclose(
        result.cost,
        slsqp(cost, DEMAND, p_max=WINDY).fun,
        rtol=1e-8 if dtype is np.float64 else 1e-5,
    )
    assert np.any(
        result.schedule[UNITS["p_max"] > WINDY] == WINDY[UNITS["p_max"] > WINDY].astype(dtype)
    )
    assert solve_days(p_max=np.where(np.eye(4, 5), 0, WINDY)).status == jq.Status.INVALID_SET


@pytest.mark.slow
def test_demand_just_above_the_least(dtype):
    p_min = np.array(UNITS["p_min"], float)
    extra = np.array([0, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2])[:, None] * np.ones(4)
    demand = (p_min.sum() - losses(p_min)) * (1 + extra)
    p = solve_days(demand).check().schedule
    assert_allclose(p.sum(axis=2) - losses(p), demand, rtol=3 * np.finfo(dtype).eps ** 0.83)


def test_the_merit_order(dtype):
    linear = [[14, 15, 30, 40, 10]] * 2 + [[0] * 5, [10] * 5]
    quadratic = np.array([[0], [1e-14], [0], [0]]) * np.ones(5)
    p_max = np.array([40, 170, 520, 200, 600])
    system = jq.dispatch.System(p_min=0, p_max=p_max, cost_linear=linear, cost_quadratic=quadratic)
    result = jq.dispatch.solve(system, 1000).check()
    assert_allclose(result.schedule[:2], [[40, 170, 190, 0, 600]] * 2, rtol=1e-6)
    assert_allclose(result.schedule.sum(axis=1), 1000, rtol=1e-6)
    assert_allclose(result.cost, [14810, 14810, 0, 10000], rtol=1e-6)
    assert_allclose(result.marginal_price, [30, 30, 0, 10], atol=1e-4)
    assert result.certified.all()
    assert np.array_equal(jq.dispatch.solve(system, 1000).schedule, result.schedule)


@pytest.mark.slow
def test_a_batch_of_systems_as_long_as_the_horizon_warns():
    system = jq.dispatch.System(p_min=0, p_max=[[9, 9], [1, 9], [2, 9]], cost_linear=[1, 2])
    with pytest.warns(UserWarning, match="`p_max=`"):
        result = jq.dispatch.solve(system, [3, 4, 5])
    assert_allclose(result.cost, [12, 21, 18])


def test_without_losses_marginal_costs_are_equal():
    result = jq.dispatch.solve(jq.dispatch.System(**UNITS), 800).check()
    marginal = UNITS["cost_linear"] + 2 * np.asarray(result.schedule) * UNITS["cost_quadratic"]
    free = (result.schedule > np.array(UNITS["p_min"])) & (
        result.schedule < np.array(UNITS["p_max"])
    )
    assert free.sum() >= 3
    assert_allclose(marginal[np.asarray(free)], result.marginal_price)


def outputs(demand, p_previous, p_max, ramp_up, cost_linear, B):
    """The next three tests share its program."""
    system = make_system(ramp_up=ramp_up, cost_linear=cost_linear, B=B / 1000)
    result = jq.dispatch.solve(system, demand, p_previous=p_previous, p_max=p_max)
    return result.schedule, result.cost / 1000, result.marginal_price, result.status * 1.0


PREVIOUS = np.array([200.0, 100, 60, 40, 20])
SYSTEM = WINDY, *(np.array(a, float) for a in (RAMPS["ramp_up"], UNITS["cost_linear"]))
SYSTEM += (1000 * LOSSES["B"],)
RISING = np.array([500.0, 600, 700, 680])


def along_demand(demand, change):
    args = (demand, PREVIOUS, *SYSTEM)
    return linearized(outputs, args, (change, *(0 * a for a in args[1:])))[:2]


@pytest.mark.slow
def test_previous_output_limits_the_first_hour():
    (schedule, *_), _ = along_demand(RISING, np.zeros(4))
    assert_allclose(schedule[0, :2], [220, 120])
    (*_, status), _ = along_demand(np.full(4, 700.0), np.zeros(4))
    assert status == jq.Status.EMPTY


@pytest.mark.slow
def test_the_derivative_of_cost_by_demand_is_the_marginal_price():
    for hour, change in enumerate(np.eye(4)):
        (_, _, price, _), (_, slope, _, _) = along_demand(RISING, change)
        assert_allclose(1000 * slope, price[hour], rtol=1e-9)


@pytest.mark.slow
def test_derivatives_in_the_system():
    assert_derivatives(outputs, RISING, PREVIOUS, *SYSTEM, step=1e-4, tol=1e-5)


@pytest.mark.slow
def test_repair_finds_the_nearest_feasible_schedule():
    given = DEMAND[:, None] * np.array([0.45, 0.25, 0.15, 0.1, 0.05])
    result = jq.dispatch.repair(make_system(), DEMAND, given).check()
    nearest = slsqp(lambda p: np.sum((p - given) ** 2), DEMAND).fun ** 0.5
    assert_allclose(length((result.schedule - given).ravel()), nearest, rtol=1e-6)

    quick = jq.dispatch.repair(make_system(), DEMAND, given, method=jq.AlternatingProjections())
    p = np.asarray(quick.check().schedule)
    assert_allclose(p.sum(axis=1), DEMAND + losses(p))
    assert ramp_room(p).min() > -1e-8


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


@pytest.mark.slow
def test_losses_per_unit_without_their_base_are_named():
    units = {"p_min": 10, "p_max": 200, "cost_linear": [10, 12], "cost_quadratic": 0.05}
    B = np.diag([0.02, 0.03])
    assert jq.dispatch.solve(jq.dispatch.System(**units, B=B, base_mva=100), 150).success
    with pytest.raises(jq.SolveError, match="base_mva"):
        jq.dispatch.solve(jq.dispatch.System(**units, B=B), 150).check()


def two_units(**changes):
    units = {"p_min": [50, 0], "p_max": [200, 400], "cost_linear": [10, 30], "cost_constant": 7}
    return jq.dispatch.System(**units, **({"ramp_up": [40, 400], "ramp_down": [40, 400]} | changes))


@pytest.mark.slow
def test_a_unit_trips_and_starts_beyond_its_ramps(dtype):
    """The cheap unit gives all that it can, and the dear one the rest."""
    available = np.ones((4, 5, 2), bool)
    available[0, 1:3, 0], available[1, 0, 0] = False, False
    previous, demand = [[100, 0], [200, 0], [0, 100], [60, 0]], np.full(5, 300)
    result = jq.dispatch.solve(two_units(), demand, p_previous=previous, available=available)
    cheap = np.array([[140, 0, 0, 200, 200], [0, *[200] * 4], [200] * 5, [100, 140, 180, 200, 200]])
    assert result.check().certified.all()
    assert_allclose(result.schedule[..., 0], cheap, rtol=1e-5)
    cost = np.sum(10 * cheap + 30 * (300 - cheap) + 7 * available.sum(axis=2), axis=1)
    assert_allclose(result.cost, cost, rtol=1e-5)


@pytest.mark.slow
def test_repair_turns_a_unit_off():
    available, plan = [[1, 1], [0, 1], [1, 1]], np.full((3, 2), 150.0)
    repaired = jq.dispatch.repair(two_units(), [300] * 3, plan, available=available).check()
    assert_allclose(repaired.schedule, [[150, 150], [0, 300], [150, 150]], atol=1e-7)


@pytest.mark.slow
def test_hourly_prices_and_their_gradient(dtype):
    def cost(prices):
        result = jq.dispatch.solve(two_units(), [300] * 2, cost_linear=prices)
        return result.cost, result.schedule

    slopes, schedule = jax.grad(cost, has_aux=True)(np.array([[10, 30], [40, 30]], dtype))
    assert_allclose(schedule, [[200, 100], [160, 140]], rtol=1e-5)
    assert_allclose(slopes, schedule, rtol=1e-4)


def test_hourly_arguments_that_mislead():
    def trace(system, **options):
        jax.eval_shape(lambda: jq.dispatch.solve(system, [300] * 4, **options))

    with pytest.warns(UserWarning, match="batch of 3 systems.*Ramps cannot change"):
        trace(two_units(ramp_up=np.full((3, 2), 40)))
    with pytest.raises(ValueError, match="must hold True or False"):
        trace(two_units(), available=[0.5, 1])
    with pytest.raises(ValueError, match=r"`cost_linear` must have shape \(..., 4, 2\)"):
        trace(two_units(), cost_linear=np.ones((3, 2)))
