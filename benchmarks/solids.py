"""A solid ellipsoid in a box beside Clarabel; with its gradient, beside cvxpylayers."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxquad as jq
from benchmarks import report
from benchmarks.peers import clarabel_solver, moreau_layer
from benchmarks.timing import measure, timed

# For each n: the points in jaxquad's batch, and how many of them the peers get.
SIZES = {10: (2048, 64), 100: (256, 8)}
SIDE = 0.5


def run(options):
    sizes = {4: (8, 2)} if options.quick else SIZES
    report.table("solids", [_compare(n, *counts) for n, counts in sizes.items()])


def _compare(n, count, few):
    """The set `|factor @ y| <= 1` in a box, and starts for which both bind."""
    rng = np.random.default_rng(n)
    turn, axes = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(0.15, 0.45, n) * n**0.5
    # A triangular factor is the sparsest statement of the cone, and so the peers' fastest.
    B = turn / axes**2 @ turn.T
    factor, x = np.linalg.cholesky(B).T, jnp.asarray(rng.normal(size=(count, n)))
    region = jq.Inside(jq.Quadric(B, 0, -1)) & jq.Box(-SIDE, SIDE)

    ours = measure(functools.partial(jq.solve, x, region))
    seconds, points = _clarabel(np.asarray(x[:few]), factor)
    own_layer = measure(functools.partial(jax.jit(_pull_back(lambda x: jq.project(x, region))), x))
    layer = measure(functools.partial(_pull_back(_layer(factor)), x[:few]), rounds=2)
    return {
        "n": n,
        "certified, %": 100 * float(np.mean(ours.result.certified)),
        "jaxquad, us": ours.seconds / count * 1e6,
        "Clarabel, us": seconds * 1e6,
        "difference": float(abs(ours.result.point[:few] - points).max()),
        "first call, s": ours.first_call,
        "with gradient, us": own_layer.seconds / count * 1e6,
        "cvxpylayers, us": layer.seconds / few * 1e6,
        "difference in gradient": float(abs(own_layer.result[1][:few] - layer.result[1]).max()),
        "first gradient, s": own_layer.first_call,
    }


def _pull_back(project):
    def value_and_gradient(x):
        y, pull_back = jax.vjp(project, x)
        return y, pull_back(jnp.cos(x))[0]

    return value_and_gradient


def _clarabel(x, factor):
    """The mean seconds of a solve, on a model that is built once and updated; and the points."""
    n = len(factor)
    bounds = np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, SIDE)
    at = clarabel_solver.projector([bounds], [moreau_layer.ellipsoid(factor, np.zeros(n))])
    seconds, points = zip(*(timed(at(point)) for point in x))
    return np.mean(seconds), np.array(points)


def _layer(factor):
    y, x = cvxpy.Variable(len(factor)), cvxpy.Parameter(len(factor))
    constraints = [cvxpy.norm(factor @ y) <= 1, y >= -SIDE, y <= SIDE]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - x)), constraints)
    layer = CvxpyLayer(problem, parameters=[x], variables=[y])
    return lambda x: layer(x)[0]
