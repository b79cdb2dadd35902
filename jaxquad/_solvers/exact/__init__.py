"""The exact projection onto any quadric: the default method without a box or polytope."""

from jaxquad._solvers.exact.preparation import Prepared, prepare, prepare_blocks
from jaxquad._solvers.exact.solver import outcome_of, penalty_if_flat, solve

__all__ = ["Prepared", "outcome_of", "penalty_if_flat", "prepare", "prepare_blocks", "solve"]
