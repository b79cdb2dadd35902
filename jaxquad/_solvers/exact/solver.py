"""The root for one point: found in the eigenbasis, and checked if that may have lost something."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._algebra import batched, secular
from jaxquad._algebra.batched import Request
from jaxquad._algebra.secular import Root, Spectrum
from jaxquad._batching.control import any_in_batch
from jaxquad._batching.gathering import where_needed
from jaxquad._batching.sharding import vary_alike
from jaxquad._batching.tiling import tiled
from jaxquad._numerics import finite_or
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers.exact.checking import Answer, check
from jaxquad._solvers.exact.preparation import Prepared
from jaxquad._tolerances import tolerance

# Checking goes in chunks of up to this many numbers: XLA splits larger sums into several kernels.
CHECKED_NUMBERS = 4000

RootFinder = Callable[[Array, Spectrum, Array, Request], Root]


class Query(NamedTuple):
    """A point to project. It need not be finite."""

    x: Array
    origin: Array | None = None  # That the quadric is measured from, if not 0.
    tol: Array | None = None

    def centered(self) -> Array:
        """`x - origin`, with no NaN to reach a derivative."""
        x = finite_or(self.x, 0)
        return x if self.origin is None else x - self.origin

    def restore(self, v: Array) -> Array:
        """The inverse of `centered`. A coordinate that has not moved keeps its bits."""
        return (
            v if self.origin is None else jnp.where(v == self.centered(), self.x, v + self.origin)
        )

    def tolerance(self) -> Array:
        """At least the default: rotating into an eigenbasis and back allows no better."""
        least = tolerance(None, self.x.dtype)
        return least if self.tol is None else jnp.maximum(self.tol, least)


def find(quadric: Prepared, query: Query, request: Request, needs_proof: bool = True) -> Answer:
    """Unless it `needs_proof`, success means only that the point is on the quadric."""
    # Bisection finds every root that the dtype can hold.
    _, bisections = secular.step_limits(request.max_steps, query.x.dtype)
    if_unconverged = Status.ILL_CONDITIONED if bisections else Status.MAX_STEPS
    return find_by(batched.nearest, if_unconverged, quadric, query, request, needs_proof)


def find_by(
    root_finder: RootFinder,
    if_unconverged: Status,
    quadric: Prepared,
    query: Query,
    request: Request,
    needs_proof: bool = True,
) -> Answer:
    """`find` with any method for the root. No derivative passes through the answer."""
    quadric, query = lax.stop_gradient((quadric, query))

    def unchecked(task: _Task, request: Request = request) -> Answer:
        root = _root(root_finder, task, request)
        return Answer(root, status_if(~root.converged, if_unconverged), jnp.zeros_like(root.slack))

    def checked(task: _Task) -> Answer:
        n, function = len(task.query.x), functools.partial(_checked, request, needs_proof)
        # The points of a chunk may share factorizations, which cost as much as n of them.
        in_chunks = where_needed(function, max(CHECKED_NUMBERS // n, 4 * n))
        answer = unchecked(task, request.with_every_field())
        return in_chunks(task.quadric.needs_check, answer, task.quadric, task.query)

    task = _Task.of(quadric, query)
    if quadric.needs_check is None:
        answer = unchecked(task)
    elif quadric.objective is not None and quadric.objective.metric is not None:
        answer = checked(task)
    else:
        # Without the branch, XLA would lift work out of a loop that never runs. And each side finds
        # the root itself, so that XLA neither copies it nor keeps what only the check reads. XLA
        # reserves memory for a branch that does not run, too, so the check goes in tiles.
        answer = lax.cond(
            any_in_batch(quadric.needs_check),
            lambda: vary_alike(tiled(checked)(task), task),
            lambda: vary_alike(unchecked(task), task),
        )
    return answer._replace(status=first_failure(quadric.status, answer.status))


class _Task(NamedTuple):
    """What the root finder takes. Both sides of the branch for the check share it."""

    quadric: Prepared
    query: Query
    spectrum: Spectrum  # With the query's origin, and marked if the quadric has failed.
    tol: Array

    @staticmethod
    def of(quadric: Prepared, query: Query) -> "_Task":
        spectrum, is_everywhere = quadric.spectrum, quadric.is_everywhere()
        spectrum = spectrum._replace(
            constant=jnp.where(is_everywhere, -jnp.inf, spectrum.constant),
            is_empty=(spectrum.is_empty & ~is_everywhere) | ~quadric.is_solvable,
        )
        if quadric.whitener is None and query.origin is not None:
            # A quadric that its constructor has measured from an origin needs no other.
            assert spectrum.origin is None
            spectrum = spectrum._replace(origin=query.origin)
        tol = jnp.zeros((), query.x.dtype) if query.tol is None else query.tol
        return _Task(quadric, query, batched.with_table(spectrum, tol), tol)


def _root(root_finder: RootFinder, task: _Task, request: Request) -> Root:
    """The root, with its point and its distance in the user's terms."""
    (quadric, query, spectrum, tol), whitener = task, task.quadric.whitener
    if whitener is None:
        return root_finder(query.x, spectrum, tol, request)
    x = query.centered()
    start = quadric.whiten(x)
    root = root_finder(start, spectrum, tol, request.with_every_field())
    point = jnp.where(whitener.is_unmoved(root.point, start), x, quadric.restore(root.point))
    root = root._replace(point=query.restore(point), distance=root.distance * whitener.unit)
    return _finished(root, quadric, query, request)


def _checked(
    request: Request, needs_proof: bool, answer: Answer, quadric: Prepared, query: Query
) -> Answer:
    root, status, bound = check(
        needs_proof, answer.root, quadric, query.centered(), query.tolerance()
    )
    status = jnp.where(answer.status == Status.MAX_STEPS.value, answer.status, status)
    root = root._replace(point=query.restore(root.point), converged=status == 0)
    return Answer(_finished(root, quadric, query, request), status, bound)


def _finished(root: Root, quadric: Prepared, query: Query, request: Request) -> Root:
    root = root.finished(query.x, ~quadric.is_solvable)
    return root.with_nan_if_failed() if request.fails_with_nan else root
