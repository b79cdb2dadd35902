"""The checker. It runs last on every route, and it alone makes claims.

A solver brings evidence: a point, whether it has converged there, and a lower bound. `check` holds
that against the problem as the user gave it. A weak solver then costs a failure, never a false
claim. Solvers may consult the tests here to know when to stop. docs/method.md has the guarantees.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching.control import if_any
from jaxquad._numerics import divide, epsilon, largest, matmul, norm, power_of_two, unit_of
from jaxquad._problem import recession
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._tolerances import (
    POINT_ERROR,
    TURNING,
    default_tolerance,
    gap_tolerance,
    rounding,
    tolerance,
)


class Verdict(NamedTuple):
    status: Array
    certified: Array
    lower_bound: Array  # On the distance, or on a cost.


def check(
    given: Problem, input_status: Array, outcome: Outcome, tol: Array, is_turned: bool = False
) -> Verdict:
    """The claims on an outcome, both in the user's coordinates.

    Args:
        given: The problem, with each quadric as its constructor made it.
        input_status: What is wrong with the input, if anything; then nothing is claimed.
        outcome: The solver's evidence.
        tol: The tolerance on each constraint.
        is_turned: Whether the solver worked in an eigenbasis, or in another frame that mixes the
            coordinates. That rounds each of them by the size of the whole point.
    """
    given, outcome = lax.stop_gradient((given, outcome))
    v, bound, is_valid = outcome.point, outcome.lower_bound, input_status == 0
    is_finite = jnp.all(jnp.isfinite(v))
    tol = _reachable(tol, is_turned)
    success = succeeds(given, input_status, outcome, tol, is_turned)
    failure = first_failure(
        input_status,
        status_if(bound == jnp.inf, Status.EMPTY),
        status_if(_is_unbounded(given, outcome, tol), Status.UNBOUNDED),
        status_if(outcome.has_converged & ~is_finite, Status.OVERFLOW),
        outcome.failure,
    )
    if not given.objective.is_cost:
        bound = jnp.where(is_valid & (bound > 0) & (success | (bound < jnp.inf)), bound, 0)
    else:
        bound = jnp.where(is_valid & (~success | (bound < jnp.inf)), bound, -jnp.inf)
    value, allowed = _value_and_allowed_gap(given, outcome, tol)
    is_closed = (value - bound <= allowed) & (allowed < jnp.inf)
    return Verdict(
        jnp.where(success, Status.SUCCESS.value, failure).astype(jnp.int32),
        success & is_closed & _is_placed(given, v, tol),
        jnp.where(success, jnp.minimum(bound, value), bound),
    )


def succeeds(
    given: Problem, input_status: Array, outcome: Outcome, tol: Array, is_turned: bool = False
) -> Array:
    """The first of the claims of `check`, for callers that report no other."""
    given, v = lax.stop_gradient((given, outcome.point))
    tol = _reachable(tol, is_turned)
    return (input_status == 0) & outcome.has_converged & is_feasible(given, v, tol, is_turned)


def check_separation(
    input_status: Array, gap: Array, upper_bound: Array, reach: Array, has_converged: Array
) -> Verdict:
    """The claims on two bodies. Their `gap` along any direction is at most their signed distance.

    `reach` is the size of the gap's terms.
    """
    tol = tolerance(None, gap.dtype)
    is_closed = upper_bound - gap <= allowed_excess(jnp.abs(gap), reach, tol)
    has_failed = ~((has_converged | is_closed) & jnp.isfinite(gap))
    status = first_failure(input_status, status_if(has_failed, Status.ILL_CONDITIONED))
    return Verdict(status, (status == 0) & is_closed, gap)


def _is_unbounded(given: Problem, outcome: Outcome, tol: Array) -> Array:
    """Whether the point is feasible, and the cost falls along a ray that never leaves the set."""
    if outcome.ray is None or given.objective.slope is None:
        return jnp.zeros((), bool)
    terms = given.objective.slope * outcome.ray
    falls = jnp.sum(terms) < -gap_tolerance(tol) * jnp.sum(jnp.abs(terms))
    stays = is_feasible(recession.of(given), outcome.ray, tol)
    return falls & stays & is_feasible(given, outcome.point, tol)


def _reachable(tol: Array, is_turned: bool) -> Array:
    """A solver that rotates the coordinates cannot do better than the default tolerance."""
    return jnp.maximum(tol, default_tolerance(tol.dtype)) if is_turned else tol


def is_feasible(problem: Problem, v: Array, tol: Array, is_turned: bool = False) -> Array:
    """Whether `v` is within the bounds, and meets each constraint to `tol` of that one's terms."""
    is_met = jnp.all((problem.lower <= v) & (v <= problem.upper) & jnp.isfinite(v))
    margin, rows = jnp.zeros_like(v), problem.rows
    if is_turned:
        roots = jnp.sqrt(problem.objective.least_curvature())
        size = problem.objective.length(v) + problem.objective.length(problem.x)
        tol, margin = TURNING * tol, (tol * size) / roots
    if problem.has_rows:
        excess, sizes = rows.apply(v) - rows.limits, rows.map(jnp.abs)
        allowed = sizes.apply(tol * jnp.abs(v) + margin) + tol * sizes.limits
        is_met &= jnp.all(jnp.where(rows.is_inequality, excess, jnp.abs(excess)) <= allowed)

    def meets(form: Form, v: Array, margin: Array) -> Array:
        if form.head is not None:
            return _meets_cone(form, v, tol)
        if form.is_constructed:
            return _meets_norm(form, v, margin, tol, is_turned)
        return _meets_coefficients(form, v, margin, tol)

    return (
        is_met & jnp.all(problem.blocks.map(meets, v, margin)) if problem.blocks.count else is_met
    )


