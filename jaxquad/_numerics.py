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


@jax.jit
def norm(v: Array) -> Array:
    """The length of a vector, safe from overflow, and with a finite derivative at 0."""
    unit = unit_of(largest(v))
    return unit * sqrt(jnp.sum((v * (1 / unit)) ** 2))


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
