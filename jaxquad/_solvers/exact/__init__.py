"""The exact projection onto any quadric: the default method without a box or polytope."""

from jaxquad._solvers.exact.checking import pull_in_frame
from jaxquad._solvers.exact.preparation import Prepared, prepare, prepare_blocks
from jaxquad._solvers.exact.solver import (
    answer_from,
    differentiable,
    find,
    outcome_of,
    solve,
    where_checked,
)

__all__ = [
    "Prepared",
    "answer_from",
    "differentiable",
    "find",
    "outcome_of",
    "prepare",
    "prepare_blocks",
    "pull_in_frame",
    "solve",
    "where_checked",
]