def _meets_norm(form: Form, v: Array, margin: Array, tol: Array, is_turned: bool) -> Array:
    """Whether the residual can have the radius as its length, if each entry may be off by `tol` of
    its own terms. The slack along a thin axis then excuses nothing along a long one."""
    z, radius = form.offset(v), form.radius()
    margin += tol * (jnp.abs(v) + (norm(z) if is_turned and form.norm is not None else jnp.abs(z)))
    if form.norm is None:
        roots = jnp.sqrt(form.matrix)
        residual, slack = roots * jnp.abs(z), roots * margin
    else:
        residual = jnp.abs(form.norm.residual(z))
        slack = matmul(form.norm.sizes, margin) + tol * largest(form.norm.target)
    shrink = 1 / unit_of(radius)
    radius *= shrink
    is_inside = (
        jnp.sum((jnp.maximum(residual - slack, 0) * shrink) ** 2) <= (radius * (1 + tol)) ** 2
    )
    is_outside = jnp.sum(((residual + slack) * shrink) ** 2) >= (radius * (1 - tol)) ** 2
    if not form.traits.is_solid:
        return is_inside & is_outside
    return is_outside if form.traits.is_negated else is_inside


def _meets_cone(form: Form, v: Array, tol: Array) -> Array:
    """Likewise, with the head as the radius."""
    assert form.norm is not None and form.head is not None
    z = form.offset(v)
    tail_slack, head_slack = (
        tol * a.terms(jnp.abs(v) + jnp.abs(z)) for a in (form.norm, form.head)
    )
    least = norm(jnp.maximum(jnp.abs(form.norm.residual(z)) - tail_slack, 0))
    return least <= (form.head.residual(z) + head_slack)[0]


