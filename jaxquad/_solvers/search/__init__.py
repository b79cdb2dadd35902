"""For a problem that may not be convex: a fast path, and a search if that proves nothing."""

from jaxquad._solvers.search.solver import solve

__all__ = ["solve"]
