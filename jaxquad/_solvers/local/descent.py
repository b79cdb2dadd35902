"""A local minimum in JAX alone: an interior-point descent, a polish, and maybe a singular point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import if_any, loop
from jaxquad._numerics import epsilon, largest, select
from jaxquad._problem import verdict
from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import Scaling
from jaxquad._solvers.local import interior_point, kkt, singular
from jaxquad._solvers.local.polish import polish
from jaxquad._tolerances import default_tolerance, gap_tolerance

# How small a slack or its multiplier must be, relatively, to tell which of the two vanishes.
CLEAR_ENOUGH = 1e-7
# How much wider each trust region is than the last; and up to where one counts as narrow.
GROWTH = 8
NARROW = 1 / 16


class Minimum(NamedTuple):
    """Where a descent has ended."""

    point: Array
    witness: kkt.Candidate  # For a bound; unless it `is_feasible`, a ray that may prove emptiness.
    is_feasible: Array
    is_stationary: Array  # And feasible.
    is_singular: Array  # For each quadric.
    unearned: Array  # How much the objective may owe to violations within the tolerance.
    has_diverged: Array
    steps: Array

    @staticmethod
    def none(problem: Problem) -> "Minimum":
        v, zero = problem.clip(problem.lowest()), jnp.zeros((), jnp.int32)
        no, regular = zero > 0, jnp.zeros(problem.blocks.count, bool)
        return Minimum(v, kkt.Candidate.at(problem, v), no, no, regular, 0 * v[0], no, zero)

    def beats(self, old: "Minimum", problem: Problem, tol: Array) -> Array:
        v, before = self.point, old.point
        change = problem.objective.rise(before, v) + self.unearned - old.unearned
        # A tie goes to the earlier one, so that rounding does not choose.
        noise = tol * jnp.sum(jnp.where(v == before, 0, jnp.abs(problem.objective.gradient(v) * v)))
        is_lower = change < -noise - jnp.minimum(self.unearned, old.unearned)
        is_as_sound = self.is_feasible & (self.is_stationary == old.is_stationary)
        is_sounder = self.is_stationary & ~old.is_stationary
        return ~old.is_feasible | is_sounder | (is_as_sound & is_lower)

    def revisits(self, old: "Minimum", tol: Array) -> Array:
        """Whether both are at the same singular point."""
        is_near = jnp.abs(self.point - old.point) <= gap_tolerance(tol) * jnp.abs(old.point)
        return jnp.any(self.is_singular & old.is_singular) & jnp.all(is_near)

    def unscaled(self, scaling: Scaling) -> "Minimum":
        # Only the direction of a ray matters, and scaling it back might make it overflow.
        factors = scaling.constraints / jnp.where(self.is_feasible, scaling.objective, 1)
        return self._replace(
            point=self.point * scaling.lengths,
            witness=kkt.Candidate(
                self.witness.v * scaling.lengths, self.witness.multipliers * factors
            ),
            unearned=self.unearned / scaling.objective,
        )


class _Region(NamedTuple):
    estimate: interior_point.Estimate
    radius: Array
    goes_on: Array


def clarity(is_routine: Array, like: Array) -> Array:
    """The tolerance of a descent. A loose one shows most active sets; a retry gets the full one."""
    wanted = jnp.where(is_routine, CLEAR_ENOUGH, jnp.zeros_like(like))
    return jnp.maximum(wanted, default_tolerance(like.dtype))


def within_trust_regions(
    problem: Problem, start: interior_point.Start, radius: Array, max_steps: Array
) -> interior_point.Estimate:
    """A descent that keeps to its basin. The box around it grows while it ends on a side."""

    def descend(problem: Problem, region: _Region) -> _Region:
        objective = problem.objective
        v, radius, steps = region.estimate.candidate.v, region.radius, region.estimate.steps
        lower, upper = problem.clip(v - radius), problem.clip(v + radius)
        swing = largest(radius * (objective.gradient_size(v) + radius * objective.diagonal()))
        here = start._replace(v=v, barrier=start.barrier * jnp.fmin(swing, 1))
        found = interior_point.minimize(
            problem._replace(lower=lower, upper=upper), here, max_steps - steps
        )
        face, multipliers = found.on_face
        is_on_side = (face < lower) & (lower > problem.lower)
        is_on_side |= (face > upper) & (upper < problem.upper)
        on_face = kkt.Candidate(jnp.where(is_on_side, found.candidate.v, face), multipliers)
        # A narrow box may have missed the set by no more than the tolerance.
        is_hopeful = found.has_converged | (largest(radius / (1 + jnp.abs(v))) < NARROW)
        goes_on = jnp.any(is_on_side) & is_hopeful & (steps + found.steps < max_steps)
        found = found._replace(on_face=on_face, steps=steps + found.steps)
        return _Region(found, GROWTH * radius, goes_on)

    at, zero = kkt.Candidate.at(problem, start.v), jnp.zeros((), jnp.int32)
    first = _Region(
        interior_point.Estimate(at, at, zero > 0, zero > 0, zero), radius, max_steps > 0
    )
    return loop(lambda region: region.goes_on, descend, first, problem).estimate


def finish(
    problem: Problem, estimate: interior_point.Estimate, tol: Array, max_steps: Array
) -> Minimum:
    """The minimum of a scaled problem that `estimate` is near."""
    polished = polish(problem, estimate.on_face, tol, max_steps - estimate.steps)
    (v, multipliers), eps = polished.best, epsilon(tol.dtype)
    is_feasible = polished.error < jnp.inf
    # On an empty set the multipliers grow along a ray that proves it. Small ones play no part.
    rough = estimate.candidate
    is_small = jnp.abs(rough.multipliers) <= eps * largest(rough.multipliers)
    ray = rough._replace(multipliers=jnp.where(is_small, 0, rough.multipliers))
    # Near a tangency, a violation lowers the objective by twice its product with the multiplier.
    # Twice that again is a safe estimate.
    violations = jnp.abs(problem.constraints(v).values) + eps * problem.terms(v).values
    regular = Minimum(
        point=v,
        witness=select(is_feasible, polished.best, ray),
        is_feasible=is_feasible,
        # At a degenerate vertex, the descent tells active from inactive constraints only to half
        # the digits.
        is_stationary=polished.error <= gap_tolerance(tol),
        is_singular=jnp.zeros(problem.blocks.count, bool),
        unearned=4 * jnp.sum(jnp.abs(multipliers) * violations),
        has_diverged=estimate.has_diverged,
        steps=estimate.steps + polished.steps,
    )
    if not problem.may_be_singular:
        return regular
    # The polish mends the active set, but may also stray where a normal vanishes.
    latest, first = polished.iterate.admissible(problem), _on_clear_face(problem, estimate)
    is_close = largest(latest.v - first.v) <= (1 + largest(first.v)) / singular.STIFF
    near = select(
        regular.is_stationary, polished.best, select(is_close | is_feasible, latest, first)
    )
    is_stiff = jnp.max(singular.stiffness(problem, near)) > singular.STIFF
    is_wanted = (is_stiff | ~regular.is_stationary) & (regular.steps < max_steps)

    def at_singular_point() -> Minimum:
        point, witness, is_singular = singular.approach(problem, near)
        is_found = is_wanted & jnp.any(is_singular) & verdict.will_pass(problem, point, tol)
        loss = problem.objective.rise(v, point)
        is_better = is_found & (~regular.is_stationary | (loss <= regular.unearned))
        found = regular._replace(point=point, witness=witness, is_singular=is_singular)
        found = found._replace(is_feasible=is_found, is_stationary=is_found, unearned=0 * tol)
        return select(is_better, found, regular)

    return if_any(is_wanted, at_singular_point, regular)


def _on_clear_face(problem: Problem, estimate: interior_point.Estimate) -> kkt.Candidate:
    """The estimate without doubtful bounds: near an apex, a distant one may seem active."""
    face, inner = estimate.on_face.admissible(problem), estimate.candidate.v
    is_near = jnp.abs(face.v - inner) <= (1 + jnp.abs(inner)) / singular.STIFF
    presses = kkt.is_held(problem, face.v, problem.objective.gradient(face.v))
    return face._replace(v=jnp.where(is_near | presses, face.v, inner))
