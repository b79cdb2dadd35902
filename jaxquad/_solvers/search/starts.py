"""Points to start the search from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._kernels import batched, secular
from jaxquad._numerics import divide, finite_or, largest
from jaxquad._problem.problem import Problem
from jaxquad._problem.whitening import Whitening
from jaxquad._sets.classify import has_short_coefficients
from jaxquad._sets.eigenbasis import rounding_level
from jaxquad._sets.form import Form
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs.window import Window

# Lines are cheap beside a Newton step, and in few dimensions they find the feasible slivers.
LINE_ORIGINS, FEW_LINE_ORIGINS, FEW_COORDINATES = 48, 6, 16
# Without a feasible point, the starts spread over this many doublings of the unit of length.
DOUBLINGS = 8


def on_quadrics_alone(problem: Problem) -> tuple[kkt.Candidate, Array]:
    """The exact projection onto the blocks, and the norm of each block's B relative to H."""
    whitening = Whitening.of(problem._replace(objective=problem.objective._replace(metric=None)))

    def project(form: Form, x: Array) -> tuple[Array, Array, Array]:
        normalizer = form.normalizer()
        spectrum = secular.spectrum(
            form.times(normalizer), has_short_coefficients(form), recenter=False
        )
        root = batched.nearest(
            x, spectrum, jnp.zeros_like(normalizer), max_steps=secular.RATIONAL_STEPS
        )
        bend = largest(spectrum.values) * (1 + rounding_level(x)) / normalizer
        is_inside = root.is_inside
        return (
            jnp.where(is_inside, x, root.point),
            jnp.where(is_inside, 0, root.multiplier * normalizer),
            bend,
        )

    v, mu, bends = whitening.problem.blocks.map(project, whitening.problem.x)
    candidate, square = (
        kkt.Candidate.at(problem, finite_or(whitening.restore(v), 0)),
        1 if whitening.whitener is None else whitening.whitener.unit**2,
    )
    multipliers = candidate.multipliers.at[: len(mu)].set(finite_or(mu * square, 0))
    return candidate._replace(multipliers=multipliers), finite_or(bends / square, jnp.inf)


def _shares(n: int, number: Array, like: Array) -> Array:
    """A Kronecker sequence in the unit cube: evenly spread, and the same on every call."""
    strides = np.sqrt(np.arange(n) * 7.3 + 2) * 17.1 % 1  # Any irrational numbers would do.
    return (number.astype(like.dtype) * strides.astype(like.dtype) + 0.5) % 1


def _extent(problem: Problem, window: Window, number: Array) -> tuple[Array, Array]:
    """The window, cut down to a size that changes from start to start."""
    near = problem.clip(problem.lowest())
    radius = 2.0 ** (number % DOUBLINGS).astype(near.dtype)
    radius = jnp.where(window.radius < jnp.inf, 2.0 ** (DOUBLINGS // 2), radius)
    return jnp.maximum(window.lower, near - radius), jnp.minimum(window.upper, near + radius)


def spread(problem: Problem, window: Window, number: Array) -> Array:
    """One of a sequence of points that fills the window of a scaled problem."""
    lower, upper = _extent(problem, window, number)
    return lower + _shares(len(lower), number, lower) * (upper - lower)


def first(problem: Problem) -> Array:
    """The lowest point of the box; for a cost, whose lowest point meets no demand, its middle."""
    if problem.objective.slope is None:
        return problem.lowest()
    middle = problem.lower / 2 + problem.upper / 2
    return jnp.where(problem.upper - problem.lower < 2.0**DOUBLINGS, middle, problem.lowest())


def pull(problem: Problem, number: Array) -> Array:
    """A gradient that leads to some corner of a polytope, as a multiple of the barrier.

    The polytope's size is unknown, so the strength changes from start to start.
    """
    if not problem.has_rows:
        return jnp.zeros_like(problem.x)
    strength = 4.0 ** (2 + number % 3).astype(problem.x.dtype)
    return strength * (1 - 2 * _shares(len(problem.x), number, problem.x))


class Crossing(NamedTuple):
    candidate: kkt.Candidate
    rise: Array  # Of the objective; infinite if no line crosses within the box.


def best_crossing(problem: Problem, window: Window, number: Array) -> Crossing:
    """The best point where some lines along the axes cross one quadric within its box.

    Most of the lines lie on faces and edges of the window, as the minima that are hard to find do.
    """
    n, objective, lowest = len(problem.x), problem.objective, problem.lowest()
    count = LINE_ORIGINS if n <= FEW_COORDINATES else FEW_LINE_ORIGINS
    (lower, upper), form = _extent(problem, window, number), problem.blocks.only()

    def through(index: Array) -> Crossing:
        # A quarter of the coordinates each: on either side, in between, and at the lowest point.
        share = 4 * _shares(n, number * count + index, lower)
        origin = jnp.clip(lower + (share - 1) * (upper - lower), lower, upper)
        origin = jnp.where((share > 3) | (index == 0), problem.clip(lowest), origin)
        # Along each axis, Psi is a t**2 + 2 b t + c.
        a, b, c = form.diagonal(), form.normal(origin), form.value(origin)
        larger = -b - jnp.where(b < 0, -1, 1) * jnp.sqrt(b * b - a * c)
        moves = jnp.stack([c / larger, larger / a])
        ends, slopes = (
            origin[None] + moves,
            objective.gradient(origin)[None] + objective.diagonal()[None] * moves / 2,
        )
        is_within = (
            (problem.lower[None] <= ends) & (ends <= problem.upper[None]) & jnp.isfinite(ends)
        )
        rises = jnp.where(is_within, moves * slopes, jnp.inf).ravel()
        best = jnp.argmin(rises)
        is_moved = jnp.arange(n) == best % n
        v = jnp.where(is_moved, finite_or(ends.ravel()[best], 0), origin)
        force, normal = (
            jnp.sum(jnp.where(is_moved, a, 0)) for a in (objective.gradient(v), form.normal(v))
        )
        rise = jnp.where(rises[best] < jnp.inf, objective.rise(lowest, v), jnp.inf)
        return Crossing(kkt.Candidate(v, -divide(force, normal)[None]), rise)

    crossings = jax.vmap(through)(jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda a: a[jnp.argmin(crossings.rise)], crossings)
