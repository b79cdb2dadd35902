"""The derivative at a singular point, where there is no multiplier to state the KKT conditions.

There the quadric's normal stays as it is on the free coordinates. Those equations are linear, and
take the quadric's place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._batching.gathering import where_needed
from jaxquad._numerics import divide, unit_of, with_value
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.form import Form
from jaxquad._solvers.local import face
from jaxquad._solvers.local.kkt import Candidate, Face


class Restriction(NamedTuple):
    point: Array
    is_singular: Array  # For each quadric.

    def of(self, problem: Problem) -> Problem:
        """The restricted problem, in the same shapes whichever quadrics are singular."""
        blocks, v, fold = problem.blocks, self.point, problem.blocks.layout.fold
        shares = self.is_singular.astype(v.dtype)
        is_affected = fold(blocks.spread(shares)) > 0
        lower = jnp.where(is_affected & (v >= problem.upper), problem.upper, problem.lower)
        upper = jnp.where(is_affected & (v <= problem.lower), problem.lower, problem.upper)
        is_free, rows = is_affected & (lower < upper), problem.rows
        # Without their gains, matrices that a batch shares stay shared.
        plain = blocks.transform(
            lambda form: form.times(1 / form.gain)._replace(gain=jnp.ones((), v.dtype))
        )
        plain = plain.times(shares) if blocks.are_overlaid else plain
        normal = fold(plain.normals(v))
        if added_rows(problem):
            assert isinstance(rows, DenseRows)
            matrix = blocks.layout.block_diagonal(plain.prepare(Form.dense))
            gains = jnp.where(is_free, 1 / unit_of(jnp.max(jnp.abs(matrix), axis=1)), 0)
            rows = rows.with_equalities(matrix, gains * (fold(plain.apply(v)) - normal), gains)
        else:
            diagonal = fold(plain.diagonal(v))
            center = with_value(v - divide(normal, diagonal), v)
            is_fixed = is_free & (diagonal != 0)
            lower, upper = jnp.where(is_fixed, center, lower), jnp.where(is_fixed, center, upper)
        return Problem(problem.objective, blocks.times(1 - shares), lower, upper, rows)


def added_rows(problem: Problem) -> int:
    """How many equalities a restriction appends. Diagonal quadrics need only bounds."""
    return len(problem.x) if problem.may_be_singular and not problem.blocks.are_diagonal else 0


def solve_on_face(problem: Problem, candidate: Candidate, on: Face, rhs: Candidate) -> Candidate:
    """`face.solve` for a restricted problem. Only the singular entries pay for the added rows."""
    added, rows = added_rows(problem), problem.rows
    if not added:
        return face.solve(problem, candidate, on, rhs)
    assert isinstance(rows, DenseRows)
    first = [a._replace(multipliers=a.multipliers[:-added]) for a in (candidate, rhs)]
    regular = problem._replace(rows=rows.leading(len(rows.limits) - added))
    dv, dm = face.solve(regular, first[0], on._replace(active=on.active[:-added]), first[1])
    solve_some = where_needed(lambda _, *args: face.solve_regular(*args), chunk=1)
    is_singular, usual = jnp.any(rows.gains[-added:] != 0), Candidate(dv, jnp.pad(dm, (0, added)))
    return solve_some(is_singular, usual, problem, candidate, on, rhs)
