"""The paper's exact algorithm (its Algorithms 1 and 2), for central quadrics.

In the normal form `sum(values * y**2) = 1`, the nearest point is either `x / (1 + mu values)` at
the root of `f(mu) = sum(values * (x / (1 + mu values))**2) - 1` between the two poles around 0, or
a degenerate candidate, with `mu` at a pole whose coordinates of `x` are all 0.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra.line import step_to_surface
from jaxquad._algebra.secular import Root, Spectrum, by_side
from jaxquad._batching.control import loop
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import divide, epsilon, largest, power_of_two, sqrt
from jaxquad._problem.outcome import Method, Outcome, join_blockwise
from jaxquad._problem.problem import Problem
from jaxquad._sets.form import Form
from jaxquad._sets.intersection import QuadraticSet
from jaxquad._solution import Status
from jaxquad._solvers import exact
from jaxquad._tolerances import rounding_level

MAX_STEPS = 1000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DoubleNewton(Method):
    """The paper's exact projection: two Newton runs, and a list of degenerate candidates.

    It needs a quadric with one centre that is not on it, and sets `Status.UNSUPPORTED` on any
    other. The default method is faster and takes every quadric; this one is its cross-check.

    Examples:
        >>> ellipse = jq.Quadric.ellipsoid([0, 0], [2, 1])
        >>> print(jq.project([0.3, 0.0], ellipse, method=jq.DoubleNewton()))
        [0.4    0.9798]
    """

    _region: ClassVar = QuadraticSet
    _region_in_words: ClassVar = "a Quadric or a Product"

    def _solve(self, problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
        request = exact.Request(max_steps or MAX_STEPS)

        def root_finder(x: Array, quadric: Spectrum, tol: Array, request: exact.Request) -> Root:
            return tiled(functools.partial(_nearest, max_steps=request.max_steps))(x, quadric, tol)

        def solve_block(quadric: exact.Prepared, x: Array) -> Outcome:
            query = exact.Query(x, tol=tol)
            answer = exact.find_by(root_finder, Status.MAX_STEPS, quadric, query, request)
            outcome = exact.outcome_of(quadric, query, answer)
            refused = ~_is_central(quadric.spectrum) & quadric.is_solvable
            return outcome._replace(
                has_converged=outcome.has_converged & ~refused,
                lower_bound=jnp.where(refused, 0, outcome.lower_bound),
                failure=jnp.where(refused, Status.UNSUPPORTED.value, outcome.failure),
            )

        quadrics = exact.prepare_blocks(problem)
        return join_blockwise(problem.blocks.map(solve_block, problem.x, items=quadrics))


def _is_central(quadric: Spectrum) -> Array:
    noise = 0 if quadric.vectors is None else rounding_level(quadric.values)
    is_regular = jnp.all(jnp.abs(quadric.values) > noise * largest(quadric.values))
    return is_regular & (quadric.level != 0) & jnp.isfinite(quadric.level)


def _nearest(x: Array, quadric: Spectrum, tol: Array, *, max_steps: int) -> Root:
    eps = epsilon(x.dtype)
    usable = _is_central(quadric) & ~quadric.is_empty
    # The normal form, in the unit of length that makes the largest |value| about 1.
    level = jnp.where(usable, quadric.level, -1)
    values = jnp.where(usable, quadric.values, 1)
    scale = power_of_two(largest(values)) * -jnp.sign(level)
    unit, values = jnp.sqrt(-level / scale), values / scale
    rotated = quadric.rotate(x)
    z = (rotated - quadric.center) / unit
    z = jnp.where(jnp.abs(z) < eps / 16, 0, z)  # The paper tests for exact zeros.

    regular, mu, steps, has_root, converged = _root_candidate(values, z, tol, max_steps)
    corner, corner_mu, has_corner = _degenerate_candidate(values, z)
    # The two distances may tie to rounding, but only one point keeps I + mu B semidefinite.
    use_corner = has_corner | ~has_root
    y, mu = jnp.where(use_corner, corner, regular), jnp.where(use_corner, corner_mu, mu) / scale

    # Far from the centre the normal form has few digits. Away from the poles the original form
    # restores those along the surface, and a step along the normal the rest.
    damping = 1 + mu * quadric.values
    y = jnp.where(
        damping > 0.5, divide(rotated - mu * quadric.half, damping), y * unit + quadric.center
    )
    form = Form(quadric.values, quadric.half, quadric.constant, jnp.ones_like(mu))
    for _ in range(2):
        y += step_to_surface(form, y, form.normal(y))[0]
    converged = (has_corner | (has_root & converged)) & jnp.all(jnp.isfinite(y))
    y, mu = jnp.where(converged & usable, y, rotated), jnp.where(converged & usable, mu, 0)
    slack = jnp.where(use_corner & usable, 0, 1 - jnp.abs(mu) * by_side(mu, quadric.poles))
    is_inside = (form.value(rotated) <= 0) & quadric.traits.is_solid
    point, converged = quadric.unrotate(y), converged | is_inside
    # No verb asks this method for a signed distance.
    root = Root(point, y, 0 * mu, 0 * y, mu, slack, steps, converged, is_inside)
    return root.finished(x, quadric.is_empty)


class _Bisection(NamedTuple):
    t: Array
    steps: Array


class _Runs(NamedTuple):
    t: Array  # Of each of the two Newton runs, like `done`.
    done: Array
    steps: Array


def _root_candidate(
    values: Array, z: Array, tol: Array, max_steps: int
) -> tuple[Array, Array, Array, Array, Array]:
    """The point, its multiplier, the steps, whether f has a root, and whether it was found."""
    eps = epsilon(z.dtype)
    small = jnp.maximum(tol, 4 * eps)
    present = jnp.where(z != 0, values, 0)
    at_zero = jnp.sum(values * z**2) - 1
    # The root lies between 0 and the pole of `edge`. An ellipsoid seen from outside has no pole.
    edge = jnp.where(
        at_zero < 0, jnp.maximum(jnp.max(present), 0), jnp.minimum(jnp.min(present), 0)
    )
    pole, has_root = -divide(1, edge), jnp.max(present) > 0

    def f(base: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """f, f', the rounding error of f, and the point, at `mu = t` or `mu = pole + t`."""
        inverse = divide(1, base + t * values)
        y = z * inverse
        terms = values * y**2
        slope = -2 * jnp.sum(terms * values * inverse)
        return jnp.sum(terms) - 1, slope, 4 * eps * (jnp.sum(jnp.abs(terms)) + 1), y

    # Newton's method does not care where mu is measured from, but near the pole rounding does.
    near_pole = (edge != 0) & (f(jnp.ones_like(z), pole / 2)[0] * at_zero > 0)
    base = jnp.where(near_pole, divide(edge - values, edge), 1)
    zero, end = jnp.where(near_pole, -pole, 0), jnp.where(near_pole, 0, pole)

    # Bisect toward the pole until f has changed sign.
    second, steps = loop(
        lambda s: (edge != 0) & (f(base, s.t)[0] * at_zero > 0) & (s.steps < max_steps),
        lambda s: _Bisection((s.t + end) / 2, s.steps + 1),
        _Bisection((zero + end) / 2, jnp.zeros_like(pole, jnp.int32)),
    )

    def newton(t: Array) -> tuple[Array, Array]:
        value, slope, noise, _ = f(base, t)
        moved = t - divide(value, slope)
        # One of the two runs may leave the interval; the other then converges.
        inside = (edge == 0) | ((moved - end) * pole < 0)
        inside &= jnp.all((base + moved * values > 0) | (z == 0))
        done = (jnp.abs(moved - t) <= small * jnp.abs(t)) | (jnp.abs(value) <= noise)
        return jnp.where(inside, moved, t), inside & done & (slope < 0)

    runs, done, steps = loop(
        lambda s: has_root & ~jnp.any(s.done) & (s.steps < max_steps),
        lambda s: _Runs(*jax.vmap(newton)(s.t), s.steps + 1),
        _Runs(jnp.stack([zero, second]), jnp.zeros(2, bool) & has_root, steps),
    )
    t = jnp.where(done[0], runs[0], runs[1])
    return f(base, t)[3], t - zero, steps, has_root, jnp.any(done)


def _degenerate_candidate(values: Array, z: Array) -> tuple[Array, Array, Array]:
    """The degenerate candidate that is nearest, its multiplier, and whether there is one.

    The paper lists one for every eigenvalue. At any but the greatest and the least, I + mu B is
    indefinite, so that candidate is never the nearest; leaving those out keeps the cost O(n).
    """

    def candidate(value: Array) -> tuple[Array, Array, Array]:
        at_pole = values == value
        y = divide(z * value, value - values)
        room = (1 - jnp.sum(values * y**2)) / value
        first = jnp.arange(len(z)) == jnp.argmax(at_pole)
        exists = ~jnp.any(at_pole & (z != 0)) & (room > 0)
        return jnp.where(first, sqrt(room), y), -1 / value, exists

    top, bottom = candidate(jnp.max(values)), candidate(jnp.min(values))
    use_bottom = bottom[2] & (jnp.min(values) < 0)
    return jax.tree.map(lambda a, b: jnp.where(use_bottom, a, b), bottom, top)
