"""The exact projection beside quadproj, a Numba loop, pyproj, and the floors that bound it."""

import functools
import itertools
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pyproj
import quadproj.project
import quadproj.quadrics

import jaxquad as jq
from benchmarks import report
from benchmarks.instances import cloud
from benchmarks.peers import jax_newton, numba_newton
from benchmarks.timing import measure, race, without_kernel

BATCHES = {2: 10**6, 3: 10**6, 10: 300_000, 100: 40_000, 1000: 4000}
WGS84 = np.array([6378137, 6378137, 6356752.3142452])


def run(options):
    batches = {2: 2000, 3: 2000} if options.quick else BATCHES
    rows = [
        _large_batch(n, k, real) for real in (np.float64, np.float32) for n, k in batches.items()
    ]
    _plot(report.table("exact", rows))
    report.table("exact_one_point", [_one_point(n) for n in (3, 100, 1000)[: len(batches)]])
    count = batches[3]
    special = [
        _earth(count),
        *_hyperboloids(count),
        _near_an_axis(count),
        *_own_quadrics(count // 5),
        _sphere_layer(count * 3 // 10),
        _mixed_units(count // 5),
        *_tenfold(count),
    ]
    report.table("exact_special", special)
    report.table(
        "exact_sets", list(_batches_of_sets(*((20, 50) if options.quick else (500, 2000))))
    )


def _gap(x, ours, theirs):
    """The largest difference between two sets of distances, relative to the size of the points."""
    x = np.asarray(x, float)
    ours, theirs = (np.linalg.norm(np.asarray(y) - x, axis=-1) for y in (ours, theirs))
    return float(np.max(abs(ours - theirs) / np.linalg.norm(x, axis=-1)))


def _quadproj(x, B, b, c):
    """The median seconds per point, with the quadric built beforehand; and the points."""
    quadric = quadproj.quadrics.Quadric(B.astype(float), b.astype(float), float(c))
    seconds, points = [], []
    for point in x.astype(float):
        start = time.perf_counter()
        points.append(quadproj.project.project(quadric, point))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), np.array(points)


@jax.jit
def _rotations(x, vectors):
    highest = functools.partial(jnp.matmul, precision="highest")
    return highest(jax.lax.optimization_barrier(highest(x, vectors)), vectors.T)


@jax.jit
def _value_and_gradient(x, quadric):
    """The projection, and a cotangent pulled back to the points and the coefficients."""
    y, pull_back = jax.vjp(jq.project, x, quadric)
    return y, pull_back(x)


def _without_kernel(*args):
    """`project` as a host without the compiled kernel runs it."""
    with without_kernel():
        return jax.jit(lambda *args: jq.project(*args)).lower(*args).compile()


def _large_batch(n, count, real):
    """Every rival gets the eigendecomposition beforehand."""
    x, B, b, c = cloud(n, count, real)
    points, quadric = jnp.asarray(x), jq.Quadric(B, b, c).diagonalize()
    mapped = jax.jit(jax.vmap(jq.project, (0, None)))
    loops = {f.__name__: functools.partial(f, x) for f in numba_newton.projectors(B, b, c)}
    times = race(
        {
            "jaxquad": lambda: jq.project(points, quadric),
            "JAX operator": functools.partial(_without_kernel(points, quadric), points, quadric),
            "vmap": lambda: mapped(points, quadric),
            "with gradient": lambda: _value_and_gradient(points, quadric),
            "rotations": lambda: _rotations(points, quadric.eigenvectors),
            **loops,
        },
        rounds=4 if n <= 10 else 3,
    )
    times["Numba"] = min((times.pop(name) for name in loops), key=lambda t: t.seconds)
    ours, few = times["jaxquad"], min(count, 100)
    seconds, theirs = _quadproj(x[:few], B, b, c)
    return {
        "dtype": real.__name__,
        "n": n,
        "points": count,
        **{f"{name}, ns": t.seconds / count * 1e9 for name, t in times.items()},
        "quadproj, ns": seconds * 1e9,
        "first call, s": ours.first_call,
        "gap to Numba": _gap(x, ours.result, times["Numba"].result),
        "gap to quadproj": _gap(x[:few], ours.result[:few], theirs),
    }


def _one_point(n):
    x, B, b, c = cloud(n, 100, np.float64)
    point, quadric = jnp.asarray(x[0]), jq.Quadric(B, b, c).diagonalize()
    compiled, loop = jax.jit(lambda x: jq.project(x, quadric)), numba_newton.projectors(B, b, c)[-1]
    gradient = jax.jit(jax.grad(lambda x: jq.project(x, quadric).sum()))
    empty = jax.jit(jnp.negative)
    times = race(
        {
            "under jit": lambda: compiled(point).block_until_ready(),
            "empty call": lambda: empty(point).block_until_ready(),
            "without jit": lambda: jq.project(point, quadric),
            "gradient": lambda: gradient(point),
            "Numba": lambda: loop(x[:1]),
        }
    )
    seconds, theirs = _quadproj(np.repeat(x[:1], 50, axis=0), B, b, c)
    return {
        "n": n,
        **{f"{name}, us": t.seconds * 1e6 for name, t in times.items()},
        "quadproj, us": seconds * 1e6,
        "first call, s": times["under jit"].first_call,
        "gap to quadproj": _gap(x[0], times["under jit"].result, theirs[0]),
    }


def _versus(work, rival, count, ours, theirs, **more):
    times = {"jaxquad, ns": ours.seconds / count * 1e9, "other, ns": theirs.seconds / count * 1e9}
    return {"work": work, "other": rival, **times, "ratio": ours.seconds / theirs.seconds, **more}


def _earth(count):
    """Points within 10 km of the surface, where pyproj's one-step formula is accurate."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, 3))
    x *= (WGS84 + rng.uniform(-1e4, 1e4, (count, 1))) / np.linalg.norm(x, axis=1, keepdims=True)
    convert = pyproj.Transformer.from_pipeline("+proj=pipeline +step +inv +proj=cart +ellps=WGS84")
    earth, points, columns = jq.Quadric.ellipsoid([0, 0, 0], WGS84), jnp.asarray(x), x.T.copy()
    ours, theirs = race(
        {1: lambda: jq.project(points, earth), 2: lambda: convert.transform(*columns, radians=True)}
    ).values()
    gap = np.max(abs(np.linalg.norm(ours.result - x, axis=1) - abs(theirs.result[2])))
    return _versus(
        "heights over WGS84", "pyproj", count, ours, theirs, note=f"heights differ by {gap:.0e} m"
    )


def _hyperboloids(count):
    for real, n in itertools.product((np.float64, np.float32), (2, 3)):
        x, B, b, c = cloud(n, count, real)
        values, vectors = np.linalg.eigh(B)
        values[0] *= -1
        B = vectors * values @ vectors.T
        points, quadric = jnp.asarray(x), jq.Quadric(B, b, c).diagonalize()
        loops = [functools.partial(f, x) for f in numba_newton.projectors(B, b, c)]
        ours, *theirs = race(
            dict(enumerate([functools.partial(jq.project, points, quadric), *loops])), 3
        ).values()
        theirs = min(theirs, key=lambda t: t.seconds)
        note = f"gap {_gap(x, ours.result, theirs.result):.0e}"
        yield _versus(
            f"hyperboloid, n = {n}, {real.__name__}", "Numba", count, ours, theirs, note=note
        )


def _near_an_axis(count):
    x, B, b, c = cloud(3, count, np.float64)
    rng, few = np.random.default_rng(1), count // 100
    along = np.linalg.eigh(B)[1].T[rng.integers(3, size=few)] * rng.normal(size=(few, 1))
    hairs = rng.normal(size=(few, 3)) * rng.choice([0, 1e-14, 1e-9, 1e-4], (few, 1))
    mixed, quadric = x.copy(), jq.Quadric(B, b, c).diagonalize()
    mixed[::100] = along + hairs - np.linalg.solve(B, b / 2)
    calls = [functools.partial(jq.project, jnp.asarray(a), quadric) for a in (mixed, x)]
    ours, generic = race(dict(enumerate(calls))).values()
    note = f"largest residual {abs(quadric(ours.result)).max():.0e}"
    return _versus("1% near an axis", "a generic batch", count, ours, generic, note=note)


def _own_quadrics(count):
    """The kernel leaves to JAX those that need the check: three in ten of the last kind."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(count, 3, 3)), jnp.asarray(rng.normal(size=(count, 3)))
    flat, b, turns = A[..., :2], rng.normal(size=(count, 3)), np.linalg.qr(A).Q
    curvatures = rng.uniform(0.5, 2, (count, 1, 3)) * [1, 1, 0]
    kinds = {
        "ellipsoid": A @ A.mT + np.eye(3),
        "random quadric": A,
        "round paraboloid": turns * curvatures @ turns.mT,
        "random paraboloid": flat @ flat.mT,
    }
    for kind, B in kinds.items():
        quadrics = jq.Quadric(B, b, -1)
        calls = (
            functools.partial(jq.project, x, quadrics),
            functools.partial(jnp.linalg.eigh, quadrics.B),
        )
        ours, floor = race(dict(enumerate(calls)), 3).values()
        note = f"largest residual {np.nanmax(abs(quadrics(ours.result))):.0e}"
        yield _versus(f"one {kind} per point", "batched eigh", count, ours, floor, note=note)


def _batches_of_sets(points, sets):
    """Each point to each rotated ellipsoid, beside as many points to one, in float32."""
    rng, count = np.random.default_rng(0), points * sets
    many, few = (jnp.asarray(rng.normal(size=(k, 3)), np.float32) for k in (count, points))

    def with_gradient(verb):
        def both(x, ellipsoids):
            result, pull_back = jax.vjp(verb, x, ellipsoids)
            return result, pull_back(result)

        return jax.jit(both)

    for ratio, verb in itertools.product((2, 500), (jq.project, jq.signed_distance)):
        axes, turns = ratio ** -rng.uniform(size=(sets, 1, 3)), rng.normal(size=(sets, 1, 3, 3))
        parts = rng.normal(size=(sets, 1, 3)), axes, np.linalg.qr(turns).Q
        batch = jq.Quadric.ellipsoid(*map(np.float32, parts))
        # A median one stands for all: how many steps a point takes depends on the shape.
        middle = np.argsort(axes.max(-1) / axes.min(-1), axis=0)[sets // 2, 0]
        one = jax.tree.map(lambda a, k=middle: a[k, 0], batch)
        across = jax.tree.map(lambda a: a[:, 0], batch)
        calls = {
            "to one": functools.partial(jax.jit(verb), many, one),
            "to each": functools.partial(jax.jit(verb), few, batch),
            "sets last": functools.partial(jax.jit(verb), few[:, None], across),
            "with gradient": functools.partial(with_gradient(verb), few, batch),
            "bare loop": functools.partial(jax_newton.project, few, *jax.tree.leaves(batch)),
        }
        times = race(calls, 3)
        ours = times["to each"].result
        theirs = jnp.linalg.norm(times["bare loop"].result - few, axis=-1)
        ours = jnp.linalg.norm(ours - few, axis=-1) if verb is jq.project else abs(ours)
        yield {
            "verb": verb.__name__,
            "axis ratio": ratio,
            **{f"{name}, ns": t.seconds / count * 1e9 for name, t in times.items()},
            "bare loop off by 1e-4, %": float(100 * jnp.mean(~(abs(ours - theirs) <= 1e-4))),
        }


def _sphere_layer(count):
    x = jnp.asarray(np.random.default_rng(0).normal(size=(count, 10)), np.float32)

    @functools.partial(jax.jit, static_argnums=0)
    def layer(project, x, cotangent, sphere):
        y, pull_back = jax.vjp(lambda x: project(x, sphere), x)
        return y, pull_back(cotangent)[0]

    def normalize(x, _):
        return x / jnp.linalg.norm(x, axis=-1, keepdims=True)

    sphere = jq.Quadric.sphere(np.zeros(10, np.float32), 1)
    calls = {f: functools.partial(layer, f, x, x[::-1], sphere) for f in (jq.project, normalize)}
    ours, bare = race(calls).values()
    note = f"gradients differ by {abs(ours.result[1] - bare.result[1]).max():.0e}"
    return _versus("sphere with gradient, float32", "x / norm(x)", count, ours, bare, note=note)


def _mixed_units(count):
    """Each point of a quadric whose coordinates differ this much is checked."""
    x, B, b, c = cloud(3, count, np.float64)
    calls = {}
    for name, units in {"mixed": np.array([1, 30, 900]), "alike": np.ones(3)}.items():
        quadric = jq.Quadric(B / np.outer(units, units), b / units, c).diagonalize()
        calls[name] = functools.partial(jq.project, jnp.asarray(x * units), quadric)
    return _versus("units 900 times apart", "equal units", count, *race(calls, 2).values())


def _tenfold(count):
    x, *coefficients = cloud(3, 10 * count, np.float64)
    large, quadric = jnp.asarray(x), jq.Quadric(*coefficients).diagonalize()
    small = large[:count]
    ours, tenth = (measure(lambda x=x: jq.project(x, quadric)) for x in (large, small))
    # The allocator recycles a small result, but a large one is new memory on every call.
    copy, copy_tenth = (measure(lambda x=x: -x) for x in (large, small))
    memory = jax.jit(jq.project).lower(large, quadric).compile().memory_analysis()
    note = f"working memory {memory.temp_size_in_bytes / (2 * x.nbytes):.3f} of input plus output"
    tenths = tenth._replace(seconds=10 * tenth.seconds)
    yield _versus("ten times the batch", "the plain batch", 10 * count, ours, tenths, note=note)
    tenths = copy_tenth._replace(seconds=10 * copy_tenth.seconds)
    yield _versus("the same for a bare -x", "the plain batch", 10 * count, copy, tenths)


def _plot(rows):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, dtype in zip(axes, ("float64", "float32")):
        own = [row for row in rows if row["dtype"] == dtype]
        for name in ("jaxquad", "JAX operator", "with gradient", "Numba", "quadproj", "rotations"):
            times = [row[f"{name}, ns"] for row in own]
            ax.loglog([row["n"] for row in own], times, "o-", label=name, markersize=4)
        ax.set(title=dtype, xlabel="n")
    axes[0].set_ylabel("nanoseconds per point")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    report.save_figure("exact", figure)
