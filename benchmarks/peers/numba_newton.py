"""What a careful person would write in Numba: a bracketed Newton loop over points, on all cores.

It assumes generic points, so it has no degenerate case, no status and no derivative.
"""

import numba
import numpy as np


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _newton(x, values, half, constant, low, high, tol):
    mu = values.dtype.type(0)
    one, two = values.dtype.type(1), values.dtype.type(2)
    for _ in range(100):
        psi, slope = constant, values.dtype.type(0)
        for i in range(len(x)):
            damping = one / (one + mu * values[i])
            y = (x[i] - mu * half[i]) * damping
            normal = values[i] * y + half[i]
            psi += y * (normal + half[i])
            slope += normal * normal * damping
        step = psi / (two * slope)
        # Convergence is quadratic, so a step of sqrt(eps) is the last one needed.
        if abs(step) <= tol * min(mu - low, high - mu, one + abs(mu)):
            mu += step
            break
        mu = min(mu + step, (mu + high) / two) if psi > 0 else max(mu + step, (mu + low) / two)
    for i in range(len(x)):
        x[i] = (x[i] - mu * half[i]) / (one + mu * values[i])


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _rotated(points, values, half, constant, low, high, tol):
    for k in numba.prange(len(points)):
        _newton(points[k], values, half, constant, low, high, tol)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _with_rotations(points, out, vectors, values, half, constant, low, high, tol):
    n, chunk = len(values), 1024
    for first in numba.prange(-(-len(points) // chunk)):
        x = np.empty(n, values.dtype)
        for k in range(first * chunk, min((first + 1) * chunk, len(points))):
            for j in range(n):
                total = values.dtype.type(0)
                for i in range(n):
                    total += points[k, i] * vectors[i, j]
                x[j] = total
            _newton(x, values, half, constant, low, high, tol)
            for i in range(n):
                total = values.dtype.type(0)
                for j in range(n):
                    total += vectors[i, j] * x[j]
                out[k, i] = total


def projectors(B, b, c):
    """Functions of a batch of points: with BLAS rotations and, for small n, with inlined ones."""
    real = B.dtype.type
    values, vectors = np.linalg.eigh(B)
    scale = np.abs(values).max()
    values, half, constant = values / scale, b @ vectors / (2 * scale), real(c / scale)
    low = real(-1 / values[-1] if values[-1] > 0 else -1e30)
    high = real(-1 / values[0] if values[0] < 0 else 1e30)
    quadric = (values, half, constant, low, high, real(np.finfo(real).eps ** 0.5))

    def with_blas(points):
        rotated = points @ vectors
        _rotated(rotated, *quadric)
        return rotated @ vectors.T

    def inlined(points):
        out = np.empty_like(points)
        _with_rotations(points, out, vectors, *quadric)
        return out

    return [with_blas, inlined] if len(B) <= 10 else [with_blas]
