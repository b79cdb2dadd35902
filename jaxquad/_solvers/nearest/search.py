"""Local minima from several starts, until one is proved nearest or the set is proved empty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching import if_any, loop
from jaxquad._numerics import epsilon, largest, norm, select
from jaxquad._sets.form import Form, rounding_level
from jaxquad._solution import Status
from jaxquad._solvers import exact
from jaxquad._solvers.nearest import interior_point, kkt, relaxation
from jaxquad._solvers.nearest.certificate import certify, gap_tolerance
from jaxquad._solvers.problem import Problem

# The steps that a later start gets to reach the surface before the objective counts in full.
LEAD = 5
# The search ends after this many starts in a row that find nothing nearer.
PATIENCE = 10


class Result(NamedTuple):
    """The best that is known so far."""

    candidate: kkt.Candidate
    converged: Array
    certified: Array
    is_empty: Array
    lower_bound: Array
    steps: Array

    @staticmethod
    def by_clipping(problem: Problem) -> "Result":
        """The nearest point within the bounds: the answer, if it meets the other constraints."""
        point, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
        fits = jnp.all(problem.excess(point) <= 0) & jnp.all(problem.equalities(point) == 0)
        bound = norm(point - problem.x) * (1 - 4 * epsilon(point.dtype))
        return Result(kkt.Candidate.at(problem, point), fits, fits, zero > 0, bound, zero)


def search(problem: Problem, best: Result, tol: Array, max_steps: int) -> Result:
    """Improves on `best`. A convex problem has one local minimum, and gets one start."""
    n = len(problem.x)
    starts = 1 if not problem.blocks.count else 32 if n <= 16 else 12
    patience = min(PATIENCE, starts)
    eigenvalues = jnp.zeros((2, n), problem.x.dtype)
    if problem.blocks.count:
        best, eigenvalues = _try_quadrics_alone(problem, best)

    def keep_going(state: tuple[Result, Array, Array]) -> Array:
        best, number, end = state
        return ~best.certified & ~best.is_empty & (best.steps < max_steps) & (number < end)

    def attempt(state: tuple[Result, Array, Array]) -> tuple[Result, Array, Array]:
        best, number, end = state
        start, lead = _start(problem, best, number), jnp.where(number == 0, 0, LEAD)
        rough, steps = interior_point.minimize(problem, start, lead, max_steps - best.steps)
        steps += best.steps
        candidate, converged, more = interior_point.polish(problem, rough, tol, max_steps - steps)
        bound, certified = certify(problem, candidate, tol, jnp.max(abs(eigenvalues), axis=0))
        certified &= converged

        distance, record = norm(candidate.v - problem.x), norm(best.candidate.v - problem.x)
        # A tie goes to the earlier start, so that rounding does not choose.
        is_nearer = converged & (certified | (distance < record * (1 - 16 * tol)))
        kept = select(
            is_nearer | ~best.converged, select(converged, candidate, rough), best.candidate
        )
        converged |= best.converged
        end = jnp.where(is_nearer | ~converged, jnp.minimum(number + 1 + patience, starts), end)
        bound = jnp.maximum(best.lower_bound, jnp.where(jnp.isfinite(bound), bound, 0))

        wanted = keep_going(state) & ~certified & (~converged | (number + 1 == end))
        relaxed, is_empty = if_any(
            wanted,
            lambda: relaxation.bound(problem, kept, eigenvalues, for_emptiness=~converged),
            (jnp.zeros_like(bound), jnp.zeros_like(wanted)),
        )
        bound = jnp.where(wanted & (relaxed > bound), relaxed, bound)
        certified |= converged & (norm(kept.v - problem.x) <= bound * (1 + gap_tolerance(tol)))
        return (
            Result(kept, converged, certified, wanted & is_empty, bound, steps + more),
            number + 1,
            end,
        )

    zero = jnp.zeros((), jnp.int32)
    return loop(keep_going, attempt, (best, zero, zero + patience))[0]


def _try_quadrics_alone(problem: Problem, best: Result) -> tuple[Result, Array]:
    """The exact projection is a lower bound, and the answer if it lies in the convex set."""

    def project(form: Form, x: Array) -> tuple[Array, ...]:
        quadric = exact.prepare(form)
        outcome, values = exact.solve(quadric, x), quadric.spectrum.values / quadric.normalizer
        multiplier = outcome.multiplier / quadric.normalizer
        multiplier = exact.penalty_if_flat(quadric.spectrum, multiplier) * quadric.normalizer
        noise = jnp.full_like(x, rounding_level(values) * largest(values))
        # A zero stays one, so that a paraboloid or a cylinder counts as convex.
        least, greatest = jnp.min(values), jnp.max(values)
        extremes = (
            least - noise * abs(jnp.sign(least)),
            greatest + noise * abs(jnp.sign(greatest)),
        )
        return outcome.point, multiplier, outcome.status, *extremes

    point, multipliers, statuses, *extremes = problem.blocks.map(project, problem.x)
    solved, eps = jnp.all(statuses == 0), epsilon(point.dtype)
    off_plane = problem.equalities(point)[problem.blocks.count :]
    is_inside = jnp.all(problem.clip(point) == point) & jnp.all(problem.excess(point) <= 0)
    is_answer = solved & is_inside & jnp.all(off_plane == 0) & ~best.certified
    candidate = kkt.Candidate.at(problem, point)
    candidate = candidate._replace(m=candidate.m.at[: len(multipliers)].set(multipliers))
    # The rounding of Psi moves the surface by about this much.
    blur = (
        8
        * eps
        * (
            norm(point)
            + jnp.sum(jnp.abs(multipliers) * problem.blocks.magnitudes(point))
            / norm(point - problem.x)
        )
    )
    bound = jnp.where(solved, norm(point - problem.x) * (1 - 8 * eps) - blur, 0)
    best = best._replace(
        candidate=select(is_answer, candidate, best.candidate),
        converged=best.converged | is_answer,
        certified=best.certified | is_answer,
        is_empty=jnp.any(statuses == Status.EMPTY.value),
        lower_bound=jnp.where(bound > best.lower_bound, bound, best.lower_bound),
    )
    return best, jnp.stack(extremes)


def _start(problem: Problem, best: Result, number: Array) -> Array:
    """First the point itself, then points spread over where the box could hold a nearer one."""
    corner = problem.clip(problem.x)
    unknown = kkt.distance_to_constraints(problem, corner) + largest(corner - problem.x)
    unknown *= 2.0 ** (number % 8).astype(corner.dtype)
    radius = jnp.where(best.converged, norm(best.candidate.v - problem.x), unknown)
    lower, upper = problem.clip(corner - radius), problem.clip(corner + radius)
    # A Kronecker sequence: evenly spread, and the same on every call.
    strides = np.sqrt(np.arange(len(corner)) * 7.3 + 2) * 17.1 % 1
    shares = (number.astype(corner.dtype) * strides.astype(corner.dtype) + 0.5) % 1
    return jnp.where(number == 0, corner, lower + shares * (upper - lower))
