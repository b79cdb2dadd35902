"""The compiled kernel gives the answers of the JAX operator, and stays out of sight."""

import functools
import os
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.serialize_executable import serialize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxquad as jq
from benchmarks.planted_convex import plant_convex
from jaxquad._algebra import batched, secular
from jaxquad._api import ordinary
from jaxquad._api.exact_route import View
from jaxquad._api.pose import pose
from jaxquad._native import library
from jaxquad._native.calls import Operation
from jaxquad._problem.objective import Weighting
from jaxquad._sets.form import Traits
from jaxquad._solvers import exact
from jaxquad._solvers.conic import compiled, derivative, solver
from jaxquad._solvers.conic.program import Program
from jaxquad._solvers.exact.views import penalty_if_flat
from jaxquad._solvers.local import dual
from jaxquad._solvers.local.kkt import Face
from tests.helpers import length, precise_distance, rotation, run_python, slow_but

WIDEST = library.widest_isa()
needs_kernel = pytest.mark.skipif(WIDEST is None, reason="jaxquad runs without its kernel")
# Around the lanes of a vector, and above the entries that one thread takes.
SIZES = (1, 2, 7, 8, 9, 15, 16, 17, 33)


@pytest.fixture(autouse=True)
def _on_a_cpu():
    """The kernel runs there, whatever device the other tests use."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def on_path(isa, function, *args):
    """`function`, compiled for an instruction set, or for the JAX operator if that is `None`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "widest_isa", lambda: isa)
        lowered = jax.jit(functools.partial(function)).lower(*args)
    assert (library.TARGET in lowered.as_text()) == (isa is not None)
    return jax.tree.map(np.asarray, lowered.compile()(*args))


def hard_points(rng, n, count, dtype):
    """Quadrics of every kind; and for each, points near and far, on axes, and a hair off them."""
    values = rng.choice([-2, -1, 0, 0.5, 1, 1 + 1e-3, 3], (count, n))
    values[:, 0] = 1
    turns = np.array([rotation(rng, n) if i % 2 else np.eye(n) for i in range(count)])
    b, c = (
        rng.choice([0, 0, 1], (count, n)) * (np.arange(count) % 3 == 0)[:, None],
        rng.choice([-1, 0, 1], count),
    )
    x = rng.normal(size=(count, 37, n)) * rng.choice([0, 1e-20, 1e-5, 1, 1, 1], (count, 37, n))
    x = x * rng.choice([1, 1, 1e4], (count, 37, 1)) @ turns.mT
    x[0, 0] = np.nan
    B, b = turns * values[:, None] @ turns.mT, np.einsum("kij,kj->ki", turns, b)
    return x.astype(dtype), jq.Quadric(*(a[:, None].astype(dtype) for a in (B, b, c)))


def with_pullback(x, quadric):
    def total_and_solution(x):
        solution = jq.solve(x, quadric)
        return solution.point.sum(), solution

    slopes, solution = jax.grad(total_and_solution, has_aux=True)(x)
    return solution, slopes, jq.solve(x, jq.Outside(quadric)).distance


@needs_kernel
@pytest.mark.slow
def test_both_paths_agree_on_hard_points(dtype, rng):
    x, quadric = hard_points(rng, 3, 60, dtype)
    quadric, eps = quadric.diagonalize(), np.finfo(dtype).eps
    expected, slopes, outside = on_path(None, with_pullback, x, quadric)
    found, own_slopes, own_outside = on_path(WIDEST, with_pullback, x, quadric)
    assert_array_equal(found.status, expected.status)
    assert np.all((abs(own_outside - outside) <= 150 * eps * (1 + length(x)))[expected.success])
    assert_agree(x, expected.success, (found.point, own_slopes), (expected.point, slopes))


def assert_agree(x, good, found, expected):
    """For pairs of points and slopes."""
    (y, own_slopes), (truth, slopes) = found, expected
    size, eps = 1 + length(x), np.finfo(x.dtype).eps
    assert good.mean() > 0.6  # The others are empty.
    assert np.all((abs(length(y - x) - length(truth - x)) <= 50 * x.shape[-1] * eps * size)[good])
    # On a rotated axis, rounding picks the side; where nothing is rotated, the tie's rule does.
    is_plain = good & (np.arange(len(x)) % 2 == 0)[:, None]
    assert np.all((length(y - truth) <= eps**0.5 * size)[is_plain])
    is_smooth = is_plain & (length(slopes) < 100)
    assert np.mean(length(own_slopes - slopes)[is_smooth] <= eps**0.4) > 0.99