def _meets_coefficients(form: Form, v: Array, margin: Array, tol: Array) -> Array:
    # Only what might overflow is scaled down, since scaling may make small terms underflow.
    headroom = 2.0 ** -(jnp.finfo(v.dtype).maxexp // 4)
    unit = jnp.maximum(power_of_two(largest(v) * headroom), 1)
    form = form.in_units_of(unit)
    form = form.times(jnp.minimum(1 / (form.size() * headroom), 1))
    v = v / unit
    margin = margin / unit
    (value, normal), sizes = form.evaluate(v), form.absolute()
    allowed = tol * form.magnitude(v) + jnp.sum(
        margin * (2 * jnp.abs(normal) + sizes.apply(margin))
    )
    return (value if form.traits.is_solid else jnp.abs(value)) <= allowed


def are_met(violations: Array, sizes: Array, tol: Array) -> Array:
    """A solver's test of the violations that it has at hand. It leaves room for `is_feasible` to
    round them differently."""
    allowed = jnp.maximum(tol - rounding(tol), tol / 2) * sizes
    return jnp.all((violations <= allowed) & (sizes < jnp.inf))


def will_pass(problem: Problem, v: Array, tol: Array) -> Array:
    """`are_met` at `v`. The terms of a thin norm would let too much pass, so those get their own
    test as well."""
    violations = problem.violations(problem.constraints(v).values)
    is_met = are_met(violations, problem.terms(v).values, tol)
    if problem.blocks.has_factor.any():
        return is_met & is_feasible(problem, v, 7 / 8 * tol)
    return is_met & jnp.all((problem.lower <= v) & (v <= problem.upper) & jnp.isfinite(v))


def _value_and_allowed_gap(given: Problem, outcome: Outcome, tol: Array) -> tuple[Array, Array]:
    """The cost or the distance, and how far above its bound a certified one may be."""
    objective, v = given.objective, outcome.point
    sizes = _error_sizes(given, v, tol, outcome.multiplier)
    if objective.is_cost:
        value = objective.value(v)
        margin = jnp.sum(objective.gradient_size(v) * sizes)
        if outcome.minimizer is not None:  # Each constraint may be off by `tol` too, at its price.
            prices = jnp.concatenate([outcome.multiplier, outcome.minimizer.row_multipliers])
            margin += jnp.sum(jnp.abs(prices) * given.terms(v).values)
        return value, gap_tolerance(tol) * jnp.abs(value) + POINT_ERROR * tol * margin
    distance = objective.length(v - objective.x)
    reach = jnp.sum(jnp.abs(objective.apply(divide(v - objective.x, distance))) * sizes)
    return distance, allowed_excess(distance, reach, tol)


def _error_sizes(problem: Problem, v: Array, tol: Array, multipliers: Array | None) -> Array:
    """For each coordinate, the size that its error of `tol` is relative to."""
    blocks, sizes = problem.blocks, jnp.abs(v)
    if multipliers is not None and any(form.center is not None for form in blocks.forms):
        offsets = jnp.abs(blocks.map(Form.offset, v))
        if blocks.are_overlaid:
            offsets = jnp.where(problem.block_multipliers(multipliers) == 0, 0, offsets)
            sizes += jnp.max(offsets.reshape(-1, len(v)), axis=0)
        else:  # It was solved from its centre, and adding that has only rounded the point.
            sizes = offsets + sizes * (epsilon(v.dtype) / tol)
    is_exact = (v == problem.lowest()) & ((v == problem.lower) | (v == problem.upper))
    return jnp.where(is_exact, 0, sizes)


def allowed_excess(distance: Array | int, reach: Array | int, tol: Array) -> Array:
    """How far a certified distance may be from its bound."""
    # Very near the surface, the error of the point outweighs the distance itself.
    return gap_tolerance(tol) / 2 * distance + POINT_ERROR * tol * reach


def is_nearest(distance: Array, least: Array, reach: Array, tol: Array) -> Array:
    """Whether a bound would certify a distance. A relative error of 1 in each coordinate of the
    point changes that by `reach`."""
    allowed = allowed_excess(distance, reach, tol)
    return (distance - least <= allowed) & (allowed < jnp.inf)


def allowed_gap(problem: Problem, v: Array, scale: Array, tol: Array) -> Array:
    """How near a solver must bring its bound to the objective, whose size is `scale`."""
    margin = jnp.sum(jnp.abs(problem.objective.gradient(v)) * _error_sizes(problem, v, tol, None))
    return gap_tolerance(tol) * scale + POINT_ERROR * tol * margin


def is_gap_closed(problem: Problem, v: Array, least: Array, tol: Array) -> Array:
    """Whether `least`, a bound on the objective's rise from `problem.lowest()`, is that near."""
    allowed = allowed_gap(problem, v, jnp.abs(problem.objective.value(v)), tol)
    return (problem.objective.rise(problem.lowest(), v) - least <= allowed) & (allowed < jnp.inf)


def _is_placed(problem: Problem, v: Array, tol: Array) -> Array:
    """Whether each quadric passes as near to `v` as a certificate needs.

    Where the terms of Psi cancel, a point can be feasible to the tolerance and yet far off. Those
    of an ellipsoid or a cone do not.
    """
    blocks, objective = problem.blocks, problem.objective

    def is_exempt(form: Form) -> bool:
        return form.traits.is_ellipsoid or form.head is not None

    if all(is_exempt(form) or form.traits.is_nearly_plane for form in blocks.forms):
        return jnp.ones((), bool)
    # A cost has no distance, so the point's own size is the scale.
    weights = jnp.ones_like(v) if objective.is_cost else objective.diagonal()
    distance = norm(v) if objective.is_cost else objective.length(v - objective.x)

    def passes(form: Form, v: Array, weights: Array) -> Array:
        if is_exempt(form):
            return jnp.ones((), bool)

        def is_near(psi: Array, normal: Array, error: Array) -> Array:
            slope = norm(divide(normal, jnp.sqrt(weights)))
            violation = (psi if form.traits.is_solid else jnp.abs(psi)) + error
            sizes = jnp.abs(v) + (0 if form.center is None else jnp.abs(form.offset(v)))
            scale, reach = distance * slope, jnp.sum(jnp.abs(normal) * sizes)
            return is_nearest(scale, scale - violation / 2, reach, tol)

        def with_twice_the_digits() -> Array:
            psi, normal = form.measured_from(v).evaluate(jnp.zeros_like(v))
            # On a flat there is no slope, and rounding the point changes Psi by this much.
            return is_near(psi, normal, -epsilon(v.dtype) * error)

        error = rounding(v) * form.magnitude(v)
        is_clear = is_near(*form.evaluate(v), error)
        return is_clear | if_any(~is_clear, with_twice_the_digits, is_clear)

    return jnp.all(blocks.map(passes, v, weights))
