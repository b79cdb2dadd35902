"""The Hessian of an augmented Lagrangian, factorized in the way that a problem's structure allows.

The matrix is `H + mu B + diag(shift) + J' diag(penalties) J` on the free coordinates, and the
identity on the others. Whether the factorization succeeds shows whether it is positive definite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad import _linalg
from jaxquad._algebra.bordered import solve_bordered
from jaxquad._batching.control import stored
from jaxquad._numerics import divide, matmul, require_dense_fits
from jaxquad._problem.blocks import over_group
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._sets.form import Form


class Hessian(NamedTuple):
    """The parts of the matrix, apart from the problem's own."""

    free: Array
    multipliers: Array
    normals: Array
    shift: Array


class Diagonal(NamedTuple):
    """A diagonal quadric in a box: `diag(diagonal) + border border'`."""

    diagonal: Array
    border: Array

    def solve_with_corner(
        self, top: Array, bottom: Array, corner: Array | float
    ) -> tuple[Array, ...]:
        # The pivot is the coordinate that gives way most easily along the border.
        softness = jnp.where(self.border == 0, jnp.inf, divide(self.diagonal, self.border**2))
        pivot = jnp.argmin(jnp.where(self.diagonal <= 0, softness.clip(max=0) - 1, softness))
        return solve_bordered(self.diagonal, self.border, pivot, top, bottom, corner)

    def solve(self, rhs: Array) -> Array:
        return self.solve_with_corner(rhs, jnp.zeros_like(rhs[0]), 1.0)[0]

    def is_positive(self) -> Array:
        determinant = self.solve_with_corner(self.border, self.border[0], 1.0)[2]
        return (jnp.sum(self.diagonal <= 0) <= 1) & (determinant > 0)


class Dense(NamedTuple):
    factor: Array

    def solve(self, rhs: Array) -> Array:
        return _linalg.cholesky_solve(self.factor, rhs)

    def is_positive(self) -> Array:
        return jnp.all(jnp.diagonal(self.factor) > 0)


