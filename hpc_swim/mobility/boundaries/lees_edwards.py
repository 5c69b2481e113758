"""A periodic box whose images slide along x. Its fast sum has no table that depends on the strain.

The tree wraps along x and y only. On top of the box it has one more layer of top cells, which holds shifted copies of
the blobs in the lowest layer. Copies meet the box's own blobs in both directions, and hand their velocities back, which
accounts for the image below too. All layers that are farther apart than neighbours meet through `plane_waves`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...geometry import Domain
from ...parallel import MORTON_BITS, Comm, Task, Timers, morton_decode
from ..cloud import Cloud
from ..fmm import CostModel, Grid, Tier, TopSum, periodic_grid
from .base import FmmFactory, PointSum
from .ewald import ewald_sum
from .lattice_table import wave_counts
from .periodic import Periodic, lattice_cost
from .tilted_sum import TiltedLatticeSum

_FACE_MARGIN = 1e-15  # of the box's height; derived: a few rounding errors, which would put a point in the wrong layer

# Both are fitted, by scaling/lees_edwards.py, and count in M2L transfers.
_TOP_CELL_COST = 14.0
_WAVE_COST = 100.0  # of each wave along x and y: mostly one product's share in building its tables
_WAVE_MATRICES = 2  # derived: the memory of each such wave, in M2L matrices


class SumWithCopies:
    """The FMM of this rank's `blobs` (n, 4) and of their copies above the box. Collective."""

    def __init__(self, boundary: "LeesEdwards", blobs: np.ndarray, cloud: Cloud, grid: Grid, make: FmmFactory) -> None:
        length, _, height = cloud.domain.periods
        blobs = blobs.copy()
        blobs[:, 2] = np.minimum(blobs[:, 2], height * (1 - _FACE_MARGIN))
        self._copied = np.flatnonzero(morton_decode(grid.keys(blobs[:, :3]) >> 3 * grid.depth)[:, 2] == 0)
        copies = blobs[self._copied]
        copies[:, 0] = (copies[:, 0] + grid.copies_offset) % length
        copies[:, 2] = np.maximum(copies[:, 2] + height, height * (1 + _FACE_MARGIN))
        self._sum = make(boundary, np.vstack([blobs, copies]), cloud)
        self.tree, self.tier = self._sum.tree, self._sum.tier

    def apply(self, forces: np.ndarray, relaxed: bool = False, tasks: Iterable[Task] = ()) -> np.ndarray:
        velocities = self._sum.apply(np.vstack([forces, forces[self._copied]]), relaxed, tasks)
        velocities[self._copied] += velocities[len(forces) :]
        return velocities[: len(forces)]


class LeesEdwards(Periodic):
    """A triply periodic box at any strain. As in an upright one, the mean flow of the blobs is zero."""

    def sum_at(
        self, targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, domain: Domain, tolerance: float
    ) -> np.ndarray:
        return ewald_sum(targets, sources, forces, domain.periods, tolerance, domain.lattice.cell[2, 0])

    def fast_sum(
        self, comm: Comm, blobs: np.ndarray, cloud: Cloud, tier: Tier, make: FmmFactory, timers: Timers
    ) -> PointSum:
        return SumWithCopies(self, blobs, cloud, self.plan_grid(cloud, comm.size, self.costs(tier)), make)

    def plan_grid(self, cloud: Cloud, ranks: int, costs: CostModel) -> Grid:
        copying = cloud.count * (costs.blob + costs.cell / costs.optimal_leaf_size)

        def top_cost(shape: list[int]) -> float:
            waves, cells = math.prod(wave_counts(shape[:2])), shape[0] * shape[1] * (shape[2] + 1)
            transfers = waves * _WAVE_COST + cells * _TOP_CELL_COST
            return lattice_cost(transfers, waves * _WAVE_MATRICES, ranks, costs) + copying / shape[2]

        grid = periodic_grid(cloud, costs, top_cost)
        shape = grid.shape + np.array([0, 0, 1])
        depth = min(grid.depth, MORTON_BITS - int(shape.max() - 1).bit_length())
        wraps, offset = np.array([True, True, False]), float(cloud.domain.lattice.cell[2, 0])
        return replace(grid, shape=shape, wraps=wraps, depth=depth, copies_offset=offset)

    def top_sum(self, grid: Grid, cells: np.ndarray) -> TopSum:
        return TiltedLatticeSum(grid, cells)
