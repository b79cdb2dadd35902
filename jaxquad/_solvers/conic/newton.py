"""The linear system of every step, and of the derivative.

    (H + diag(damping)) dv - M'dz = force,    dz = K (miss - M dv)

K is the stiffness of the constraints. The rows of `sqrt(K) M` are factorized as they are: to form
`M'KM` would round the objective away beside a rigid constraint, or beside a thin axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad import _linalg
from jaxquad._problem.blocks import NO_BLOCKS
from jaxquad._problem.objective import Objective
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import Ramps
from jaxquad._solvers.conic import cones
from jaxquad._solvers.conic.program import Cones, Linear, Program, Vector
from jaxquad._solvers.conic.units import Units
from jaxquad._solvers.local import cholesky
from jaxquad._tolerances import regularization, rigid_compliance


class Setting(NamedTuple):
    """A program, and what all its steps share."""

    program: Program
    units: Units
    root: Array | None  # Of a dense H.

    @staticmethod
    def of(program: Program) -> "Setting":
        objective = program.objective
        return Setting(
            program, Units.of(program), None if objective.metric is None else objective.root()
        )

    @property
    def least_compliance(self) -> float:
        """That of a rigid constraint, as a share: see `Gauge.compliance`. A little makes dependent
        constraints harmless. A band is factorized squared, and needs more."""
        dtype, is_banded = self.units.columns.dtype, isinstance(self.program.rows, Ramps)
        return regularization(dtype) if is_banded else rigid_compliance(dtype)


class Stiffness(NamedTuple):
    """K."""

    linear: Linear
    cones: tuple[cones.Stiffness, ...]

    def apply(self, u: Vector) -> Vector:
        curved = tuple(own.apply(part) for own, part in zip(self.cones, u.cones))
        return Vector(jax.tree.map(jnp.multiply, self.linear, u.linear), curved)


class System(NamedTuple):
    program: Program
    stiffness: Stiffness
    factor: cholesky.Dense | cholesky.Banded

    def solve(
        self, force: Array, miss: Vector, z: Vector | None = None
    ) -> tuple[Array, Vector, Vector]:
        """`dv`, `M dv` and `dz`. If the constraints already exert `z`, the last is `z + dz`."""
        # The same rounded pushes must enter both results, or the forces would not balance.
        pushes = self.stiffness.apply(miss)
        pushes = pushes if z is None else pushes.plus(z)
        dv = self.factor.solve(force + self.program.transpose(pushes))
        moved = self.program.apply(dv)
        return dv, moved, pushes.plus(self.stiffness.apply(moved), -1)


def factorize(setting: Setting, stiffness: Stiffness, damping: Array) -> System:
    (program, _, root), (on_bounds, on_rows) = setting, stiffness.linear
    diagonal = damping if on_bounds is None else damping + on_bounds[0] + on_bounds[1]
    if isinstance(program.rows, Ramps):
        return System(
            program, stiffness, _banded(program.objective, program.rows, diagonal, on_rows)
        )
    rows = [] if root is None else [root]
    rows += [] if on_rows is None else [jnp.sqrt(on_rows)[:, None] * program.rows.dense()]
    for group, own in zip(program.cones, stiffness.cones):
        rows.append(group.widened(_rows_of(group, own)))
        if group.is_diagonal:
            diagonal += group.add_up(own.across * group.factor**2)
    diagonal += program.objective.diagonal() if root is None else 0
    triangle = _linalg.triangle(jnp.vstack([jnp.diag(jnp.sqrt(diagonal)), *rows]))
    return System(program, stiffness, cholesky.Dense(triangle.T))


def _rows_of(group: Cones, stiffness: cones.Stiffness) -> Array:
    """Rows whose square is a group's `M'KM`, less what a diagonal one adds to the diagonal."""
    n, near, far, across = stiffness
    along = group.forces(cones.joined(jnp.zeros_like(near), n))
    if group.slope is None:
        edges = [
            jnp.sqrt(jnp.maximum((near + far) / 2 - int(group.is_diagonal) * across, 0)) * along
        ]
    else:
        edges = [
            jnp.sqrt(near / 2) * (group.slope - along),
            jnp.sqrt(far / 2) * (group.slope + along),
        ]
    rows = jnp.stack(edges, axis=1)
    if group.is_diagonal:
        return rows
    rest = jnp.sqrt(across)[..., None] * (group.factor - n[..., None] * along[:, None])
    return jnp.concatenate([rows, rest], axis=1)


def _banded(
    objective: Objective, ramps: Ramps, shift: Array, on_rows: Array | None
) -> cholesky.Banded:
    assert on_rows is not None
    hessian = cholesky.Hessian(jnp.ones_like(shift, bool), on_rows, jnp.zeros_like(shift), shift)
    problem = Problem(objective, NO_BLOCKS, -shift, shift, ramps)  # Its bounds are not read.
    return cholesky.factorize_banded(problem, ramps, hessian, on_rows)
