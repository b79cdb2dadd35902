"""The work before a search: a better origin, a unit for each coordinate, and first guesses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._problem.problem import Problem
from jaxquad._problem.scaling import Scaling, equilibrate
from jaxquad._problem.verdict import rounding
from jaxquad._problem.whitening import keep_on_bounds
from jaxquad._solvers.local import kkt
from jaxquad._solvers.proofs import sheets
from jaxquad._solvers.proofs.geometry import Geometry, analyze, survey
from jaxquad._solvers.search import singular, starts
from jaxquad._solvers.search.attempt import Curvature


class Context(NamedTuple):
    """A scaled problem, and what stays the same from start to start."""

    problem: Problem
    geometry: Geometry | None  # `None` unless `singular.is_possible`.
    curvature: Curvature
    has_apex: Array  # Whether the problem is one cone.
    guesses: tuple[kkt.Candidate, kkt.Candidate]  # The fast path's, and the exact projection.
    tol: Array


class Frame(NamedTuple):
    """The coordinates of the search: `(v - origin) / scaling.lengths`."""

    origin: Array
    scaling: Scaling

    def restore(
        self, original: Problem, scaled: Problem, candidate: kkt.Candidate
    ) -> kkt.Candidate:
        (v, multipliers), count = candidate, len(self.scaling.constraints)
        # The rows of a restriction are linear, so a derivative needs none of their multipliers.
        multipliers = jnp.pad(
            self.scaling.multipliers_before(multipliers[:count]), (0, len(multipliers) - count)
        )
        return kkt.Candidate(
            keep_on_bounds(v * self.scaling.lengths + self.origin, original, v, scaled), multipliers
        )

    def restore_bound(self, original: Problem, v: Array, bound: Array) -> Array:
        # Moving the origin rounds `x` and the bounds.
        moved = jnp.where(
            self.origin == 0, 0, jnp.abs(v - self.origin) + jnp.abs(original.x - self.origin)
        )
        return bound / self.scaling.objective - rounding(v) * jnp.sum(
            moved * original.objective.gradient_size(v)
        )


def prepare(original: Problem, guess: kkt.Candidate, tol: Array) -> tuple[Context, Frame]:
    blocks, count = original.blocks, original.blocks.count
    centered, geometry, origin = original, None, jnp.zeros_like(original.x)
    if singular.is_possible(original):
        analyses = blocks.prepare(analyze)
        centered, geometry = survey(original, analyses)
        origin = geometry.origin
    problem, scaling = equilibrate(centered, centered.clip(centered.lowest()))
    lengths, factors = scaling.lengths, scaling.constraints[:count]

    def scaled(v: Array, multipliers: Array) -> kkt.Candidate:
        multipliers = multipliers[: len(scaling.constraints)]
        return kkt.Candidate(v / lengths, scaling.multipliers_after(multipliers))

    guess, frame = (
        scaled(centered.clip(guess.v - origin), guess.multipliers),
        Frame(origin, scaling),
    )
    if geometry is None:
        return Context(
            problem, None, Curvature.unknown(problem), tol < 0, (guess, guess), tol
        ), frame

    stretch = lengths * blocks.spread(factors) * lengths
    alone, bends = starts.on_quadrics_alone(centered)
    # The penalties count on a better point being on the surface.
    bends = jnp.where(blocks.is_solid & (not _is_simple(original)), jnp.inf, bends)
    curvature = Curvature(
        extremes=jnp.stack([geometry.least * stretch, geometry.greatest * stretch]),
        bends=bends * (factors / scaling.objective),
    )
    if not all(form.traits.is_ellipsoid for form in blocks.forms):
        found = sheets.find(original, analyses)
        curvature = curvature._replace(sheets=found._replace(axes=found.axes / lengths))
    has_apex = geometry.has_apex[0] & (count == 1)
    return Context(problem, geometry, curvature, has_apex, (guess, scaled(*alone)), tol), frame


def _is_simple(problem: Problem) -> bool:
    """Whether the answer is on the quadric's surface unless it is `problem.lowest()`."""
    return problem.is_quadric_in_box and problem.objective.metric is None
