"""Timing rivals side by side."""

import time
from typing import Any, NamedTuple
from unittest import mock

import jax

from jaxquad._native import library


class Timing(NamedTuple):
    seconds: float  # The best of the later calls.
    first_call: float  # With tracing and compilation.
    result: Any


def timed(call):
    """The seconds until the result of `call()` is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls, rounds=5, burst=0.15):
    """A `Timing` for each of the named `calls`.

    They take turns, so a slow spell of the machine hits all alike. A turn lasts `burst` seconds,
    long enough for the threads of the rival before it to stop spinning.
    """
    first = {name: timed(call) for name, call in calls.items()}
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + burst
            best[name] = min(best[name], timed(call)[0])
            while time.perf_counter() < end:
                best[name] = min(best[name], timed(call)[0])
    return {name: Timing(best[name], *first[name]) for name in calls}


def measure(call, rounds=3):
    return race({"": call}, rounds)[""]


def without_kernel():
    """Within this context, programs are lowered as on a host without the compiled kernel."""
    return mock.patch.object(library, "widest_isa", lambda: None)
