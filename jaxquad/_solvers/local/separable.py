"""One diagonal convex quadric, or one row, in a box: a root in one multiplier, at O(n) a step.

For a fixed multiplier each coordinate is a parabola of its own, and the constraint at their
minimum falls as the multiplier grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.bisection import Bracket, RootSearch, find_root
from jaxquad._batching.control import loop, stored
from jaxquad._batching.sharding import vary_alike
from jaxquad._numerics import divide, epsilon, largest, unit_of
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._reductions import reduce
from jaxquad._solvers.local.kkt import Candidate, Face, Proposal
from jaxquad._tolerances import negligible, rounding

# Newton's steps before bisection takes over. Five are usual.
NEWTON_STEPS = 30
# If `x` is far from the row, the answer is a small difference of large numbers. Each round of
# refinement gains the dtype's digits.
ROUNDS = 6
# The factor by which the multiplier grows in a step, until the root is bracketed.
GROWTH = 16
# The verdict evaluates the constraint again, and may round it differently.
AIM = 1 / 4


def applies(problem: Problem) -> bool:
    is_diagonal = all(form.is_diagonal and form.center is None for form in problem.blocks.forms)
    is_single = len(problem.is_inequality) == 1 and isinstance(problem.rows, DenseRows)
    is_plain = problem.objective.metric is None and not problem.objective.is_cost
    return problem.is_convex and is_single and is_diagonal and is_plain


class _Knapsack(NamedTuple):
    """Minimize `weights'(v - x)**2` within the bounds, with `(curvature v / 2 + slope)'v <= limit`.

    A quadric has no `slope`, and a row no `curvature`.
    """

    x: Array
    weights: Array
    lower: Array
    upper: Array
    curvature: Array | None
    slope: Array | None
    limit: Array

    def stiffness(self, mu: Array) -> Array:
        return self.weights if self.curvature is None else self.weights + mu * self.curvature

    def unclipped(self, mu: Array) -> Array:
        if self.slope is None:
            return self.x * (self.weights / self.stiffness(mu))
        move = mu * (self.slope / self.weights)
        # A row whose terms all vanish is met only by an exact 0.
        return jnp.where(
            jnp.abs(self.x - move) <= epsilon(mu.dtype) * jnp.abs(move), 0, self.x - move
        )

    def clip(self, v: Array) -> Array:
        return jnp.minimum(jnp.maximum(v, self.lower), self.upper)

    def normal(self, v: Array) -> Array:
        return self.slope if self.curvature is None else self.curvature * v  # type: ignore[return-value]

    def measure(self, mu: Array) -> "_Measure":
        target = self.unclipped(mu)
        v = self.clip(target)
        normal, softness = self.normal(v), 1 / self.stiffness(mu)
        rates = jnp.where(v == target, normal * normal * softness, 0)
        if self.curvature is None:
            total, terms, rate = reduce([normal * v, jnp.abs(normal * v), rates])
            return _Measure(total - self.limit, terms + jnp.abs(self.limit), rate, 0 * rate)
        total, rate, bend = reduce([normal * v / 2, rates, rates * (self.curvature * softness)])
        return _Measure(total - self.limit, total + self.limit, rate, bend)

    def lowest(self) -> Array:
        """Where the constraint is least: the point for an infinite multiplier."""
        if self.slope is None:
            return self.clip(jnp.zeros_like(self.x))
        return self.clip(jnp.where(self.slope == 0, self.x, -jnp.sign(self.slope) * jnp.inf))


class _Measure(NamedTuple):
    """The constraint along the path, with the size of its terms, and two of its derivatives."""

    value: Array
    terms: Array
    rate: Array  # At which it falls.
    bend: Array  # A third of its second derivative.


def solve(problem: Problem, tol: Array, max_steps: Array) -> Proposal:
    knapsack, length, to_multiplier = _scaled(problem)
    lowest = knapsack.lowest()
    products = knapsack.normal(lowest) * lowest / (2 if knapsack.slope is None else 1)
    least, terms = reduce([products, jnp.abs(products)])
    least, terms = least - knapsack.limit, terms + jnp.abs(knapsack.limit)
    is_empty = (least > tol / 2 * terms) & (terms < jnp.inf)
    # Where the sets only touch, the root is at infinity, or rounding has removed it.
    is_contact = (least >= -rounding(tol) * terms) & (terms < jnp.inf) & ~is_empty
    goal, limit = jnp.where(is_contact, jnp.maximum(least, 0), 0), jnp.where(is_empty, 0, max_steps)

    if knapsack.slope is None:
        # A ball that is a point has no terms at its centre to compare with.
        goal = jnp.maximum(goal, jnp.where(terms == 0, negligible(tol.dtype), 0))
        mu, *_, steps = _find_root(knapsack, goal, tol, limit)
        v = knapsack.clip(knapsack.unclipped(mu))
        v = jnp.where(is_empty, lowest, v)
        # The unit of length may have rounded a tiny bound to 0.
        point = problem.clip(jnp.where(is_contact & (mu > 0), lowest, v) * length)
    else:
        target, mu, steps = _refine(knapsack, goal, tol, limit)
        point = v = stored(jnp.where(is_empty, lowest, knapsack.clip(target)))
    multiplier = jnp.where(is_empty, jnp.sign(to_multiplier), mu * to_multiplier)
    witness = Candidate(v * length, multiplier[None])
    return Proposal(point, witness, v[:0], is_empty, steps)


def _scaled(problem: Problem) -> tuple[_Knapsack, Array, Array]:
    """The problem with its root above 0; its unit of length; and the unit of its multiplier."""
    x, weights, start = problem.x, problem.objective.diagonal(), problem.clip(problem.x)
    unit = jnp.ones_like(x[0]) if problem.objective.weights is None else unit_of(largest(weights))
    if problem.has_rows:
        row, limit = problem.rows.dense()[0], problem.rows.limits[0]  # type: ignore[union-attr]
        is_flipped = (jnp.sum(row * start) < limit) & ~problem.is_inequality[0]
        sign = jnp.where(is_flipped, -1, 1).astype(x.dtype)
        parts = x, weights / unit, problem.lower, problem.upper, None, sign * row, sign * limit
        return _Knapsack(*parts), jnp.ones_like(sign), sign * unit
    form = problem.blocks.only()
    normalizer = form.normalizer()
    form, length = form.times(normalizer), unit_of(reduce(peaks=[jnp.abs(start)])[0])
    x, lower, upper = (a * (1 / length) for a in (x, problem.lower, problem.upper))
    limit = -form.in_units_of(length).constant / 2
    knapsack = _Knapsack(x, weights / unit, lower, upper, form.diagonal(), None, limit)
    return knapsack, length, normalizer * unit


def _find_root(knapsack: _Knapsack, goal: Array, tol: Array, max_steps: Array) -> RootSearch:
    info = jnp.finfo(tol.dtype)

    def step(search: RootSearch) -> RootSearch:
        mu, at = search.trial, knapsack.measure(search.trial)
        excess = at.value - goal
        bracket = search.bracket.narrowed(mu, excess > 0)
        (low, high), middle = bracket, bracket.middle()
        # The root of a model with one pole, which is exact for a sphere on one face of the box.
        newton = excess / at.rate
        if knapsack.slope is None:
            share = jnp.maximum(1 - 2 * newton * (at.bend / at.rate), float(info.eps))
            newton *= 2 / (share + jnp.sqrt(share))
        onward = jnp.where(
            high < jnp.inf, middle, jnp.maximum(GROWTH * low, jnp.minimum(excess, 1))
        )
        trial, is_early = mu + newton, search.steps < NEWTON_STEPS
        trial = jnp.where(
            (low < trial) & (trial < high) & is_early, trial, jnp.where(is_early, onward, middle)
        )
        is_met = (jnp.abs(excess) <= AIM * tol * at.terms) | (high == 0)
        is_done = is_met | (middle == low) | (jnp.abs(newton) <= float(info.eps) * mu)
        return RootSearch(jnp.where(is_done, mu, trial), bracket, is_met, is_done, search.steps)

    zero = vary_alike(jnp.zeros_like(tol), knapsack, max_steps)
    limit = jnp.minimum(max_steps, NEWTON_STEPS + info.bits)
    return find_root(step, zero, Bracket(zero, zero + jnp.inf), limit)


class _Round(NamedTuple):
    target: Array  # The point, before it is clipped.
    mu: Array
    sign: Array  # Of the next change of `mu`.
    is_met: Array
    steps: Array
    rounds: Array


def _refine(row: _Knapsack, goal: Array, tol: Array, max_steps: Array) -> tuple[Array, ...]:
    """For a row: roots, each from the point of the last. That shifts `x` along the normal."""
    assert row.slope is not None
    slope = row.slope

    def next_round(last: _Round) -> _Round:
        shifted = row._replace(x=last.target, slope=last.sign * slope, limit=last.sign * row.limit)
        root = _find_root(shifted, last.sign * goal, tol, max_steps - last.steps)
        target, mu = shifted.unclipped(root.trial), last.mu + last.sign * root.trial
        sign = jnp.where(root.trial == root.bracket.high, -last.sign, last.sign)
        return _Round(target, mu, sign, root.is_met, last.steps + root.steps, last.rounds + 1)

    zero, none = jnp.zeros_like(tol), jnp.zeros((), jnp.int32)
    first = vary_alike(_Round(row.x, zero, zero + 1, zero > 0, none, none), row, max_steps)
    last = loop(
        lambda r: ~r.is_met & (r.rounds < ROUNDS) & (r.steps < max_steps), next_round, first
    )
    return last.target, jnp.maximum(last.mu, 0), last.steps


def solve_on_face(problem: Problem, candidate: Candidate, face: Face, rhs: Candidate) -> Candidate:
    """Newton's system, which is a diagonal with one border."""
    (v, multipliers), (is_active,) = candidate, face.active
    softness = 1 / (problem.objective.diagonal() + problem.bending(multipliers))
    normal = problem.constraints(v).jacobian.transpose(jnp.ones_like(multipliers))
    response = jnp.where(face.free, normal * softness, 0)
    gain, load = reduce([normal * response, response * rhs.v])
    dmu = jnp.where(is_active, divide(load - rhs.multipliers[0], gain), 0)
    dv = jnp.where(face.free, rhs.v * softness - dmu * response, rhs.v)
    return Candidate(dv, jnp.where(is_active, dmu[None], rhs.multipliers))
