"""Which constraints hold a point, and how they resist a move from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics import divide
from jaxquad._solvers.conic import cones
from jaxquad._solvers.conic.newton import Stiffness
from jaxquad._solvers.conic.program import Cones, Linear, Vector


class Contact(NamedTuple):
    """For a group of cones. A slack that touches neither side is within its cone."""

    is_on_side: Array
    is_at_apex: Array


class Face(NamedTuple):
    is_active: Linear
    contacts: tuple[Contact, ...]


def contact(group: Cones, is_active: Array, is_at_apex: Array) -> Contact:
    """A norm has an apex only if its radius is 0, and then it has nothing else."""
    is_at_apex = is_at_apex & is_active if group.slope is not None else group.offset[:, :1] == 0
    return Contact(is_active & ~is_at_apex, is_at_apex)


class OnFace(NamedTuple):
    """Slacks and multipliers that are exactly complementary."""

    face: Face
    slacks: Vector
    multipliers: Vector
    directions: list[Array]  # For each group: to the side that its cones touch.
    # The multipliers that `near` was given. The kernel makes them complementary itself, so XLA can
    # drop that work from a program that calls it.
    estimates: Vector

    @staticmethod
    def near(groups: tuple[Cones, ...], face: Face, slacks: Vector, z: Vector) -> "OnFace":
        """The nearest such numbers to `slacks` and the multipliers `z`, on this `face`.

        Which side a cone touches is read off its multiplier. The slack would be a poor guide: for a
        thin norm, one rounding error in the point turns it a long way.
        """

        def of_group(group: Cones, at: Contact, s: Array, z: Array) -> tuple[Array, Array, Array]:
            tail = cones.radius(z)
            n = jnp.where(tail > 0, -cones.direction(z), cones.direction(s))
            head = tail if group.slope is None else jnp.maximum(z[:, :1] + tail, 0) / 2
            z = jnp.where(at.is_at_apex, cones.joined(jnp.maximum(z[:, :1], tail), z[:, 1:]), 0)
            z = jnp.where(at.is_on_side, head * cones.inward(n), z)
            s = jnp.where(at.is_on_side, jnp.maximum(s[:, :1], 0) * cones.inward(-n), s)
            within = cones.joined(jnp.maximum(s[:, :1], cones.radius(s)), s[:, 1:])
            return jnp.where(at.is_at_apex, 0, jnp.where(at.is_on_side, s, within)), z, n

        each = list(map(of_group, groups, face.contacts, slacks.cones, z.cones))
        own_slacks, own_z, directions = zip(*each) if each else ((), (), ())
        linear_slacks = jax.tree.map(
            lambda a, s: jnp.where(a | (s < 0), 0, s), face.is_active, slacks.linear
        )
        linear_z = jax.tree.map(lambda a, z: jnp.where(a, z, 0), face.is_active, z.linear)
        return OnFace(
            face, Vector(linear_slacks, own_slacks), Vector(linear_z, own_z), list(directions), z
        )

    def stiffness(self, compliance: Vector) -> Stiffness:
        """An active constraint is rigid, but for its `compliance`. Along a cone's side, the force
        turns as the slack does."""

        def of_group(at: Contact, s: Array, z: Array, n: Array, give: Array) -> cones.Stiffness:
            rigid, turning = 1 / give, divide(z[:, :1], s[:, :1])
            turning = jnp.where(s[:, :1] > 0, turning, rigid)
            at_apex = jnp.where(at.is_at_apex, rigid, 0)
            near, across = (jnp.where(at.is_on_side, a, at_apex) for a in (rigid, turning))
            return cones.Stiffness(n, near, at_apex, across)

        linear = jax.tree.map(
            lambda a, give: jnp.where(a, 1 / give, 0), self.face.is_active, compliance.linear
        )
        parts = self.slacks.cones, self.multipliers.cones, self.directions, compliance.cones
        return Stiffness(linear, tuple(map(of_group, self.face.contacts, *parts)))
