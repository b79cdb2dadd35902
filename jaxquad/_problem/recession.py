"""The directions in which a convex set has no end, and a cost has no curvature."""

import dataclasses

import jax.numpy as jnp

from jaxquad._numerics import unit_of
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.form import Form


def may_exist(problem: Problem) -> bool:
    """An ellipsoid on all coordinates leaves none."""
    forms = zip(problem.blocks.forms, problem.blocks.layout.size_of_group)
    is_whole = (
        f.traits.is_ellipsoid and not f.traits.is_free and n == len(problem.x) for f, n in forms
    )
    return problem.is_convex and not any(is_whole)


def of(problem: Problem) -> Problem:
    """Those directions, as the set of a problem: each constraint with its limit moved to 0."""
    objective, rows = problem.objective, problem.rows
    assert isinstance(rows, DenseRows)
    rows = dataclasses.replace(rows, limits=jnp.zeros_like(rows.limits))
    is_curved = objective.least_curvature() > 0
    lower, upper = (
        jnp.where(jnp.isfinite(a) | is_curved, 0, a) for a in (problem.lower, problem.upper)
    )
    if objective.metric is not None:
        gains = 1 / unit_of(jnp.max(jnp.abs(objective.metric), axis=1))
        rows = rows.with_equalities(objective.metric, jnp.zeros_like(gains), gains)
    return Problem(objective, problem.blocks.transform(_through_origin), lower, upper, rows)


def _through_origin(form: Form) -> Form:
    if form.traits.is_free:
        return form
    norm, head = (a and a._replace(target=jnp.zeros_like(a.target)) for a in (form.norm, form.head))
    return form._replace(constant=jnp.zeros_like(form.constant), norm=norm, head=head, center=None)
