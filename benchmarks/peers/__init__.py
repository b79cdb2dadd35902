"""Other solvers, set up for the same work."""

from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    point: np.ndarray  # NaN if there is none.
    seconds: float
    solved: bool
    steps: int = 0
