"""The distance and the depth between ellipsoids in space, beside coal."""

import functools

import coal
import jax
import numpy as np

import jaxquad as jq
from benchmarks import report
from benchmarks.planted_bodies import plant_bodies
from benchmarks.timing import race

# The lengths of the offsets between bodies whose longest semi-axes are at most 1.
REACHES = {"apart": (2, 4), "overlapping": (0, 1)}


def run(options):
    count, ratios = (64, [3]) if options.quick else (4096, [3, 100])
    rows = [_compare(name, ratio, count) for ratio in ratios for name in REACHES]
    report.table("separation", rows)


def _compare(name, ratio, count):
    rng = np.random.default_rng(0)
    bodies = plant_bodies(rng, 16 * count, 3, np.float64, ratio, REACHES[name])
    is_apart = np.asarray(jq.separation(*bodies.quadrics()).distance) > 0
    kept = np.flatnonzero(is_apart == (name == "apart"))[:count]
    bodies = jax.tree.map(lambda a: a[:, kept], bodies)
    pairs = jax.device_put(bodies.quadrics())
    singles = jax.tree.map(lambda a: a.astype(np.float32), pairs)

    gradient = jax.jit(jax.grad(lambda pairs: jq.separation(*pairs).distance.sum()))
    jax.clear_caches()
    ours, in_float32, with_gradient, peer = race(
        {
            1: functools.partial(jax.jit(jq.separation), *pairs),
            2: functools.partial(jax.jit(jq.separation), *singles),
            3: functools.partial(gradient, pairs),
            4: _by_coal(bodies),
        },
        rounds=3,
    ).values()
    return {
        "bodies": name,
        "axis ratio": ratio,
        "certified, %": 100 * float(ours.result.certified.mean()),
        "jaxquad, us": ours.seconds / len(kept) * 1e6,
        "in float32, us": in_float32.seconds / len(kept) * 1e6,
        "with gradient, us": with_gradient.seconds / len(kept) * 1e6,
        "coal, us": peer.seconds / len(kept) * 1e6,
        "speed-up": peer.seconds / ours.seconds,
        "first call, s": ours.first_call,
        "first gradient, s": with_gradient.first_call,
        "difference": float(abs(ours.result.distance - peer.result).max()),
    }


def _by_coal(bodies):
    """A loop over the pairs. Their shapes, poses and dispatch are prepared beforehand."""
    work, request, result = [], coal.DistanceRequest(), coal.DistanceResult()
    for centers, semi_axes, rotations in zip(*(a.swapaxes(0, 1) for a in bodies)):
        shapes = [coal.Ellipsoid(*own) for own in semi_axes]
        poses = map(coal.Transform3s, rotations, centers)
        work.append((coal.ComputeDistance(*shapes), *poses, shapes))

    def distances():
        found = np.empty(len(work))
        for index, (distance, first, second, _) in enumerate(work):
            result.clear()
            found[index] = distance(first, second, request, result)
        return found

    return distances
