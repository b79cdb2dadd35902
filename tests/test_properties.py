"""What must hold for every quadric and every point."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxquad as jq
from tests.helpers import length, precise_distance, psi, rotation

pytestmark = pytest.mark.slow
seeded = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def triples(*special):
    numbers = st.sampled_from(special) | st.integers(-3000, 3000).map(lambda k: k / 1000)
    return st.tuples(numbers, numbers, numbers).map(np.array)


@st.composite
def problems(draw):
    """Psi takes both signs. Zero and repeated eigenvalues, and points near axes, come often."""
    values = draw(triples(0.0, 1.0, 1 + 1e-9, -1.0).filter(lambda v: v.max() > 0.1))
    b, c = draw(triples(0.0)), -draw(st.sampled_from([0.1, 1.0, 5.0]))
    x = draw(triples(0.0, 1e-12, 1e-6, 1e3))
    turn = rotation(np.random.default_rng(draw(st.integers(0, 99))), 3)
    return np.diag(values), b, c, x, turn


@seeded
@given(problems())
def test_feasible_and_globally_optimal(problem):
    B, b, c, x, _ = problem
    solution = jq.solve(x, jq.Quadric(B, b, c)).check()
    y, mu = np.asarray(solution.point), float(solution.multiplier)
    assert abs(psi(B, b, c, y)) <= 1e-13 * psi(abs(B), abs(b), abs(c), abs(y))
    assert_allclose(y + mu * (B @ y + b / 2), x, atol=1e-12 * (1 + length(x) + abs(mu)))
    assert np.all(1 + mu * np.diag(B) >= -1e-12)


@settings(seeded, max_examples=40)
@given(problems())
def test_distance_matches_high_precision(problem):
    B, b, c, x, _ = problem
    distance = jq.solve(x, jq.Quadric(B, b, c)).distance
    assert_allclose(distance, precise_distance(B, b, c, x), atol=1e-13 * (1 + length(x)), rtol=0)


@seeded
@given(problems())
def test_idempotent(problem):
    B, b, c, x, turn = problem
    quadric = jq.Quadric(turn @ B @ turn.T, turn @ b, c)
    y = jq.project(x, quadric)
    assert length(jq.project(y, quadric) - y) <= 1e-11 * (1 + length(y))


@seeded
@given(problems(), triples(0.0), st.sampled_from([1e-8, 0.3, 1e9]), st.sampled_from([-1e5, 1e-7]))
def test_equivariant(problem, shift, unit, factor):
    """At a tie the point may differ, so it is mapped back and must be feasible and as near."""
    B, b, c, x, turn = problem
    distance = jq.solve(x, jq.Quadric(B, b, c)).distance
    moved = jq.Quadric(
        factor * turn @ B @ turn.T,
        factor * unit * turn @ (b - 2 * B @ shift),
        factor * unit**2 * psi(B, b, c, -shift),
    )
    y = turn.T @ np.asarray(jq.project(unit * turn @ (x + shift), moved)) / unit - shift
    assert_allclose(length(y - x), distance, atol=1e-9 * (1 + length(x)))
    assert abs(psi(B, b, c, y)) <= 1e-12 * (10 + length(y)) ** 2
