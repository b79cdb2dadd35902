"""The checked arguments of a dispatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments
from jaxquad._batching.mapping import batch_shapes
from jaxquad._sets import inputs
from jaxquad._sets.inputs import Numbers
from jaxquad.dispatch._system import System


class Scenario(NamedTuple):
    """One scenario, or a batch of them. A single hour may lack the axis for hours."""

    demand: Array
    system: System
    p_previous: Array | None
    schedule: Array | None  # To be repaired, with these `weights`.
    weights: Array | None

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
        ranks = zip(self[2:], (1, 1 + is_hourly, 1))
        return [
            int(is_hourly),
            *self.system._core_ranks(),
            *(rank for a, rank in ranks if a is not None),
        ]


def accept(
    system: System,
    demand: Numbers,
    *,
    p_previous: Numbers,
    schedule: Numbers = None,
    weights: Numbers = None,
) -> Scenario:
    if not isinstance(system, System):
        raise TypeError(f"`system` must be a dispatch.System; got {type(system).__name__}.")
    demand = inputs.as_argument("demand", demand)
    hours = jnp.shape(demand)[-1:]
    if hours == (0,):
        raise ValueError(f"`demand` must cover at least one hour; got shape {demand.shape}.")
    if p_previous is not None:
        p_previous = inputs.as_argument("p_previous", p_previous)
        inputs.require_shape("p_previous", p_previous, system.units)
    if schedule is not None:
        inputs.require_shape("schedule", schedule, *hours, system.units)
    scenario = Scenario(
        demand, system, p_previous, schedule, arguments.accept_weights(weights, system.units)
    )
    names = [jax.tree_util.keystr(path[:1])[1:] for path, _ in jax.tree.leaves_with_path(scenario)]
    shapes = batch_shapes(jax.tree.leaves(scenario), scenario.core_ranks(bool(hours)))
    inputs.require_broadcast(dict(zip(names, shapes), system=system.batch_shape))
    return scenario