@jax.jit
@jax.vmap
def spectra(quadric):
    """What the kernel reads. Programs that start from it compile in a moment."""
    return exact.prepare(jax.tree.map(lambda a: a[0], quadric)._form()).spectrum


@jax.vmap
@functools.partial(jax.vmap, in_axes=(0, None))
def roots_and_slopes(x, spectrum):
    request = exact.Request(fields=frozenset(secular.Root._fields))
    tol = jnp.zeros((), x.dtype)
    nearest = functools.partial(batched.nearest, tol=tol, request=request)
    # The kernel reads its rounding margins from a packed table, and a solid has wider margins.
    solid = batched.with_table(spectrum._replace(traits=Traits(is_solid=True)), tol)
    spectrum = batched.with_table(spectrum, tol)
    root = nearest(x, spectrum)
    at = root.rotated, penalty_if_flat(spectrum, root.multiplier), root.slack
    rhs = np.append(np.ones(len(x)), 0).astype(x.dtype)
    slopes = batched.solve_linearized(batched.pack_for_derivative(spectrum), spectrum, *at, rhs)
    return root, slopes[:-1], nearest(x, solid)


@needs_kernel
@pytest.mark.parametrize("n", slow_but([3], [2, 3, 7, 40]))
def test_every_instruction_set_agrees_with_jax(n, dtype, rng):
    x, quadric = hard_points(rng, n, 60, dtype)
    x[0, 0], spectrum = 0, spectra(quadric)
    expected, slopes, solid = on_path(None, roots_and_slopes, x, spectrum)
    good = expected.converged & ~np.asarray(spectrum.is_empty)[:, None]
    for isa in range(WIDEST + 1):
        found, own_slopes, own_solid = on_path(isa, roots_and_slopes, x, spectrum)
        assert_array_equal(found.converged, expected.converged)
        slack = 50 * n * np.finfo(dtype).eps * (1 + length(x))
        assert np.all((abs(found.distance - expected.distance) <= slack)[good])
        assert np.all(
            (length(x - found.point - found.distance[..., None] * found.normal) <= slack)[good]
        )
        assert_agree(x, good, (found.point, own_slopes), (expected.point, slopes))
        assert_agree(x, good, (own_solid.point, own_slopes), (solid.point, slopes))


@needs_kernel
@pytest.mark.parametrize("n", [pytest.param(3, marks=pytest.mark.newer_jax), 40])
@pytest.mark.slow
def test_the_single_pass_of_project_agrees_with_solve(n, dtype, rng):
    axes, turn = np.geomspace(1, 2, n), rotation(rng, n)
    B, x = turn / axes**2 @ turn.T, rng.normal(size=(50, n)) * rng.uniform(0, 3 / n**0.5, (50, 1))
    x[0, 0], x[1, -1] = np.nan, np.inf
    ellipsoid = jq.Quadric.ellipsoid(0.1, axes, turn)
    for region in (
        jq.Quadric(B, 0.1, np.array([[-1], [1]])),
        jq.Inside(ellipsoid) if n == 3 else ellipsoid,
    ):
        found, solution = on_path(
            WIDEST, lambda *args: (jq.project(*args), jq.solve(*args)), x, region
        )
        expected = np.where(solution.success[..., None], solution.point, np.nan)
        assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)
        assert solution.success.sum() == 48


@needs_kernel
def test_a_result_depends_on_neither_neighbours_nor_batch_size(dtype, rng):
    x, quadric = hard_points(rng, 3, 2, dtype)
    x, spectrum = np.resize(x[1], (9001, 3)), jax.tree.map(lambda a: a[1], spectra(quadric))
    order = rng.permutation(len(x))

    def project(x, spectrum, tol):
        return batched.nearest(x, batched.with_table(spectrum, tol), tol, exact.Request()).point

    def project_parts(x, spectrum):
        parts = (x, x[order], *(x[:size] for size in SIZES))
        return [jax.vmap(lambda x: project(x, spectrum, dtype(0)))(part) for part in parts]

    for isa in range(WIDEST + 1):
        whole, shuffled, *parts = on_path(isa, project_parts, x, spectrum)
        assert np.isfinite(whole).all()
        assert_array_equal(shuffled, whole[order])
        for part in parts:
            assert_array_equal(part, whole[: len(part)])


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("n", [2, 3, 12])
def test_jacobi_agrees_with_lapack(n, dtype, rng):
    _, quadric = hard_points(rng, n, 35, dtype)
    B, tol = np.asarray(quadric.B, float), 20 * n * np.finfo(dtype).eps
    for isa in range(WIDEST + 1):
        found = on_path(isa, jq.Quadric.diagonalize, quadric)
        values, vectors = found.eigenvalues, found.eigenvectors
        assert_allclose(values, np.linalg.eigvalsh(B), atol=tol)
        assert_allclose(vectors * values[..., None, :] @ vectors.mT, B, atol=tol)
        assert_allclose(vectors.mT @ vectors, np.broadcast_to(np.eye(n), B.shape), atol=tol)
    assert_array_equal(
        vectors[::2], on_path(None, jq.Quadric.diagonalize, quadric).eigenvectors[::2]
    )


