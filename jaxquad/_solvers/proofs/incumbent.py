"""The best bound that the search can get from the multipliers of its best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.control import loop
from jaxquad._numerics import finite_or, largest, unit_of
from jaxquad._problem.anchoring import Anchored
from jaxquad._problem.problem import Problem
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import certificate, sheets
from jaxquad._solvers.proofs.geometry import Geometry
from jaxquad._solvers.proofs.window import Window

# The share of the curvature that each try spends on penalties. The last one allows ties instead.
SHARES = (1 / 8, 0, 1 / 3, 1 / 48, 0)


class _Tries(NamedTuple):
    least: Array
    count: Array  # Try -1 has the polar planes of the sheets in place of their quadrics.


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
    problem = problem._replace(objective=problem.objective.scaled(one, 1 - is_ray * one))
    window = window._replace(lower=window.lower - origin, upper=window.upper - origin)
    # A set that is empty by less than the tolerance has points that count as feasible.
    errors += jnp.where(is_ray, tol * problem.terms(v).values, 0)
    lost = jnp.sum(jnp.abs(multipliers) * errors)

    has_sheets = geometry.sheets is not None and jnp.any(geometry.sheets.signs != 0)
    shares = jnp.array(SHARES if geometry.extremes is not None else SHARES[:: len(SHARES) - 1])

    def try_next(problem: Problem, witness: kkt.Candidate, window: Window, tries: _Tries) -> _Tries:
        is_plane, extremes = tries.count < 0, geometry.extremes
        subject, candidate = problem, witness
        if geometry.sheets is not None:
            subject, candidate, is_cut = sheets.cut(problem, geometry.sheets, witness, is_plane)
            extremes = jnp.where(problem.blocks.spread(is_cut)[None], 0, extremes)
        share = shares[jnp.maximum(tries.count, 0)].astype(tol.dtype)
        aids = certificate.Aids(extremes, share, tries.count == len(shares) - 1, is_ray)
        least = certificate.bound(subject, candidate, window, aids) - lost
        least = jnp.where(is_ray, jnp.where(least > 0, jnp.inf, -jnp.inf), least)
        return _Tries(jnp.maximum(tries.least, least), tries.count + 1)

    limit = jnp.where(is_thorough & ~is_ray, len(shares), 1)
    first = _Tries(-jnp.inf * one, -jnp.asarray(has_sheets, jnp.int32))
    return loop(
        lambda tries: (tries.least < target) & (tries.count < limit),
        try_next,
        first,
        problem,
        witness,
        window,
    ).least
