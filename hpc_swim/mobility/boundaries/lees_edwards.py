"""A periodic box whose images slide along x. Its fast sum has no table that depends on the strain.

The tree wraps along x and y only. On top of the box it has one more layer of top cells, which holds shifted copies of
the blobs in the lowest layer. Copies meet the box's own blobs in both directions, and hand their velocities back, which
accounts for the image below too. All layers that are farther apart than neighbours meet through `plane_waves`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from ...geometry import Domain
from ...parallel import MORTON_BITS, Comm, Task, Timers, morton_decode
from ..cloud import Cloud
from ..fmm import Basis, CostModel, Grid, Tier, TopSum, periodic_grid
from .base import FmmFactory, PointSum
from .ewald import ewald_sum
from .lattice_table import transform_mirrored_table
from .periodic import Periodic
from .plane_ewald import bulk_tensor
from .plane_waves import LayerSeries, PlaneWaves

_FACE_MARGIN = 1e-15  # of the box's height; derived: a few rounding errors, which would put a point in the wrong layer
_TOP_CELL_COST = 85.0  # in M2L transfers; fitted: mostly one product's share in building the tables
_MAX_TOP_CELLS, _MAX_CELLS_ACROSS = 1000, 7  # chosen to bound the tables' memory and the time to build them
_FLIP_X, _FLIP_Z = 4, 1  # the rows of `Basis.signs` for these reflections


class _AdjacentLayers:
    """M2L within a layer of `shape` cells and between adjacent layers, from all copies along x and y."""

    def __init__(self, basis: Basis, shape: tuple[int, int]) -> None:
        halves = (shape[0] // 2 + 1, shape[1] // 2 + 1)
        table = np.empty((*halves, 2, basis.size, basis.size))
        points, width = basis.proxies[0], 2 * basis.aspect
        for offset in np.ndindex(table.shape[:3]):
            tensor = bulk_tensor(points, width * offset, width, width * [*shape, 0], basis.tier.error / 10)
            table[offset] = basis.m2l_from_proxies(tensor.reshape(3 * len(points), -1))
        self._within, self._from_above = np.moveaxis(transform_mirrored_table(table, basis, shape), 2, 0)
        self._mirrored = np.outer(np.arange(halves[0]), [1, -1]) % shape[0]
        self._factors = (basis.signs[[0, _FLIP_X]] * 1j ** basis.parities[:, :2].sum(axis=1))[:, None, None]
        self._flip = basis.signs[_FLIP_Z].astype(basis.tier.real)

    def m2l(self, multipoles: np.ndarray) -> np.ndarray:
        """Return the locals due to the multipoles, as `PlaneWaves.m2l` does. The last layer is that of the copies."""
        factors = self._factors.astype(multipoles.dtype)
        folded = multipoles[self._mirrored] * factors
        sources = np.stack([folded.real, folded.imag], axis=4).transpose(
            0, 2, 3, 1, 4, 5
        )  # kx, ky, layers, 2, 2, modes

        def times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            return (rows.reshape(*matrices.shape[:2], -1, rows.shape[-1]) @ matrices).reshape(rows.shape)

        found = np.zeros_like(sources)
        found[:, :, :-1] = times(sources[:, :, :-1], self._within)
        between = times(np.stack([sources[:, :, 1:], sources[:, :, :-1] * self._flip], axis=2), self._from_above)
        found[:, :, :-1] += between[:, :, 0]
        found[:, :, 1:] += between[:, :, 1] * self._flip
        folded.real, folded.imag = found.transpose(4, 0, 3, 1, 2, 5)
        locals_ = np.empty_like(multipoles)
        locals_[self._mirrored] = folded * factors.conj()
        return locals_


_tables: WeakKeyDictionary[Basis, dict[tuple[int, int], tuple[_AdjacentLayers, PlaneWaves]]] = WeakKeyDictionary()


class TiltedLatticeSum:
    """A `TopSum` over all images, for a grid whose last layer holds copies. It is done by FFT along x and y."""

    fmm3d_cells = 0

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._shape, self._layers = (int(grid.shape[0]), int(grid.shape[1])), int(grid.shape[2]) - 1
        self._cells, self._shift = tuple(cells.T), (grid.copies_offset or 0.0) / grid.width[0]
        self._series: LayerSeries | None = None

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        tables, shape = _tables.setdefault(basis, {}), self._shape
        if shape not in tables:
            tables[shape] = _AdjacentLayers(basis, shape), PlaneWaves(basis, shape)
        adjacent, distant = tables[shape]
        self._series = self._series or distant.series(self._layers, self._shift)
        filled = np.zeros((*shape, self._layers + 1, basis.size))
        filled[self._cells] = multipoles
        waves = fft.rfft2(filled.astype(basis.tier.real), axes=(0, 1))
        found = adjacent.m2l(waves)
        found[:, :, :-1] += distant.m2l(waves[:, :, :-1], self._series)
        locals_ = fft.irfft2(found, shape, axes=(0, 1)).astype(float)
        locals_[:, :, :-1] += distant.mean_flow(filled[:, :, :-1].sum(axis=(0, 1)))
        return locals_[self._cells]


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
            most = _MAX_TOP_CELLS * (2 if shape[2] == 2 else 1)  # a single layer would copy all blobs
            if min(shape) > _MAX_CELLS_ACROSS or math.prod(shape) > most:
                return math.inf
            return math.prod(shape) * _TOP_CELL_COST * costs.transfer + copying / shape[2]

        grid = periodic_grid(cloud, costs, top_cost)
        shape = grid.shape + np.array([0, 0, 1])
        depth = min(grid.depth, MORTON_BITS - int(shape.max() - 1).bit_length())
        wraps, offset = np.array([True, True, False]), float(cloud.domain.lattice.cell[2, 0])
        return replace(grid, shape=shape, wraps=wraps, depth=depth, copies_offset=offset)

    def top_sum(self, grid: Grid, cells: np.ndarray) -> TopSum:
        return TiltedLatticeSum(grid, cells)