def own_quadrics(rng, n, count, dtype):
    """Which are generic, points, and quadrics. The others are what the kernel leaves to JAX."""
    x, hard = hard_points(rng, n, count, dtype)
    x, B, b, c = x[:, 1].copy(), *(np.array(a[:, 0]) for a in (hard.B, hard.b, hard.c))
    c = -abs(c)  # Whether a rotated cylinder is empty or distant is up to rounding.
    generic = rng.uniform(size=count) < 0.6
    for a in (x, B, b, c):
        a[generic] = rng.normal(size=a[generic].shape)
    units = 10 ** (rng.uniform(-2, 2, (count, n)) * (rng.uniform(size=(count, 1)) < 0.1))
    gain = 10 ** rng.choice([0, 0, -20.0, 20.0], count)
    B *= gain[:, None, None] / units[:, None] / units[..., None]
    b *= gain[:, None] / units
    x[0, 0], B[1, 0, -1], b[2, 0], c[3] = np.nan, np.inf, np.nan, -np.inf
    return generic, (x * units).astype(dtype), B, b, (c * gain).astype(dtype)


@needs_kernel
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "side", "dtype"),
    [(3, None, np.float32), (2, jq.Outside, np.float64), (12, jq.Inside, np.float32)],
    indirect=["dtype"],
)
def test_a_quadric_for_each_point_agrees_with_jax(n, side, dtype, rng):
    def project(x, *coefficients):
        quadric = jq.Quadric(*coefficients)
        return jq.project(x, side(quadric) if side else quadric)

    generic, x, *coefficients = own_quadrics(rng, n, 3001, dtype)
    found, expected = (on_path(isa, project, x, *coefficients) for isa in (WIDEST, None))
    good, eps = ~np.isnan(expected[:, 0]), np.finfo(dtype).eps
    assert_array_equal(np.isnan(found), np.isnan(expected))
    assert good.mean() > 0.8 and not good[:4].any()
    size = 1 + length(x) + length(expected)
    assert np.all((abs(length(found - x) - length(expected - x)) <= 50 * n * eps * size)[good])
    # Near a tie, the eigensolver's rounding moves the point and not its distance.
    assert np.all((length(found - expected) <= eps**0.5 * size)[good & generic])


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("n", [1, 3, 12])
def test_the_kernel_keeps_only_quadrics_that_need_no_check(n, dtype, rng):
    _, x, B, b, c = own_quadrics(rng, n, 1001, dtype)

    @jax.vmap
    def kept_and_prepared(x, *coefficients):
        quadric = jq.Quadric(*coefficients)
        leave = ordinary.with_shortcut(lambda _, x, __: x * np.nan, View.POINT, secular.MAX_STEPS)
        prepared = exact.prepare(quadric._form(), is_quick=True)
        return leave(quadric, x, None), prepared.status | quadric._status()

    for isa in range(WIDEST + 1) if n == 3 else [WIDEST]:
        y, status = on_path(isa, kept_and_prepared, x, B, b, c)
        is_kept = ~np.isnan(y[:, 0])
        assert is_kept.mean() > 0.4 and not status[is_kept].any()
        for k in np.flatnonzero(is_kept)[:4]:
            distance = precise_distance(B[k], b[k], c[k], x[k])
            slack = 50 * n * np.finfo(dtype).eps * (1 + length(x[k]))
            assert abs(length(y[k] - x[k]) - distance) <= slack


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("side", [None, jq.Inside])
def test_the_kernel_keeps_paraboloids_and_cylinders(side, dtype, rng):
    count, eps = 400, np.finfo(dtype).eps
    values = rng.uniform(1, 2, (count, 3)) * rng.choice([[1, 1, 0], [1, -1, 0], [1, 0, 0]], count)
    turns = np.array([rotation(rng, 3) if k % 2 else np.eye(3) for k in range(count)])
    slopes = rng.normal(size=(count, 3)) * rng.choice([[1, 1, 1], [0, 0, 1], [1, 1, 0]], count)
    B, b = turns * values[:, None] @ turns.mT, np.einsum("kij,kj->ki", turns, slopes)
    x, B, b = (a.astype(dtype) for a in (3 * rng.normal(size=(count, 3)), B, b))

    @jax.vmap
    def kept_and_prepared(x, B, b):
        quadric = jq.Quadric(B, b, -1)
        region = side(quadric) if side else quadric
        leave = ordinary.with_shortcut(lambda _, x, __: x * np.nan, View.POINT, secular.MAX_STEPS)
        return leave(region, x, None), exact.prepare(quadric._form(), is_quick=True).status

    y, status = on_path(WIDEST, kept_and_prepared, x, B, b)
    is_kept = ~np.isnan(y[:, 0])
    assert is_kept[::2].all() and is_kept[1::2].mean() > 0.5 and not status[is_kept].any()
    is_inside = (jq.Quadric(B, b, -1)(x) < 0) & (side is not None)
    assert_array_equal(y[is_kept & is_inside], x[is_kept & is_inside])
    for k in np.flatnonzero(is_kept & ~is_inside)[:24]:
        distance = precise_distance(B[k], b[k], -1, x[k])
        assert abs(length(y[k] - x[k]) - distance) <= 150 * eps * (1 + length(x[k]))


