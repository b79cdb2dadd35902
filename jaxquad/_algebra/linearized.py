"""The linear system of the exact projection's derivative, solved in the eigenbasis in O(n)."""

import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.bordered import solve_bordered
from jaxquad._algebra.secular import Spectrum, by_side
from jaxquad._numerics import transform
from jaxquad._tolerances import tie_level


def solve(quadric: Spectrum, rotated: Array, mu: Array, slack: Array, rhs: Array) -> Array:
    """The change of the point and of `mu`, with 0 along a tie. See `sensitivity` for the system."""
    values, noise = quadric.values, tie_level(quadric.values)
    pole = jnp.where(mu < 0, -quadric.poles[1], quadric.poles[0])
    diagonal = slack + mu * (values + pole)
    diagonal = jnp.where(diagonal <= noise, 0, diagonal)
    border = quadric.normal(rotated)
    is_apex = quadric.is_flat | (jnp.abs(border) <= noise * jnp.abs(quadric.half))
    top, pivot = transform(rhs[:-1], quadric.vectors), by_side(mu, quadric.pivots)
    dy, dmu, _ = solve_bordered(diagonal, jnp.where(is_apex, 0, border), pivot, top, rhs[-1])
    return jnp.append(transform(dy, None if quadric.vectors is None else quadric.vectors.T), dmu)
