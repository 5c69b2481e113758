"""Fluid above a no-slip wall that repeats along x and y: Ewald sums between blobs, and their tables between cells."""

import math
from functools import lru_cache

import numpy as np

from ...geometry import Domain
from ..cloud import Cloud
from ..fmm import Basis, CostModel, Grid, TopSum, add_transfers, by_offset, doubly_periodic_grid
from ..tiles import PairKernel
from .base import Boundary
from .ewald import ewald_error_floor
from .nufft import MIN_TOLERANCE
from .open import RPY
from .periodic import EWALD_COST
from .plane_ewald import bulk_sum, bulk_tensor, decay_distance, image_sum, image_tensor, tall_box
from .wall import BLAKE, NoSlipWall, lift_off_walls

_TABLE_COST_IN_TRANSFERS = 500.0  # in M2L transfers; fitted: one product's share in building a table once for a run


@lru_cache(maxsize=400)
def _transfer(basis: Basis, shape: tuple[int, int], offset: tuple[int, int], layers: tuple[int, ...]) -> np.ndarray:
    """Return the M2L matrix from all non-adjacent periodic copies of a cell that is `offset` ahead along the wall.

    For wall images, `layers` holds the target's and the source's. For the blobs themselves, it holds their difference.
    """
    points = basis.proxies[0]
    width = 2 * basis.aspect
    tolerance = basis.tier.error / 10
    periods = width * [*shape, 0]
    if len(layers) == 1:
        tensor = bulk_tensor(points, width * [*offset, *layers], width, periods, tolerance)
    else:
        tensor = image_tensor(points, width[:2] * offset, width[2] * np.add(layers, 0.5), width, periods, tolerance)
    return basis.m2l_from_proxies(tensor.reshape(3 * len(points), -1))


class PlaneSum:
    """A `TopSum` over the copies along x and y, of the images and, if `bulk`, of the blobs themselves.

    Cells that are close in z have a table for their offset. The others feel only one another's mean flow.
    """

    fmm3d_cells = 0

    def __init__(self, grid: Grid, cells: np.ndarray, bulk: bool) -> None:
        self._shape, self._bulk = (int(grid.shape[0]), int(grid.shape[1])), bulk
        self._layers = cells[:, 2] + grid.layers_below
        self._offsets = cells - cells[:, None]
        self._offsets[..., :2] = (self._offsets[..., :2] + grid.shape[:2] // 2) % grid.shape[:2] - grid.shape[:2] // 2
        self._plans: dict[Basis, tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]] = {}

    def _mean_flow(self, basis: Basis, multipoles: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Return the locals of the mean flow 4π / area (signs[0] z + signs[1] h) at z, due to forces at heights h."""
        (points, strengths), width = basis.proxies, 2 * basis.aspect
        along = strengths.reshape(len(points), 3, -1)[:, :2]
        net = along.sum(axis=0)
        lever = np.tensordot(points[:, 2], along, 1)
        centres = width[2] * (self._layers + 0.5)
        forces = multipoles @ net.T
        slopes, levels = signs[0] @ forces, signs[1] @ (centres[:, None] * forces + multipoles @ lever.T)
        area = math.prod(width[:2] * self._shape)
        return 4 * math.pi / area * ((levels + centres[:, None] * slopes) @ net + slopes @ lever)

    def _plan(self, basis: Basis) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Return the signs for `_mean_flow`, and each table's matrix with its rows for `add_transfers`."""
        width, layers, offsets = 2 * basis.aspect, self._layers, self._offsets
        farthest = 1 + decay_distance(width[:2] * self._shape, basis.tier.error) / width[2]
        direct = np.abs(offsets[..., 2]) < farthest
        image_is_near = layers + layers[:, None] + 1 < farthest
        upward = np.sign(offsets[..., 2]) * ~direct * self._bulk

        targets, sources = np.nonzero(direct & self._bulk)
        found = by_offset(targets, sources, offsets[targets, sources])
        lists = [(key[:2], key[2:], rows) for key, rows in found.items()]
        for pair in np.unique(np.column_stack([layers[side] for side in np.nonzero(image_is_near)]), axis=0).tolist():
            targets, sources = np.nonzero((layers[:, None] == pair[0]) & (layers == pair[1]))
            found = by_offset(targets, sources, offsets[targets, sources] * [1, 1, 0])
            lists += [(key[:2], tuple(pair), rows) for key, rows in found.items()]
        transfers = [(_transfer(basis, self._shape, offset, key), rows) for offset, key, rows in lists]
        return np.array([~image_is_near + upward, ~image_is_near - upward]), transfers

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        if basis not in self._plans:
            self._plans[basis] = self._plan(basis)
        (signs, transfers), multipoles = self._plans[basis], multipoles.astype(float)
        locals_ = self._mean_flow(basis, multipoles, signs) if signs.any() else np.zeros_like(multipoles)
        for matrix, rows in transfers:
            add_transfers(matrix, basis.signs, multipoles, locals_, rows)
        return locals_


class PeriodicWall(Boundary):
    """A no-slip wall that repeats along x and y. No mean pressure gradient acts, so net forces drive a mean flow."""

    kernels: tuple[PairKernel, ...] = (RPY, BLAKE)
    error_factor = NoSlipWall.error_factor
    top_phase = "lattice"
    regularised = staticmethod(lift_off_walls)

    def sum_at(
        self, targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, domain: Domain, tolerance: float
    ) -> np.ndarray:
        if not (targets.size and sources.size):
            return np.zeros((3, targets.shape[1]))
        arguments = targets, sources, forces, domain.periods, tolerance
        return bulk_sum(*arguments) + image_sum(*arguments)

    def error_floor(self, cloud: Cloud) -> float:
        return ewald_error_floor(tall_box(cloud.domain.periods, 2 * cloud.high[2], MIN_TOLERANCE), cloud.count)

    def direct_cost(self, single: bool) -> float:
        return 4 * EWALD_COST

    def plan_grid(self, cloud: Cloud, ranks: int, costs: CostModel) -> Grid:
        return doubly_periodic_grid(cloud, costs, _TABLE_COST_IN_TRANSFERS * costs.transfer)

    def top_sum(self, grid: Grid, cells: np.ndarray) -> TopSum:
        return PlaneSum(grid, cells, bulk=self.kernels[0] is RPY)
