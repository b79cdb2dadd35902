"""The exact projection of a posed problem, with all the work on a point inside one tile.

The output is then the only large array.
"""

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


class _Shared(NamedTuple):
    """All that does not depend on the point."""

    posed: Posed
    quadrics: tuple[exact.Prepared, ...]
    region: Region
    tol: Array | None


def solve(
    finish: Callable[[Posed, Outcome, Region], T],
    x: Array,
    posed: Posed,
    region: Region,
    tol: Array | None,
    effort: Effort,
    is_plain: bool,
) -> tuple[T, Array]:
    """What `finish` makes of the outcome, and whether that is unsettled.

    If it `is_plain`, `finish` gives the point or NaN.
    """
    max_steps = effort.max_steps
    quadrics = exact.prepare_blocks(posed.problem, effort.is_quick)

    def solve_point(x: Array, shared: _Shared) -> Any:
        posed = shared.posed.at(x)

        def solve_block(quadric: exact.Prepared, x: Array) -> Outcome:
            if quadric.form.traits.is_sphere and quadric.whitener is None:
                return sphere.solve(quadric.form.times(1 / quadric.normalizer), x)
            return exact.solve(quadric, x, shared.tol, max_steps)

        outcomes = posed.problem.blocks.map(solve_block, posed.problem.x, items=shared.quadrics)
        return finish(posed, join_blockwise(outcomes), shared.region)

    def in_one_pass(x: Array, shared: _Shared) -> Any:
        tol = jnp.zeros((), x.dtype) if shared.tol is None else shared.tol
        spectrum, needs_care = _for_kernel(shared)
        project = batched.projecting(solve_point, max_steps or secular.MAX_STEPS)
        return project(x, spectrum, tol, needs_care, shared)

    is_plain &= posed.problem.objective.weights is None and posed.problem.blocks.count == 1
    is_plain = is_plain and batched.can_project(_only(quadrics).spectrum)
    run = differentiably_tiled(solve_point, in_one_pass if is_plain else None)
    statuses = jnp.concatenate([quadric.status for quadric in quadrics])
    return run(x, _Shared(posed, quadrics, region, tol)), jnp.any(statuses == UNSETTLED)


def _only(quadrics: tuple[exact.Prepared, ...]) -> exact.Prepared:
    return jax.tree.map(lambda a: a[0], quadrics[0])


def _for_kernel(shared: _Shared) -> tuple[secular.Spectrum, Array | None]:
    """The spectrum in the user's coordinates, empty after a failure; and whether it needs care."""
    quadric, origin = _only(shared.quadrics), shared.posed.origin
    spectrum, has_failed = quadric.spectrum, (quadric.status != 0) | (shared.posed.status != 0)
    for_kernel = spectrum._replace(origin=origin, is_empty=has_failed)
    if quadric.needs_check is None:
        return for_kernel, None
    # Few quadrics have an origin of their own. Leaving those out spares the others two passes.
    is_moved = spectrum.origin is not None and jnp.any(spectrum.origin != 0)
    is_degenerate = spectrum.traits.is_solid & (spectrum.is_empty | spectrum.is_flat)
    return for_kernel, quadric.needs_check | is_degenerate | is_moved
