"""Pictures of quadrics and projections. They need matplotlib: install the `plot` extra.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from jaxquad.plot._regions import box, quadric
from jaxquad.plot._results import iterates, projection, separation
from jaxquad.plot._secular import secular

__all__ = ["box", "iterates", "projection", "quadric", "secular", "separation"]
