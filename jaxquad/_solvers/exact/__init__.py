"""The exact projection onto any quadric: the default method without a box or polytope.

There is one path. `prepare` does the work on a quadric, `find` gives the root for a point, and
`views` and `distance` read what each verb wants off that root.
"""

from jaxquad._algebra.batched import Request
from jaxquad._solvers.exact.distance import signed_distance
from jaxquad._solvers.exact.preparation import Prepared, prepare, prepare_blocks
from jaxquad._solvers.exact.solver import Query, find, find_by
from jaxquad._solvers.exact.views import outcome_of, point, solve

__all__ = [
    "Prepared",
    "Query",
    "Request",
    "find",
    "find_by",
    "outcome_of",
    "point",
    "prepare",
    "prepare_blocks",
    "signed_distance",
    "solve",
]
