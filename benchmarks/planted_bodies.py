"""Seeded pairs of ellipsoids, and their signed distance by a search over directions."""

from typing import NamedTuple

import numpy as np

import jaxquad as jq
from benchmarks.planted import WIDE


class Bodies(NamedTuple):
    """A batch of pairs. The first axis of each array is for the two bodies."""

    centers: np.ndarray
    semi_axes: np.ndarray
    rotations: np.ndarray

    def quadrics(self):
        return [jq.Quadric.ellipsoid(*parts) for parts in zip(*self)]

    def _axes(self):
        """Each body is its centre, plus this matrix times the unit ball."""
        rotations = self.rotations.astype(WIDE)
        inverse = np.linalg.inv(self.rotations.astype(float)).astype(WIDE)
        inverse += inverse - inverse @ rotations @ inverse
        return inverse.mT * self.semi_axes[:, :, None]

    def gap(self, u):
        """Along directions of shape `(pairs, directions, n)`, in extended precision."""
        offset = self.centers[1].astype(WIDE) - self.centers[0]
        extents = np.sqrt(np.sum((u @ self._axes()) ** 2, axis=-1)).sum(axis=0)
        return (np.sum(u * offset[:, None], axis=-1) - extents) / np.sqrt(np.sum(u * u, axis=-1))

    def distance(self, rng, directions=2000, kept=6, rounds=70):
        """The greatest gap over many directions. The best few are then refined by samples that are
        ever nearer, and are spread as the bodies' curvatures allow."""
        count, n = self.centers.shape[1:]
        axes, each = self._axes().astype(float), np.arange(count)[:, None]
        # A thin body has a sharp maximum across it, which even samples would miss.
        u = rng.normal(size=(3, count, directions // 3, n))
        u[:2] = u[:2] @ np.linalg.inv(axes)
        u = np.concatenate(u, axis=1)
        u = u[each, np.argsort(-self.gap(u), axis=1)[:, :kept]].astype(WIDE)
        for radius in np.geomspace(0.5, 1e-7, rounds):
            u /= np.sqrt(np.sum(u * u, axis=-1, keepdims=True))
            extents = np.linalg.norm(u.astype(float) @ axes, axis=-1)[..., None, None]
            bend = np.sum((axes @ axes.mT)[:, :, None] / extents, axis=0) + extents.sum(0) * np.eye(
                n
            )
            spread = np.linalg.inv(np.linalg.cholesky(bend / extents.sum(0)))
            steps = radius * rng.normal(size=(count, kept, 24, n)) @ spread
            trials = u[:, :, None] + steps * (np.arange(24) > 0)[:, None]
            gaps = self.gap(trials.reshape(count, -1, n)).reshape(count, kept, -1)
            u = trials[each, np.arange(kept), gaps.argmax(axis=-1)]
        return self.gap(u).max(axis=1).astype(float)


def plant_bodies(rng, count, n, dtype, ratio, reach):
    """Semi-axes from `1 / ratio` to 1, and centres whose offsets have lengths within `reach`."""
    offsets = rng.normal(size=(count, n))
    offsets *= (rng.uniform(*reach, count) / np.linalg.norm(offsets, axis=1))[:, None]
    centers = rng.normal(size=(count, n)) + np.stack([0 * offsets, offsets])
    semi_axes = ratio ** -rng.uniform(size=(2, count, n))
    rotations = np.linalg.qr(rng.normal(size=(2, count, n, n)))[0]
    rotations[..., 0] *= np.sign(np.linalg.det(rotations))[..., None]
    return Bodies(*(a.astype(dtype) for a in (centers, semi_axes, rotations)))
