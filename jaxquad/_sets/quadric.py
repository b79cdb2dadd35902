"""Quadrics, by their coefficients or by their geometry."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._batching.mapping import map_batch
from jaxquad._numerics import epsilon, finite_or, largest, matmul, require_dense_fits
from jaxquad._sets import inputs
from jaxquad._sets.axes import Axes, axes_of
from jaxquad._sets.classify import name_surface
from jaxquad._sets.eigenbasis import Eigenbasis, decompose
from jaxquad._sets.form import Form, Traits
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._sets.motion import Motion, batched
from jaxquad._sets.norm import Norm, fit
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._tolerances import rounding_level


class Quadric(QuadraticSet):
    """The set `{x : x'Bx + b'x + c = 0}`. Only the symmetric part of `B` counts.

    The left-hand side is called Psi, and calling the quadric evaluates it.

    Args:
        B: Shape `(..., n, n)`.
        b: Shape `(..., n)`, or a scalar.
        c: Shape `(...)`.

    Examples:
        >>> hyperbola = jq.Quadric([[1, 0], [0, -1]], [0, 0], -1)
        >>> print(hyperbola([2.0, 1.0]), hyperbola.kind())
        2.0 hyperbola
    """

    _fields: ClassVar = {"B": 2, "b": 1, "c": 0}
    B: Array
    b: Array
    c: Array

    def __init__(self, B: ArrayLike, b: ArrayLike, c: ArrayLike):
        B, b, c = inputs.as_floats(B=B, b=b, c=c)
        inputs.require_shape("B", B, "n", "n")
        inputs.require_shape("B", B, B.shape[-1], B.shape[-1])
        self._store_coefficients("B", B, b, c)

    def _store_coefficients(self, name: str, quadratic: Array, b: Array, c: Array) -> None:
        b = inputs.fill_vector(b, quadratic.shape[-1])
        inputs.require_shape("b", b, quadratic.shape[-1])
        self._store(**{name: quadratic}, b=b, c=c)
        inputs.require_finite(**{name: quadratic}, b=b, c=c)

        def is_an_equation(quadratic: np.ndarray, b: np.ndarray, c: np.ndarray) -> Any:
            if name == "B":
                quadratic = (quadratic != -quadratic.swapaxes(-1, -2)).any(-1)
            return quadratic.any(-1) | b.any(-1) | (c != 0)

        message = f"`{name}`, `b` and `c` are all zero, so the equation 0 = 0 defines no surface"
        inputs.require(is_an_equation, message, quadratic, b, c)

    @staticmethod
    def diagonal(d: ArrayLike, b: ArrayLike, c: ArrayLike) -> "DiagonalQuadric":
        """The quadric with `B = diag(d)`, in O(n) time and memory."""
        return DiagonalQuadric(d, b, c)

    @staticmethod
    def sphere(center: ArrayLike, radius: ArrayLike) -> "Sphere":
        """The set `|x - center|**2 - radius**2 = 0`. A far-off centre costs no digits."""
        return Sphere(center, radius)

    @staticmethod
    def ellipsoid(
        center: ArrayLike, semi_axes: ArrayLike, rotation: ArrayLike | None = None
    ) -> "Ellipsoid":
        """The set `|rotation.T @ (x - center) / semi_axes|**2 - 1 = 0`.

        The columns of the orthogonal matrix `rotation` are the directions of the semi-axes. Under
        `jit` it is not checked: a skew matrix then gives the sheared set of this formula, which is
        projected onto exactly. A far-off centre costs no digits.
        """
        return Ellipsoid(center, semi_axes, rotation)

    @staticmethod
    def from_norm(A: ArrayLike, y: ArrayLike, radius: ArrayLike) -> "NormQuadric":
        """The set `|A @ x - y|**2 - radius**2 = 0`, for `A` of shape `(..., m, n)` and any rank.

        It works with `A` itself. Expanding the square would lose half the dtype's digits.

        Examples:
            >>> slab = jq.Inside(jq.Quadric.from_norm([[1, 1]], [2], 1))
            >>> print(jq.project([4.0, 3.0], slab))
            [2. 1.]
        """
        return NormQuadric(A, y, radius)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return jnp.shape(self.b)[-1]

    def diagonalize(self) -> "Quadric":
        """The same set with its eigendecomposition kept, so that later calls skip it.

        Derivatives still reach the coefficients. Do not update the result: a solve on one whose
        coefficients have changed fails with `Status.STALE_DIAGONALIZATION`.
        """
        basis = _decompose_batch(self)
        return DiagonalizedQuadric._of(
            quadric=self, eigenvalues=basis.values, eigenvectors=basis.vectors
        )

    def kind(self) -> str:
        """The name of a single, concrete quadric, such as "hyperboloid of one sheet"."""
        if self.batch_shape or not all(map(inputs.is_concrete, jax.tree.leaves(self))):
            raise ValueError(
                f"`kind()` needs a single, concrete quadric; got {self!r}. Call it outside `jit`, "
                "on one entry of a batch, such as `quadric[0]`."
            )
        with jax.ensure_compile_time_eval():
            quadric = self._astype(inputs.working_dtype(jax.tree.leaves(self)))
            status = Status(int(quadric._status()))
            if status != Status.SUCCESS:
                raise ValueError(status.message)
            return name_surface(quadric._form())

    def to_ellipsoid(self) -> "Ellipsoid":
        """The same set as `Quadric.ellipsoid` makes it, with `center`, `semi_axes` and `rotation`.

        The semi-axes of a dense quadric come longest first. A diagonal one keeps its coordinates'
        order, and has `rotation=None`. Any other surface raises an error that names it; under
        `jit` it gets semi-axes of NaN, and so `Status.INVALID_SET`.

        Only the surface is kept, and not the sign of Psi: the result is always negative within it.
        So if `B` is negative definite, `Inside` and `Outside` change places, and `signed_distance`
        changes its sign.

        Examples:
            >>> ellipse = jq.Quadric([[1, 0], [0, 4]], [-2, 0], -3).to_ellipsoid()
            >>> print(ellipse.center, ellipse.semi_axes)
            [1. 0.] [2. 1.]
        """
        axes = _axes_of_batch(self)
        if inputs.is_concrete(axes.semi_axes) and jnp.isnan(axes.semi_axes).any():
            index = tuple(np.argwhere(np.isnan(axes.semi_axes).any(-1))[0].tolist())
            place = f" at batch entry {list(index)}" if index else ""
            raise ValueError(
                f"The quadric{place} is no ellipsoid; its kind is: {self[index].kind()}."
            )
        return Ellipsoid._of(**axes._asdict())

    def _moved(self, motion: Motion) -> "Quadric":
        B, b, c = motion.turned_rows(motion.turned_rows(self.B).mT), motion.turned(self.b), self.c
        if (t := motion.translation) is not None:
            c = batched(lambda B, b, c, t: c + jnp.sum(t * (matmul(B, t) - b)), "2101", B, b, c, t)
            b = batched(lambda B, b, t: b - matmul(B + B.T, t), "211", B, b, t)
        return Quadric._of(B=B.mT, b=b, c=c)

    def _form(self) -> Form:
        B = finite_or(self.B, 0)
        return _make_form(B / 2 + B.T / 2, finite_or(self.b, 0) / 2, finite_or(self.c, 0))

    def _is_valid(self) -> Array:
        form = self._form()
        return jnp.any(form.matrix != 0) | jnp.any(form.half != 0) | (form.constant != 0)

    def _status(self) -> Array:
        return status_if(~(self._is_finite() & self._is_valid()), Status.INVALID_SET)

    def _is_finite(self) -> Array:
        return jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(self)]))

    def _value(self, x: Array) -> Array:
        origin = self._origin()
        return self._form().value(x if origin is None else x - origin)

    def _evaluate(self, x: Array) -> Array:
        return jnp.where(self._is_finite(), self._value(x), jnp.nan)


def _make_form(matrix: Array, half: Array, constant: Array) -> Form:
    return Form(matrix, half, constant, gain=jnp.ones((), matrix.dtype))


@jax.jit
def _axes_of_batch(quadric: Quadric) -> Axes:
    def axes_of_one(quadric: Quadric) -> Axes:
        axes, origin = axes_of(quadric._form()), quadric._origin()
        axes = axes if origin is None else axes._replace(center=axes.center + origin)
        return axes._replace(semi_axes=jnp.where(quadric._status() == 0, axes.semi_axes, jnp.nan))

    quadric = quadric._astype(inputs.working_dtype(jax.tree.leaves(quadric)))
    return map_batch(axes_of_one, (quadric,), quadric._core_ranks())


@jax.jit
def _decompose_batch(quadric: Quadric) -> Eigenbasis:
    B = finite_or(jnp.asarray(quadric.B, inputs.working_dtype([quadric.B])), 0)
    return map_batch(lambda B: decompose(B / 2 + B.T / 2), (B,), [2])


class _ImplicitQuadric(Quadric):
    """A quadric that stores something other than `B`, `b` and `c`, and derives them on demand."""

    def diagonalize(self) -> Quadric:
        return self

    def __getattr__(self, name: str) -> Array:
        if name not in Quadric._fields:
            raise AttributeError(f"{type(self).__name__} has no attribute `{name}`.")
        return map_batch(lambda quadric: quadric._coefficient(name), (self,), self._core_ranks())

    def _coefficient(self, name: str) -> Array:
        form, origin = self._form(), self._origin()
        if name == "B":
            remedy = "Work with the quadric itself, which needs no such matrix."
            require_dense_fits(self.dim, form.half.dtype, "Reading `B`", remedy)
            return jnp.diag(form.matrix) if form.is_diagonal else form.matrix
        zero = jnp.zeros_like(form.half) if origin is None else -origin
        return 2 * form.normal(zero) if name == "b" else form.value(zero)


class DiagonalQuadric(_ImplicitQuadric):
    """See `Quadric.diagonal`."""

    _fields: ClassVar = {"d": 1, "b": 1, "c": 0}
    d: Array

    def __init__(self, d: ArrayLike, b: ArrayLike, c: ArrayLike):
        d, b, c = inputs.as_floats(d=d, b=b, c=c)
        d = inputs.fill_vector(d, b.shape[-1]) if b.ndim else d
        inputs.require_shape("d", d, "n")
        self._store_coefficients("d", d, b, c)

    def _constructor(self) -> str:
        return "Quadric.diagonal"

    def _moved(self, motion: Motion) -> Quadric:
        if motion.frame is not None or (t := motion.translation) is None:
            B = batched(jnp.diag, "1", self.d)
            return Quadric._of(B=B, b=self.b, c=self.c)._moved(motion)
        c = batched(
            lambda d, b, c, t: c + jnp.sum(t * (d * t - b)), "1101", self.d, self.b, self.c, t
        )
        return self._of(
            d=self.d, b=batched(lambda d, b, t: b - 2 * d * t, "111", self.d, self.b, t), c=c
        )

    def _form(self) -> Form:
        return _make_form(finite_or(self.d, 0), finite_or(self.b, 0) / 2, finite_or(self.c, 0))


class _CenteredQuadric(_ImplicitQuadric):
    center: Array

    @property
    def dim(self) -> int:
        return jnp.shape(self.center)[-1]

    def _constructor(self) -> str:
        return f"Quadric.{type(self).__name__.lower()}"

    def _origin(self) -> Array:
        return finite_or(self.center, 0)


class Sphere(_CenteredQuadric):
    """See `Quadric.sphere`."""

    _fields: ClassVar = {"center": 1, "radius": 0}
    radius: Array

    def __init__(self, center: ArrayLike, radius: ArrayLike):
        center, radius = inputs.as_floats(center=center, radius=radius)
        inputs.require_shape("center", center, "n")
        self._store(center=center, radius=radius)
        inputs.require_finite(center=center, radius=radius)
        inputs.require(lambda r: r >= 0, "`radius` must not be negative", radius)

    def to_ellipsoid(self) -> "Ellipsoid":
        inputs.require(
            lambda r: r > 0, "The quadric is no ellipsoid; its kind is: point", self.radius
        )
        shape = (*jnp.shape(self.radius), self.dim)
        semi_axes = jnp.broadcast_to(jnp.expand_dims(self.radius, -1), shape)
        return Ellipsoid._of(center=self.center, semi_axes=semi_axes, rotation=None)

    def _moved(self, motion: Motion) -> Quadric:
        if motion.is_onto:
            return self._of(center=motion.moved(self.center), radius=self.radius)
        identity = jnp.eye(self.dim, dtype=self.center.dtype)
        return NormQuadric._of(A=identity, y=self.center, radius=self.radius)._moved(motion)

    def _is_valid(self) -> Array:
        return (self.radius == 0) | _has_square(self.radius)

    def _form(self) -> Form:
        radius = jnp.where(_has_square(jnp.abs(self.radius)), self.radius, 0)
        ones = jnp.ones(self.dim, radius.dtype)
        form = Form.centered(ones, -(radius**2))
        return form._replace(traits=Traits(is_ellipsoid=True, is_sphere=True))


class Ellipsoid(_CenteredQuadric):
    """See `Quadric.ellipsoid`."""

    _fields: ClassVar = {"center": 1, "semi_axes": 1, "rotation": 2}
    semi_axes: Array
    rotation: Array | None

    def __init__(self, center: ArrayLike, semi_axes: ArrayLike, rotation: ArrayLike | None = None):
        given = {} if rotation is None else {"rotation": rotation}
        center, semi_axes, *rest = inputs.as_floats(center=center, semi_axes=semi_axes, **given)
        semi_axes = inputs.fill_vector(semi_axes, center.shape[-1]) if center.ndim else semi_axes
        inputs.require_shape("semi_axes", semi_axes, "n")
        n = semi_axes.shape[-1]
        center = inputs.fill_vector(center, n)
        inputs.require_shape("center", center, n)
        inputs.require_finite(center=center, semi_axes=semi_axes)
        inputs.require(lambda a: a > 0, "`semi_axes` must be positive", semi_axes)
        for rotation in rest:
            inputs.require_shape("rotation", rotation, n, n)
            inputs.require_finite(rotation=rotation)
            inputs.require_orthogonal(rotation)
        self._store(center=center, semi_axes=semi_axes, rotation=rotation)

    def to_ellipsoid(self) -> "Ellipsoid":
        return self

    def _moved(self, motion: Motion) -> Quadric:
        identity = jnp.eye(self.dim, dtype=self.center.dtype)
        if motion.is_onto:
            rotation = (
                motion.frame if self.rotation is None else motion.turned_rows(self.rotation.mT).mT
            )
            return self._of(
                center=motion.moved(self.center), semi_axes=self.semi_axes, rotation=rotation
            )
        rotation = identity if self.rotation is None else self.rotation
        A = batched(lambda R, a: R.T / a[:, None], "21", rotation, self.semi_axes)
        y = batched(matmul, "21", A, self.center)
        return NormQuadric._of(A=A, y=y, radius=identity[0, 0])._moved(motion)

    def _is_valid(self) -> Array:
        return jnp.all(_has_square(self.semi_axes))

    def _form(self) -> Form:
        roots = 1 / jnp.where(_has_square(jnp.abs(self.semi_axes)), self.semi_axes, 1)
        form = Form.centered(roots**2, jnp.array(-1, roots.dtype))
        if self.rotation is None:
            return form
        rotation = finite_or(self.rotation, 0)
        form = form.with_norm(Norm.of(rotation.T * roots[:, None]))
        return form._replace(basis=lax.stop_gradient(Eigenbasis(roots**2, self.rotation)))


class NormQuadric(_ImplicitQuadric):
    """See `Quadric.from_norm`."""

    _fields: ClassVar = {"A": 2, "y": 1, "radius": 0}
    A: Array
    y: Array
    radius: Array

    def __init__(self, A: ArrayLike, y: ArrayLike, radius: ArrayLike):
        A, y, radius = inputs.as_floats(A=A, y=y, radius=radius)
        inputs.require_shape("A", A, "m", "n")
        if not A.shape[-2]:
            raise ValueError(f"`A` must have at least one row; got shape {A.shape}.")
        y = inputs.fill_vector(y, A.shape[-2])
        inputs.require_shape("y", y, A.shape[-2])
        remedy = "`Quadric.ellipsoid` and `Quadric.diagonal` need no such matrix."
        require_dense_fits(A.shape[-1], A.dtype, "`Quadric.from_norm`", remedy)
        self._store(A=A, y=y, radius=radius)
        inputs.require_finite(A=A, y=y, radius=radius)
        inputs.require(lambda r: r >= 0, "`radius` must not be negative", radius)

    @property
    def dim(self) -> int:
        return jnp.shape(self.A)[-1]

    def _constructor(self) -> str:
        return "Quadric.from_norm"

    def _moved(self, motion: Motion) -> Quadric:
        A, y = motion.moved_rows(self.A, self.y)
        return self._of(A=A, y=y, radius=self.radius)

    def _is_valid(self) -> Array:
        return (self.radius == 0) | _has_square(self.radius)

    def _finite(self) -> tuple[Array, Array, Array]:
        return finite_or(self.A, 0), finite_or(self.y, 0), finite_or(self.radius, 0)

    def _origin(self) -> Array:
        return fit(*self._finite())[0]

    def _form(self) -> Form:
        A, y, radius = self._finite()
        form = _make_form(A, jnp.zeros_like(A[0]), -(radius**2))
        return form.with_norm(fit(A, y, radius)[1])

    def _coefficient(self, name: str) -> Array:
        A, y, radius = self._finite()
        if name == "c":
            return jnp.sum(y**2) - radius**2
        return matmul(A.T, A) if name == "B" else -2 * matmul(y, A)

    def _value(self, x: Array) -> Array:
        A, y, radius = self._finite()
        return jnp.sum((matmul(A, x) - y) ** 2) - radius**2


def _has_square(length: Array) -> Array:
    """Whether `length` is positive, and its square and inverse square fit the dtype."""
    smallest = 2 * math.sqrt(jnp.finfo(length.dtype).tiny)
    return (length >= smallest) & (length <= 1 / smallest)


class DiagonalizedQuadric(_ImplicitQuadric):
    """See `Quadric.diagonalize`."""

    _fields: ClassVar = {"quadric": 0, "eigenvalues": 1, "eigenvectors": 2}
    quadric: Quadric
    eigenvalues: Array
    eigenvectors: Array

    def __repr__(self) -> str:
        return f"{self.quadric!r}.diagonalize()"

    @property
    def dim(self) -> int:
        return self.quadric.dim

    def _moved(self, motion: Motion) -> Quadric:
        moved = self.quadric._moved(motion)
        if motion.frame is not None:
            return moved.diagonalize()
        return self._of(quadric=moved, eigenvalues=self.eigenvalues, eigenvectors=self.eigenvectors)

    def _coefficient(self, name: str) -> Array:
        return getattr(self.quadric, name)

    def _astype(self, dtype: np.dtype) -> Quadric:
        if jnp.result_type(self.eigenvalues).itemsize < dtype.itemsize:
            return self.quadric._astype(dtype)  # The kept eigenbasis has too few digits.
        return super()._astype(dtype)

    def _form(self) -> Form:
        basis = Eigenbasis(finite_or(self.eigenvalues, 0), finite_or(self.eigenvectors, 0))
        return self.quadric._form()._replace(basis=lax.stop_gradient(basis))

    def _status(self) -> Array:
        # One vector without symmetries tests the decomposition in O(n^2).
        form, values, vectors = lax.stop_gradient(
            (self._form(), self.eigenvalues, self.eigenvectors)
        )
        probe = 1 + jnp.cos(jnp.arange(self.dim, dtype=values.dtype)) / 2
        image, stretched = (matmul(vectors, a) for a in (probe, values * probe))
        mismatch = largest(form.apply(image) - stretched)
        drift = jnp.abs(jnp.sum(image**2) / jnp.sum(probe**2) - 1)
        allowed = 8 * rounding_level(values) + 16 * epsilon(values.dtype)
        fresh = (mismatch <= allowed * largest(values)) & (drift <= allowed)
        stale = status_if(~fresh, Status.STALE_DIAGONALIZATION)
        failed = status_if(jnp.any(jnp.isnan(values)), Status.DECOMPOSITION_FAILED)
        return first_failure(self.quadric._status(), failed, stale)
