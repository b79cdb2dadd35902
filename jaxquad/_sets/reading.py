"""Reading numbers in whichever form people hold them."""

import decimal
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._numerics import DENSE_LIMIT_BYTES


def as_real(name: str, value: Any, none_means: float = math.nan) -> Any:
    """`value` as a NumPy or JAX array of reals, or as a Python float, which adopts any dtype.

    A masked or NA entry becomes NaN, and an entry of `None` becomes `none_means`.
    """
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, np.generic):
        return _as_float(value, none_means)
    if _wraps_array(value):
        value = value.__jax_array__()
    if not isinstance(value, Array):
        try:
            value = _as_array(_densified(name, value), none_means)
        except (TypeError, ValueError) as error:
            if _is_sparse(value):
                raise
            raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"`{name}` must hold real numbers; got dtype {value.dtype}.")
    return value


def as_bound(name: str, value: Any, absent: float) -> Any:
    """`as_real`, where `None` is no bound, for one coordinate or for all."""
    return absent if value is None else as_real(name, value, absent)


def _wraps_array(value: Any) -> bool:
    """Whether it is a box around an array that may be traced, such as a parameter of Flax's."""
    return hasattr(value, "__jax_array__") and not isinstance(value, Array)


def _is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix, without importing SciPy."""
    return hasattr(value, "toarray") and hasattr(value, "nnz")


def _densified(name: str, value: Any) -> Any:
    if not _is_sparse(value):
        return value
    needed = math.prod(value.shape) * max(value.dtype.itemsize, 4)
    if needed > DENSE_LIMIT_BYTES:
        raise ValueError(
            f"`{name}` is sparse, and would take {needed / 2**30:.1f} GiB when dense, of shape "
            f"{value.shape}, above the limit of {DENSE_LIMIT_BYTES // 2**30} GiB. "
            "`Quadric.diagonal`, a `Product` and bounds need no such matrix."
        )
    return value.toarray()


def _as_array(value: Any, none_means: float) -> Any:
    if value is None:
        raise TypeError("got None")
    if isinstance(value, list | tuple):
        kinds = set(map(type, jax.tree.leaves(value)))
        is_traced = any(issubclass(kind, jax.core.Tracer) for kind in kinds)
        if is_traced or any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            # NumPy would drop the masks, and refuse the tracers.
            value = jax.tree.map(
                lambda a: none_means if a is None else as_real("an entry", a),
                value,
                is_leaf=lambda a: a is None or _wraps_array(a),
            )
        if is_traced:
            return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(np.ma.getmaskarray(value), math.nan, value.data)
    array = np.asarray(value)
    if array.dtype == object:
        entries = [_as_float(entry, none_means) for entry in array.flat]
        return np.array(entries, float).reshape(array.shape)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    # JAX would read the bytes of a foreign order as they lie.
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _as_float(entry: Any, none_means: float) -> float:
    if entry is None:
        return none_means
    if entry is np.ma.masked or type(entry).__name__ == "NAType":  # That of pandas.
        return math.nan
    if isinstance(entry, str | bytes | complex):
        raise TypeError(f"got {entry!r}")
    try:
        return float(entry)
    except OverflowError:
        return math.inf if entry > 0 else -math.inf
