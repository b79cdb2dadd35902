"""The direction of the widest gap, and a bound that proves it.

Along u the bodies extend by a and b. For each ratio p, `(1 + 1/p) a**2 + (1 + p) b**2` is at least
`(a + b)**2`, and equals it at `p = a / b`. The left side is the squared extent of one ellipsoid. So
the search is over the one number p, and each of its steps is an exact projection.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import secular
from jaxquad._batching.control import loop
from jaxquad._batching.staging import staged
from jaxquad._batching.tiling import Tiles
from jaxquad._native.calls import Native, Operation, RootSettings
from jaxquad._numerics import divide, epsilon, largest, norm, select
from jaxquad._problem import verdict
from jaxquad._sets import frame
from jaxquad._sets.eigenbasis import Eigenbasis, standard_basis
from jaxquad._sets.form import Form
from jaxquad._solvers import exact
from jaxquad._solvers.separation.bodies import Pair
from jaxquad._tolerances import rounding, rounding_level, secant_stall, tolerance

# About six steps of the secant method are usual. Where it fails, bisection may take these.
MOST_CLIMBS = 64
# About 25 intervals cover all ratios in float64. Passing a second maximum takes as many again.
MOST_INTERVALS = 256
# An interval that is cleared makes the next this much wider; one that is not, this much narrower.
WIDENING, NARROWING = 2.5, 4
# The share of the certificate's tolerance that the search uses. The rest is for rounding.
AIM = 3 / 4


class Found(NamedTuple):
    normal: Array
    upper_bound: Array  # On the signed distance.
    has_converged: Array  # To a stationary direction.


def find(pair: Pair) -> Found:
    """No derivative passes through it. _native/separation.h takes the same steps."""
    x, (first, second) = pair.offset, pair[1:]
    tol = tolerance(None, x.dtype)
    relative = verdict.allowed_excess(1, 0, tol)
    allowed = _Allowance(AIM * relative, AIM * verdict.allowed_excess(0, pair.reach(), tol))
    numbers = jnp.stack([*first[1:], *second[1:], *allowed, secular.small_step(0 * tol)])
    settings = RootSettings(False, False, *secular.step_limits(secular.MAX_STEPS, x.dtype))
    schedule = Native(Tiles(64 * len(x)), Operation.SEPARATION, 4, len(x), settings)

    def like(operands: list[Array], *_: Any) -> Found:
        x = operands[0]
        return Found(x, x[0], lax.full_like(x, 0, bool, ()))

    operands = [x, first.dense(), second.dense(), numbers]
    return staged(lambda _, *args: _find(*args), schedule, like)(operands, pair, allowed)


class _Allowance(NamedTuple):
    """How far above a gap its bound may be."""

    relative: Array
    absolute: Array

    def at(self, gap: Array) -> Array:
        return self.relative * jnp.abs(gap) + self.absolute


def _find(pair: Pair, allowed: _Allowance) -> Found:
    x = pair.offset
    start = jnp.where(jnp.any(x != 0), divide(x, norm(x)), jnp.zeros_like(x).at[0].set(1))
    u, has_converged = _climb(pair, start, jnp.ones((), bool))
    gap, bound = pair.gap(u), _bound_by_balls(pair, u)
    is_open = bound > gap + allowed.at(gap)
    best, swept = _sweep(pair, allowed, u, is_open)
    has_moved = jnp.any(best != u)
    best, is_top = _climb(pair, best, has_moved)
    return Found(best, jnp.minimum(bound, swept), jnp.where(has_moved, is_top, has_converged))


def _ratio(pair: Pair, u: Array) -> Array:
    return pair.first.extent(u) / pair.second.extent(u)


def _ratios(pair: Pair) -> tuple[Array, Array]:
    """Those of all directions lie between these."""
    return (
        pair.first.shortest / pair.second.longest / 2,
        2 * pair.first.longest / pair.second.shortest,
    )


def _probe(pair: Pair, p: Array, q: Array) -> tuple[Array, Array]:
    """A direction, and a bound on the gap along each direction whose ratio is between p and q.

    For those, `a b >= (a**2 + p q b**2) / (p + q)`. That gives an ellipsoid that extends no farther
    than the bodies together, and its signed distance from the offset is the bound.
    """
    x, first, second = pair
    weights = jnp.sqrt(1 + 2 / (p + q)), jnp.sqrt(1 + 2 * p * (q / (p + q)))
    if first.axes.ndim == second.axes.ndim == 1:
        axes = Eigenbasis(jnp.hypot(weights[0] * first.axes, weights[1] * second.axes), None)
    else:
        rows, turns = frame.orthogonalized(
            jnp.hstack([weights[0] * first.dense(), weights[1] * second.dense()])
        )
        axes = Eigenbasis(*standard_basis(jnp.sqrt(jnp.sum(rows**2, axis=1)), turns.T, None))
    # Within the rounding of the turn, a tie is left to the projection's own rule.
    turned = axes.rotate(x)
    turned = jnp.where(
        axes.is_oblique() & (jnp.abs(turned) < rounding_level(x) * largest(x)), 0, turned
    )
    ellipsoid = exact.prepare(Form.centered(axes.values**-2, -jnp.ones_like(p)))
    request = exact.Request(fields=frozenset(["distance", "normal"]))
    root = exact.find(ellipsoid, exact.Query(turned), request).root
    noise = rounding(x) * (largest(x) + largest(axes.values))
    return axes.unrotate(root.normal), root.distance + noise


class _Climb(NamedTuple):
    ratio: Array  # The next to try.
    last_ratio: Array
    last_miss: Array
    low: Array  # A maximum lies between this and the next.
    high: Array
    best: Array
    is_done: Array
    steps: Array


def _climb(pair: Pair, start: Array, is_wanted: Array) -> tuple[Array, Array]:
    """To a local maximum, where the direction that a ratio gives has that very ratio; and whether
    it has got there. This is the secant method, kept within a bracket."""
    eps, stall = epsilon(start.dtype), secant_stall(start.dtype)

    def step(pair: Pair, state: _Climb) -> _Climb:
        p, last_p, last_miss = state[:3]
        u, _ = _probe(pair, p, p)
        miss = _ratio(pair, u) - p
        low, high = jnp.where(miss > 0, p, state.low), jnp.where(miss < 0, p, state.high)
        secant = p + miss * jnp.where(state.steps == 0, 1, divide(p - last_p, last_miss - miss))
        following = jnp.where(
            (low < secant) & (secant < high), secant, jnp.sqrt(low) * jnp.sqrt(high)
        )
        is_as_good = pair.gap(u) >= pair.gap(state.best) - rounding(u) * pair.reach()
        has_stalled = (jnp.abs(miss) < stall * p) & (2 * jnp.abs(miss) > jnp.abs(last_miss))
        is_done = (jnp.minimum(jnp.abs(miss), high - low) <= 4 * eps * p) | has_stalled
        best = jnp.where(is_as_good, u, state.best)
        return _Climb(following, p, miss, low, high, best, is_done, state.steps + 1)

    p, zero = _ratio(pair, start), jnp.zeros((), jnp.int32)
    first = _Climb(p, p, jnp.full_like(p, jnp.inf), *_ratios(pair), start, ~is_wanted, zero)
    end = loop(lambda s: ~s.is_done & (s.steps < MOST_CLIMBS), step, first, pair)
    return end.best, end.is_done


def _bound_by_balls(pair: Pair, u: Array) -> Array:
    """Each body holds a ball that touches it where the plane across `u` does, and the bodies are no
    farther apart than those. At a maximum this is tight, unless the overlap is deeper than both
    radii together."""
    radii = sum(body.shortest * (body.shortest / body.extent(u)) for body in pair[1:])
    return norm(pair.link(u) + radii * u) - radii + rounding(u) * pair.reach()


class _Sweep(NamedTuple):
    edge: Array  # The ratios from the first one to this are cleared.
    width: Array  # Of the next interval, relative to its lesser end.
    legs: Array  # 2 on the way up, 1 on the way down, and 0 at the end.
    best: Array
    bound: Array
    steps: Array


def _sweep(pair: Pair, allowed: _Allowance, start: Array, is_wanted: Array) -> tuple[Array, Array]:
    """The best direction, and a bound over all ratios; infinite if the steps run out.

    The intervals go outward from the ratio of `start`. A bound exceeds the gap by about the square
    of its interval's width, so they begin narrow, and widen as the gap falls away.
    """
    middle, (low, high) = _ratio(pair, start), _ratios(pair)
    first_width = jnp.sqrt(
        2
        * allowed.at(pair.gap(start))
        / jnp.minimum(pair.first.extent(start), pair.second.extent(start))
    )

    def step(pair: Pair, state: _Sweep) -> _Sweep:
        edge, width, is_rising = state.edge, state.width, state.legs == 2
        end = jnp.clip(jnp.where(is_rising, edge * (1 + width), edge / (1 + width)), low, high)
        u, bound = _probe(pair, edge, end)
        noise = rounding(u) * pair.reach()
        best = jnp.where(pair.gap(u) > pair.gap(state.best) + noise, u, state.best)
        is_cleared = bound <= pair.gap(best) + allowed.at(pair.gap(best))
        has_arrived = end == jnp.where(is_rising, high, low)
        onward = select(
            has_arrived, (middle, first_width, state.legs - 1), (end, WIDENING * width, state.legs)
        )
        place = select(is_cleared, onward, (edge, width / NARROWING, state.legs))
        bound = jnp.where(is_cleared, jnp.maximum(bound, state.bound), state.bound)
        return _Sweep(*place, best, bound, state.steps + 1)

    zero = jnp.zeros((), jnp.int32)
    first = _Sweep(
        middle, first_width, jnp.where(is_wanted, zero + 2, 0), start, pair.gap(start), zero
    )
    end = loop(lambda s: (s.legs > 0) & (s.steps < MOST_INTERVALS), step, first, pair)
    return end.best, jnp.where(is_wanted & (end.legs == 0), end.bound, jnp.inf)
