"""The checked arguments of a dispatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments
from jaxquad._batching.mapping import batch_shapes
from jaxquad._sets import inputs
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.reading import as_bound
from jaxquad.dispatch._system import System


class Scenario(NamedTuple):
    """One scenario, or a batch of them. A single hour may lack the axis for hours."""

    demand: Array
    system: System
    p_previous: Array | None
    schedule: Array | None  # To be repaired, with these `weights`.
    weights: Array | None
    p_min: Array | None  # For each hour, in place of the system's; like the next.
    p_max: Array | None

    @property
    def hours(self) -> int:
        return (1, *jnp.shape(self.demand))[-1]

    @property
    def has_ramps(self) -> bool:
        """Whether ramp limits join the hours."""
        ramps = self.system.ramp_up, self.system.ramp_down
        return self.hours > 1 and any(ramp is not None for ramp in ramps)

    def core_ranks(self, is_hourly: bool) -> list[int]:
        """For each leaf, how many of its last axes belong to one scenario."""
        ranks = zip(self[2:], (1, 1 + is_hourly, 1, 1 + is_hourly, 1 + is_hourly))
        return [
            int(is_hourly),
            *self.system._core_ranks(),
            *(rank for a, rank in ranks if a is not None),
        ]


def accept(
    system: System,
    demand: ArrayLike,
    *,
    p_previous: ArrayLike | None,
    p_min: ArrayLike | None,
    p_max: ArrayLike | None,
    schedule: Array | None = None,
    weights: ArrayLike | None = None,
) -> Scenario:
    if not isinstance(system, System):
        raise TypeError(f"`system` must be a dispatch.System; got {type(system).__name__}.")
    demand = inputs.as_argument("demand", demand)
    hours = jnp.shape(demand)[-1:]
    if hours == (0,):
        raise ValueError(f"`demand` must cover at least one hour; got shape {demand.shape}.")
    previous = None if p_previous is None else inputs.as_argument("p_previous", p_previous)
    if previous is not None:
        inputs.require_shape("p_previous", previous, system.units)
    if schedule is not None:
        inputs.require_shape("schedule", schedule, *hours, system.units)
    if hours > (1,) and jnp.ndim(demand) == 1 and system.batch_shape == hours:
        inputs.warn(
            f"The system is a batch of {hours[0]} systems, and each is solved for all {hours[0]} "
            "hours. For limits that change by the hour, pass `p_max=` or `p_min=` to this call."
        )
    p_max = None if p_max is None else as_bound("p_max", p_max, jnp.inf)
    limits = (
        _accept_limit(name, a, (*hours, system.units))
        for name, a in (("p_min", p_min), ("p_max", p_max))
    )
    weights = arguments.accept_weights(weights, system.units)
    scenario = Scenario(demand, system, previous, schedule, weights, *limits)
    names = [jax.tree_util.keystr(path[:1])[1:] for path, _ in jax.tree.leaves_with_path(scenario)]
    shapes = batch_shapes(jax.tree.leaves(scenario), scenario.core_ranks(bool(hours)))
    inputs.require_broadcast(dict(zip(names, shapes), system=system.batch_shape))
    return scenario


def _accept_limit(name: str, limit: ArrayLike | None, core: tuple[int, ...]) -> Array | None:
    """A limit with an axis for each of `core`, which may have length 1."""
    if limit is None:
        return None
    limit = inputs.as_argument(name, limit)
    shape = (1,) * (len(core) - jnp.ndim(limit)) + jnp.shape(limit)
    if any(size not in (1, expected) for size, expected in zip(shape[-len(core) :], core)):
        inputs.require_shape(name, limit, *core)
    return jnp.reshape(limit, shape) if isinstance(limit, float) else limit.reshape(shape)
