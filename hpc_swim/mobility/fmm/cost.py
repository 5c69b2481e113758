"""A model of the FMM's cost. It chooses the cells, balances the ranks, and decides for the back end "auto".

The unit is one pair of blobs, both ways, in single precision. A wrong value costs time, never accuracy. All constants
here are fitted; scaling/costs.py measures each field of `CostModel` and prints it beside the model's value.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from .tiers import Tier

DOUBLE_PRECISION_COST = 2.5  # of a pair or a transfer in double precision, over single
_M2L_ENTRY_COST = 0.01  # a transfer's matrix product, for each entry of the uncut matrix
_M2L_MODE_COST = 0.8  # fetching, reflecting and adding up a transfer's rows, for each mode
_BLOB_COST = 170  # sorting and copying a blob's force and velocity
_POLYNOMIAL_COST = 0.4  # a blob's P2M and L2P, for each polynomial
_LEAF_COST = 2000  # a leaf's calls and its share of M2M and L2L
_LEAF_ENTRY_COST = 0.13  # turning a leaf's polynomials into modes and back, for each polynomial and mode
_FMM3D_POINT_COST = 2.3e4  # a proxy in FMM3D, for each digit of its tolerance past the first


@dataclass(frozen=True)
class CostModel:
    """The costs of the parts of one product at one tier."""

    pair: float  # P2P
    image: float  # what a pair's wall images add, as a multiple of `pair`
    transfer: float  # M2L, for one pair of cells
    blob: float  # P2M and L2P
    cell: float  # for each leaf
    fmm3d_cell: float  # one top cell's Stokeslets
    proxies: int  # of a top cell
    transfer_bytes: int  # of an M2L matrix

    @staticmethod
    def of(tier: Tier, image: float = 0.0) -> "CostModel":
        precision_factor = 1.0 if tier.single_precision else DOUBLE_PRECISION_COST
        return CostModel(
            pair=precision_factor,
            image=image,
            transfer=precision_factor * (_M2L_ENTRY_COST * tier.modes**2 + _M2L_MODE_COST * tier.modes),
            blob=_BLOB_COST + _POLYNOMIAL_COST * tier.order**3,
            cell=_LEAF_COST + _LEAF_ENTRY_COST * tier.order**3 * tier.modes,
            fmm3d_cell=_FMM3D_POINT_COST * (-math.log10(tier.eps) - 1) * tier.proxies,
            proxies=tier.proxies,
            transfer_bytes=tier.modes**2 * (4 if tier.single_precision else 8),
        )

    @property
    def optimal_leaf_size(self) -> float:
        """The blobs per leaf that make a uniform cloud cheapest. With its ancestors, a leaf has 216 transfers."""
        return math.sqrt((216 * self.transfer + self.cell) / (27 / 2 * self.pair))

    @property
    def point(self) -> float:
        """The cost of a whole product for each blob, in a uniform cloud with leaves of the best size."""
        return 27 * self.optimal_leaf_size * self.pair + self.blob


@lru_cache(maxsize=2000)  # each step of a run tries the same grids
def tree_cost(count: int, leaves: tuple[int, ...], levels: int, periods: tuple[float, ...], costs: CostModel) -> float:
    """Model the cost below the top cells, for a uniform cloud in a grid of `leaves` that lie `levels` deep."""

    def adjacent(shape: tuple[int, ...]) -> int:
        """Count the ordered pairs of cells that touch or coincide."""
        return math.prod(3 * n if period else 3 * n - 2 for n, period in zip(shape, periods, strict=True))

    cells = math.prod(leaves)
    cost = (count / cells) ** 2 * (adjacent(leaves) + cells) / 2 * costs.pair + count * costs.blob + cells * costs.cell
    for _ in range(levels):
        parents = tuple((n + 1) // 2 for n in leaves)
        stencils = (math.prod(leaves) / math.prod(parents)) ** 2 * adjacent(parents)
        touching = float(adjacent(leaves))
        for n, period in zip(leaves, periods, strict=True):
            if period and n < 6:  # copies of a cell share one transfer
                stencils, touching = stencils * n / 6, touching * (n - 2) / 3
        cost += (stencils - touching) * costs.transfer
        leaves = parents
    return cost
