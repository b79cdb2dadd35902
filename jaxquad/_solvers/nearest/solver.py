"""Choosing the route for a problem: clip, fast path, search."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._batching import if_any
from jaxquad._kernels.blocks import Blocks
from jaxquad._kernels.linear import DenseRows, scale_bound
from jaxquad._numerics import default_tolerance, finite_or, largest, norm, select, unit_of
from jaxquad._sets.form import Form
from jaxquad._solution import Status, first_failure, status_if
from jaxquad._solvers.nearest import box_newton, kkt, systems
from jaxquad._solvers.nearest.certificate import certify
from jaxquad._solvers.nearest.derivative import with_derivative
from jaxquad._solvers.nearest.search import Result, search
from jaxquad._solvers.problem import Outcome, Problem, join_blockwise
from jaxquad._tiling import one_by_one, tiled

MAX_STEPS = 2500


def solve(problem: Problem, tol: Array | None, max_steps: int | None) -> Outcome:
    dtype = problem.x.dtype
    tol = jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype)
    max_steps = max_steps or MAX_STEPS
    if problem.has_rows:
        return _solve_coupled(problem, tol, max_steps)
    if not problem.blocks.count:
        point, zero = problem.clip(problem.x), jnp.zeros((), jnp.int32)
        return Outcome(point, point[:0], zero, zero, norm(point - problem.x), zero == 0)

    def solve_block(form: Form, x: Array, lower: Array, upper: Array) -> Outcome:
        block = Problem(x, Blocks.of(form), lower, upper, DenseRows.none(x))
        outcome = _solve_coupled(block, tol, max_steps)
        return outcome._replace(multiplier=outcome.multiplier[0])

    # A box does not couple the blocks of a product.
    return join_blockwise(problem.blocks.map(solve_block, problem.x, problem.lower, problem.upper))


def _solve_coupled(problem: Problem, tol: Array, max_steps: int) -> Outcome:
    workspace = systems.workspace(problem)
    problem, length, normalizers = _normalized(problem)

    improve = functools.partial(search, max_steps=max_steps)

    def improve_if_unproved(problem: Problem, best: Result, tol: Array) -> Result:
        def improved() -> Result:
            return select(best.certified, best, improve(problem, best, tol))

        return if_any(~best.certified, improved, best)

    if problem.has_rows:
        best = tiled(improve, workspace)(problem, Result.by_clipping(problem), tol)
    else:
        # Small tiles, since a tile takes as many steps as its slowest entry.
        best = tiled(functools.partial(_fast_path, max_steps=max_steps), 8 * workspace)(
            problem, tol
        )
        best = one_by_one(improve_if_unproved)(problem, best, tol)

    # The multipliers of a failed solve may be huge, and must not reach a derivative.
    failed = kkt.Candidate.at(problem, lax.stop_gradient(finite_or(best.candidate.v, 0)))
    candidate = with_derivative(problem, select(best.converged, best.candidate, failed))
    status = first_failure(
        status_if(best.is_empty & ~best.converged, Status.EMPTY),
        status_if(~best.converged, Status.MAX_STEPS),
    )
    multiplier = candidate.m[: problem.blocks.count] * normalizers
    return Outcome(
        candidate.v * length,
        multiplier,
        best.steps,
        status,
        best.lower_bound * length,
        best.certified,
    )


def _fast_path(problem: Problem, tol: Array, max_steps: int) -> Result:
    candidate, converged, steps = box_newton.solve(problem, tol, max_steps)
    bound, certified = certify(problem, candidate, tol)
    is_empty = jnp.zeros_like(converged)
    return Result(candidate, converged, converged & certified, is_empty, finite_or(bound, 0), steps)


def _normalized(problem: Problem) -> tuple[Problem, Array, Array]:
    """The problem with lengths and coefficients near 1; its unit, and each equation's factor."""
    blocks = problem.blocks
    normalizers = blocks.map(Form.normalizer) if blocks.count else problem.x[:0]
    blocks = blocks.transform(lambda form: form.normalized().measured()) if blocks.count else blocks
    constant = lax.stop_gradient(problem._replace(blocks=blocks))
    corner = constant.clip(constant.x)
    sizes = jnp.append(
        jnp.concatenate([corner, constant.x]), kkt.distance_to_constraints(constant, corner)
    )
    length = unit_of(largest(sizes))
    if blocks.count:
        blocks = blocks.transform(lambda form: form.in_units_of(length))
    lower, upper = (scale_bound(bound, 1 / length) for bound in (problem.lower, problem.upper))
    scaled = Problem(problem.x / length, blocks, lower, upper, problem.linear.in_units_of(length))
    return scaled, length, normalizers
