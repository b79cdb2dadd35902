"""The default method where there are bounds or rows: a primal point, and a dual bound."""

from jaxquad._solvers.primal_dual.solver import solve

__all__ = ["solve"]
