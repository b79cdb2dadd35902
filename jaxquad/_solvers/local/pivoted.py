"""Newton's system with the stiffest constraints kept beside W, factorized with pivoting.

Eliminating them squares the condition number, which loses the coordinates of small weight. This
costs several times as much, and takes any W that is regular along the constraints. For the same
reason, a quadric with the matrix `F'F` enters by the rows of F, each of compliance `1 / mu`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._linalg import LU
from jaxquad._numerics import divide, power_of_two
from jaxquad._problem.blocks import over_group
from jaxquad._problem.problem import Jacobian, Problem
from jaxquad._solvers.local import cholesky, kkt
from jaxquad._solvers.local.cholesky import Hessian

# At most n constraints are independent. A few more are kept, in case some repeat others.
SPARE_ROWS = 4


class Pivoted(NamedTuple):
    factors: LU
    scales: Array  # Of the rows and columns.
    kept: Array  # The indices of those constraints.
    penalties: Array  # Of the others.
    free: Array
    jacobian: Jacobian

    def solve(self, top: Array, bottom: Array) -> kkt.Candidate:
        free, jacobian = self.free, self.jacobian
        n, keeps_all = len(top), len(self.kept) == len(bottom)
        top = top if keeps_all else top + jacobian.transpose(self.penalties * bottom)
        rhs = jnp.concatenate([jnp.where(free, top, 0), bottom if keeps_all else bottom[self.kept]])
        padded = jnp.pad(rhs, (0, len(self.scales) - len(rhs)))
        solution = self.scales * self.factors.solve(self.scales * padded)
        dv, dm = solution[:n], solution[n : len(rhs)]
        if not keeps_all:
            dm = (self.penalties * (jacobian.apply(dv) - bottom)).at[self.kept].set(dm)
        return kkt.Candidate(dv, dm)


def factorize(problem: Problem, hessian: Hessian, compliance: Array) -> Pivoted:
    n, free = len(problem.x), hessian.free
    jacobian = Jacobian(problem.blocks, hessian.normals, problem.rows)
    rows = jnp.where(free[None], jacobian.dense(), 0)
    hessian, unsquared, multipliers = _take_out_squares(problem, hessian)
    penalties, kept = divide(1, compliance), jnp.arange(len(rows), dtype=jnp.int32)
    sizes = kkt.curvature_size(problem, hessian.multipliers) + jnp.abs(hessian.shift)
    scales = jnp.where(free & (sizes > 0), 1 / power_of_two(jnp.sqrt(sizes)), 1)
    keeps_all = len(rows) <= n + SPARE_ROWS
    if not keeps_all:
        stiffness = jnp.sqrt(penalties) * jnp.max(jnp.abs(rows) * scales[None], axis=1)
        kept = jnp.argsort(stiffness, descending=True)[: n + SPARE_ROWS].astype(jnp.int32)
        rows, compliance, penalties = rows[kept], compliance[kept], penalties.at[kept].set(0)
    rows = jnp.concatenate([rows, *unsquared])
    compliance = jnp.concatenate([compliance, *(1 / mu for mu in multipliers)])
    matrix = cholesky.dense_matrix(problem, hessian, None if keeps_all else penalties)
    # Both diagonals become about 1, so that the pivot is what holds a coordinate most stiffly.
    is_active = jnp.abs(compliance) < jnp.inf
    roots = jnp.where(is_active, 1 / power_of_two(jnp.sqrt(jnp.abs(compliance))), 0)
    corner = jnp.diag(jnp.where(is_active, -compliance * roots * roots, -1))
    rows, matrix = rows * roots[:, None] * scales[None], matrix * scales[:, None] * scales[None]
    factors = LU.of(jnp.block([[matrix, rows.T], [rows, corner]]))
    return Pivoted(factors, jnp.concatenate([scales, roots]), kept, penalties, free, jacobian)


def _take_out_squares(
    problem: Problem, hessian: Hessian
) -> tuple[Hessian, list[Array], list[Array]]:
    """The Hessian without the quadrics that have a factor; their rows; and each row's weight."""
    blocks, layout = problem.blocks, problem.blocks.layout
    if not blocks.has_factor.any():
        return hessian, [], []
    rows, weights = [], []
    for group, mu in enumerate(layout.split_blocks(hessian.multipliers[: blocks.count])):
        form = blocks.forms[group]
        if form.norm is not None:
            factor = over_group(lambda norm: norm.reduced()[0].factor, form.norm)
            rows.append(jnp.where(hessian.free[None], layout.rows_of(group, factor), 0))
            weights.append(jnp.repeat(mu * form.gain, factor.shape[1]))
    is_square = np.pad(blocks.has_factor, (0, len(problem.rows.limits)))
    return hessian._replace(multipliers=jnp.where(is_square, 0, hessian.multipliers)), rows, weights