def solution_and_slopes(planted):
    def point_and_rest(x):
        solution = planted._replace(x=x).solve()
        return solution.point, solution

    _, pull_back, solution = jax.vjp(point_and_rest, planted.x, has_aux=True)
    return solution, pull_back(planted.x)[0]


@needs_kernel
@pytest.mark.slow
def test_the_dual_method_agrees_with_jax_on_every_instruction_set(dtype, rng):
    p, eps = plant_convex(rng, 64, 5, dtype, 7, spread=0.5), np.finfo(dtype).eps
    # Off the planted vertex, the derivative is unique too.
    p = p._replace(radii=p.radii + 0.1, radius=p.radius + 0.2, h=p.h + 0.3, x=p.x + 2)
    expected, slopes = on_path(None, solution_and_slopes, p)
    for isa in range(WIDEST + 1):
        found, own_slopes = on_path(isa, solution_and_slopes, p)
        assert found.certified.all() and expected.certified.all()
        assert_allclose(found.point, expected.point, atol=200 * eps**0.83)
        assert_allclose(own_slopes, slopes, atol=10 * eps**0.5)


@needs_kernel
@pytest.mark.parametrize("n", slow_but([3], [1, 3, 9]))
def test_no_bits_crash_a_method_or_reach_a_neighbour(n, dtype, rng):
    """The methods get them unchecked here. `make sanitize` watches their memory."""
    p = plant_convex(rng, 600, n, dtype)

    def problem_of(p):
        return pose(p.region(), Weighting(p.weights), n, dtype).at(p.x).problem

    def propose(problem):
        tol, steps, program = dtype(1e-6), np.int32(2500), Program.of(problem, True)
        proposal = compiled.propose(problem, program, tol, steps)
        face = Face(problem.x > 0, problem.x > 0, proposal.witness.multipliers != 0)
        on_face = dual.on_face_or_else(None)(problem, proposal.witness, face, proposal.witness)
        # A cost goes to the conic method.
        cost = problem._replace(objective=problem.objective._replace(slope=problem.x))
        least = compiled.propose(cost, Program.of(cost, True), tol, steps)
        on = solver.face_of(problem, program, proposal.point, proposal, problem.x, tol)
        rhs = ravel_pytree(derivative.Unknowns.on(problem.x, on))[0]
        return proposal, on_face, least, compiled.solve_on_face(program, proposal.point, on, rhs)

    def spoil(leaf):
        noise = rng.integers(256, size=leaf.nbytes, dtype=np.uint8).view(dtype).reshape(leaf.shape)
        special = rng.choice(np.array([np.nan, np.inf, -np.inf, 0], dtype), leaf.shape)
        is_hit = rng.uniform(size=leaf.shape) < 0.03
        is_hit[::2] = False
        return np.where(is_hit, np.where(rng.uniform(size=leaf.shape) < 0.5, noise, special), leaf)

    clean = jax.device_get(jax.jit(jax.vmap(problem_of))(p))
    both = jax.tree.map(lambda a: np.stack([a, spoil(a)]), clean)
    for isa in range(WIDEST + 1):
        found = on_path(isa, jax.vmap(jax.vmap(propose)), both)
        jax.tree.map(lambda a: assert_array_equal(a[0, ::2], a[1, ::2]), found)
        assert found[0].steps.max() < 250


