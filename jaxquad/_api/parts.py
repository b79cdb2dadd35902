"""The quadrics, bounds and rows of a set, however it is put together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._problem.blocks import Blocks, over_group
from jaxquad._sets.base import Region
from jaxquad._sets.cone import Cone
from jaxquad._sets.convex import Box, Polytope, Rows
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._sets.product import Product
from jaxquad._sets.quadric import Quadric
from jaxquad._sets.several import All, Operand
from jaxquad._sets.solid import Solid


class Parts(NamedTuple):
    """Those of a single set. The blocks are measured from their own origins."""

    blocks: tuple[Blocks, ...] = ()
    bounds: tuple[tuple[Array, Array], ...] = ()
    rows: tuple[Rows, ...] = ()

    def tightest_bounds(self) -> tuple[Array, Array] | None:
        if len(self.bounds) < 2:
            return self.bounds[0] if self.bounds else None
        lower, upper = map(jnp.stack, zip(*self.bounds))
        return jnp.max(lower, axis=0), jnp.min(upper, axis=0)


def parts_of(region: Region, like: Array) -> Parts:
    if isinstance(region, Box):
        return Parts(bounds=(region._bounds(like),))
    if isinstance(region, Polytope):
        has_bounds = region.lower is not None or region.upper is not None
        bounds = (region._bounds(like),) if has_bounds else ()
        return Parts(bounds=bounds, rows=(region._rows(like.dtype),))
    if isinstance(region, QuadraticSet | Cone):
        return Parts(blocks=(_blocks_of(region, like),), bounds=_bounds_of_blocks(region, like))
    if isinstance(region, All):
        return _flattened(region._map(lambda member: parts_of(member, like)))
    each = [parts_of(operand, like) for operand in region._operands()]  # type: ignore[attr-defined]
    return Parts(*(sum(field, ()) for field in zip(*each)))


def _flattened(stacked: Parts) -> Parts:
    """The parts of an intersection, from those of its members along a first axis."""
    bounds = tuple((jnp.max(lower, 0), jnp.min(upper, 0)) for lower, upper in stacked.bounds)
    blocks, rows = jax.tree.map(lambda a: lax.collapse(a, 0, 2), (stacked.blocks, stacked.rows))
    if not blocks:
        return Parts((), bounds, rows)
    members = len(stacked.blocks[0].forms[0].constant)
    together = Blocks.overlay(blocks)
    layout = together.layout.repeated(members)
    return Parts((Blocks(together.forms, layout),), bounds, rows)


def has_multiplier_axis(region: Region) -> bool:
    """Whether `Solution.multiplier` has an entry for each quadric, and is no single number."""
    surfaces = _find(QuadraticSet | Cone, region)
    is_batched = any(_find(QuadraticSet | Cone, batch) for batch in _find(All, region))
    return is_batched or len(surfaces) > 1 or any(map(is_product, surfaces))


def has_only_quadrics(region: Region) -> bool:
    """Whether no `Cone` is in it, and no `Product` with a `Box` as a block."""
    if isinstance(region, Quadric):  # Walking its tree twice would slow down a small call.
        return True
    boxes = [_find(Box, product) for product in _find(Product, region)]
    return not (_find(Cone, region) or any(boxes))


def _find(kind: Any, region: Region) -> list[Region]:
    parts = jax.tree.leaves(region, lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def is_product(region: Region) -> bool:
    return isinstance(_distributed(region), Product)


def _distributed(surface: Region) -> Region:
    """A solid of a product as a product of solids; anything else as it is."""
    return surface._distributed() if isinstance(surface, Solid) else surface


def _blocks_of(region: Region, like: Array) -> Blocks:
    def form_of(block: Any) -> Form:
        if isinstance(block, Box):
            return Form.free(jnp.zeros(block.lower.shape, like.dtype))
        return block._form()._replace(center=block._origin())

    surface = _distributed(region)
    if not isinstance(surface, Product):
        return Blocks.of(form_of(region))
    return Blocks(tuple(over_group(form_of, group) for group in surface.groups), surface._layout())


def _bounds_of_blocks(region: Region, like: Array) -> tuple[tuple[Array, Array], ...]:
    """Those of the boxes in a product, if it has any."""
    if not (isinstance(region, Product) and _find(Box, region)):
        return ()
    layout = region._layout()
    each = [
        jax.vmap(Box._bounds)(group, part)
        if isinstance(group, Box)
        else (part - jnp.inf, part + jnp.inf)
        for group, part in zip(region.groups, layout.split(jnp.zeros_like(like)))
    ]
    lower, upper = map(layout.join, zip(*each))
    return ((lower, upper),)


def constraint_numbers(region: Region) -> int:
    """About how many numbers a point has for the constraints of a single set, beside its bounds."""
    if isinstance(region, Polytope):
        return sum(a.shape[-1] for a in (region.h, region.b) if a is not None)
    if isinstance(region, QuadraticSet | Cone):
        return region.dim or 0
    if isinstance(region, All):
        return region.region.batch_shape[-1] * constraint_numbers(region.region)
    if isinstance(region, Box):
        return 0
    assert isinstance(region, Operand)
    return sum(map(constraint_numbers, region._operands()))