class Banded(NamedTuple):
    """A block-tridiagonal factorization, for ramps."""

    inverses: Array  # Of the diagonal blocks of the factor.
    couplings: Array  # The negated diagonal that joins each block to the one before.

    def solve(self, rhs: Array) -> Array:
        def down(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, rhs = row
            partial = times_inverse(inverse, rhs + coupling * before)
            return partial, partial

        def up(after: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, partial = row
            solution = partial + times_inverse(inverse, after)
            return coupling * solution, solution

        def times_inverse(inverse: Array, v: Array) -> Array:
            return matmul(matmul(inverse, v), inverse)

        rows = rhs.reshape(self.couplings.shape)
        _, partials = lax.scan(down, jnp.zeros_like(rows[0]), (*self, rows))
        return lax.scan(up, jnp.zeros_like(rows[0]), (*self, partials), reverse=True)[1].ravel()

    def is_positive(self) -> Array:
        return jnp.all(jnp.diagonal(self.inverses, axis1=1, axis2=2) > 0)


Factor = Diagonal | Dense | Banded


def is_separable(problem: Problem) -> bool:
    """Whether the Hessian of the Lagrangian is diagonal."""
    return problem.objective.metric is None and problem.blocks.are_diagonal


def workspace(problem: Problem) -> int:
    """How many numbers the factorization of one problem holds. Refuses if they cannot fit."""
    n = len(problem.x)
    if isinstance(problem.rows, Ramps):
        return n * problem.rows.size
    if problem.is_quadric_in_box and is_separable(problem):
        return n
    if problem.has_rows or problem.blocks.are_overlaid:
        remedy = "A Box with one row, a diagonal quadric or a Product needs no such matrix."
        require_dense_fits(n, problem.x.dtype, "A Polytope, or a second quadric,", remedy)
    return n * max(n, len(problem.is_inequality))


def blank(problem: Problem) -> Factor:
    """Zeros in the shapes of what `factorize` returns."""
    zeros = jnp.zeros_like(problem.x)
    if isinstance(problem.rows, Ramps):
        couplings = zeros.reshape(-1, problem.rows.size)
        return Banded(jnp.zeros((*couplings.shape, problem.rows.size), zeros.dtype), couplings)
    if problem.is_quadric_in_box and is_separable(problem):
        return Diagonal(zeros, zeros)
    return Dense(jnp.zeros(2 * zeros.shape, zeros.dtype))


def factorize(problem: Problem, hessian: Hessian, penalties: Array) -> Factor:
    if isinstance(problem.rows, Ramps):
        return factorize_banded(problem, problem.rows, hessian, penalties)
    if problem.is_quadric_in_box and is_separable(problem):
        border = jnp.where(hessian.free, hessian.normals, 0) * jnp.sqrt(penalties[0])
        return Diagonal(separable_diagonal(problem, hessian), border)
    free, shift = stored((hessian.free, hessian.shift))  # The shift has a long formula.
    hessian = hessian._replace(free=free, shift=shift)
    return Dense(_linalg.cholesky(dense_matrix(problem, hessian, penalties)))


def separable_diagonal(problem: Problem, hessian: Hessian) -> Array:
    bending = problem.bending(hessian.multipliers)
    return jnp.where(hessian.free, problem.objective.diagonal() + bending + hessian.shift, 1)


def dense_matrix(problem: Problem, hessian: Hessian, penalties: Array | None) -> Array:
    blocks, objective = problem.blocks, problem.objective
    matrix = jnp.zeros((), problem.x.dtype) if objective.metric is None else objective.metric
    if blocks.count:
        matrix += blocks.layout.block_diagonal(_squares(problem, hessian, penalties))
    if problem.has_rows and penalties is not None:
        matrix += problem.rows.gram(penalties[blocks.count :])  # type: ignore[union-attr]
    diagonal = hessian.shift + (objective.diagonal() if objective.metric is None else 0)
    return _restricted(matrix, diagonal, hessian.free)


def _squares(problem: Problem, hessian: Hessian, penalties: Array | None) -> list[Array]:
    """Each block's part of the matrix, stacked by group."""
    blocks, layout = problem.blocks, problem.blocks.layout
    roots = 0 if penalties is None else blocks.spread(jnp.sqrt(penalties[: blocks.count]))

    def square(form: Form, mu: Array, border: Array) -> Array:
        bending = form._replace(gain=mu * form.gain).dense()
        return bending if penalties is None else bending + jnp.outer(border, border)

    multipliers = layout.split_blocks(hessian.multipliers[: blocks.count])
    parts = zip(blocks.forms, multipliers, layout.split(hessian.normals * roots))
    return [over_group(square, *part) for part in parts]


def _restricted(matrix: Array, diagonal: Array, free: Array) -> Array:
    # With products in place of choices, XLA vectorizes this.
    kept, identity = free.astype(diagonal.dtype), jnp.eye(len(free), dtype=diagonal.dtype)
    return matrix * kept[:, None] * kept[None] + identity * jnp.where(free, diagonal, 1)[None]


def factorize_banded(problem: Problem, ramps: Ramps, hessian: Hessian, penalties: Array) -> Banded:
    shape, on_ramps = (len(problem.x) // ramps.size, ramps.size), penalties[problem.blocks.count :]
    free = hessian.free.reshape(shape)
    diagonal = (
        problem.objective.diagonal() + hessian.shift + ramps.map(jnp.square).transpose(on_ramps)
    )
    couplings = -jnp.sum(on_ramps.reshape(ramps.later.shape) * ramps.earlier * ramps.later, axis=0)
    couplings = jnp.pad(jnp.where(free[1:] & free[:-1], couplings, 0), ((1, 0), (0, 0)))

    def eliminate(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        square, coupling = row
        below = inverse * coupling[None, :]
        inverse = _linalg.invert_lower(_linalg.cholesky(square - matmul(below.T, below)))
        return inverse, inverse

    if problem.blocks.count:
        (squares,) = _squares(problem, hessian, penalties)
    else:
        squares = jnp.zeros((*shape, ramps.size), diagonal.dtype)
    squares = jax.vmap(_restricted)(squares, diagonal.reshape(shape), free)
    _, inverses = lax.scan(eliminate, jnp.zeros_like(squares[0]), (squares, couplings))
    return Banded(inverses, couplings)
