"""The one place that decides what is claimed of a point, with rounding counted against the claim.

Solvers bring evidence: a point, and a lower bound. A weak iteration then costs a failure, never a
false claim. docs/method.md derives the tests.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any
from jaxquad._numerics import divide, epsilon, norm
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._solution import Status

# The error of an evaluated expression, in units of `eps` times the size of its terms. XLA adds in
# trees, so it hardly grows with their number.
ROUNDING = 4
# How many times `tol` a point may be off in each coordinate, by the residuals that `tol` allows.
POINT_ERROR = 8


class Verdict(NamedTuple):
    status: Array
    certified: Array
    lower_bound: Array  # On the objective.


def rounding(like: Array) -> float:
    return ROUNDING * epsilon(like.dtype)


def gap_tolerance(tol: Array) -> Array:
    """How far, relatively, a certified objective may be above the least."""
    return jnp.maximum(tol, epsilon(tol.dtype) ** 0.5)


def factorization_error(width: int, like: Array) -> float:
    """How far Cholesky's method can move the eigenvalues of a band with a unit diagonal."""
    return (16 + width) * epsilon(like.dtype)


def are_met(violations: Array, sizes: Array, tol: Array) -> Array:
    """Whether each violation is within `tol` of the terms of its own constraint."""
    allowed = jnp.maximum(tol - rounding(tol), tol / 2) * sizes
    return jnp.all((violations <= allowed) & (sizes < jnp.inf))


def is_feasible(problem: Problem, v: Array, tol: Array) -> Array:
    violations = problem.violations(problem.constraints(v).values)
    is_within = jnp.all((problem.lower <= v) & (v <= problem.upper) & jnp.isfinite(v))
    return is_within & are_met(violations, problem.terms(v).values, tol)


def reach_along(normal: Array, v: Array) -> Array:
    """How far a relative error of 1 in each coordinate of `v` moves it along `normal`."""
    return jnp.sum(jnp.abs(divide(normal, norm(normal)) * v))


def is_nearest(distance: Array, least: Array, reach: Array, tol: Array) -> Array:
    """`is_gap_closed`, for a distance and its bound; `reach` is from `reach_along`."""
    allowed = gap_tolerance(tol) / 2 * distance + POINT_ERROR * tol * reach
    return (distance - least <= allowed) & (allowed < jnp.inf)


def is_placed(problem: Problem, v: Array, tol: Array) -> Array:
    """Whether each quadric passes as near to `v` as a certificate needs.

    Where the terms of Psi cancel, a point can be feasible to the tolerance and yet far off.
    """
    blocks, objective = problem.blocks, problem.objective
    if all(form.traits.is_ellipsoid and form.is_diagonal for form in blocks.forms):
        return jnp.ones((), bool)
    distance = objective.length(v - objective.x)

    def passes(form: Form, v: Array, weights: Array) -> Array:
        def is_near(psi: Array, normal: Array, error: Array) -> Array:
            slope = norm(divide(normal, jnp.sqrt(weights)))
            violation = (psi if form.traits.is_solid else jnp.abs(psi)) + error
            scale, reach = (
                distance * slope,
                jnp.sum(jnp.abs(normal) * (jnp.abs(v) + _offset(form, v))),
            )
            return is_nearest(scale, scale - violation / 2, reach, tol)

        def with_twice_the_digits() -> Array:
            moved = form.measured_from(v)
            # On a flat there is no slope, and rounding the point changes Psi by this much.
            return is_near(moved.constant, moved.half, -epsilon(v.dtype) * error)

        error = rounding(v) * form.magnitude(v)
        is_clear = is_near(form.value(v), form.normal(v), error)
        return is_clear | if_any(~is_clear, with_twice_the_digits, is_clear)

    return jnp.all(blocks.map(passes, v, objective.diagonal()))


def confirm(
    given: Problem, v: Array, claims: Verdict, has_underflowed: Array, tol: Array
) -> Verdict:
    """Holds the claims on a scaled problem against the `given` one.

    Scaling rounds nothing, but may underflow. Terms that overflow here were checked when scaled.
    """
    violations, sizes = given.violations(given.constraints(v).values), given.terms(v).values
    is_refuted = jnp.any(violations > (tol + rounding(tol)) * sizes)
    is_false = jnp.where(claims.status == 0, is_refuted, has_underflowed)
    status = jnp.where(is_false, Status.ILL_CONDITIONED.value, claims.status).astype(jnp.int32)
    is_sound = ~(is_false | has_underflowed)
    return Verdict(
        status,
        claims.certified & is_sound & is_placed(given, v, tol),
        jnp.where(is_sound, claims.lower_bound, 0),
    )


def _offset(form: Form, v: Array) -> Array:
    """A point's error is relative to this too, where the quadric has a centre of its own."""
    return jnp.zeros_like(v) if form.center is None else jnp.abs(v - form.center)


def is_gap_closed(
    problem: Problem,
    v: Array,
    least: Array,
    scale: Array,
    tol: Array,
    multipliers: Array | None = None,
) -> Array:
    """Whether the objective at `v` is above its bound by no more than a small share of `scale`.

    `least` bounds the rise of the objective from `problem.lowest()`, over the whole set.
    """
    allowed = allowed_gap(problem, v, scale, tol, multipliers)
    return (problem.objective.rise(problem.lowest(), v) - least <= allowed) & (allowed < jnp.inf)


def allowed_gap(
    problem: Problem, v: Array, scale: Array, tol: Array, multipliers: Array | None = None
) -> Array:
    lowest, objective = problem.lowest(), problem.objective
    # Very near the surface, the error of the point outweighs the distance itself.
    is_exact = (v == lowest) & ((v == problem.lower) | (v == problem.upper))
    sizes, blocks = jnp.abs(v), problem.blocks
    if multipliers is not None and blocks.are_overlaid:
        offsets = jnp.where(problem.block_multipliers(multipliers) == 0, 0, blocks.map(_offset, v))
        sizes += jnp.max(offsets.reshape(-1, len(v)), axis=0)
    blur = jnp.sum(jnp.where(is_exact, 0, jnp.abs(objective.gradient(v)) * sizes))
    return gap_tolerance(tol) * scale + POINT_ERROR * tol * blur


def decide(
    problem: Problem,
    v: Array,
    is_stationary: Array,
    least: Array,
    tol: Array,
    multipliers: Array | None = None,
) -> Verdict:
    """The claims on `v`. An infinite `least` is a proof that the set is empty."""
    feasible = is_feasible(problem, v, tol)
    is_closed = is_gap_closed(
        problem, v, least, jnp.abs(problem.objective.value(v)), tol, multipliers
    )
    success = feasible & (is_stationary | is_closed)
    failure = jnp.where(~feasible & (least == jnp.inf), Status.EMPTY.value, Status.MAX_STEPS.value)
    base = problem.objective.value(problem.lowest())
    bound = base + least - rounding(v) * (jnp.abs(base) + jnp.abs(least))
    return Verdict(
        jnp.where(success, Status.SUCCESS.value, failure).astype(jnp.int32),
        success & is_closed,
        jnp.where(jnp.isfinite(bound), bound, base),
    )
