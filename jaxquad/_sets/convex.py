"""Boxes and polytopes."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import finite_or, largest, matmul
from jaxquad._sets import inputs
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import LinearSet
from jaxquad._sets.motion import Motion, batched
from jaxquad._sets.reading import as_bound
from jaxquad._solution import Status, status_if


class Rows(NamedTuple):
    """The constraints `Gx <= h` and `Ax = b` of a single polytope; either may have no rows."""

    G: Array
    h: Array
    A: Array
    b: Array


class Box(LinearSet):
    """The set `{x : lower <= x <= upper}`. Infinite and equal bounds are fine.

    Args:
        lower: Shape `(..., n)`, or a scalar for every coordinate. `None` is no bound.
        upper: Likewise.

    Examples:
        >>> print(jq.project([2.0, -3.0], jq.Box(0, [1, jnp.inf])))
        [1. 0.]
    """

    _fields: ClassVar = {"lower": 1, "upper": 1}
    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None):
        lower, upper = inputs.as_floats(
            lower=as_bound("lower", lower, -np.inf), upper=as_bound("upper", upper, np.inf)
        )
        _require_bounds(lower, upper, _length(lower) or _length(upper))
        self._store(lower=lower, upper=upper)

    @property
    def dim(self) -> int | None:
        """The number of coordinates; `None` if both bounds fit any."""
        return _length(self.lower) or _length(self.upper)

    def _moved(self, motion: Motion) -> LinearSet:
        if motion.frame is None:
            return self._of(lower=motion.moved(self.lower), upper=motion.moved(self.upper))
        G, h = motion.moved_rows(*_as_rows(self.lower, self.upper, motion.frame.shape[-1]))
        return Polytope._of(G=G, h=h, A=None, b=None, lower=None, upper=None)

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        """Full-length bounds of a single box, with any nonsense among them replaced."""
        valid = _are_ordered(self.lower, self.upper)
        lower, upper = jnp.where(valid, self.lower, 0), jnp.where(valid, self.upper, 0)
        return jnp.broadcast_to(lower, like.shape), jnp.broadcast_to(upper, like.shape)

    def _status(self) -> Array:
        return status_if(~jnp.all(_are_ordered(self.lower, self.upper)), Status.INVALID_SET)

    def _violation(self, x: Array) -> Array:
        return largest(x - jnp.clip(x, *self._bounds(x)))

    def _value(self, x: Array) -> Array:
        """As a block of a `Product`: how far `x` is beyond a bound; negative within them all."""
        lower, upper = self._bounds(x)
        return jnp.max(jnp.maximum(lower - x, x - upper))

    def _evaluate(self, x: Array) -> Array:
        return jnp.where(self._status() == 0, self._value(x), jnp.nan)


class Polytope(LinearSet):
    """The set `{x : Gx <= h, Ax = b, lower <= x <= upper}`. Any part may be `None`.

    Args:
        G: Shape `(..., m, n)`.
        h: Shape `(..., m)`. An entry of `inf` switches its row off.
        A: Shape `(..., k, n)`.
        b: Shape `(..., k)`.
        lower: As for `Box`. Bounds are cheaper and more exact here than as rows of `G`.
        upper: Likewise.

    Examples:
        >>> simplex = jq.Polytope(A=[[1, 1, 1]], b=[1], lower=0)
        >>> print(jq.project([1.0, 0.5, -1.0], simplex))
        [0.75 0.25 0.  ]
    """

    _fields: ClassVar = {"G": 2, "h": 1, "A": 2, "b": 1, "lower": 1, "upper": 1}
    G: Array | None
    h: Array | None
    A: Array | None
    b: Array | None
    lower: Array | None
    upper: Array | None

    def __init__(
        self,
        G: ArrayLike | None = None,
        h: ArrayLike | None = None,
        *,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ):
        arguments = dict(G=G, h=h, A=A, b=b, lower=lower, upper=upper)
        given: dict[str, Any] = {
            name: value for name, value in arguments.items() if value is not None
        }
        for name, absent in (("lower", -np.inf), ("upper", np.inf)):
            if name in given:
                given[name] = as_bound(name, given[name], absent)
        given = dict(zip(given, inputs.as_floats(**given)))
        n: int | None = None
        for matrix, side in ("Gh", "Ab"):
            if (matrix in given) != (side in given):
                raise ValueError(f"`{matrix}` and `{side}` must be given together; got only one.")
            if matrix in given:
                inputs.require_shape(matrix, given[matrix], "m", n or "n")
                rows, n = given[matrix].shape[-2:]
                given[side] = inputs.fill_vector(given[side], rows)
                inputs.require_shape(side, given[side], rows)
        if n is None:
            raise ValueError(
                "A Polytope needs `G` and `h`, or `A` and `b`; bounds alone are a Box."
            )
        inputs.require_finite(**{name: given[name] for name in "GAb" if name in given})
        if h is not None:
            inputs.require(lambda h: h > -np.inf, "`h` must not be NaN or -inf", given["h"])
        _require_bounds(given.get("lower", -np.inf), given.get("upper", np.inf), n)
        self._store(**(arguments | given))

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return np.shape(self.A if self.G is None else self.G)[-1]  # type: ignore[arg-type]

    def _moved(self, motion: Motion) -> "Polytope":
        G, h, A, b, lower, upper = (getattr(self, name) for name in self._fields)
        if motion.frame is None:
            lower, upper = (None if a is None else motion.moved(a) for a in (lower, upper))
        elif lower is not None or upper is not None:
            rows, limits = _as_rows(lower, upper, self.dim)
            G = rows if G is None else batched(lambda *parts: jnp.vstack(parts), "22", G, rows)
            h = limits if h is None else batched(jnp.append, "11", h, limits)
            lower = upper = None
        (G, h), (A, b) = (a if a[0] is None else motion.moved_rows(*a) for a in ((G, h), (A, b)))
        return self._of(G=G, h=h, A=A, b=b, lower=lower, upper=upper)

    def _box(self) -> Box:
        return Box._of(
            lower=-jnp.inf if self.lower is None else self.lower,
            upper=jnp.inf if self.upper is None else self.upper,
        )

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        lower, upper = self._box()._bounds(like)
        return lower.astype(like.dtype), upper.astype(like.dtype)

    def _given_rows(self, dtype: np.dtype) -> Rows:
        blanks = Rows(*[jnp.zeros((0, self.dim), dtype), jnp.zeros(0, dtype)] * 2)
        given = (self.G, self.h, self.A, self.b)
        return Rows(*(blank if part is None else part for part, blank in zip(given, blanks)))

    def _rows(self, dtype: np.dtype) -> Rows:
        """The rows of a single polytope, with any nonsense among them replaced."""
        G, h, A, b = self._given_rows(dtype)
        return Rows(finite_or(G, 0), finite_or(h, jnp.inf), finite_or(A, 0), finite_or(b, 0))

    def _status(self) -> Array:
        G, h, A, b = self._given_rows(np.dtype("float32"))
        finite = jnp.all(jnp.isfinite(G)) & jnp.all(jnp.isfinite(A)) & jnp.all(jnp.isfinite(b))
        valid = finite & jnp.all(h > -jnp.inf) & (self._box()._status() == 0)
        return status_if(~valid, Status.INVALID_SET)

    def _violation(self, x: Array) -> Array:
        G, h, A, b = self._rows(x.dtype)
        excess = jnp.concatenate([jnp.maximum(matmul(G, x) - h, 0), matmul(A, x) - b])
        return jnp.maximum(largest(excess), largest(x - jnp.clip(x, *self._bounds(x))))


def _as_rows(lower: Array | None, upper: Array | None, n: int) -> tuple[Array, Array]:
    """`G` and `h` for the bounds that are given: the upper ones, and then the lower ones."""
    sides = [(sign, bound) for sign, bound in ((1, upper), (-1, lower)) if bound is not None]

    def limits(*bounds: Array) -> Array:
        return jnp.concatenate(
            [sign * jnp.broadcast_to(a, n) for (sign, _), a in zip(sides, bounds)]
        )

    rows = jnp.vstack([sign * jnp.eye(n, dtype=bound.dtype) for sign, bound in sides])
    return rows, batched(limits, "1" * len(sides), *(bound for _, bound in sides))


def _length(bound: Array) -> int | None:
    """The number of coordinates of a bound; `None` if it broadcasts over them."""
    return None if np.shape(bound)[-1:] in ((), (1,)) else np.shape(bound)[-1]


def _are_ordered(lower: Array, upper: Array) -> Array:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _require_bounds(lower: Array, upper: Array, n: int | None) -> None:
    for name, bound in (("lower", lower), ("upper", upper)):
        if _length(bound) is not None:
            inputs.require_shape(name, bound, n or "n")
        inputs.require(lambda a: a == a, f"`{name}` must not hold NaN or a missing value", bound)
    inputs.require_broadcast({"lower": np.shape(lower)[:-1], "upper": np.shape(upper)[:-1]})
    message = "`lower` must not be above `upper`, nor be inf, nor `upper` be -inf"
    inputs.require(_are_ordered, message, lower, upper)
