"""The generating units and the network's losses."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._sets import inputs
from jaxquad._sets.base import Record
from jaxquad._sets.inputs import ArrayLike
from jaxquad._sets.reading import as_bound


class System(Record):
    """Generating units with quadratic costs, and losses by Kron's B-coefficients.

    An hour costs `sum(cost_constant + cost_linear * p + cost_quadratic * p**2)`, and loses
    `p'Bp + B0'p + B00`. Each argument but `B`, `B00` and `base_mva` has one entry per unit, or is
    a scalar for all; leading axes make a batch of systems. The fields are always in MW.

    Args:
        p_min: The least output.
        p_max: The greatest output. It may equal `p_min`; `None` is no limit.
        cost_linear: Per MWh.
        cost_quadratic: Not negative.
        cost_constant: Per hour.
        B: Shape `(..., units, units)`; it need be neither symmetric nor definite. `None` is 0.
        B0: Without a unit.
        B00: Shape `(...)`.
        base_mva: If given, `B`, `B0` and `B00` are per unit on this base. Nothing else is.
        ramp_up: The greatest rise from one hour to the next; `None` or `inf` for no limit.
        ramp_down: The greatest fall, as a number that is not negative.
    """

    _fields: ClassVar = {
        "p_min": 1,
        "p_max": 1,
        "cost_linear": 1,
        "cost_quadratic": 1,
        "cost_constant": 1,
        "B": 2,
        "B0": 1,
        "B00": 0,
        "ramp_up": 1,
        "ramp_down": 1,
    }
    p_min: Array
    p_max: Array
    cost_linear: Array
    cost_quadratic: Array
    cost_constant: Array
    B: Array | None
    B0: Array
    B00: Array
    ramp_up: Array | None
    ramp_down: Array | None

    def __init__(
        self,
        *,
        p_min: ArrayLike,
        p_max: ArrayLike | None,
        cost_linear: ArrayLike,
        cost_quadratic: ArrayLike = 0.0,
        cost_constant: ArrayLike = 0.0,
        B: ArrayLike | None = None,
        B0: ArrayLike = 0.0,
        B00: ArrayLike = 0.0,
        base_mva: ArrayLike | None = None,
        ramp_up: ArrayLike | None = None,
        ramp_down: ArrayLike | None = None,
    ):
        p_max = as_bound("p_max", p_max, np.inf)
        ramp_up, ramp_down = (
            None if ramp is None else as_bound(name, ramp, np.inf)
            for name, ramp in (("ramp_up", ramp_up), ("ramp_down", ramp_down))
        )
        values = (p_min, p_max, cost_linear, cost_quadratic, cost_constant, B, B0, B00)
        named = dict(zip(self._fields, (*values, ramp_up, ramp_down)), base_mva=base_mva)
        optional = ("B", "ramp_up", "ramp_down", "base_mva")
        given: dict[str, Any] = {
            name: a for name, a in named.items() if a is not None or name not in optional
        }
        given = dict(zip(given, inputs.as_floats(**given)))
        base = given.pop("base_mva", None)

        per_unit = [name for name in given if self._fields[name]]
        units = next((given[name].shape[-1] for name in per_unit if given[name].ndim), 1)
        for name in per_unit:
            given[name] = given[name] if name == "B" else inputs.fill_vector(given[name], units)
            inputs.require_shape(name, given[name], *[units] * self._fields[name])
        _require_sense(given)
        if base is not None:
            inputs.require(lambda a: (a > 0) & (a < np.inf), "`base_mva` must be positive", base)
            with jax.ensure_compile_time_eval():
                given["B00"] = given["B00"] * base
                if B is not None:
                    given["B"] = given["B"] / jnp.expand_dims(
                        base, range(-2, 0) if base.ndim else ()
                    )
        self._store(**(dict.fromkeys(self._fields) | given))

    @property
    def units(self) -> int:
        """The number of generating units."""
        return jnp.shape(self.p_min)[-1]


def _require_sense(given: dict[str, Array]) -> None:
    unbounded = ("p_max", "ramp_up", "ramp_down")
    inputs.require_finite(**{name: a for name, a in given.items() if name not in unbounded})
    inputs.require(
        lambda least, most: least <= most,
        "`p_min` must not be above `p_max`",
        given["p_min"],
        given["p_max"],
    )
    for name in sorted({"cost_quadratic", "ramp_up", "ramp_down"} & given.keys()):
        inputs.require(lambda a: a >= 0, f"`{name}` must not be negative or NaN", given[name])
