"""A convex problem as Moreau's differentiable layer."""

import jax
import jax.numpy as jnp
import moreau
import moreau.jax
import numpy as np
import scipy.sparse


def minimizers(hessian, equalities=(), inequalities=(), cones=()):
    """For each of Moreau's methods that takes the set: the minima for a batch of linear costs.

    Each constraint is a pair `(A, b)`, for which `b - Ax` is 0, not negative, or in the cone.
    """
    parts, sizes = [*equalities, *inequalities, *cones], [len(b) for _, b in cones]
    A = scipy.sparse.csr_matrix(np.vstack([A for A, _ in parts]))
    P, b = scipy.sparse.csr_matrix(hessian), np.hstack([b for _, b in parts])
    zeros, signs = (sum(len(b) for _, b in rows) for rows in (equalities, inequalities))
    kinds = moreau.Cones(num_zero_cones=zeros, num_nonneg_cones=signs, so_cone_dims=sizes)

    def layer(method):
        settings = moreau.Settings(solver=method, device="cpu")
        pattern = P.indptr, P.indices, A.indptr, A.indices
        solver = moreau.jax.Solver(len(hessian), len(b), *pattern, kinds, settings)
        values = jnp.asarray(P.data), jnp.asarray(A.data)
        return jax.vmap(lambda linear: solver.solve(*values, linear, jnp.asarray(b)).x)

    return {method: layer(method) for method in (["ipm"] if sizes else ["ipm", "active_set"])}


def projections(metric, *constraints):
    """The same for the nearest points in a metric."""
    layers = minimizers(metric, *constraints)
    is_plain = np.array_equal(metric, np.eye(len(metric)))
    return {
        method: lambda x, layer=layer: layer(-x if is_plain else -x @ metric)
        for method, layer in layers.items()
    }


def ellipsoid(factor, center):
    """The constraint `|factor @ (x - center)| <= 1`."""
    return np.vstack([np.zeros(len(center)), -factor]), np.r_[1, -factor @ center]


def circular_cones(count, slope):
    """Those around the last axis of each block of three coordinates."""
    rows = -np.kron(np.eye(count), [[0, 0, slope], [1, 0, 0], [0, 1, 0]])
    return [(own, np.zeros(3)) for own in np.split(rows, count)]