@pytest.mark.newer_jax
def test_an_exported_program_has_no_kernel():
    function = jax.jit(lambda x: jq.project(x, jq.Quadric.ellipsoid([0, 0], 1)))
    assert (library.TARGET in function.lower(np.ones((9, 2))).as_text()) == (WIDEST is not None)
    assert library.TARGET not in jax.export.export(function)(np.ones((9, 2))).mlir_module()


@pytest.mark.slow
def test_the_switch_and_a_broken_library(tmp_path):
    (tmp_path / "broken.so").write_text("no library")
    script = f"""
import os, pathlib, warnings
import jaxquad as jq
from jaxquad._native import library
os.environ["JAXQUAD_NATIVE"] = "0"
print(jq.backend())
library.widest_isa.cache_clear()
del os.environ["JAXQUAD_NATIVE"]
library.PATH = pathlib.Path({str(tmp_path / "broken.so")!r})
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jq.backend(), jq.project([0.0, 2.0], jq.Quadric.sphere([0, 0], 1)).round(3), len(caught))
"""
    assert run_python("-c", script).split() == ["jax", "jax", "[0.", "1.]", "1"]


@pytest.mark.slow
@needs_kernel
@pytest.mark.newer_jax
def test_a_handler_that_xla_refuses_leaves_jax_working():
    """This one states no version of the interface. `backend` is the first call into JAX."""
    script = """
import ctypes, types, warnings
from unittest import mock
import jax, optax
handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(lambda frame: None)
kernel = types.SimpleNamespace(jaxquad_nearest=handler, jaxquad_widest_isa=lambda: 0)
with mock.patch.object(ctypes, "CDLL", lambda path: kernel):
    import jaxquad as jq
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jq.backend(), jq.project([0.0, 2.0], jq.Quadric.sphere([0, 0], 1))[1], len(caught))
"""
    assert run_python("-c", script).split() == ["jax", "1.0", "1"]


@pytest.mark.slow
@needs_kernel
@pytest.mark.newer_jax
def test_a_stored_executable_loads_after_the_import_alone(tmp_path):
    x, circle = np.float32([[0, 3], [4, 0]]), jq.Quadric.ellipsoid(np.float32([0, 0]), 2)
    compiled = jax.jit(lambda x: jq.project(x, circle)).lower(x).compile()
    assert library.TARGET in compiled.as_text()
    (tmp_path / "stored").write_bytes(pickle.dumps((serialize(compiled), x)))
    script = f"""
import pathlib, pickle
import jax, jaxquad
from jax.experimental.serialize_executable import deserialize_and_load
jax.config.update("jax_num_cpu_devices", 1)  # It raises once a backend has started.
stored, x = pickle.loads(pathlib.Path({str(tmp_path / "stored")!r}).read_bytes())
print(*deserialize_and_load(*stored)(x).ravel().round(3))
"""
    assert run_python("-c", script).split() == ["0.0", "2.0", "2.0", "0.0"]


@needs_kernel
@pytest.mark.newer_jax
@pytest.mark.parametrize(
    "matrix, fault",
    [
        (np.ones((5, 4), "f"), "operand 0 has the wrong dtype"),
        (np.ones((5, 3)), "operand 0 has the wrong size"),
        (np.ones((4, 4)), "operand 0 does not fit the batch"),
        (np.ones(4), "operand 0 has the wrong number of axes"),
    ],
)
def test_the_handler_refuses_an_operand_that_does_not_fit(matrix, fault):
    def decompose(matrix):
        results = [jax.ShapeDtypeStruct((5, width), np.float64) for width in (2, 4)]
        call = jax.ffi.ffi_call(Operation.EIGH.target, results)
        return call(matrix, isa=np.int64(0), n=np.int64(2))

    assert_allclose(decompose(np.ones((5, 4)))[0], [[0, 2]] * 5, atol=1e-15)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=fault):
        jax.block_until_ready(decompose(matrix))


@needs_kernel
@pytest.mark.newer_jax
@pytest.mark.parametrize(
    "target, message",
    [("jaxquad_kernel", "another release"), ("jaxquad_kernel_0_5_0_eigh", "0_5_0_eigh")],
)
def test_a_call_from_another_release_never_computes(target, message):
    """Releases 2 and 3 called the first target."""
    call = jax.ffi.ffi_call(target, jax.ShapeDtypeStruct((2,), np.float32))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(call(np.ones(2, "f"), operation=np.int32(0)))


