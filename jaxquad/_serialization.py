"""Telling `jax.export`, and Flax where it is installed, how to store the library's pytrees."""

import contextlib
import functools
import json
from typing import Any

import jax

from jaxquad._api.iterates import Iterates
from jaxquad._sets import quadric
from jaxquad._sets.base import Record
from jaxquad._sets.cone import CircularCone, Cone
from jaxquad._sets.convex import Box, Polytope
from jaxquad._sets.intersection import Intersection
from jaxquad._sets.product import Product
from jaxquad._sets.several import All, Conjunction
from jaxquad._sets.solid import Inside, Outside
from jaxquad._solution import Minimum, Multipliers, Separation, Solution
from jaxquad._solvers.double_newton import DoubleNewton
from jaxquad._solvers.splitting.alternating import AlternatingProjections
from jaxquad._solvers.splitting.douglas_rachford import DampedDouglasRachford, DouglasRachford
from jaxquad.dispatch import Dispatch, System

# The names of these classes are in users' exported programs.
SETS = (
    quadric.Quadric,
    quadric.DiagonalQuadric,
    quadric.Sphere,
    quadric.Ellipsoid,
    quadric.DiagonalizedQuadric,
    quadric.NormQuadric,
    Inside,
    Outside,
    Product,
    Box,
    Polytope,
    Intersection,
    Conjunction,
    All,
    Cone,
    CircularCone,
    System,
)
RESULTS = (Solution, Minimum, Multipliers, Separation, Iterates, Dispatch)
METHODS = (DoubleNewton, AlternatingProjections, DouglasRachford, DampedDouglasRachford)


@functools.cache  # JAX refuses a second registration, as after `importlib.reload`.
def register() -> None:
    for cls in (*SETS, *RESULTS, *METHODS):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxquad.{cls.__name__}",
            serialize_auxdata=_dump_static,
            deserialize_auxdata=functools.partial(_load_static, cls),
        )
    # Flax may be missing, or fail in any way with this JAX. Its users will see that themselves.
    with contextlib.suppress(Exception):
        from flax.serialization import register_serialization_state

        for cls in (*SETS, *RESULTS, *METHODS):
            register_serialization_state(cls, _to_state, _from_state, override=True)


def _dump_static(static: Any) -> bytes:
    """A method is static as a whole; of the others, only a Product has a static part."""
    return json.dumps(vars(static) if isinstance(static, METHODS) else static).encode()


def _load_static(cls: type, data: bytes) -> Any:
    static = json.loads(data)
    return cls(**static) if cls in METHODS else tuple(map(tuple, static))


def _to_state(node: Any) -> dict[str, Any]:
    from flax.serialization import to_state_dict

    return {name: to_state_dict(value) for name, value in vars(node).items()}


def _from_state(template: Any, state: dict[str, Any]) -> Any:
    from flax.serialization import from_state_dict

    if state.keys() != vars(template).keys():
        raise ValueError(
            f"A {type(template).__name__} has the fields {sorted(vars(template))}, but what was "
            f"saved has {sorted(state)}. Restore it into an object of the kind that was saved."
        )
    values = {name: from_state_dict(a, state[name], name) for name, a in vars(template).items()}
    if isinstance(template, Product):  # Its static part must be hashable, however it was stored.
        values["group_of_block"] = tuple(map(int, values["group_of_block"]))
    return template._of(**values) if isinstance(template, Record) else type(template)(**values)
