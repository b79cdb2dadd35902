"""Rays, against the roots of their quadratic equation in 400 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from tests.helpers import assert_derivatives, length, rotation, slow_but

pytestmark = pytest.mark.as_shipped
COUNT = 64


def psi(quadric, x):
    """Of a single quadric, from the very numbers that it stores."""
    exactly = np.vectorize(lambda a: mpmath.mpf(float(a)), otypes=[object])
    own = {name: exactly(a)[()] for name, a in vars(quadric).items() if a is not None}
    if "c" in own:
        return x @ (own["B"] @ x if "B" in own else own["d"] * x) + own["b"] @ x + own["c"]
    r = own["A"] @ x - own["y"] if "A" in own else x - own["center"]
    r = (r @ own["rotation"] if "rotation" in own else r) / own.get("semi_axes", 1)
    return r @ r - own.get("radius", 1) ** 2


def precise_hit(origin, direction, quadric):
    with mpmath.workdps(400):
        o, v = (np.array([mpmath.mpf(float(a)) for a in u]) for u in (origin, direction))
        behind, c, ahead = (psi(quadric, o + t * v) for t in (-1, 0, 1))
        a, b = (ahead + behind) / 2 - c, (ahead - behind) / 4
        if b * b < a * c:
            return np.inf
        q = -b - (-1 if b < 0 else 1) * mpmath.sqrt(b * b - a * c)
        roots = [p / r for p, r in ((c, q), (q, a)) if abs(r) > 1e-150]
        return float(min([t for t in roots if t >= 0], default=np.inf))


def assert_precise(origins, directions, quadric, dtype, atol=0):
    origins, directions = np.broadcast_arrays(origins.astype(dtype), directions.astype(dtype))
    expected = [precise_hit(o, v, quadric) for o, v in zip(origins, directions)]
    found = jq.raycast(origins, directions, quadric)
    assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps, atol=atol)
    return np.array(expected)


KINDS = {
    "sphere": lambda rng: jq.Quadric.sphere([0.3, -0.1, 0.2], 0.7),
    "ellipsoid": lambda rng: jq.Quadric.ellipsoid(
        [0.3, 0, 0.1], [1.1, 0.7, 0.03], rotation(rng, 3)
    ),
    "cylinder": lambda rng: jq.Quadric.from_norm(rng.normal(size=(2, 3)), [0.1, 0.2], 0.6),
    "hyperboloid": lambda rng: jq.Quadric([[1, 0.3, 0], [0.3, 2, 0.1], [0, 0.1, -1]], 0.1, 0.4),
    "saddle": lambda rng: jq.Quadric.diagonal([1, -0.7, 0], [0, 0.1, 1], 0.3),
}


@pytest.mark.parametrize("name", slow_but(["ellipsoid", "hyperboloid"], KINDS))
def test_rays_that_cross_graze_or_start_on_the_surface(name, dtype, rng):
    quadric, eps = KINDS[name](rng), np.finfo(dtype).eps
    origins, directions = rng.normal(size=(2, COUNT, 3))
    lengths = 10.0 ** rng.integers(-9, 9, (COUNT, 1))
    hits = assert_precise(origins, (0.5 * directions - origins) * lengths, quadric, dtype)
    assert np.isfinite(hits).any()

    on = np.float64(jq.project(origins, quadric))
    normals = (origins - on) / length(origins - on)[:, None]
    tangents = np.cross(normals, directions)
    # Such a hit is about eps away, and twice the digits place it to about the square of that,
    # times the ratio of the axes and over the cosine of the ray's angle.
    assert_precise(on, directions, quadric, dtype, atol=1000 * eps**2)
    offsets = normals * eps * rng.uniform(-30, 30, (COUNT, 1))
    hits = assert_precise(on + offsets - 0.3 * tangents, tangents, quadric, dtype)
    assert np.any(abs(hits - 0.3) < 0.03)


def test_a_small_sphere_far_along_the_ray(dtype, rng):
    center = rng.normal(size=3).astype(dtype)
    radius, unit = 8 * np.finfo(dtype).eps, 2.0 ** (np.finfo(dtype).maxexp // 3)
    aims = center + radius * rng.normal(size=(COUNT, 3)) / 2
    origins = rng.normal(size=(COUNT, 3)).astype(dtype)
    for scale in 1, unit:
        sphere = jq.Quadric.sphere(center * dtype(scale), radius * scale)
        hits = assert_precise(origins * scale, aims - origins, sphere, dtype)
        assert 8 < np.isfinite(hits).sum() < COUNT


def test_along_an_axis_or_an_asymptote_the_equation_is_linear(dtype, rng):
    tilts = (
        rng.normal(size=(COUNT, 3)) * np.append(0, np.geomspace(1e-12, 1e-2, COUNT - 1))[:, None]
    )
    origins = rng.normal(size=(COUNT, 3))
    bowl, cone = (
        jq.Quadric.diagonal([1, 2, 0], [0, 0, -1], 0),
        jq.Quadric.diagonal([9, 16, -25], 0, -1),
    )
    for quadric, axis in (bowl, [0, 0, 1]), (cone, [1, 1, 1]):
        assert np.isfinite(assert_precise(origins, tilts + axis, quadric, dtype)).any()


def test_solids_misses_and_bad_input(dtype, strict):
    circle = jq.Quadric.sphere([0, 0], 2)
    origins = np.array([[1, 0], [4, 0], [-4, 0], [-4, 2], [2, 0], [np.nan, 0]], dtype)
    expected = {
        circle: [0.5, np.inf, 1, 2, 0, np.nan],
        jq.Inside(circle): [0, np.inf, 1, 2, 0, np.nan],
        jq.Outside(circle): [0.5, 0, 0, 0, 0, np.nan],
    }
    for region, hits in expected.items():
        assert_array_equal(jq.raycast(origins, [2, 0], region), hits)
    assert_array_equal(jq.raycast(origins[:5], [0, 0], circle), [np.inf] * 4 + [0])
    with pytest.raises(TypeError, match="must be a Quadric"):
        jq.raycast(origins, [1, 0], jq.Box(0, 1))


def test_a_miss_adds_nothing_to_a_gradient(dtype):
    def total(origins, sphere):
        return jq.raycast(origins, jnp.array([1.0, 0]), sphere).sum()

    origins = jnp.array([[-1e6, 0.6], [0, 3], [jnp.nan, 0], [-2, 1]])
    in_origins, in_sphere = jax.grad(total, (0, 1))(origins, jq.Quadric.sphere([0, 0], 1))
    assert_allclose(in_origins, [[-1, 0.75], [0, 0], [0, 0], [0, 0]], rtol=1e-6)
    assert_allclose(in_sphere.radius, -1.25, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_first_and_second_derivatives(name, rng):
    quadric, origins = KINDS[name](rng), 2 * rng.normal(size=(8, 3))
    directions = 3 * (jq.project(origins, quadric) - origins) + 0.001 * rng.normal(size=(8, 3))

    def first_and_second(*args):
        t, pull_back = jax.vjp(jq.raycast, *args)
        return t, pull_back(t)

    assert_derivatives(first_and_second, origins, directions, quadric, step=1e-7, tol=1e-4)
