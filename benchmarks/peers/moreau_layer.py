"""The projection onto a convex set as Moreau's differentiable layer."""

import jax
import jax.numpy as jnp
import moreau
import moreau.jax
import numpy as np
import scipy.sparse


def layers(n, equalities=(), inequalities=(), cone=None):
    """Batched projections, one for each of Moreau's methods that takes the set.

    The rows are pairs `(A, b)`. A `cone` of `(factor, center)` is `|factor @ (y - center)| <= 1`.
    """
    parts, sizes = [*equalities, *inequalities], []
    if cone is not None:
        factor, center = cone
        parts.append((np.vstack([np.zeros(n), -factor]), np.r_[1, -factor @ center]))
        sizes = [n + 1]
    A, b = (
        scipy.sparse.csr_matrix(np.vstack([A for A, _ in parts])),
        np.hstack([b for _, b in parts]),
    )
    zeros, signs = (sum(len(b) for _, b in rows) for rows in (equalities, inequalities))
    cones = moreau.Cones(num_zero_cones=zeros, num_nonneg_cones=signs, so_cone_dims=sizes)

    def layer(method):
        settings = moreau.Settings(solver=method, device="cpu")
        pattern = np.arange(n + 1), np.arange(n), A.indptr, A.indices
        solver = moreau.jax.Solver(n, len(b), *pattern, cones, settings)
        values = jnp.ones(n), jnp.asarray(A.data)
        return jax.vmap(lambda x: solver.solve(*values, -x, jnp.asarray(b)).x)

    return {method: layer(method) for method in (["ipm"] if sizes else ["ipm", "active_set"])}
