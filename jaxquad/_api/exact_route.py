"""The exact projection of a posed problem, with all the work on a point inside one tile.

The output is then the only large array.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._algebra import batched, secular
from jaxquad._api.pose import Posed
from jaxquad._batching.tiling import differentiably_tiled
from jaxquad._problem.outcome import UNSETTLED, Effort, Outcome, join_blockwise
from jaxquad._sets.base import Region
from jaxquad._solvers import exact
from jaxquad._solvers.exact import sphere

T = TypeVar("T")
Finish = Callable[[Posed, Outcome, Region, Array | None], T]
Quadrics = tuple[exact.Prepared, ...]


class _Shared(NamedTuple):
    """All that does not depend on the point."""

    posed: Posed
    quadrics: Quadrics
    region: Region
    tol: Array | None

    def only(self) -> exact.Prepared:
        return jax.tree.map(lambda a: a[0], self.quadrics[0])

    def is_sphere(self) -> bool:
        return self.quadrics[0].form.traits.is_sphere


def solve(
    finish: Finish[T],
    x: Array,
    posed: Posed,
    region: Region,
    tol: Array | None,
    effort: Effort,
    is_plain: bool,
    quadrics: Quadrics | None,
) -> tuple[T, Array]:
    """What `finish` makes of the outcome, and whether that is unsettled.

    If it `is_plain`, `finish` gives the point or NaN. `quadrics` may be prepared already.
    """
    quadrics = quadrics or exact.prepare_blocks(posed.problem, effort.is_quick)
    shared, problem = _Shared(posed, quadrics, region, tol), posed.problem
    solve_point, in_one_pass = functools.partial(_solve_point, finish, effort.max_steps), None
    if is_plain and problem.objective.weights is None and problem.blocks.count == 1:
        in_one_pass = functools.partial(_in_one_pass, effort.max_steps, False)
        solve_point = functools.partial(_with_derivative, effort.max_steps)
    result = differentiably_tiled(solve_point, in_one_pass)(x, shared)
    return result, is_unsettled(quadrics)


def point_or_nan(posed: Posed, outcome: Outcome) -> Array:
    """What `project` returns. This is the one place that skips `verdict.check`.

    A root in an eigenbasis that has lost nothing is on the quadric to rounding, and any other has
    passed the checker's test already. tests/test_checker.py holds this against the checker.
    """
    point = posed.restore_within_bounds(outcome.point)
    success = posed.is_solvable & outcome.has_converged & jnp.all(jnp.isfinite(point))
    return jnp.where(success, point, jnp.nan)


def is_unsettled(quadrics: Quadrics) -> Array:
    return jnp.any(jnp.concatenate([quadric.status for quadric in quadrics]) == UNSETTLED)


def _solve_point(finish: Finish[T], max_steps: int | None, x: Array, shared: _Shared) -> T:
    posed = shared.posed.at(x)

    def solve_block(quadric: exact.Prepared, x: Array) -> Outcome:
        if quadric.form.traits.is_sphere and quadric.whitener is None:
            return sphere.solve(quadric.form.times(1 / quadric.normalizer), x)
        return exact.solve(quadric, x, shared.tol, max_steps)

    outcomes = posed.problem.blocks.map(solve_block, posed.problem.x, items=shared.quadrics)
    return finish(posed, join_blockwise(outcomes), shared.region, shared.tol)


def _onto_sphere(x: Array, posed: Posed) -> Array:
    assert posed.origin is not None
    return sphere.project(posed.problem.blocks.only(), x, posed.origin, posed.status == 0)


def _with_derivative(max_steps: int | None, x: Array, shared: _Shared) -> Any:
    if shared.is_sphere():
        return _onto_sphere(x, shared.posed)
    root = _in_one_pass(max_steps, True, x, shared)
    return exact.differentiable(shared.only(), x, root, shared.posed.origin)[0]


def _in_one_pass(max_steps: int | None, keeps_root: bool, x: Array, shared: _Shared) -> Any:
    """The projection onto one quadric in the plain norm; or a `Root` with that as its point."""

    def project(x: Array, shared: _Shared, **known: Any) -> Any:
        if shared.is_sphere():
            return _onto_sphere(x, shared.posed)
        posed, quadric = shared.posed.at(x), shared.only()._replace(**known)
        answer = exact.find(quadric, posed.problem.x, shared.tol, max_steps)
        outcome = exact.outcome_of(quadric, posed.problem.x, answer)
        point = point_or_nan(posed, outcome)
        root = answer.root._replace(point=point, converged=jnp.all(jnp.isfinite(point)))
        return root if keeps_root else point

    def mend(unchecked: Callable[[], Any], x: Array, shared: _Shared) -> Any:
        def checked(_: Any, x: Array, shared: _Shared) -> Any:
            return project(x, shared, needs_check=True)

        if shared.only().needs_check is None or shared.is_sphere():
            return unchecked()
        return exact.where_checked(checked, shared.only(), unchecked, x, shared)

    like = batched.like_root if keeps_root else lambda x: x
    tol = jnp.zeros((), x.dtype) if shared.tol is None else shared.tol
    run = batched.projecting(project, mend, like, max_steps or secular.MAX_STEPS)
    return run(x, _for_kernel(shared), tol, shared)


def _for_kernel(shared: _Shared) -> secular.Spectrum:
    """The spectrum in the user's coordinates, and empty after a failure."""
    quadric, origin = shared.only(), shared.posed.origin
    spectrum = quadric.spectrum
    # A quadric that its constructor has measured from an origin needs no other.
    assert origin is None or spectrum.origin is None
    return spectrum._replace(
        origin=spectrum.origin if origin is None else origin,
        constant=jnp.where(quadric.is_everywhere(), -jnp.inf, spectrum.constant),
        is_empty=~(quadric.is_solvable & shared.posed.is_solvable),
    )
