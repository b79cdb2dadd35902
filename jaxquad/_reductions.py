"""Sums over coordinates, in the form that XLA's CPU backend compiles best under `vmap`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA unrolls a reduction up to this long, and vectorizes across the batch.
SHORT = 12


def reduce(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the maximum of each of `peaks`, all in one pass.

    Separate reductions would each store or recompute what their terms have in common.
    """
    terms = [*sums, *peaks]
    n, count = len(terms[0]), len(sums)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [a + b if i < count else lax.max(a, b) for i, (a, b) in enumerate(zip(left, right))]

    def fold(terms: Sequence[Array]) -> list[Array]:
        if len(terms) == 1:
            # Alone, it would go to a library routine that is several times slower on short rows.
            return functools.reduce(combine, ([row] for row in jnp.unstack(terms[0])))
        initial = [np.array(0 if i < count else -np.inf, a.dtype) for i, a in enumerate(terms)]
        return lax.reduce(list(terms), initial, combine, [0])

    if n <= SHORT:
        return fold(terms)
    rows = max(k for k in range(1, 11) if n % k == 0)
    if rows > 1:
        terms = fold([a.reshape(rows, -1) for a in terms])
    if n // rows <= SHORT:
        return fold(terms)
    return [jnp.sum(a) if i < count else jnp.max(a) for i, a in enumerate(terms)]
