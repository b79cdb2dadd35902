"""How long a move, and how strong a force, is typical of a program.

Newton's steps do not depend on units. The start, the regularization and the tests for stopping do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide, finite_or, largest, unit_of
from jaxquad._solvers.conic import cones
from jaxquad._solvers.conic.program import Cones, Program, Vector, greatest, total

# The first sweep finds the units of a dense matrix. The others pass them along sparse rows.
SWEEPS = 3


class Units(NamedTuple):
    """What depends on the set and the weights alone, so that a batch of points shares it."""

    columns: Array  # For each coordinate. The largest is 1.
    # The length of each row of M in those units. A cone has that of its shortest row that is not 0.
    rows: Vector
    extent: Array  # The typical distance of a constraint from the origin; 0 if all pass through it.
    thinness: Array  # The greatest ratio of two rows of one cone.

    @staticmethod
    def of(program: Program) -> "Units":
        columns = _equilibrate(program)

        squares = [jax.tree.map(jnp.square, a).image(a.take(columns**2)) for a in program.cones]
        least = [jnp.min(jnp.where(a > 0, a, jnp.inf), axis=1, keepdims=True) for a in squares]
        ratios = [jnp.max(a / b) for a, b in zip(squares, least)]
        thinness = jnp.sqrt(greatest([jnp.ones_like(columns[0]), *ratios]))
        shortest = tuple(jnp.sqrt(finite_or(a, 0)) for a in least)
        linear = program.linear(
            lambda _: jnp.stack([columns, columns]),
            lambda rows: jnp.sqrt(rows.map(jnp.square).apply(columns**2)),
        )
        rows, offsets = Vector(linear, shortest), program.offsets()
        offsets = offsets._replace(cones=tuple(u[:, :1] for u in offsets.cones))
        distances = jax.tree.map(lambda b, row: jnp.abs(divide(b, row)), offsets, rows)
        logarithms = jax.tree.map(lambda a: jnp.log(jnp.where(a > 0, a, 1)), distances)
        count = total(jax.tree.map(lambda a: (a > 0).astype(a.dtype), distances))
        extent = jnp.where(count > 0, jnp.exp(divide(total(logarithms), count)), 0)
        return Units(
            columns, jax.tree.map(lambda a: jnp.where(a > 0, a, 1), rows), extent, thinness
        )

    def normals(self, program: Program, directions: list[Array]) -> Vector:
        """`rows`, with each cone's normal at the side that its direction points to."""

        def of_group(group: Cones, n: Array, least: Array) -> Array:
            normal = group.forces(cones.inward(n)) * group.take(self.columns)
            return jnp.maximum(jnp.sqrt(cones.dot(normal, normal)), least)

        lengths = map(of_group, program.cones, directions, self.rows.cones)
        return self.rows._replace(cones=tuple(lengths))

    def first_length(self, program: Program, v: Array) -> Array:
        """The size of `v`, or the way from it to the farthest constraint, if that is more."""
        slacks, is_equality = program.slacks(v), program.is_equality()
        normals = self.normals(program, list(map(cones.direction, slacks.cones)))
        linear = jax.tree.map(lambda s, a: jnp.where(a, abs(s), -s), slacks.linear, is_equality)
        linear = linear._replace(bounds=None if linear.bounds is None else 0 * linear.bounds)
        misses = Vector(linear, tuple(-cones.depth(s) for s in slacks.cones))
        ways = jax.tree.map(jnp.divide, misses, normals)
        length = jnp.maximum(largest(v / self.columns), greatest(ways))
        # A cost may lead anywhere in the set.
        length = jnp.maximum(length, self.extent) if program.objective.is_cost else length
        return jnp.where(length > 0, length, 1)


def _equilibrate(program: Program) -> Array:
    """Sinkhorn's scaling of the columns of M. The objective and each cone count as one row."""
    objective, sizes = program.objective, program.rows.map(jnp.abs)
    others = [jnp.sqrt(objective.diagonal())]
    others += [] if objective.slope is None else [jnp.abs(objective.slope)]

    def column_sizes(group: Cones) -> Array:
        tail = jnp.abs(group.factor) if group.is_diagonal else jnp.max(jnp.abs(group.factor), 1)
        return tail if group.slope is None else jnp.maximum(tail, jnp.abs(group.slope))

    def sweep(columns: Array) -> Array:
        shares = sum(divide(row, jnp.sum(row * columns)) for row in others)
        if program.has_rows:
            shares += sizes.transpose(divide(1, sizes.apply(columns)))
        for group in program.cones:
            rows = column_sizes(group)
            shares += group.add_up(divide(rows, cones.dot(rows, group.take(columns))))
        return jnp.where(shares > 0, divide(1, shares), columns)

    # Without a loop around them, XLA sees that a derivative takes the same sweeps again.
    columns = jnp.ones(len(objective.x), objective.x.dtype)
    for _ in range(SWEEPS):
        columns = sweep(columns)
    return columns / unit_of(largest(columns))


class Gauge(NamedTuple):
    """The sizes at one iterate, in those units."""

    length: Array
    pull: Array  # The objective's force.
    force: Array  # That, or the strongest constraint's.
    normals: Vector

    @staticmethod
    def at(
        program: Program, units: Units, v: Array, z: Vector, normals: Vector, least: Array
    ) -> "Gauge":
        """The length is at least `least`."""
        objective, columns = program.objective, units.columns
        length = jnp.maximum(largest(v / columns), least)
        pull = largest(
            columns * (objective.gradient_size(v) + length * columns * objective.diagonal())
        )
        pull = jnp.where(pull > 0, pull, 1)
        gauge = Gauge(length, pull, pull, normals)
        return gauge._replace(force=jnp.maximum(greatest(gauge.forces(z)), pull))

    def forces(self, z: Vector) -> Vector:
        """That of each constraint."""
        heads = Vector(z.linear, tuple(u[:, :1] for u in z.cones))
        return jax.tree.map(lambda a, normal: jnp.abs(a) * normal, heads, self.normals)

    def way(self, misses: Vector) -> Array:
        """The longest move that one of these takes to make up, as a share of the length."""
        return (
            greatest(jax.tree.map(lambda a, b: jnp.abs(a) / b, misses, self.normals)) / self.length
        )

    def compliance(self, share: Array | float) -> Vector:
        """The compliances for which the strongest force moves each constraint by `share` of the
        length.
        """
        return jax.tree.map(lambda a: (share * self.length / self.force) * a * a, self.normals)

    def softness(self) -> Vector:
        """The compliances for which the objective's force moves each constraint by the whole
        length.
        """
        return self.compliance(self.force / self.pull)

    def curvature(self, units: Units, share: Array | float) -> Array:
        """The curvatures for which a move by the length takes `share` of the strongest force."""
        return share * self.force / self.length / units.columns**2
