"""Deciding how a batch runs once it is known where it runs.

A trace does not know the platform, the number of devices, or whether the program is for export.
So `staged` records the levels of `vmap` around a function, and expands them when it is lowered.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxquad._batching.sharding import vary_alike
from jaxquad._internals import is_for_export, partitioned_devices

T = TypeVar("T")

# Names the levels of `vmap` that run over devices, so that a nested call does not split again.
_SHARDS = "jaxquad_shards"


class Target(NamedTuple):
    """Where a program will run."""

    is_cpu: bool
    devices: int  # Over which the compiler may still partition it.
    is_export: bool


class Level(NamedTuple):
    """One `vmap`."""

    owners: tuple[bool, ...]  # Which leaves have this axis.
    is_over_shards: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A function of one entry under some levels of `vmap`, outermost first."""

    function: Callable[..., Sequence[Array]]
    outputs: tuple[Any, ...]  # The shapes and dtypes of one entry's results.
    levels: tuple[Level, ...]

    def axes(self, depth: int) -> list[int | None]:
        """Where each leaf has the axis of a level, if it does."""
        return [
            sum(level.owners[leaf] for level in self.levels[:depth]) if owns else None
            for leaf, owns in enumerate(self.levels[depth].owners)
        ]

    def sizes(self, leaves: Sequence[Array]) -> list[int]:
        """The length of each level's axis."""
        return [
            next(a.shape[axis] for a, axis in zip(leaves, self.axes(depth)) if axis is not None)
            for depth in range(len(self.levels))
        ]

    def with_every_axis(self, leaves: Sequence[Array], index: int) -> Array:
        """One of the leaves, with an axis of length 1 for each level that it lacks."""
        shared = [depth for depth, level in enumerate(self.levels) if not level.owners[index]]
        return jnp.expand_dims(leaves[index], shared)

    def is_symbolic(self, leaves: Sequence[Array]) -> bool:
        return any(map(jax.export.is_symbolic_dim, self.sizes(leaves)))

    def at_once(self, leaves: Sequence[Array]) -> Sequence[Array]:
        function = self.function
        for level in reversed(self.levels):
            function = jax.vmap(function, tuple(0 if owns else None for owns in level.owners))
        return function(*leaves)

    def per_shard(self, run: "Local", leaves: Sequence[Array], devices: int) -> Sequence[Array]:
        """`run` on each device's part of the batch, so that slicing it moves nothing.

        The compiler has yet to say which axis is sharded, so each that could be is split.
        """
        sizes = self.sizes(leaves)
        if any(level.is_over_shards for level in self.levels):
            counts = [n if level.is_over_shards else 1 for n, level in zip(sizes, self.levels)]
        else:
            counts = [math.gcd(size, devices) for size in sizes]

        def split(depth: int, *leaves: Array) -> Sequence[Array]:
            if depth == len(counts):
                return run(self, leaves)
            if counts[depth] == 1:
                return split(depth + 1, *leaves)
            axes, parts = self.axes(depth), (counts[depth], sizes[depth] // counts[depth])
            shards = [
                a if axis is None else a.reshape(*a.shape[:axis], *parts, *a.shape[axis + 1 :])
                for a, axis in zip(leaves, axes)
            ]
            inner = functools.partial(split, depth + 1)
            results = jax.vmap(inner, tuple(axes), depth, axis_name=_SHARDS)(*shards)
            return [lax.collapse(a, depth, depth + 2) for a in results]

        return split(0, *leaves)


Local = Callable[[Batch, Sequence[Array]], Sequence[Array]]
Schedule = Callable[[Batch, Sequence[Array], Target], Sequence[Array]]


def at_once(batch: Batch, leaves: Sequence[Array], _: Target) -> Sequence[Array]:
    """The schedule of a plain `vmap`."""
    return batch.at_once(leaves)


def on_leaves(function: Callable[..., Any], *args: Any) -> Callable[..., list[Array]]:
    """`function` as a `Batch` holds it: from the leaves of such `args` to those of its result."""
    structure = jax.tree.structure(args)
    return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def staged(
    function: Callable[..., T], schedule: Schedule, like: Callable[..., T] | None = None
) -> Callable[..., T]:
    """`function`, with every `vmap` around it carried out by `schedule`.

    No derivative passes through the result, and `function` must not close over traced arrays.
    If `like` gives results of the same shapes, `function` is traced only if the schedule runs it.
    """
    bind = functools.partial(_staged.bind, schedule=schedule)
    return lambda *args: stage(bind, function, like, *lax.stop_gradient(args))


def stage(
    bind: Callable[..., Any], function: Callable[..., T], like: Callable[..., T] | None, *args: Any
) -> T:
    """`function(*args)`, as one operation of a `primitive`."""
    leaves, structure = jax.tree.flatten(vary_alike(args))

    def flat(function: Callable[..., T], *leaves: Array) -> T:
        return vary_alike(function(*jax.tree.unflatten(structure, leaves)), leaves)

    def untraced(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(flat(function, *leaves))

    trace = jax.make_jaxpr(functools.partial(flat, like or function), return_shape=True)
    jaxpr, shapes = trace(*leaves)
    outputs = tuple(jaxpr.out_avals)
    entry = Batch(untraced if like else core.jaxpr_as_fun(jaxpr), outputs, ())
    effects, has_x64 = frozenset(jaxpr.effects), jax.enable_x64.value
    results = bind(*leaves, batch=entry, outputs=outputs, side_effects=effects, has_x64=has_x64)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _expand(
    target: Target, *leaves: Array, batch: Batch, schedule: Schedule, **_: Any
) -> Sequence[Array]:
    return schedule(batch, leaves, target)


def _add_level(
    bind: Callable[..., Any], axis: Any, leaves: Sequence[Array], dims: Sequence[Any], **params: Any
) -> Any:
    if all(dim is None for dim in dims):
        return bind(*leaves, **params), [None] * len(params["outputs"])
    level = Level(tuple(dim is not None for dim in dims), axis.name == _SHARDS)
    params["batch"] = dataclasses.replace(params["batch"], levels=(level, *params["batch"].levels))
    params["outputs"] = tuple(core.unmapped_aval(axis.size, 0, a) for a in params["outputs"])
    leaves = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in zip(leaves, dims)]
    return bind(*leaves, **params), [0] * len(params["outputs"])


def target_of(is_cpu: bool, context: Any) -> Target:
    return Target(is_cpu, partitioned_devices(context), is_for_export(context))


def _lower(is_cpu: bool, context: Any, *leaves: Any, **params: Any) -> Any:
    expand = functools.partial(_expand, target_of(is_cpu, context))
    # The schedule is traced only now, when a scoped `jax.enable_x64` may have ended.
    with jax.enable_x64(params["has_x64"]):
        return mlir.lower_fun(expand, multiple_results=True)(context, *leaves, **params)


def primitive(name: str) -> core.Primitive:
    """An operation that records each `vmap`, and is lowered by its `schedule`."""
    new = core.Primitive(name)
    new.multiple_results = True
    # Only `jax.disable_jit` gets here, and the plainest schedule serves it.
    new.def_impl(functools.partial(_expand, Target(is_cpu=False, devices=1, is_export=True)))
    new.def_effectful_abstract_eval(lambda *_, outputs, side_effects, **__: (outputs, side_effects))
    batching.fancy_primitive_batchers[new] = functools.partial(_add_level, new.bind)
    mlir.register_lowering(new, functools.partial(_lower, False))
    mlir.register_lowering(new, functools.partial(_lower, True), platform="cpu")
    return new


_staged = primitive("jaxquad_staged")
