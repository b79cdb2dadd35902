"""The loop that a user of JAX would write for ellipsoids: no ties, statuses or derivatives."""

import jax
import jax.numpy as jnp

# The benchmark reports the share of points that these leave unfinished.
STEPS = 5


@jax.jit
def project(x, center, semi_axes, rotation):
    """Newton's method on `1 / |z(t)| = 1`, which is nearly linear in the multiplier t.

    Each coordinate is an array of its own, which is how XLA runs it fastest.
    """
    offsets, axes = (jnp.unstack(a, axis=-1) for a in (x - center, semi_axes))
    local = [sum(d * rotation[..., i, j] for i, d in enumerate(offsets)) for j in range(3)]
    pulls = [a * v for a, v in zip(axes, local)]
    # No coordinate is beyond its semi-axis, so the root is above this.
    start = jnp.max(jnp.stack([abs(p) - a * a for p, a in zip(pulls, axes)]), axis=0)

    def step(_, t):
        inverses = [1 / (t + a * a) for a in axes]
        squares = [(p * inverse) ** 2 for p, inverse in zip(pulls, inverses)]
        slope = sum(square * inverse for square, inverse in zip(squares, inverses))
        return t + (jnp.sqrt(sum(squares)) - 1) * sum(squares) / slope

    t = jax.lax.fori_loop(0, STEPS, step, start)
    return center + sum(
        (a * p / (t + a * a))[..., None] * rotation[..., j]
        for j, (a, p) in enumerate(zip(axes, pulls))
    )
