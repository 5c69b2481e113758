"""One rigid body's own mobility in bulk, factored once in its frame: a block of the preconditioner."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import cKDTree

from ..bodies import Body, rigid_motions
from ..errors import InputError
from ..mobility import Mobility, dense_mobility

DENSE_BLOBS = 1000  # larger bodies are inverted in overlapping patches
_CORE, _PATCH = 64, 128
_SINGLE_ABOVE, _SINGLE_FROM = 2e-5, 32  # a precision, and a number of bodies, from which single precision is taken
_SINGLE_FOR_ANY = 5e-3  # the precision from which it is taken for fewer bodies too
_ONE_BY_ONE = 4  # rows


def _times_symmetric(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A few rows are bound by memory, and go faster one by one, as that reads only half of the matrix."""
    if len(rows) > _ONE_BY_ONE:
        return rows @ matrix
    return np.array([blas.get_blas_funcs("symv", [matrix])(1.0, matrix, row) for row in rows])


def own_inverse(blobs: np.ndarray, radii: np.ndarray, viscosity: float) -> np.ndarray:
    factor, failed = lapack.dpotrf(dense_mobility(blobs, radii, blobs, radii, viscosity).T, overwrite_a=True)
    if failed:
        raise InputError(
            f"the blob at {blobs[(failed - 1) // 3].tolist()} makes its body's mobility singular: it lies inside or "
            "almost on another. Remove it, or reduce blob_radius"
        )
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    upper += np.triu(upper, 1).T
    return upper


def cores_of(blobs: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    if len(indices) <= _CORE:
        return [indices]
    order = np.argsort(blobs[indices, np.ptp(blobs[indices], axis=0).argmax()], kind="stable")
    return [core for half in np.array_split(indices[order], 2) for core in cores_of(blobs, half)]


def entries_of(blobs: np.ndarray) -> np.ndarray:
    return (3 * blobs[:, None] + np.arange(3)).ravel()


class Block:
    """Motions are (u, size ω) about the centroid, and loads are (force, torque / size), so all six weigh the same."""

    def __init__(self, body: Body, size: float, viscosity: float) -> None:
        self.motions = rigid_motions((body.blobs - body.centroid) / size)
        """K (3 blobs, 6)."""
        self._patches = []
        if len(body) <= DENSE_BLOBS:
            self._inverse = own_inverse(body.blobs, body.radii, viscosity)
            self.tractions = self._inverse @ self.motions
            """(3 blobs, 6): the blob forces of each rigid motion."""
        else:
            for core in cores_of(body.blobs, np.arange(len(body))):
                distances = cKDTree(body.blobs[core]).query(body.blobs)[0]
                distances[core] = -1
                patch = np.argsort(distances, kind="stable")[:_PATCH]
                inverse = own_inverse(body.blobs[patch], body.radii[patch], viscosity)
                self._patches.append(
                    (entries_of(patch), entries_of(patch[: len(core)]), inverse[:, : 3 * len(core)].copy())
                )
            # The best tractions among those shaped like rigid motions. They need not be exact, only consistent below.
            mobility = Mobility(body.blobs, body.radii, viscosity, backend="direct")
            flows = np.column_stack([mobility.apply(motion.reshape(-1, 3)).ravel() for motion in self.motions.T])
            galerkin = np.linalg.pinv(self.motions.T @ flows, 1e-12, hermitian=True)
            self.tractions = self.motions @ galerkin @ (self.motions.T @ self.motions)
        self.resistance = self.motions.T @ self.tractions

    def at(self, clocks: np.ndarray) -> "Block":
        """For swimmers at these times in their strokes. A rigid body's is always the same."""
        return self

    @cached_property
    def _rough_inverse(self) -> tuple[np.ndarray, float]:
        """In single precision, over its largest entry; and that entry."""
        size = float(self._inverse.diagonal().max())
        return (self._inverse / size).astype(np.float32), size

    def solve(self, velocities: np.ndarray, precision: float = 0.0) -> np.ndarray:
        """Blob forces from blob velocities, both (bodies, 3 blobs), for bodies that are alone and held still.

        They are linear in the velocities to that relative `precision`.
        """
        moving = velocities.any(axis=1)  # obstacles have no slip, and few bodies touch another
        if not moving.all():
            forces = np.zeros_like(velocities)
            if moving.any():
                forces[moving] = self.solve(velocities[moving], precision)
            return forces
        if not self._patches:
            if precision > (_SINGLE_ABOVE if len(velocities) >= _SINGLE_FROM else _SINGLE_FOR_ANY):
                (inverse, size), speed = self._rough_inverse, max(velocities.max(), -velocities.min())
                scaled = np.divide(velocities, speed, out=np.empty(velocities.shape, np.float32), casting="same_kind")
                return np.multiply(_times_symmetric(scaled, inverse), size * speed, dtype=float)
            return _times_symmetric(velocities, self._inverse)
        forces = np.empty_like(velocities)
        for patch, core, inverse in self._patches:
            forces[:, core] = velocities[:, patch] @ inverse
        return forces
