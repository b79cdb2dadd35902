"""Floating-point helpers shared by every layer.

Those that a solver calls many times are jitted, so that each is traced once for a shape.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxquad._reductions import reduce

T = TypeVar("T")

# The largest dense matrix, or stack of them, that the library builds on its own initiative.
DENSE_LIMIT_BYTES = 2**31


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` with every digit: accelerators default to fewer."""
    if not (a.size and b.size):
        return jnp.zeros(a.shape[:-1] + b.shape[1:], a.dtype)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transform(v: Array, matrix: Array | None) -> Array:
    """`v @ matrix`; `None` stands for the identity."""
    if matrix is None:
        return v
    if len(v) > 4:
        return matmul(v, matrix)
    # Written out, a tiny product fuses with its neighbours.
    return sum((v[i] * matrix[i] for i in range(1, len(v))), v[0] * matrix[0])


@jax.jit
def largest(a: Array) -> Array:
    """The largest magnitude in `a`, 0 if it is empty."""
    return jnp.max(jnp.abs(a), initial=0)


def first_where(flags: Array) -> Array:
    """The index of the first true flag along the last axis; of the last flag if there is none.

    JAX cannot lower `argmax` where `jax.enable_x64` was entered within the jitted function.
    """
    count = flags.shape[-1]
    places = lax.broadcasted_iota(jnp.int32, flags.shape, flags.ndim - 1)
    return jnp.min(jnp.where(flags, places, count - 1), axis=-1)


def as_bits(a: Array) -> Array:
    """The integers with the bits of `a`. They order non-negative floats as the floats do."""
    return lax.bitcast_convert_type(a, jnp.dtype(f"int{a.dtype.itemsize * 8}"))


@jax.jit
def power_of_two(size: Array) -> Array:
    """A power of two near `size`, with a finite reciprocal: scaling by it rounds nothing."""
    info = jnp.finfo(size.dtype)
    size = jnp.clip(lax.stop_gradient(size), float(info.tiny) * 4, float(info.max) / 8)
    return lax.bitcast_convert_type(as_bits(size) >> info.nmant << info.nmant, size.dtype)


@jax.jit
def divide(a: Array | float, b: Array) -> Array:
    """`a / b`, and 0 with a zero derivative where `b` is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


@jax.jit
def sqrt(a: Array) -> Array:
    """The square root, and 0 with a zero derivative where `a` is not positive."""
    return jnp.where(a > 0, jnp.sqrt(jnp.where(a > 0, a, 1)), 0)


@jax.jit
def unit_of(size: Array) -> Array:
    """`power_of_two`, and 1 for a size of 0."""
    return jnp.where(size > 0, power_of_two(size), 1)


def scaled_square(v: Array) -> tuple[Array, Array]:
    """A power of two `zoom`, and `|zoom v|**2` with all its digits. It has no derivative.

    Three scales are summed in one pass, as in Blue's algorithm, and the one that fits is taken.
    """
    step, one = 2.0 ** (jnp.finfo(v.dtype).maxexp * 5 // 8), jnp.ones((), v.dtype)
    # The maximum changes nothing. Without it, XLA would square the factor first, and overflow.
    enlarged, reduced = (jnp.maximum(jnp.abs(v) * factor, 0) for factor in (step, 1 / step))
    if_small, plain, if_large = reduce([enlarged**2, v * v, reduced**2])
    ordinary = select(plain < step, (one, plain), (one / step, if_large))
    return select(plain < 1 / step, (one * step, if_small), ordinary)


@jax.custom_jvp
@jax.jit
def norm(v: Array) -> Array:
    """The length of a vector, safe from overflow, and with a derivative of 0 at 0."""
    if not v.size:
        return jnp.sum(v)
    zoom, square = scaled_square(v.ravel())
    return jnp.where(square > 0, jnp.sqrt(square) / zoom, 0)


@norm.defjvp
def _along_direction(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (v,), length = primals, norm(*primals)
    unit = unit_of(length)
    direction = jnp.where(length > 0, divide(v * (1 / unit), length * (1 / unit)), 0)
    return length, jnp.sum(direction * tangents[0])


def finite_or(a: Array, fill: float) -> Array:
    return jnp.where(jnp.isfinite(a), a, fill)


@jax.custom_jvp
def with_value(carrier: Array, value: Array) -> Array:
    """`value`, with the derivatives of `carrier`."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))


def with_derivative_of(function: Callable[..., T], evaluate: Callable[..., T]) -> Callable[..., T]:
    """`function`, except that `evaluate` gives the same more cheaply if no derivative is taken."""
    call = jax.custom_jvp(evaluate)
    call.defjvp(functools.partial(jax.jvp, function))
    return call


def select(condition: Array, on_true: T, on_false: T) -> T:
    """`jnp.where` over whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


def require_dense_fits(n: int, dtype: DTypeLike, purpose: str, remedy: str, count: int = 1) -> None:
    """Refuses to build `count` matrices of side `n` that would exceed the limit."""
    needed = count * n * n * jnp.dtype(dtype).itemsize
    if needed > DENSE_LIMIT_BYTES:
        matrices = "a dense matrix" if count == 1 else f"{count} dense matrices"
        raise ValueError(
            f"{purpose} needs {matrices} of shape ({n}, {n}): {needed / 2**30:.1f} GiB of memory, "
            f"above the limit of {DENSE_LIMIT_BYTES // 2**30} GiB. {remedy}"
        )
