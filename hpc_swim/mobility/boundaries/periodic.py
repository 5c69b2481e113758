"""A box that repeats along all three axes: Ewald sums between blobs, and a lattice operator between the top cells."""

import math
from functools import lru_cache

import numpy as np

from ...geometry import Domain
from ..cloud import Cloud
from ..fmm import CostModel, Grid, TopSum, periodic_grid
from .base import Boundary
from .ewald import ewald_error_floor, ewald_sum
from .lattice_sum import LatticeSum
from .lattice_table import wave_counts
from .open import RPY

# Both are fitted, by scaling/costs.py.
EWALD_COST = 80.0  # of the direct sum, for each target and source
LATTICE_COST = 70.0  # of each wave of the lattice sum, in M2L transfers, with a share of building its table

_GATHERING_SHARE = 0.3  # chosen: of the lattice sum's cost, what each further rank spends on its messages
MAX_TABLE_BYTES = 6e7  # chosen; only one rank holds the table


def lattice_cost(transfers: float, matrices: int, ranks: int, costs: CostModel) -> float:
    """Return the cost of a top sum whose work and table equal so many M2L transfers and matrices, or infinity."""
    if matrices * costs.transfer_bytes > MAX_TABLE_BYTES:
        return math.inf
    return transfers * costs.transfer * (1 + _GATHERING_SHARE * (ranks - 1))


@lru_cache(maxsize=16)  # each step of a run asks for the same few
def _cheapest_grid(count: int, largest: float, domain: Domain, ranks: int, costs: CostModel) -> Grid:
    """Plan the grid for so many blobs, of at most that radius. It does not depend on where they are."""

    def top_cost(shape: list[int]) -> float:
        waves = math.prod(wave_counts(shape))
        return lattice_cost(waves * LATTICE_COST, waves, ranks, costs)

    return periodic_grid(Cloud(count, np.zeros(3), domain.periods, largest, largest, domain), costs, top_cost)


class Periodic(Boundary):
    """A triply periodic box. Its mean flow is zero: a uniform pressure gradient balances any net force."""

    kernels = (RPY,)
    top_phase = "lattice"

    def sum_at(
        self, targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, domain: Domain, tolerance: float
    ) -> np.ndarray:
        return ewald_sum(targets, sources, forces, domain.periods, tolerance)

    def error_floor(self, cloud: Cloud) -> float:
        return ewald_error_floor(cloud.domain.periods, cloud.count)

    def direct_cost(self, single: bool) -> float:
        return EWALD_COST

    def velocity_gain(self, domain: Domain) -> float:
        """In a thin box the flow is two-dimensional and hardly decays. The law is fitted, by scaling/product.py."""
        thinnest, middle, _ = np.sort(domain.periods)
        return min(float(np.sqrt(middle / thinnest)), 5.0)

    def plan_grid(self, cloud: Cloud, ranks: int, costs: CostModel) -> Grid:
        return _cheapest_grid(cloud.count, cloud.largest, cloud.domain, ranks, costs)

    def top_sum(self, grid: Grid, cells: np.ndarray) -> TopSum:
        return LatticeSum(grid, cells)
