"""Projections by Clarabel, on a model that is built once."""

import clarabel
import numpy as np
import scipy.sparse


def projector(inequalities=(), cones=()):
    """A function that takes a point, and returns a call that solves for its projection.

    The constraints are as for `moreau_layer.minimizers`.
    """
    A, b = map(np.concatenate, zip(*inequalities, *cones))
    kinds = [clarabel.NonnegativeConeT(len(b)) for _, b in inequalities]
    kinds += [clarabel.SecondOrderConeT(len(b)) for _, b in cones]
    n, settings = A.shape[1], clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable = False, False
    hessian, rows = scipy.sparse.identity(n, format="csc"), scipy.sparse.csc_matrix(A)
    solver = clarabel.DefaultSolver(hessian, np.zeros(n), rows, b, kinds, settings)

    def at(x):
        solver.update(q=-x)
        return lambda: np.array(solver.solve().x)

    return at
