"""The linear systems of Newton's method, solved in the way that a problem's structure allows.

Each has the matrix `diag(diagonal) + mu B + J' diag(equality) J + G' diag(inequality) G` on the
free coordinates, where J is the Jacobian of the equalities. Constraints enter as stiff springs, so
one Cholesky factorization both solves the system and shows that the Hessian is positive along
them, and dependent constraints do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching import loop
from jaxquad._kernels.blocks import over_group
from jaxquad._kernels.bordered import solve_bordered
from jaxquad._kernels.linear import DenseRows, Ramps
from jaxquad._numerics import divide, epsilon, matmul, require_dense_fits
from jaxquad._sets.form import Form
from jaxquad._solvers.nearest import kkt
from jaxquad._solvers.problem import Problem


class Terms(NamedTuple):
    """The parts of the matrix, apart from the problem's own."""

    free: Array
    diagonal: Array
    m: Array
    normals: Array
    equality: Array
    inequality: Array


class _Diagonal(NamedTuple):
    """A diagonal quadric in a box: a diagonal matrix plus one of rank one."""

    diagonal: Array
    border: Array
    pivot: Array

    def solve(self, rhs: Array) -> Array:
        return solve_bordered(*self, rhs, jnp.zeros((), rhs.dtype), 1.0)[0]

    def is_positive(self) -> Array:
        determinant = solve_bordered(*self, self.border, self.border[0], 1.0)[2]
        return (jnp.sum(self.diagonal <= 0) <= 1) & (determinant > 0)


class _Dense(NamedTuple):
    factor: Array

    def solve(self, rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.factor, True), rhs)

    def is_positive(self) -> Array:
        return jnp.all(jnp.diagonal(self.factor) > 0)


class _Banded(NamedTuple):
    """A block-tridiagonal Cholesky factorization, for ramps."""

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


System = _Diagonal | _Dense | _Banded


def _is_diagonal(problem: Problem) -> bool:
    return not problem.has_rows and problem.blocks.only().is_diagonal


def workspace(problem: Problem) -> int:
    """How many numbers the factorization of one problem holds. Refuses if they cannot fit."""
    n = len(problem.x)
    if isinstance(problem.linear, Ramps):
        return n * problem.linear.rise_and_fall.shape[-1]
    if _is_diagonal(problem):
        return n
    if problem.has_rows:
        remedy = "A Box with a diagonal quadric, or with a Product, needs no such matrix."
        require_dense_fits(n, problem.x.dtype, "A Polytope", remedy)
    return n * n


