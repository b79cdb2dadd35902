"""Quadratic sets, linear sets, and the intersection of one of each."""

from typing import Any, ClassVar, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import largest
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.form import Form
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.motion import Motion
from jaxquad._sets.several import Operand
from jaxquad._solution import first_failure


class QuadraticSet(Operand):
    """A set given by quadratic equations or inequalities: a `Quadric`, a solid or a `Product`."""

    @overload
    def __and__(self, other: "LinearSet") -> "Intersection": ...
    @overload
    def __and__(self, other: Operand) -> Operand: ...
    def __and__(self, other: Operand) -> Operand:
        """The points that are in both sets."""
        return Intersection(self, other) if isinstance(other, LinearSet) else super().__and__(other)

    def __call__(self, x: ArrayLike) -> Array:
        """The left-hand side `Psi(x)`. A `Product` adds an axis, with one entry per block."""
        return evaluate(self._accept(x), self)

    def diagonalize(self) -> "QuadraticSet":
        raise NotImplementedError

    def _origin(self) -> Array | None:
        """The point that the coordinates of `_form` are measured from, if not 0."""
        return None

    def _form(self) -> Form:
        """A single block for the solvers: always finite, so that no NaN enters a gradient."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        """`Psi(x)` of a single set, with any nonsense among its numbers replaced."""
        raise NotImplementedError

    def _evaluate(self, x: Array) -> Array:
        """`Psi(x)` of a single set, NaN if a coefficient is not finite."""
        raise NotImplementedError

    def _violation(self, x: Array) -> Array:
        return largest(self._value(x))


@jax.jit
def evaluate(x: Array, surface: Any) -> Array:
    """The left-hand side, for a batch of points and of sets."""
    leaves = jax.tree.leaves((x, surface))
    dtype = inputs.working_dtype(leaves)
    x, surface = jnp.asarray(x, dtype), surface._astype(dtype)
    value = map_batch(lambda x, s: s._evaluate(x), (x, surface), [1, *surface._core_ranks()])
    return value.astype(inputs.common_dtype(leaves))


class LinearSet(Operand):
    """A set given by linear constraints: a `Box` or a `Polytope`."""

    lower: Array | None
    upper: Array | None

    @property
    def is_convex(self) -> bool:
        return True

    @overload
    def __and__(self, other: QuadraticSet) -> "Intersection": ...
    @overload
    def __and__(self, other: Operand) -> Operand: ...
    def __and__(self, other: Operand) -> Operand:
        """The points that are in both sets."""
        return (
            Intersection(other, self) if isinstance(other, QuadraticSet) else super().__and__(other)
        )

    def _accept(self, x: ArrayLike) -> Any:
        x = super()._accept(x)
        self._warn_of_columns(x.shape[-1])
        return x

    def _warn_of_columns(self, n: int) -> None:
        for name in ("lower", "upper"):
            if n > 1 and getattr(self.__dict__[name], "shape", None) == (n, 1):
                inputs.warn(
                    f"`{name}` has shape ({n}, 1), which makes a batch of {n} sets with one bound "
                    f"each. For one bound per coordinate, give it shape ({n},)."
                )


class Intersection(Operand):
    """The points common to a `Quadric`, solid or `Product` and a `Box` or `Polytope`: `Q & box`."""

    _fields: ClassVar = {"surface": 0, "convex": 0}
    # These names are keys in users' checkpoints.
    surface: QuadraticSet
    convex: LinearSet

    def __init__(self, surface: QuadraticSet, convex: LinearSet):
        if not (isinstance(surface, QuadraticSet) and isinstance(convex, LinearSet)):
            raise TypeError(
                "`&` joins one Quadric, solid or Product with one Box or Polytope; got "
                f"{type(surface).__name__} and {type(convex).__name__}."
            )
        if convex.dim not in (None, surface.dim):
            raise ValueError(
                f"The two sets must have one dimension, but the quadric has {surface.dim} "
                f"coordinates and the {type(convex).__name__} has {convex.dim}."
            )
        self._store(surface=surface, convex=convex)

    def _operands(self) -> tuple[Region, ...]:
        return self.surface, self.convex

    def _moved(self, motion: Motion) -> Region:
        return self.surface._moved(motion) & self.convex._moved(motion)  # type: ignore[operator]

    @property
    def is_convex(self) -> bool:
        return self.surface.is_convex

    def __repr__(self) -> str:
        return f"{self.surface!r} & {self.convex!r}"

    @property
    def dim(self) -> int | None:
        """The number of coordinates."""
        return self.surface.dim

    def _accept(self, x: ArrayLike) -> Any:
        x = super()._accept(x)
        self.convex._warn_of_columns(x.shape[-1])
        return x

    def _status(self) -> Array:
        return first_failure(self.surface._status(), self.convex._status())

    def _violation(self, x: Array) -> Array:
        return jnp.maximum(self.surface._violation(x), self.convex._violation(x))
