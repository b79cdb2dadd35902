"""The checked arguments of a dispatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._api import arguments
from jaxquad._batching.mapping import batch_shapes
from jaxquad._numerics import finite_or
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
    # These have an entry for each hour and unit. The first three replace the system's own.
    p_min: Array | None
    p_max: Array | None
    cost_linear: Array | None
    available: Array | None  # 1 where a unit is on, and 0 where it is off.

    @property
    def hours(self) -> int:
        return (1, *jnp.shape(self.demand))[-1]

    @property
    def has_ramps(self) -> bool:
        """Whether ramp limits join the hours."""
        ramps = self.system.ramp_up, self.system.ramp_down
        return self.hours > 1 and any(ramp is not None for ramp in ramps)

    def hourly(self, name: str) -> Array:
        """The field of this name for one scenario, or else the system's; shape `(hours, units)`."""
        own = getattr(self, name)
        values = getattr(self.system, name) if own is None else own
        return jnp.broadcast_to(values, (self.hours, self.system.units))

    def if_on(self, values: Array) -> Array:
        """`values` of shape `(hours, units)`, with 0 for a unit that is off."""
        if self.available is None:
            return values
        return jnp.where(self.hourly("available") == 0, 0, values)

    def fixed_cost(self) -> Array:
        """What the units that are on cost at no output, over all hours."""
        each = finite_or(self.system.cost_constant, 0)
        return jnp.sum(self.if_on(jnp.broadcast_to(each, (self.hours, len(each)))))

    def core_ranks(self, is_hourly: bool) -> list[int]:
        """For each leaf, how many of its last axes belong to one scenario."""
        ranks = zip(self[2:], (1, 1 + is_hourly, 1, *[1 + is_hourly] * 4))
        return [
            int(is_hourly),
            *self.system._core_ranks(),
            *(rank for a, rank in ranks if a is not None),
        ]


def is_flag(values: Array) -> Array:
    return (values == 0) | (values == 1)


def accept(
    system: System,
    demand: ArrayLike,
    *,
    p_previous: ArrayLike | None,
    p_min: ArrayLike | None,
    p_max: ArrayLike | None,
    available: ArrayLike | None,
    cost_linear: ArrayLike | None = None,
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
    if hours > (1,) and jnp.ndim(demand) == 1:
        _warn_if_batch_looks_hourly(system, *hours)
    p_max = None if p_max is None else as_bound("p_max", p_max, jnp.inf)
    named = {"p_min": p_min, "p_max": p_max, "cost_linear": cost_linear, "available": available}
    hourly = [_accept_hourly(name, a, (*hours, system.units)) for name, a in named.items()]
    if available is not None:
        message = "`available` must hold True or False. To derate a unit, pass `p_max`"
        inputs.require(is_flag, message, hourly[-1])
    weights = arguments.accept_weights(weights, system.units)
    scenario = Scenario(demand, system, previous, schedule, weights, *hourly)
    names = [jax.tree_util.keystr(path[:1])[1:] for path, _ in jax.tree.leaves_with_path(scenario)]
    shapes = batch_shapes(jax.tree.leaves(scenario), scenario.core_ranks(bool(hours)))
    inputs.require_broadcast(dict(zip(names, shapes), system=system.batch_shape))
    return scenario


def _warn_if_batch_looks_hourly(system: System, hours: int) -> None:
    """The leading axes of a system's fields are a batch, even where they match the hours."""
    ramps = [jnp.shape(a)[:-1] for a in (system.ramp_up, system.ramp_down) if a is not None]
    if system.batch_shape == (hours,):
        advice = "Pass what changes by the hour to this call: `p_min=`, `p_max=` or `cost_linear=`."
    elif (hours - 1,) in ramps:
        advice = "Ramps cannot change by the hour. To waive them at an outage, pass `available=`."
    else:
        return
    inputs.warn(
        f"The system is a batch of {system.batch_shape[-1]} systems, and each is solved for all "
        f"{hours} hours. {advice}"
    )


def _accept_hourly(name: str, value: ArrayLike | None, core: tuple[int, ...]) -> Array | None:
    """`value` with an axis for each of `core`, which may have length 1."""
    if value is None:
        return None
    array = inputs.as_argument(name, value)
    shape = (1,) * (len(core) - jnp.ndim(array)) + jnp.shape(array)
    if any(size not in (1, expected) for size, expected in zip(shape[-len(core) :], core)):
        inputs.require_shape(name, array, *core)
    return jnp.reshape(array, shape) if isinstance(array, float) else array.reshape(shape)
