"""The quadrics of a problem, one for each block of coordinates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._numerics import epsilon
from jaxquad._sets.form import Form
from jaxquad._sets.layout import Layout


def over_group(function: Callable[..., Any], *args: Any) -> Any:
    """`vmap` over the blocks of one group. A lone block compiles without the extra axis."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(function)(*args)
    results = function(*jax.tree.map(lambda a: lax.squeeze(a, [0]), args))
    return jax.tree.map(lambda a: lax.expand_dims(a, [0]), results)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """A product of quadrics; a single quadric is a product of one, a polytope alone of none.

    Quadrics on the same coordinates are a product over copies of them: see `Layout`.
    """

    forms: tuple[Form, ...]  # One per group, stacked along a first axis.
    layout: Layout

    @staticmethod
    def of(form: Form) -> "Blocks":
        return Blocks((jax.tree.map(lambda a: a[None], form),), Layout((0,), (len(form.half),)))

    @staticmethod
    def overlay(parts: Sequence["Blocks"]) -> "Blocks":
        """The intersection of several on the same coordinates."""
        forms = [form for part in parts for form in part.forms]
        layout = Layout.overlay([part.layout for part in parts])
        return Blocks(tuple(forms), layout)

    @property
    def are_overlaid(self) -> bool:
        return self.layout.copies > 1

    @property
    def count(self) -> int:
        return self.layout.count

    @property
    def is_solid(self) -> np.ndarray:
        return self._by_block([form.traits.is_solid for form in self.forms])

    @property
    def is_negated(self) -> np.ndarray:
        return self._by_block([form.traits.is_negated for form in self.forms])

    @property
    def has_factor(self) -> np.ndarray:
        return self._by_block([form.norm is not None for form in self.forms])

    @property
    def has_cones(self) -> bool:
        return any(form.head is not None for form in self.forms)

    @property
    def is_free(self) -> np.ndarray:
        return self._by_block([form.traits.is_free for form in self.forms])

    def has_thin_norm(self) -> Array:
        return jnp.any(self.map(Form.is_thin)) if self.has_factor.any() else jnp.zeros((), bool)

    @property
    def are_diagonal(self) -> bool:
        return all(form.is_diagonal for form in self.forms)

    def _by_block(self, flags: list[bool]) -> np.ndarray:
        return np.array(flags, bool)[np.array(self.layout.group_of_block, int)]

    def only(self) -> Form:
        """The form of a product of one."""
        return jax.tree.map(lambda a: a[0], self.forms[0])

    def prepare(
        self, function: Callable[..., Any], *vectors: Array, items: Sequence[Any] | None = None
    ) -> tuple[Any, ...]:
        """`function(form, *blocks_of_vectors)` for every block, stacked by group."""
        parts = zip(self.forms if items is None else items, *map(self.layout.split, vectors))
        return tuple(over_group(function, *part) for part in parts)

    def map(
        self, function: Callable[..., Any], *vectors: Array, items: Sequence[Any] | None = None
    ) -> Any:
        """Calls `function(form, *blocks_of_vectors)` for every block, and joins the results.

        Vectors that it returns are joined into whole vectors, scalars into one entry per block.
        `items`, from `prepare`, take the place of the forms.
        """

        def join(*results: Array) -> Array:
            if not results[0].size:  # The result for each block is empty.
                return results[0].ravel()
            return (self.layout.join if results[0].ndim > 1 else self.layout.join_blocks)(results)

        return jax.tree.map(join, *self.prepare(function, *vectors, items=items))

    def transform(self, function: Callable[..., Form], *vectors: Array) -> "Blocks":
        """The product of `function(form, *blocks_of_vectors)`."""
        return Blocks(self.prepare(function, *vectors), self.layout) if self.forms else self

    def absolute(self) -> "Blocks":
        return Blocks(tuple(form.absolute() for form in self.forms), self.layout)

    def times(self, factors: Array) -> "Blocks":
        return self.transform(lambda form, factor: form.times(factor[0]), self.spread(factors))

    def gather(self, function: Callable[[Form], Array], like: Array) -> Array:
        """A number for each block."""
        return self.map(function) if self.forms else jnp.zeros(0, like.dtype)

    def diagonal(self, like: Array) -> Array:
        return self.map(Form.diagonal) if self.forms else jnp.zeros_like(like)

    def discs(self, like: Array) -> Array:
        """Diagonals below and above the matrices, as two rows: the ends of Gershgorin's discs."""
        diagonal, rows = self.diagonal(like), self.absolute().apply(jnp.ones_like(like))
        # A row's sum may round once for each term, and a few times more on its way to a bound.
        margin = 0 if self.are_diagonal else (len(like) + 16) * epsilon(like.dtype)
        radii = rows * (1 + margin) - jnp.abs(diagonal)
        return jnp.stack([diagonal - radii, diagonal + radii])

    def normals(self, v: Array) -> Array:
        return self.map(Form.normal, v) if self.forms else jnp.zeros_like(v)

    def apply(self, v: Array) -> Array:
        return self.map(Form.apply, v) if self.forms else jnp.zeros_like(v)

    def total(self, v: Array) -> Array:
        """The sum over each block."""
        return self.layout.total(v) if self.forms else jnp.zeros(0, v.dtype)

    def spread(self, v: Array) -> Array:
        """Each block's entry, repeated for its coordinates."""
        return self.layout.spread(v) if self.forms else jnp.zeros((), v.dtype)


NO_BLOCKS = Blocks((), Layout((), ()))
