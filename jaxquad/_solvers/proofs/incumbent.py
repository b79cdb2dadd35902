"""The best bound that the search can get from the multipliers of its best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import divide, finite_or, largest, unit_of
from jaxquad._problem.anchoring import Anchored
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import certificate, sheets
from jaxquad._solvers.proofs.geometry import Geometry
from jaxquad._solvers.proofs.window import Window


class _Try(NamedTuple):
    share: float = 0  # Of the curvature, which the penalties may cost.
    allows_ties: bool = False
    shrinks: bool = False  # The multipliers, until the Lagrangian is convex. That closes no gap.


PLAIN_TRIES = (_Try(), _Try(allows_ties=True))
TRIES = (_Try(1 / 8), *PLAIN_TRIES, _Try(1 / 3), _Try(1 / 48), _Try(shrinks=True))


class _Tries(NamedTuple):
    least: Array
    # Counts the tries. In try -1, the polar planes of the sheets replace their quadrics.
    number: Array


def bound(
    anchored: Anchored,
    geometry: Geometry,
    witness: kkt.Candidate,
    window: Window,
    target: Array,
    is_thorough: Array,
    tol: Array,
) -> Array:
    """A bound on the objective's rise within `window`; the tries end once it reaches `target`.

    Unless it `is_thorough`, there is one try. If `target` is infinite, `witness` is a ray,
    and the bound is infinite if it proves the set empty.
    """
    problem, origin, errors = anchored
    is_ray, one = target == jnp.inf, jnp.ones_like(tol)
    v, multipliers = finite_or(witness.v, 0) - origin, finite_or(witness.multipliers, 0)
    multipliers /= jnp.where(is_ray, unit_of(largest(multipliers)), 1)
    witness = kkt.Candidate(v, multipliers).admissible(problem)
    # Without the objective, a positive bound proves the set empty.
    problem = problem._replace(objective=problem.objective.scaled(one, jnp.where(is_ray, 0, one)))
    window = window._replace(lower=window.lower - origin, upper=window.upper - origin)
    # A set that is empty by less than the tolerance has points that count as feasible.
    errors += jnp.where(is_ray, tol * problem.terms(v).values, 0)
    lost = jnp.sum(jnp.abs(multipliers) * errors)

    has_sheets = geometry.sheets is not None and jnp.any(geometry.sheets.signs != 0)
    table = np.array(TRIES if problem.may_be_singular else PLAIN_TRIES, tol.dtype)

    def try_next(problem: Problem, witness: kkt.Candidate, window: Window, tries: _Tries) -> _Tries:
        is_plane, extremes = tries.number < 0, geometry.extremes
        subject, candidate = problem, witness
        if geometry.sheets is not None:
            subject, candidate, is_cut = sheets.cut(problem, geometry.sheets, witness, is_plane)
            extremes = jnp.where(problem.blocks.spread(is_cut)[None], 0, extremes)
        share, allows_ties, shrinks = jnp.asarray(table)[jnp.maximum(tries.number, 0)]
        share = jnp.where(is_plane, 0, share)  # A surface need not lie on its polar plane.
        factor = jnp.where(shrinks > 0, _convexifying_factor(subject, candidate, extremes), 1)
        candidate = candidate._replace(multipliers=factor * candidate.multipliers)
        aids = certificate.Aids(extremes, share, allows_ties > 0, is_ray)
        least = certificate.bound(subject, candidate, window, aids) - lost
        least = jnp.where(is_ray, jnp.where(least > 0, jnp.inf, -jnp.inf), least)
        return _Tries(jnp.maximum(tries.least, least), tries.number + 1)

    limit = jnp.where(is_thorough & ~is_ray, len(table), 1)
    first = _Tries(-jnp.inf * one, -jnp.asarray(has_sheets, jnp.int32))

    def goes_on(tries: _Tries) -> Array:
        return (tries.least < target) & (tries.number < limit)

    return loop(goes_on, try_next, first, problem, witness, window).least


def _convexifying_factor(problem: Problem, candidate: kkt.Candidate, extremes: Array) -> Array:
    """A factor below 1 on the multipliers that makes the Lagrangian convex.

    It leaves about as much curvature to spare as was missing, which gives nearly the best bound.
    """
    bendings = jnp.min(problem.block_multipliers(candidate.multipliers)[None] * extremes, axis=0)
    concavity = -problem.blocks.layout.fold(bendings)
    ratio = jnp.maximum(jnp.max(divide(concavity, problem.objective.least_curvature())), 1)
    return (1 - jnp.clip((ratio - 1) / 2, 1 / 256, 1 / 4)) / ratio
