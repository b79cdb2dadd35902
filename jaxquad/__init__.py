"""Exact, batched, differentiable projection onto quadrics."""

from jaxquad import _serialization, _versions, dispatch, optax, plot
from jaxquad._api.iterates import Iterates, iterates
from jaxquad._api.minimize import minimize
from jaxquad._api.project import project, solve
from jaxquad._api.raycast import raycast
from jaxquad._api.separation import separation
from jaxquad._api.surface import quasi_project, signed_distance
from jaxquad._native import library as _library
from jaxquad._native.library import backend
from jaxquad._problem.outcome import Method
from jaxquad._sets.base import Region
from jaxquad._sets.cone import Cone
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.several import All
from jaxquad._sets.solid import Inside, Outside
from jaxquad._solution import Minimum, Multipliers, Separation, Solution, SolveError, Status
from jaxquad._solvers.double_newton import DoubleNewton
from jaxquad._solvers.splitting.alternating import AlternatingProjections
from jaxquad._solvers.splitting.douglas_rachford import DampedDouglasRachford, DouglasRachford

_library.register()
_serialization.register()

__version__ = _versions.JAXQUAD

__all__ = [
    "All",
    "AlternatingProjections",
    "Box",
    "Cone",
    "DampedDouglasRachford",
    "DoubleNewton",
    "DouglasRachford",
    "Inside",
    "Iterates",
    "Method",
    "Minimum",
    "Multipliers",
    "Outside",
    "Polytope",
    "Product",
    "Quadric",
    "Region",
    "Separation",
    "Solution",
    "SolveError",
    "Status",
    "backend",
    "dispatch",
    "iterates",
    "minimize",
    "optax",
    "plot",
    "project",
    "quasi_project",
    "raycast",
    "separation",
    "signed_distance",
    "solve",
]