@pytest.mark.newer_jax
def test_the_kernel_is_there_if_it_must_be():
    """CI sets the variable, so that a failed build cannot pass by skipping these tests."""
    assert jq.backend() == os.environ.get("JAXQUAD_EXPECTED_BACKEND", jq.backend())
    assert jq.backend() in ("native", "jax")


def pulled_back(x, regions):
    def pull_back(region):
        y, pull = jax.vjp(jq.project, x, region)
        return y, pull(y + 1)  # A failed entry brings a cotangent of NaN.

    return list(map(pull_back, regions))


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("n", [3, 7, 55])
def test_the_pullback_in_one_pass_agrees_with_jax(n, rng):
    """On enough points for several shares of the sums, and a last group that is not full."""
    x, axes = rng.normal(size=(5001, n)) * 2 / n**0.5, np.geomspace(1, 2, n)
    x[7] = np.nan
    turn = None if n == 3 else rotation(rng, n)
    regions = [jq.Inside(jq.Quadric.ellipsoid(0.1, axes, turn))]
    expected = on_path(None, pulled_back, x, regions)
    for isa in range(WIDEST + 1) if n == 7 else [WIDEST]:
        found = on_path(isa, pulled_back, x, regions)
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-9, atol=1e-11), found, expected)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(found[0][1]))


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("verb", [jq.project, jq.signed_distance])
@pytest.mark.parametrize(
    "points, sets", [((2900,), (5, 1)), ((37, 1), (6,)), ((4, 1, 9), (3, 1)), ((3, 1), (20,))]
)
def test_a_batch_of_sets_sums_each_gradient_over_its_own_points(verb, points, sets, rng):
    """The centres differ, and the semi-axes are shared. The last batch has too few points a set."""
    x, centers = rng.normal(size=(*points, 3)), rng.normal(size=(*sets, 3))
    turns = np.linalg.qr(rng.normal(size=(*sets, 3, 3))).Q
    x.flat[0] = np.nan

    def pull_back(x, region):
        result, pull = jax.vjp(verb, x, region)
        return result, pull(jnp.nan_to_num(result) + 1)

    region = jq.Quadric.ellipsoid(centers, [2, 1, 0.1], turns)
    found, expected = (on_path(isa, pull_back, x, region) for isa in (WIDEST, None))
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-8, atol=1e-10), found, expected)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(found[1]))


@needs_kernel
@pytest.mark.newer_jax
def test_the_kernel_writes_only_the_results_that_are_read():
    x, ellipse = np.ones((7, 2)), jq.Quadric.ellipsoid([0, 0], [2, 1])
    for verb, written in (jq.project, "7x2xf64"), (jq.signed_distance, "7x1xf64"):
        text = jax.jit(verb).lower(x, ellipse).as_text()
        (call,) = (line for line in text.splitlines() if library.TARGET in line)
        results = re.findall(r"tensor<(\w+)>", call.rsplit("->", 1)[1])
        assert [shape for shape in results if "x0x" not in shape] == [written]


@needs_kernel
@pytest.mark.slow
def test_a_tie_breaks_alike_whatever_the_batch_and_the_backend(dtype, rng):
    """At the centre of a spheroid and on its axis, a whole circle is nearest."""
    turns, centers = np.array([rotation(rng, 3) for _ in range(24)]), rng.normal(size=(24, 3)) / 2
    centers[::2] = 0
    B = turns * [1, 1, 0.25] @ turns.mT
    b = -2 * np.einsum("kij,kj->ki", B, centers)
    quadrics = jq.Quadric(*(a.astype(dtype) for a in (B, b, -np.sum(b * centers, 1) / 2 - 1)))
    x = np.stack([centers, centers + turns[..., 2] / 2]).astype(dtype)
    batch, in_jax = (on_path(isa, jq.project, x, quadrics) for isa in (WIDEST, None))
    alone = [jq.project(x[:, k], jax.tree.map(lambda a, k=k: a[k], quadrics)) for k in range(24)]
    tol = 200 * np.finfo(dtype).eps
    assert_allclose(length(batch[0] - centers), 1, atol=tol)
    assert_allclose(in_jax, batch, atol=tol)
    assert_allclose(np.stack(alone, axis=1), batch, atol=tol)
