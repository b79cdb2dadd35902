"""Second-order cones."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import divide, finite_or, matmul, norm
from jaxquad._sets import inputs
from jaxquad._sets.form import Form
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import evaluate
from jaxquad._sets.motion import Motion, batched
from jaxquad._sets.several import Operand
from jaxquad._solution import Status, status_if


class Cone(Operand):
    """The set `{x : |Ax - y| <= c'x + d}`, which is convex by construction.

    Calling it gives `|Ax - y| - c'x - d`, which is not positive within it.

    Args:
        A: Shape `(..., m, n)`.
        y: Shape `(..., m)`, or a scalar.
        c: Shape `(..., n)`, or a scalar.
        d: Shape `(...)`.

    Examples:
        >>> wedge = jq.Cone([[1, 0]], 0, [0, 1], 0)
        >>> print(jq.project([3.0, 1.0], wedge))
        [2. 2.]
    """

    _fields: ClassVar = {"A": 2, "y": 1, "c": 1, "d": 0}
    A: Array
    y: Array
    c: Array
    d: Array

    def __init__(self, A: ArrayLike, y: ArrayLike, c: ArrayLike, d: ArrayLike):
        A, y, c, d = inputs.as_floats(A=A, y=y, c=c, d=d)
        inputs.require_shape("A", A, "m", "n")
        rows, n = A.shape[-2:]
        if not rows:
            raise ValueError(f"`A` must have at least one row; got shape {A.shape}.")
        y, c = inputs.fill_vector(y, rows), inputs.fill_vector(c, n)
        inputs.require_shape("y", y, rows)
        inputs.require_shape("c", c, n)
        self._store(A=A, y=y, c=c, d=d)
        inputs.require_finite(A=A, y=y, c=c, d=d)

    @staticmethod
    def circular(axis: ArrayLike, slope: ArrayLike, apex: ArrayLike = 0) -> "CircularCone":
        """The points at most `slope` times as far from the apex across the axis as along it.

        For friction, `axis` is the contact's normal and `slope` the coefficient.

        Args:
            axis: Shape `(..., n)`, of any length but 0.
            slope: Positive, shape `(...)`.
            apex: Shape `(..., n)`, or a scalar.

        Examples:
            >>> print(jq.project([2.0, 0.0, 1.5], jq.Cone.circular([0, 0, 1], 0.5)))
            [1. 0. 2.]
        """
        return CircularCone(axis, slope, apex)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return jnp.shape(self.A)[-1]

    @property
    def is_convex(self) -> bool:
        return True

    def __call__(self, x: ArrayLike) -> Array:
        return evaluate(self._accept(x), self)

    def _moved(self, motion: Motion) -> "Cone":
        (A, y), c, d = motion.moved_rows(self.A, self.y), motion.turned(self.c), self.d
        if motion.translation is not None:
            d = batched(lambda c, d, t: d - jnp.sum(c * t), "101", c, d, motion.translation)
        return Cone._of(A=A, y=y, c=c, d=d)

    def _origin(self) -> Array | None:
        """The point that the coordinates of `_form` are measured from, if not 0."""
        return None

    def _form(self) -> Form:
        A, y, c, d = (finite_or(a, 0) for a in (self.A, self.y, self.c, self.d))
        return Form.cone(A, y, c, d)

    def _is_valid(self) -> Array:
        return jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(self)]))

    def _status(self) -> Array:
        return status_if(~self._is_valid(), Status.INVALID_SET)

    def _value(self, x: Array) -> Array:
        return self._form()._replace(center=self._origin()).value(x)

    def _evaluate(self, x: Array) -> Array:
        return jnp.where(self._is_valid(), self._value(x), jnp.nan)

    def _violation(self, x: Array) -> Array:
        return jnp.maximum(self._value(x), 0)


class CircularCone(Cone):
    """See `Cone.circular`. Its `A`, `y`, `c` and `d` are derived on demand."""

    _fields: ClassVar = {"axis": 1, "slope": 0, "apex": 1}
    axis: Array
    slope: Array
    apex: Array

    def __init__(self, axis: ArrayLike, slope: ArrayLike, apex: ArrayLike = 0):
        axis, slope, apex = inputs.as_floats(axis=axis, slope=slope, apex=apex)
        inputs.require_shape("axis", axis, "n")
        apex = inputs.fill_vector(apex, axis.shape[-1])
        inputs.require_shape("apex", apex, axis.shape[-1])
        self._store(axis=axis, slope=slope, apex=apex)
        inputs.require_finite(axis=axis, slope=slope, apex=apex)
        inputs.require(lambda a: (a != 0).any(-1), "`axis` must not be 0", axis)
        inputs.require(lambda a: a > 0, "`slope` must be positive", slope)

    @property
    def dim(self) -> int:
        return jnp.shape(self.axis)[-1]

    def _constructor(self) -> str:
        return "Cone.circular"

    def __getattr__(self, name: str) -> Array:
        if name not in Cone._fields:
            raise AttributeError(f"{type(self).__name__} has no attribute `{name}`.")

        def of_one(cone: CircularCone) -> Array:
            A, c = cone._rows()
            return {"A": A, "y": matmul(A, cone.apex), "c": c, "d": -jnp.sum(c * cone.apex)}[name]

        return map_batch(of_one, (self,), self._core_ranks())

    def _moved(self, motion: Motion) -> Cone:
        if not motion.is_onto:
            return super()._moved(motion)
        return self._of(
            axis=motion.turned(self.axis), slope=self.slope, apex=motion.moved(self.apex)
        )

    def _rows(self) -> tuple[Array, Array]:
        """`A` and `c`."""
        is_valid, first = self._is_valid(), jnp.eye(self.dim, dtype=self.axis.dtype)[0]
        axis = jnp.where(is_valid, finite_or(self.axis, 0), first)
        axis, slope = divide(axis, norm(axis)), jnp.where(is_valid, finite_or(self.slope, 1), 1)
        return jnp.eye(self.dim, dtype=axis.dtype) - jnp.outer(axis, axis), slope * axis

    def _origin(self) -> Array:
        return finite_or(self.apex, 0)

    def _form(self) -> Form:
        A, c = self._rows()
        zeros = jnp.zeros(self.dim, c.dtype)
        form = Form.cone(A, zeros, c, zeros[0], is_circular=True)
        assert form.norm is not None
        # An entry of the diagonal is a difference, and is rounded by its terms.
        sizes = jnp.where(
            jnp.eye(self.dim, dtype=bool) & jnp.any(A != 0, 0)[None], 1, form.norm.sizes
        )
        return form._replace(norm=form.norm._replace(sizes=sizes))

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.any(self.axis != 0) & (self.slope > 0)
