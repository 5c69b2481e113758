"""The inverse of one rigid body's own mobility in bulk, which is computed once in the body's frame."""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import cKDTree

from ..bodies import Body, rigid_motions
from ..errors import InputError
from ..mobility import Mobility, dense_mobility, matmul

# These sizes were chosen for the memory that they take.
DENSE_BLOBS = 1000  # larger bodies are inverted in overlapping patches
_CORE_BLOBS = 64  # each patch gives the forces on so many blobs, its core
_PATCH_BLOBS = 128  # from the velocities of these and their nearest neighbours


def own_inverse(blobs: np.ndarray, radii: np.ndarray, viscosity: float, extra: np.ndarray | None = None) -> np.ndarray:
    """The inverse of the mobility matrix of these blobs in bulk, plus any `extra` one, by Cholesky's method."""
    mobility = dense_mobility(blobs, radii, blobs, radii, viscosity)
    factor, failed = lapack.dpotrf((mobility if extra is None else mobility + extra).T, overwrite_a=True)
    if failed:
        raise InputError(
            f"the blob at {blobs[(failed - 1) // 3].tolist()} makes its body's mobility singular: it lies inside or "
            "almost on another. Remove it, or reduce blob_radius"
        )
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    upper += np.triu(upper, 1).T
    return upper.T  # the same, but stored by rows


def split_into_cores(blobs: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """Divide the blobs with these indices into compact groups, by halving along the longest axis."""
    if len(indices) <= _CORE_BLOBS:
        return [indices]
    order = np.argsort(blobs[indices, np.ptp(blobs[indices], axis=0).argmax()], kind="stable")
    return [core for half in np.array_split(indices[order], 2) for core in split_into_cores(blobs, half)]


def entries_of(blobs: np.ndarray) -> np.ndarray:
    """The places of these blobs' three components in a flat vector."""
    return (3 * blobs[:, None] + np.arange(3)).ravel()


class Block:
    """One body's block M₀⁻¹ of the preconditioner, with its resistance matrix.

    Motions are (u, size ω) about the centroid, and loads are (force, torque / size), so all six weigh the same.
    """

    slip_mobility: np.ndarray | None = None
    """D, which partial slip adds to the blobs' mobility. M₀ includes it."""

    def __init__(self, body: Body, size: float, viscosity: float) -> None:
        self.K = rigid_motions((body.blobs - body.centroid) / size)
        """The matrix (3 blobs, 6) from a motion to the blobs' velocities."""
        self._patches = []
        if body.slip_mobility is not None:
            self.slip_mobility = body.slip_mobility / viscosity
        if len(body) <= DENSE_BLOBS:
            self._inverse = own_inverse(body.blobs, body.radii, viscosity, self.slip_mobility)
            self.rigid_forces = self._inverse @ self.K
            """M₀⁻¹ K (3 blobs, 6): the blob forces of each rigid motion."""
        else:
            for core in split_into_cores(body.blobs, np.arange(len(body))):
                distances = cKDTree(body.blobs[core]).query(body.blobs)[0]
                distances[core] = -1
                patch = np.argsort(distances, kind="stable")[:_PATCH_BLOBS]
                inverse = own_inverse(body.blobs[patch], body.radii[patch], viscosity)
                self._patches.append(
                    (entries_of(patch), entries_of(patch[: len(core)]), inverse[:, : 3 * len(core)].copy())
                )
            # A Galerkin approximation in the span of K. It need only be consistent with the resistance below.
            mobility = Mobility(body.blobs, body.radii, viscosity, backend="direct")
            flows = np.column_stack([mobility.apply(motion.reshape(-1, 3)).ravel() for motion in self.K.T])
            galerkin = np.linalg.pinv(self.K.T @ flows, 1e-12, hermitian=True)
            self.rigid_forces = self.K @ galerkin @ (self.K.T @ self.K)
        self.resistance = self.K.T @ self.rigid_forces
        self.resistance[3:, 3:] += viscosity * body.spin_resistance / size**2 * np.eye(3)

    def at(self, clocks: np.ndarray) -> "Block":
        """The block for swimmers at these times in their strokes. A rigid body's is always the same."""
        return self

    def solve(self, velocities: np.ndarray) -> np.ndarray:
        """The blob forces that give lone, fixed bodies these blob velocities. Both are (bodies, 3 blobs)."""
        moving = velocities.any(axis=1)  # obstacles have no slip, and few bodies touch another
        if not moving.all():
            forces = np.zeros_like(velocities)
            if moving.any():
                forces[moving] = self.solve(velocities[moving])
            return forces
        if not self._patches:
            return matmul(velocities, self._inverse)
        forces = np.empty_like(velocities)
        for patch, core, inverse in self._patches:
            forces[:, core] = velocities[:, patch] @ inverse
        return forces
