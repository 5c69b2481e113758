"""The approximate inverse of the mobility among the blobs of a container's wall."""

import numpy as np
from scipy.spatial import cKDTree

from ..._jit import jit
from ...bodies.linings import BLOB_RADIUS
from ...geometry.domain import Container
from ...mobility import dense_mobility
from ...parallel import Comm, Halo

# Both are chosen, for the memory and the time that the patches take.
CORE_BLOBS = 16
PATCH_BLOBS = 64
_RETURN_FLOW = 0.3  # fitted on a sphere of 21.5 spacings; scaling/containers.py checks the iterations at other sizes


def _order_along_wall(blobs: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """Divide blobs into compact cores of `CORE_BLOBS`, by halving along the longest axis. The last may have fewer."""
    if len(indices) <= CORE_BLOBS:
        return [indices]
    order = indices[np.argsort(blobs[indices, np.ptp(blobs[indices], axis=0).argmax()], kind="stable")]
    middle = CORE_BLOBS * (-(-len(order) // CORE_BLOBS) // 2)
    return _order_along_wall(blobs, order[:middle]) + _order_along_wall(blobs, order[middle:])


def sort_into_cores(blobs: np.ndarray) -> np.ndarray:
    """Reorder blobs (n, 3) so that each run of `CORE_BLOBS` is compact, and so is each rank's share of these runs."""
    return blobs[np.concatenate(_order_along_wall(blobs, np.arange(len(blobs))))]


@jit
def _solve_patches(inverses: np.ndarray, patches: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Multiply each patch's columns of the velocities (3, n) by its inverse. The sums are in double precision."""
    forces, on_patch = np.empty(inverses.shape[:2]), np.empty(inverses.shape[2])
    for patch in range(len(patches)):
        for entry in range(len(on_patch)):
            on_patch[entry] = velocities[entry % 3, patches[patch, entry // 3]]
        for row in range(inverses.shape[1]):
            total = 0.0
            for entry in range(len(on_patch)):
                total += inverses[patch, row, entry] * on_patch[entry]
            forces[patch, row] = total
    return forces


class WallPatches:
    """A restricted additive Schwarz method (Cai and Sarkis 1999), for all the wall's `blobs` from `sort_into_cores`.

    The forces on each core are those that would give the wanted velocities to its *patch*, which is the core and its
    nearest neighbours, if that were alone. A lone patch would overrate the force that a smooth velocity takes, by the
    container's size over its own. So each patch also feels a uniform flow in proportion to its net force, which stands
    for that of the rest of the wall. All methods are collective.
    """

    def __init__(self, comm: Comm, domain: Container, blobs: np.ndarray, radius: float, viscosity: float) -> None:
        cores = comm.block_slice(-(-len(blobs) // CORE_BLOBS))
        self.own = np.arange(len(blobs))[CORE_BLOBS * cores.start : CORE_BLOBS * cores.stop]
        """The indices of this rank's blobs."""
        size = min(PATCH_BLOBS, len(blobs))
        patches = np.empty((cores.stop - cores.start, size), int)
        self._inverses = np.zeros((len(patches), 3 * CORE_BLOBS, 3 * size), np.float32)
        self._unit = viscosity * radius  # of the inverses, which keeps them in the range of single precision
        self._comm, self._domain, self.radius, self.count = comm, domain, radius, len(blobs)
        self.tree = tree = cKDTree(domain.wrap(blobs), boxsize=domain.periods)
        radii, area = np.full(size, radius), size * (radius / BLOB_RADIUS) ** 2
        of_rest = _RETURN_FLOW * domain.hydraulic_radius / (viscosity * area) * np.tile(np.eye(3), (size, size))
        for number, (patch, inverse) in enumerate(zip(patches, self._inverses, strict=True)):
            core = self.own[CORE_BLOBS * number :][:CORE_BLOBS]
            distances, near = (found.ravel() for found in tree.query(blobs[core], size))
            near = np.append(core, near[np.argsort(distances, kind="stable")])
            patch[:] = near[np.sort(np.unique(near, return_index=True)[1])][:size]
            arms = domain.minimum_image(blobs[patch] - blobs[core].mean(axis=0))
            mobility = dense_mobility(arms, radii, arms, radii, viscosity) + of_rest
            inverse[: 3 * len(core)] = np.linalg.solve(self._unit * mobility, np.eye(3 * size, 3 * len(core))).T
        self._halo = Halo(comm, len(self.own), np.unique(patches)[:, None] + [0, 1])
        self._columns = self._halo.local(patches)

    def nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find so many blobs near each point (n, 3). Not collective.

        Returns their ranks (n, count), their places on these, and rows (n, count, 4) of their offsets and radii.
        """
        blobs = self.tree.query(points, count)[1]
        cores = -(-self.count // CORE_BLOBS)
        ranks = self._comm.block_owners(blobs // CORE_BLOBS, cores)
        offsets = self._domain.minimum_image(self.tree.data[blobs] - points[:, None])
        rows = np.dstack([offsets, np.full(blobs.shape, self.radius)])
        return ranks, blobs - CORE_BLOBS * (cores * ranks // self._comm.size), rows

    def solve(self, velocities: np.ndarray) -> np.ndarray:
        """Return the forces (n, 3) on this rank's blobs that roughly give them these velocities (n, 3)."""
        forces = _solve_patches(self._inverses, self._columns, self._halo.with_ghosts(velocities))
        return self._unit * forces.reshape(-1, 3)[: len(self.own)]
