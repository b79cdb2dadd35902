"""The default method where there is a box or a polytope: the nearest point, and a proof of it."""

from jaxquad._solvers.nearest.solver import solve

__all__ = ["solve"]