def factorize(problem: Problem, terms: Terms) -> System:
    """Factorizes the matrix. Coordinates that are not free get a row of the identity."""
    blocks, linear, free = problem.blocks, problem.linear, terms.free
    mu = terms.m[: blocks.count]
    border = jnp.where(free, terms.normals, 0) * blocks.spread(jnp.sqrt(terms.equality[: len(mu)]))
    if _is_diagonal(problem):
        diagonal = jnp.where(free, terms.diagonal + mu[0] * blocks.only().diagonal(), 1)
        return _Diagonal(diagonal, border, jnp.argmin(diagonal))

    def block(form: Form, mu: Array, border: Array) -> Array:
        matrix = jnp.diag(form.matrix) if form.is_diagonal else form.matrix
        return (mu * form.gain) * matrix + jnp.outer(border, border)

    layout = blocks.layout
    parts = zip(blocks.forms, layout.split_blocks(mu), layout.split(border)) if len(mu) else ()
    squares = [over_group(block, *part) for part in parts]
    if isinstance(linear, Ramps):
        size = linear.rise_and_fall.shape[-1]
        blank = jnp.zeros((len(free) // size, size, size), border.dtype)
        return _factorize_banded(squares[0] if squares else blank, linear, terms)
    matrix = layout.block_diagonal(squares) if squares else jnp.zeros((), border.dtype)
    if problem.has_rows:
        matrix += _gram(linear, terms.inequality, terms.equality[len(mu) :])
    return _Dense(_cholesky(_restricted(matrix, terms.diagonal, free)))


def _gram(linear: DenseRows, inequality: Array, equality: Array) -> Array:
    rows = jnp.concatenate([linear.G, linear.A])
    return matmul(rows.T * jnp.concatenate([inequality, equality])[None, :], rows)


def _restricted(matrix: Array, diagonal: Array, free: Array) -> Array:
    kept = jnp.where(free[:, None] & free[None, :], matrix, 0)
    return kept + jnp.diag(jnp.where(free, diagonal, 1))


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _factorize_banded(squares: Array, ramps: Ramps, terms: Terms) -> _Banded:
    shape = squares.shape[:2]
    springs = jnp.pad(terms.inequality.reshape(ramps.rise_and_fall.shape).sum(0), ((1, 1), (0, 0)))
    free = terms.free.reshape(shape)
    diagonal = terms.diagonal.reshape(shape) + springs[:-1] + springs[1:]
    couplings = jnp.where(free & jnp.roll(free, 1, axis=0), springs[:-1], 0)
    identity = jnp.eye(shape[1], dtype=squares.dtype)

    def eliminate(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        square, coupling = row
        below = inverse * coupling[None, :]
        factor = _cholesky(square - matmul(below.T, below))
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return inverse, inverse

    squares = jax.vmap(_restricted)(squares, diagonal, free)
    _, inverses = lax.scan(eliminate, jnp.zeros_like(squares[0]), (squares, couplings))
    return _Banded(inverses, couplings)


def factorize_convexified(problem: Problem, terms: Terms, scale: Array) -> System:
    """`factorize`, after the least tried shift of the diagonal that makes the matrix positive."""

    def attempt(state: tuple[System, Array, Array]) -> tuple[System, Array, Array]:
        _, tries, _ = state
        shift = jnp.where(tries == 0, 0, scale * 6.0 ** (tries - 4).astype(scale.dtype))
        system = factorize(problem, terms._replace(diagonal=terms.diagonal + shift))
        return system, tries + 1, system.is_positive()

    shapes = jax.eval_shape(factorize, problem, terms)
    blank = jax.tree.map(lambda a: jnp.zeros_like(scale, a.dtype, a.shape), shapes)
    state = (blank, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    return loop(lambda state: ~state[2] & (state[1] < 10), attempt, state)[0]


def spring_constants(problem: Problem, normals: Array, stiffness: Array) -> Array:
    """The weight that gives each equality this stiffness along its normal."""
    rows = jnp.ones_like(problem.linear.targets)
    return divide(stiffness, jnp.concatenate([problem.blocks.total(normals**2), rows]))


def newton_on_face(
    problem: Problem, candidate: kkt.Candidate, free: Array, active: Array
) -> "FaceSystem":
    """The factorized Newton system with the other coordinates fixed and the `active` rows tight."""
    normals = problem.blocks.normals(candidate.v)
    scale = kkt.curvature(problem, candidate.m)
    # Half the digits go to the springs, half to the solve.
    stiffness = scale * epsilon(scale.dtype) ** -0.5
    equality = spring_constants(problem, jnp.where(free, normals, 0), stiffness)
    inequality = jnp.where(active, stiffness, 0)
    terms = Terms(free, jnp.ones_like(normals), candidate.m, normals, equality, inequality)
    return FaceSystem(problem, terms, factorize_convexified(problem, terms, scale))


class FaceSystem(NamedTuple):
    problem: Problem
    terms: Terms
    system: System

    def solve(self, rhs: kkt.Candidate) -> kkt.Candidate:
        """The step that changes the gradient, the equalities and the excess by `rhs`.

        Exact but for the give of the springs, which repeating it on the residual takes out.
        """
        problem, terms = self.problem, self.terms
        force = kkt.pull(problem, terms.normals, terms.equality * rhs.m, terms.inequality * rhs.z)
        dv = self.system.solve(jnp.where(terms.free, rhs.v + force, 0))
        dm = terms.equality * (kkt.push(problem, terms.normals, dv) - rhs.m)
        return kkt.Candidate(dv, dm, terms.inequality * (problem.linear.apply(dv) - rhs.z))
