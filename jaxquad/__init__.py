"""Exact, batched, differentiable projection onto quadrics."""

from jaxquad._api.project import project, solve
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._solution import Solution, SolveError, Status

__version__ = "0.1.0"
