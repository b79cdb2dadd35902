"""An iterate near the minimum, as pairs of numbers: each slack with its own multiplier.

There a cone's slack and multiplier have one direction n, as in Xia and Alizadeh's Q method. The
cone is then two linear constraints, for the side that n points to and for the opposite one, and a
stiffness across them. Held apart like this, the small number of each pair keeps its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide
from jaxquad._solvers.conic import cones
from jaxquad._solvers.conic.face import Face, contact
from jaxquad._solvers.conic.interior_point import Point
from jaxquad._solvers.conic.newton import Stiffness
from jaxquad._solvers.conic.program import Program, Vector


class Change(NamedTuple):
    """Of `Pairs`, and of each cone's slack and multiplier across n."""

    v: Array
    s: Vector
    z: Vector
    s_across: tuple[Array, ...]
    z_across: tuple[Array, ...]


class Pairs(NamedTuple):
    """In `s` and `z`, each cone has two entries: for its near side, and for its far one."""

    v: Array
    s: Vector
    z: Vector
    directions: tuple[Array, ...]

    @staticmethod
    def of(point: Point, softness: Vector) -> "Pairs":
        """A constraint is active if its multiplier times its `softness` exceeds its slack."""
        each = []
        for s, z, own in zip(point.s.cones, point.z.cones, softness.cones):
            slacks, forces = (cones.joined(*cones.edges(cones.direction(u), u)) for u in (s, z))
            forces = forces[:, ::-1] / 2
            is_at_apex = forces[:, 1:] * own > slacks[:, 1:]
            each.append(
                (slacks, forces, jnp.where(is_at_apex, -cones.direction(z), cones.direction(s)))
            )
        return Pairs(point.v, point.s, point.z, ())._with_cones(each)

    def slacks(self) -> Vector:
        return self.whole(self.s._replace(cones=tuple(s / 2 for s in self.s.cones)))

    def whole(self, u: Vector, across: tuple[Array, ...] | None = None) -> Vector:
        """Multipliers as a `Program` has them, from their pairs and their parts `across` n."""

        def of_group(u: Array, n: Array, across: Array | int) -> Array:
            return cones.joined(u[:, :1] + u[:, 1:], (u[:, 1:] - u[:, :1]) * n + across)

        rest = across or [0] * len(u.cones)
        return u._replace(cones=tuple(map(of_group, u.cones, self.directions, rest)))

    def split(self, u: Vector) -> tuple[Vector, tuple[Array, ...]]:
        """A change of the slacks as pairs, and its parts across n."""
        parts = list(zip(self.directions, u.cones))
        across = tuple(a[:, 1:] - cones.dot(n, a[:, 1:]) * n for n, a in parts)
        return u._replace(cones=tuple(cones.joined(*cones.edges(n, a)) for n, a in parts)), across

    def has_barrier(self, program: Program) -> Vector:
        return Vector(program.is_inequality(), tuple(jnp.ones_like(s, bool) for s in self.s.cones))

    def is_active(self, softness: Vector) -> Vector:
        return jax.tree.map(lambda s, z, own: z * own > s, self.s, self.z, softness)

    def face(self, program: Program, softness: Vector) -> Face:
        is_active = self.is_active(softness)
        linear = jax.tree.map(jnp.logical_or, is_active.linear, program.is_equality())
        groups = zip(program.cones, is_active.cones)
        return Face(
            linear,
            tuple(contact(group, a[:, :1] | a[:, 1:], a[:, :1] & a[:, 1:]) for group, a in groups),
        )

    def stiffness(self, program: Program, compliance: Vector) -> tuple[Vector, Stiffness]:
        """That of each pair, and the same as a `newton.System` takes it."""
        each = jax.tree.map(lambda s, z, give: divide(z, s + give * z), self.s, self.z, compliance)
        parts = each.linear, compliance.linear, program.is_equality()
        each = each._replace(
            linear=jax.tree.map(lambda a, give, is_rigid: jnp.where(is_rigid, 1 / give, a), *parts)
        )

        def of_group(n: Array, own: Array, s: Array, z: Array, give: Array) -> cones.Stiffness:
            head, force = (s[:, :1] + s[:, 1:]) / 2, z[:, :1] + z[:, 1:]
            return cones.Stiffness(
                n, 2 * own[:, :1], 2 * own[:, 1:], divide(force, head + give * z[:, 1:])
            )

        curved = map(
            of_group, self.directions, each.cones, self.s.cones, self.z.cones, compliance.cones
        )
        return each, Stiffness(each.linear, tuple(curved))

    def turned(self, change: Change, softness: Vector) -> "Pairs":
        """After the parts of a `change` across n. The slack sets the new n. But at an apex it has
        no direction, and a multiplier that has grown would turn too far with it."""
        each, is_active = [], self.is_active(softness)
        for k, (n, s, z) in enumerate(zip(self.directions, self.s.cones, self.z.cones)):
            by_slack = _turn(n, s[:, ::-1], 2 * change.s_across[k])
            by_force = _turn(n, z, -change.z_across[k])
            near, far = jnp.split(is_active.cones[k], 2, axis=1)
            leads = near & (far | (change.z.cones[k][:, :1] > 0))
            s, z = jnp.where(leads, s, by_slack[1][:, ::-1]), jnp.where(leads, by_force[1], z)
            each.append((s, z, jnp.where(leads, by_force[0], by_slack[0])))
        return self._with_cones(each)

    def _with_cones(self, groups: list[tuple[Array, Array, Array]]) -> "Pairs":
        """From the slacks, the multipliers and the directions of each group."""
        s, z, directions = zip(*groups) if groups else ((), (), ())
        return Pairs(self.v, self.s._replace(cones=s), self.z._replace(cones=z), directions)


def _turn(n: Array, pair: Array, across: Array) -> tuple[Array, Array]:
    """The direction and the pair of a vector whose tail is the pair's difference times `n`, plus a
    part `across` that. A lesser entry that would not stay positive keeps its value."""
    greater, lesser = pair[:, :1], pair[:, 1:]
    along, square = greater - lesser, cones.dot(across, across)
    length = jnp.sqrt(along**2 + square)
    gain = jnp.where(along > 0, divide(square, length + along), length - along) / 2
    loss = jnp.where((2 * gain < lesser) | ((along < 0) & (gain < lesser)), gain, 0)
    direction = jnp.where(length > 0, divide(along * n + across, length), n)
    direction /= jnp.sqrt(cones.dot(direction, direction))
    return direction, cones.joined(greater + 2 * gain - loss, lesser - loss)
