"""Convex layers, value and gradient under `jit`, beside Moreau; and images beside bisection."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import report
from benchmarks.peers import moreau_layer
from benchmarks.timing import race, timed

# For each n, the points in a batch.
SIZES = {10: 1024, 100: 128}
PIXELS, BISECTIONS = 3 * 224 * 224, 30


def run(options):
    sizes = {4: 8} if options.quick else SIZES
    report.table("layers", [row for n, count in sizes.items() for row in _compare(n, count)])
    report.table("images", [_images(100 if options.quick else PIXELS)])


def sets(rng, n):
    """For each layer, the region and the same set for Moreau."""
    turn, axes = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(0.5, 1.5, n)
    center, side, G = np.full(n, 0.1 / n**0.5), 1.5 / n**0.5, rng.normal(size=(8, n))
    ball, solid = map(
        jq.Inside, (jq.Quadric.sphere(center, 1), jq.Quadric.ellipsoid(center, axes, turn))
    )
    box, polytope, eye = jq.Box(-side / 2, side), jq.Polytope(G, 0.5), np.eye(n)
    bounds, rows = [(eye, np.full(n, side)), (-eye, np.full(n, side / 2))], [(G, np.full(8, 0.5))]
    # A triangular factor is the sparsest statement of the cone, and so the peer's fastest.
    cone = [moreau_layer.ellipsoid(np.linalg.cholesky(turn / axes**2 @ turn.T).T, center)]
    total, signs = [(np.ones((1, n)), np.ones(1))], [(-eye, np.zeros(n))]
    return {
        "ball and box": (ball & box, ((), bounds, [moreau_layer.ellipsoid(eye, center)])),
        "simplex": (jq.Polytope(A=np.ones((1, n)), b=1, lower=0), (total, signs)),
        "polytope": (polytope, ((), rows)),
        "solid and box": (solid & box, ((), bounds, cone)),
        "solid and polytope": (solid & polytope, ((), rows, cone)),
    }


def with_gradient(project):
    @jax.jit
    def layer(x, *args):
        y, pull_back = jax.vjp(lambda x: project(x, *args), x)
        return y, pull_back(x)[0]

    return layer


def beside_moreau(layer, peers, x, *args, context=contextlib.nullcontext):
    """The columns of a race between `layer(x, *args)` and the faster of `peers`.

    jaxquad's program is traced and compiled within the `context`.
    """
    calls = {method: functools.partial(with_gradient(peer), x) for method, peer in peers.items()}
    jax.clear_caches()
    own = functools.partial(with_gradient(layer), x, *args)
    with context():
        first_call, _ = timed(own)
    times = race(calls | {"": own}, 3)
    ours = times.pop("")
    method, peer = min(times.items(), key=lambda item: item[1].seconds)
    points, gradients = (abs(a - b).max(axis=1) for a, b in zip(ours.result, peer.result))
    return {
        "jaxquad, us": ours.seconds / len(x) * 1e6,
        "Moreau, us": peer.seconds / len(x) * 1e6,
        "by": method,
        "speed-up": peer.seconds / ours.seconds,
        "first call, s": first_call,
        "Moreau's, s": peer.first_call,
        "difference": float(points.max()),
        "in gradient, median": float(np.median(gradients)),
    }


def _compare(n, count):
    rng = np.random.default_rng(5)
    regions = sets(rng, n)
    x = jnp.asarray(rng.normal(size=(count, n)) * 2 / n**0.5)
    for name, (region, constraints) in regions.items():
        peers = moreau_layer.projections(np.eye(n), *constraints)
        yield {"layer": name, "n": n, **beside_moreau(jq.project, peers, x, region)}


def _images(pixels):
    """Eight images in float32, each moved out of its ball and partly out of the pixel box."""
    rng, radius = np.random.default_rng(0), 3.0 * (pixels / PIXELS) ** 0.5
    images, noise = jnp.asarray(rng.uniform(size=(2, 8, pixels)), jnp.float32)
    x = images + noise - 0.5

    @jax.jit
    def project(x, images):
        return jq.project(x, jq.Inside(jq.Quadric.sphere(images, radius)) & jq.Box(0, 1))

    @jax.jit
    def bisect(x, images):
        def at(share):
            return jnp.clip(images + share * (x - images), 0, 1)

        def halve(_, bracket):
            middle = (bracket[0] + bracket[1]) / 2
            is_within = jnp.sum((at(middle) - images) ** 2, axis=1, keepdims=True) <= radius**2
            return jnp.where(is_within, middle, bracket[0]), jnp.where(
                is_within, bracket[1], middle
            )

        zeros = jnp.zeros((len(x), 1), x.dtype)
        return at(jax.lax.fori_loop(0, BISECTIONS, halve, (zeros, zeros + 1))[0])

    with jax.enable_x64(False):
        times = race({"ours": lambda: project(x, images), "peer": lambda: bisect(x, images)})
    return {
        "jaxquad, ms": 1e3 * times["ours"].seconds,
        f"{BISECTIONS} bisections, ms": 1e3 * times["peer"].seconds,
        "first call, s": times["ours"].first_call,
        "difference": float(abs(times["ours"].result - times["peer"].result).max()),
    }
