"""The solids on either side of a quadric."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxquad._sets.base import Region
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._sets.motion import Motion
from jaxquad._sets.quadric import Ellipsoid, NormQuadric, Quadric, Sphere


class Solid(QuadraticSet):
    """`{x : sign * quadric(x) <= 0}`. Calling it gives `quadric(x)`."""

    _fields: ClassVar = {"quadric": 0}
    _sign: ClassVar[int]
    quadric: QuadraticSet

    def __init__(self, quadric: QuadraticSet):
        blocks = getattr(quadric, "groups", [quadric])
        if not all(isinstance(block, Quadric) for block in blocks):
            found = ", ".join(sorted({type(block).__name__ for block in blocks}))
            raise TypeError(f"`quadric` must be a Quadric, or a Product of them; got {found}.")
        self._store(quadric=quadric)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.quadric!r})"

    @property
    def dim(self) -> int | None:
        """The number of coordinates."""
        return self.quadric.dim

    def diagonalize(self) -> Self:
        """The same set with its quadric diagonalized; see `Quadric.diagonalize`."""
        return self._of(quadric=self.quadric.diagonalize())

    def _distributed(self) -> QuadraticSet:
        """The solid of a product as a product of solids; that of one quadric as it is."""
        product: Any = self.quadric
        if isinstance(product, Quadric):
            return self
        groups = tuple(self._of(quadric=group) for group in product.groups)
        return product._of(groups=groups, group_of_block=product.group_of_block)

    def _moved(self, motion: Motion) -> Region:
        if motion.frame is None or isinstance(self.quadric, Quadric):
            return self._of(quadric=self.quadric._moved(motion))
        return self._distributed()._moved(motion)

    def _origin(self) -> Array | None:
        return self.quadric._origin()

    def _form(self) -> Form:
        return self.quadric._form().as_solid(self._sign)

    def _value(self, x: Array) -> Array:
        return self.quadric._value(x)

    def _evaluate(self, x: Array) -> Array:
        return self.quadric._evaluate(x)

    def _violation(self, x: Array) -> Array:
        return jnp.max(self._sign * self._value(x), initial=0)

    def _status(self) -> Array:
        return self.quadric._status()


class Inside(Solid):
    """The set `{x : quadric(x) <= 0}`: for a sphere, the ball.

    Args:
        quadric: A `Quadric`; or a `Product` of them, for that inequality on every block.

    Examples:
        >>> ball = jq.Inside(jq.Quadric.sphere([0, 0], 1))
        >>> print(jq.project([[3.0, 4.0], [0.1, 0.2]], ball))
        [[0.6 0.8]
         [0.1 0.2]]
    """

    _sign: ClassVar = 1

    @property
    def is_convex(self) -> bool:
        blocks = getattr(self.quadric, "groups", [self.quadric])
        return all(isinstance(block, Sphere | Ellipsoid | NormQuadric) for block in blocks)


class Outside(Solid):
    """The set `{x : quadric(x) >= 0}`: for a sphere, all but the ball's interior.

    Args:
        quadric: As for `Inside`.

    Examples:
        >>> clear = jq.Outside(jq.Quadric.sphere([0, 0], 1))
        >>> print(jq.project([[3.0, 4.0], [0.3, 0.4]], clear))
        [[3.  4. ]
         [0.6 0.8]]
    """

    _sign: ClassVar = -1


def surface_of(region: Any) -> Any:
    """The surface that bounds a solid; anything else as it is."""
    return region.quadric if isinstance(region, Solid) else region
