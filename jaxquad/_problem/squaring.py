"""A cone as the search takes it: the quadric `|Ax - y|**2 <= head**2`, and the row `head >= 0`."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._compensated import precise_matmul
from jaxquad._numerics import epsilon, matmul, with_value
from jaxquad._problem.blocks import over_group
from jaxquad._problem.outcome import Outcome
from jaxquad._problem.problem import Problem
from jaxquad._problem.rows import DenseRows
from jaxquad._sets.form import Form, Traits


def as_quadrics(problem: Problem) -> Problem:
    """The cones' rows come before all others."""
    blocks, rows, added = problem.blocks, problem.rows, []
    assert isinstance(rows, DenseRows)
    for group, form in enumerate(blocks.forms):
        if form.head is not None:
            at_zero = over_group(lambda form: _head(form, jnp.zeros_like(form.half)), form)
            added.append((blocks.layout.rows_of(group, -form.head.factor), at_zero))
    matrix, limits = map(jnp.concatenate, zip(*added))
    first = DenseRows.of(matrix, limits, matrix[:0], limits[:0])
    rows = dataclasses.replace(
        rows,
        **{
            name: jnp.concatenate([getattr(first, name), getattr(rows, name)])
            for name in ("matrix", "limits", "gains")
        },
        inequalities=len(limits) + rows.inequalities,
    )
    return problem._replace(blocks=blocks.transform(_squared), rows=rows)


def restore(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome of `as_quadrics(problem)`, with the multipliers of `problem`."""
    factors = problem.blocks.map(
        lambda form, v: jnp.ones_like(form.gain) if form.head is None else 2 * _head(form, v),
        outcome.point,
    )
    cost, count = outcome.minimizer, len(problem.rows.limits)
    cost = cost and cost._replace(
        row_multipliers=cost.row_multipliers[len(cost.row_multipliers) - count :]
    )
    return outcome._replace(multiplier=outcome.multiplier * factors, minimizer=cost)


def _head(form: Form, v: Array) -> Array:
    assert form.head is not None
    return form.head.residual(form.offset(v))[0]


def _squared(form: Form) -> Form:
    """Each coefficient is rounded once. The diagonal is lowered by as much, so that the quadric
    holds the whole cone, and a bound on it is one on the cone."""
    if form.head is None or form.norm is None:
        return form
    tail, head = (jnp.column_stack([a.factor, -a.target]) for a in (form.norm, form.head))
    left, right = jnp.vstack([tail, head]).T, jnp.vstack([tail, -head])
    square = precise_matmul(left, right)
    scales = jnp.sqrt(jnp.sum(lax.stop_gradient(left) ** 2, axis=1))
    shares = jnp.where(square != 0, jnp.abs(square) / jnp.outer(scales, scales), 0)
    square -= jnp.diag(epsilon(square.dtype) * scales**2 * jnp.sum(shares, axis=1))
    square = with_value(matmul(left, right), square / 2 + square.T / 2)
    terms = square[:-1, :-1], square[-1, :-1], square[-1, -1], form.gain
    return Form(*terms, traits=Traits(is_solid=True), center=form.center)
