"""Short vectors and small matrices, written out as one value for each entry.

On an accelerator, each sum over a short axis is a kernel of its own, and what it reads and writes
goes through memory. Written out, all the arithmetic on one problem fuses into a few kernels. The
solvers stay as they are: this evaluates their jaxprs on NumPy arrays of traced scalars.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxquad._batching.staging import Batch, Schedule, Target, at_once, staged

T = TypeVar("T")
Scalars = Any  # A NumPy array of objects, each a JAX scalar.

# Up to this many coordinates. A product of two matrices is then 64 multiplications.
MOST_COORDINATES = 4
# An array with more entries, such as a packed table, stays whole.
MOST_ENTRIES = 2 * MOST_COORDINATES**2

_ELEMENTWISE = (
    {"add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min"}
    | {"sqrt", "rsqrt", "square", "pow", "integer_pow", "is_finite", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
    | {"convert_element_type", "bitcast_convert_type", "shift_left", "shift_right_arithmetic"}
    | {"pvary"}
)
# The parameter that holds the jaxpr of each call. No derivative is taken of the unrolled function.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def fused(function: Callable[..., T], n: int) -> Callable[..., T]:
    """`function` of a problem with `n` coordinates, unrolled on an accelerator if that is small.

    No derivative may be asked of the result, and `function` must not close over traced arrays.
    """
    return staged(function, Unrolling(n)) if n <= MOST_COORDINATES else function


@dataclasses.dataclass(frozen=True)
class Unrolling:
    """A schedule for `staged`: unrolled on an accelerator, and by `on_cpu` otherwise."""

    n: int
    on_cpu: Schedule = at_once
    variant: Callable[..., Sequence[Array]] | None = None  # Of the function, for an accelerator.

    def __call__(self, batch: Batch, leaves: Sequence[Array], target: Target) -> Sequence[Array]:
        if target.is_cpu:
            return self.on_cpu(batch, leaves, target)
        function = self.variant or batch.function
        if self.n <= MOST_COORDINATES:
            function = functools.partial(_written_out, function)
        return dataclasses.replace(batch, function=function).at_once(leaves)


def _written_out(function: Callable[..., Any], *leaves: Array) -> list[Array]:
    results = _evaluate(jax.make_jaxpr(function)(*leaves), list(map(_Value, leaves)))
    return [value.whole for value in results]


class _Value:
    """A JAX array, or a NumPy array of its scalars. Each form is made from the other on demand."""

    def __init__(self, given: Any):
        self.given, self.is_split = given, getattr(given, "dtype", None) == np.dtype(object)

    @functools.cached_property
    def whole(self) -> Array:
        if not self.is_split:
            return self.given
        return jnp.stack(list(self.given.flat)).reshape(self.given.shape)

    @functools.cached_property
    def scalars(self) -> Scalars:
        if self.is_split:
            return self.given
        shape = jnp.shape(self.given)
        return _tabulate(lambda index: self.given[index] if index else self.given, shape)


def _tabulate(entry: Callable[[tuple[int, ...]], Any], shape: Sequence[int]) -> Scalars:
    table = np.empty(shape, object)
    for index in np.ndindex(*shape):
        table[index] = entry(index)
    return table


def _evaluate(closed: core.ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Value, closed.consts), *arguments]))

    def read(atom: Any) -> _Value:
        if isinstance(atom, core.Literal):
            return _Value(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[_Value]) -> list[_Value]:
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    if name in ("stop_gradient", "optimization_barrier"):  # These mean nothing for single scalars.
        return operands
    if name == "custom_vmap_call":
        # This is the sum of `any_in_batch`. Left alone, XLA would fuse the end of the arithmetic
        # with it, and so split one kernel into two.
        operands = [_Value(lax.optimization_barrier(operand.whole)) for operand in operands]
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], operands)
    if name == "cond":
        return list(map(_Value, _switch(params["branches"], *operands)))
    sizes = [math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)]
    if (name in _ELEMENTWISE or name in _RULES) and 0 < min(sizes) <= max(sizes) <= MOST_ENTRIES:
        rule = _RULES.get(name) or functools.partial(_entry_by_entry, primitive)
        results = rule(*(operand.scalars for operand in operands), **params)
    else:
        results = primitive.bind(*(operand.whole for operand in operands), **params)
    return list(map(_Value, results if primitive.multiple_results else [results]))


def _switch(branches: Sequence[core.ClosedJaxpr], index: _Value, *operands: _Value) -> list[Array]:
    """A `lax.switch` whose branches return whole arrays.

    A branch copies its results anyway, so joining the scalars there costs no further kernel.
    """

    def run(branch: core.ClosedJaxpr) -> list[Array]:
        return core.jaxpr_as_fun(branch)(*(_Value(operand.given).whole for operand in operands))

    return lax.switch(index.whole, [functools.partial(run, branch) for branch in branches])


def _entry_by_entry(primitive: core.Primitive, *operands: Scalars, **params: Any) -> Scalars:
    alike = np.broadcast_arrays(*operands)
    return _tabulate(lambda at: primitive.bind(*(a[at] for a in alike), **params), alike[0].shape)


def _fold(combine: Callable[[Any, Any], Any], a: Scalars, *, axes: Any, **_: Any) -> Scalars:
    last: Scalars = np.moveaxis(a, axes, range(-len(axes), 0))
    shape = last.shape[: a.ndim - len(axes)]
    return _tabulate(lambda at: functools.reduce(combine, last[(*at, ...)].flat), shape)


def _fold_together(*operands: Scalars, jaxpr: Any, dimensions: Any, **_: Any) -> list[Any]:
    """`lax.reduce` of several arrays. Its initial values come last, and change nothing."""
    arrays, combine = operands[: len(operands) // 2], core.jaxpr_as_fun(jaxpr)
    rows = _tabulate(lambda at: [a[at] for a in arrays], arrays[0].shape)
    folded = _fold(lambda left, right: combine(*left, *right), rows, axes=dimensions)
    return [_tabulate(lambda at, k=k: folded[at][k], folded.shape) for k in range(len(arrays))]  # type: ignore[misc]


def _dot(a: Scalars, b: Scalars, *, dimension_numbers: Any, **_: Any) -> Scalars:
    summed, paired = dimension_numbers

    def arranged(operand: Scalars, side: int) -> Scalars:
        """With its paired axes first, and the summed ones last."""
        places = [*range(len(paired[side])), *range(-len(summed[side]), 0)]
        return np.moveaxis(operand, [*paired[side], *summed[side]], places)

    a, b, first, count = arranged(a, 0), arranged(b, 1), len(paired[0]), len(summed[0])
    own = a.ndim - count

    def entry(at: tuple[int, ...]) -> Any:
        rows = a[(*at[:own], ...)].flat, b[(*at[:first], *at[own:], ...)].flat
        return functools.reduce(jnp.add, map(jnp.multiply, *rows))

    return _tabulate(entry, a.shape[:own] + b.shape[first : b.ndim - count])


def _broadcast(a: Scalars, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Scalars:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


def _slice(a: Scalars, *, start_indices: Any, limit_indices: Any, strides: Any) -> Scalars:
    return a[(*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)]


def _iota(*, dtype: np.dtype, shape: Any, dimension: int, **_: Any) -> Scalars:
    return _tabulate(lambda at: np.asarray(at[dimension], dtype), shape)


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _dot,
    "iota": _iota,
    "reduce": _fold_together,
    "reduce_and": functools.partial(_fold, jnp.logical_and),
    "reduce_max": functools.partial(_fold, jnp.maximum),
    "reduce_min": functools.partial(_fold, jnp.minimum),
    "reduce_or": functools.partial(_fold, jnp.logical_or),
    "reduce_sum": functools.partial(_fold, jnp.add),
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: [a.take([k], axis).squeeze(axis) for k in range(a.shape[axis])],
}
