"""Converting and checking what users pass in."""

import contextlib
import inspect
import pathlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, SupportsFloat, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._sets.reading import as_real


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


class _Sparse(Protocol):
    def toarray(self) -> Any: ...


# An array of any library, a number, or nested lists of them.
ArrayLike: TypeAlias = (
    jax.typing.ArrayLike | SupportsFloat | _HasArray | _Sparse | list[Any] | tuple[Any, ...] | range
)
# Up to this size, NumPy checks an array sooner than JAX could compile the check.
HOST_NUMBERS = 2**16


def allowing_infinity() -> contextlib.AbstractContextManager[Any]:
    """An absent bound is infinite, which `jax.debug_infs` would take for a fault."""
    return jax.debug_infs(False) if jax.debug_infs.value else contextlib.nullcontext()


@contextlib.contextmanager
def on_constants() -> Iterator[None]:
    """Computes with concrete arrays at once, even while a function is being traced."""
    with jax.ensure_compile_time_eval(), allowing_infinity():
        yield


def as_argument(name: str, value: ArrayLike) -> Any:
    """`as_real`, for a jitted function: `jit` would wrap large integers around at 32 bits."""
    value = as_real(name, value)
    is_integer = isinstance(value, np.ndarray) and not jnp.issubdtype(value.dtype, jnp.floating)
    return value.astype(float) if is_integer and (np.abs(value) >= 2**31).any() else value


def common_dtype(values: Sequence[Any]) -> np.dtype:
    """The widest float type among `values`. Integers and Python floats have no say."""
    types = {
        jax.dtypes.canonicalize_dtype(a.dtype)
        for a in values
        if hasattr(a, "dtype")
        and jnp.issubdtype(a.dtype, jnp.floating)
        and not getattr(a, "weak_type", False)
    }
    if len(types) == 1:
        return types.pop()
    wide = not types or np.dtype("float64") in types
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def as_floats(**values: ArrayLike) -> list[Array]:
    """The arguments of a constructor as arrays of one float type, concrete if they came so."""
    reals = [as_real(name, value) for name, value in values.items()]
    only_python = all(isinstance(a, float) and not isinstance(a, np.floating) for a in reals)
    dtype = None if only_python else common_dtype(reals)
    with on_constants(), np.errstate(over="ignore"):
        return [jnp.asarray(a, dtype) for a in reals]


def fill_vector(value: Array, n: int) -> Array:
    """A scalar as a vector of `n` copies; anything else as it is."""
    if value.ndim or not is_local(value) or value.weak_type:
        with allowing_infinity():
            return value if value.ndim else jnp.full(n, value)
    # By NumPy: under `shard_map`, JAX cannot compute anything at trace time.
    with on_constants():
        return jnp.asarray(np.full(n, value, value.dtype))


def require_shape(name: str, value: Any, *core: int | str) -> None:
    """Checks the last axes of `value`. A string stands for any size."""
    shape = jnp.shape(value)
    tail = shape[len(shape) - len(core) :]
    if len(shape) < len(core) or any(isinstance(c, int) and c != t for c, t in zip(core, tail)):
        expected = ", ".join(map(str, ("...", *core)))
        raise ValueError(f"`{name}` must have shape ({expected}); got {shape}.")
    if any(c == "n" and t == 0 for c, t in zip(core, tail)):
        raise ValueError(f"`{name}` must have at least one coordinate; got shape {shape}.")


def require_broadcast(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The broadcast of the named batch shapes."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except (TypeError, ValueError):
        found = ", ".join(f"`{name}` has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch shapes must broadcast, but {found}.") from None


def is_concrete(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, Array) or value.is_fully_addressable


def is_local(value: Any) -> bool:
    """Whether `value` is concrete, and on one device at most."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, Array) or value.sharding.num_devices == 1


def _test(condition: Callable[..., Any], *values: Any) -> Any:
    """`condition` of concrete `values`. Large arrays, and an accelerator's, are tested in place."""

    def is_small(a: Any) -> bool:
        return a.size <= HOST_NUMBERS and all(device.platform == "cpu" for device in a.devices())

    # Within `shard_map`, JAX cannot compute anything at trace time.
    is_mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if is_mapped or all(is_small(a) for a in values if isinstance(a, Array)):
        return np.asarray(
            condition(
                *(np.asarray(a, np.float64 if np.size(a) <= HOST_NUMBERS else None) for a in values)
            )
        )
    with (
        on_constants(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        return condition(*values)


def holds(condition: Callable[..., Any], *values: Any) -> bool:
    with on_constants():
        return bool(_test(condition, *values).all())


def require(condition: Callable[..., Any], message: str, *values: Any) -> None:
    """Raises if concrete `values` fail the test. Traced ones get a status at run time.

    `condition` must take NumPy's arrays and JAX's alike, as operators and methods do.
    """
    if all(map(is_concrete, values)) and not holds(condition, *values):
        passed = np.asarray(_test(condition, *values))
        place = f" (first at index {np.argwhere(~passed)[0].tolist()})" if passed.ndim else ""
        raise ValueError(f"{message}{place}.")


def require_finite(**values: Any) -> None:
    for name, value in values.items():
        require(
            lambda a: abs(a) < np.inf,
            f"`{name}` must be finite, but holds NaN, infinity or a missing value",
            value,
        )


def require_orthogonal(rotation: Any) -> None:
    """The test is loose, since an ellipsoid stays exact for a matrix that is only nearly so."""
    identity = np.eye(rotation.shape[-1])
    require(
        lambda r: abs(r.swapaxes(-1, -2) @ r - identity).max((-1, -2)) < 0.05,
        "`rotation` must be an orthogonal matrix",
        rotation,
    )


def warn(message: str) -> None:
    """Warns of a likely mistake, at the line outside this package that made it."""
    package, frame, level = str(pathlib.Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def working_dtype(values: Sequence[Any]) -> np.dtype:
    """The type to compute in: that of the inputs, and at least float32."""
    dtype = common_dtype(values)
    return dtype if dtype.itemsize >= 4 else np.dtype("float32")
