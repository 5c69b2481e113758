"""Where the cells lie and how large they are, chosen by a model of the cost.

Costs are in units of one pair of blobs, both ways, in single precision. Only their ratios matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..parallel import MORTON_BITS, cell_keys, morton
from .basis import Tier

DOUBLE_PAIR_COST = 2.3
IMAGE_COST = 1.5  # of the wall's term, relative to the RPY term

_LATTICE_COST = 200.0  # of a periodic top cell, in transfers: mostly a share of building its table, once
_NARROWEST = 6.0  # cell width in blob radii: Faxén's operators magnify the error of cells narrower than this
_FMM3D_SHARE = 0.1  # of one rank's work: FMM3D has no MPI, so the cells that it gets must not grow with the rank count


@dataclass(frozen=True)
class Cloud:
    """What all ranks know of all blobs. Heights are above the wall, if there is one."""

    count: int
    low: np.ndarray
    high: np.ndarray
    smallest: float
    largest: float
    wall: bool
    box: np.ndarray | None


@dataclass(frozen=True)
class Costs:
    pair: float
    transfer: float  # one pair of cells
    blob: float  # to its cell's multipole, and back
    cell: float
    fmm3d_cell: float

    @staticmethod
    def of(tier: Tier) -> "Costs":
        slower = 1.0 if tier.single_precision else DOUBLE_PAIR_COST
        per_point = 3.5e4 * (-math.log10(tier.eps) - 2)
        return Costs(
            pair=slower,
            transfer=slower * (0.012 * tier.modes**2 + 0.6 * tier.modes),
            blob=150 + tier.order**3,
            cell=3000 + 0.3 * tier.order**3 * tier.modes,
            fmm3d_cell=per_point * tier.proxies,
        )

    @property
    def best_leaf(self) -> float:
        """Blobs per leaf that make a uniform cloud cheapest."""
        return math.sqrt((216 * self.transfer + self.cell) / (13.5 * self.pair))


@dataclass(frozen=True)
class Grid:
    """The top cells, level 0, which are halved again and again where blobs are many."""

    origin: np.ndarray
    width: np.ndarray  # of a top cell, by axis
    shape: np.ndarray
    periodic: bool
    floor: int | None  # top cells that would fit between the wall and the origin; None without a wall
    depth: int  # the finest level allowed
    planned_depth: int  # that of a uniform cloud
    crowd: float  # cells with more blobs than this are split
    cost: float  # of one product on all ranks together, modelled for a uniform cloud

    @property
    def aspect(self) -> tuple[float, ...]:
        return tuple(self.width / self.width.max())

    def keys(self, positions: np.ndarray) -> np.ndarray:
        """Keys of the cells at level `depth` that hold the positions (n, 3)."""
        return cell_keys(positions, self.origin, self.width / 2**self.depth, self.shape << self.depth)

    def is_like(self, other: "Grid") -> bool:
        """Whether a key names nearly the same place in both, and they hold nearly as many blobs."""
        if (*self.shape, self.depth, self.floor) != (*other.shape, other.depth, other.floor):
            return False
        shifts = np.abs(self.origin - other.origin) + np.abs(self.width - other.width) * self.shape
        return bool((shifts < 0.05 * self.width).all()) and math.isclose(self.cost, other.cost, rel_tol=0.1)

    def top_keys(self) -> np.ndarray:
        return np.sort(morton(np.indices(tuple(self.shape)).reshape(3, -1).T))

    def fmm3d_cost(self, costs: Costs) -> float:
        return _fmm3d_cost(self.shape.tolist(), self.floor, costs) * (not self.periodic)


def _fmm3d_cost(shape: list[int], floor: int | None, costs: Costs) -> float:
    return math.prod(shape) * costs.fmm3d_cell * (1 if floor is None else 3.3)


def _tree_cost(count: int, leaves: list[int], levels: int, periodic: bool, costs: Costs) -> float:
    """Of everything below the top cells, for a uniform cloud."""

    def adjacent(shape: list[int]) -> int:
        return math.prod(3 * n if periodic else 3 * n - 2 for n in shape)

    cells = math.prod(leaves)
    cost = (count / cells) ** 2 * (adjacent(leaves) + cells) / 2 * costs.pair + count * costs.blob + cells * costs.cell
    for _ in range(levels):
        parents = [(n + 1) // 2 for n in leaves]
        cost += ((math.prod(leaves) / math.prod(parents)) ** 2 * adjacent(parents) - adjacent(leaves)) * costs.transfer
        leaves = parents
    return cost


def _finish(
    cloud: Cloud,
    costs: Costs,
    origin: np.ndarray,
    width: np.ndarray,
    shape: list[int],
    floor: int | None,
    levels: int,
    leaves: int,
    cost: float,
) -> Grid:
    finest = math.floor(math.log2(width.min() / (_NARROWEST * cloud.largest)) + 1e-9)
    depth = max(0, min(finest, MORTON_BITS - (max(shape) - 1).bit_length()))
    # Between the planned leaves' count and their parents', even for a flat cloud.
    crowd = 2.4 * max(cloud.count / leaves, 0.5 * costs.best_leaf)
    return Grid(origin, width, np.array(shape), cloud.box is not None, floor, depth, min(levels, depth), crowd, cost)


def plan_grid(cloud: Cloud, ranks: int, costs: Costs) -> Grid:
    return _plan_open(cloud, ranks, costs) if cloud.box is None else _plan_periodic(cloud, cloud.box, costs)


def _plan_open(cloud: Cloud, ranks: int, costs: Costs) -> Grid:
    """Try leaf sizes, each under the finest top grid that FMM3D can sum within its share."""
    low, high = cloud.low.tolist(), cloud.high.tolist()
    longest = max(float((cloud.high - cloud.low).max()), cloud.largest) * (1 + 1e-9)
    best = None
    along = 3
    while best is None or (longest / along >= _NARROWEST * cloud.largest and along <= cloud.count):
        leaf = max(longest / along, _NARROWEST * cloud.largest)
        leaves = [int((b - a) / leaf) + 1 for a, b in zip(low, high, strict=True)]
        if cloud.wall:
            leaves[2] = int(high[2] / leaf) - int(low[2] / leaf) + 1
        for levels in range(MORTON_BITS):
            width = leaf * 2**levels
            shape = [-(-n // 2**levels) for n in leaves]
            floor = int(low[2] / width) if cloud.wall else None
            if floor is not None:
                shape[2] = int(high[2] / width) - floor + 1
            tree, top = _tree_cost(cloud.count, leaves, levels, False, costs), _fmm3d_cost(shape, floor, costs)
            if top <= _FMM3D_SHARE * tree / ranks or longest / width <= 4:
                break
        if best is not None and tree > 3 * best[0]:
            break
        cost = max(tree + top, top * ranks)  # all ranks wait for the one that calls FMM3D
        if best is None or cost < best[0]:
            best = (cost, leaf, leaves, width, shape, floor, levels)
        along += max(1, 2 ** (along.bit_length() - 4))
    cost, leaf, leaves, width, shape, floor, levels = best
    origin = (cloud.low + cloud.high - leaf * np.array(leaves)) / 2  # keeps a flat cloud away from the cells' faces
    if floor is not None:
        origin[2] = floor * width
    return _finish(cloud, costs, origin, np.full(3, width), shape, floor, levels, math.prod(leaves), cost)


def _plan_periodic(cloud: Cloud, box: np.ndarray, costs: Costs) -> Grid:
    """Try top grids that fill the box with nearly cubic cells, and depths."""
    best = None
    for across in range(1, 8):
        shape = [round(length * across / box.min()) for length in box]
        width = box / shape
        if best is not None and (width.min() < _NARROWEST * cloud.largest or math.prod(shape) > 1000):
            break
        for levels in range(MORTON_BITS):
            leaves = [n << levels for n in shape]
            if levels and (width.min() / 2**levels < _NARROWEST * cloud.largest or math.prod(leaves) > cloud.count):
                break
            cost = (
                _tree_cost(cloud.count, leaves, levels, True, costs) + _LATTICE_COST * math.prod(shape) * costs.transfer
            )
            cost *= (width.max() / width.min()) ** 3  # long cells need a higher tier
            if best is None or cost < best[0]:
                best = (cost, width, shape, levels, math.prod(leaves))
    assert best is not None
    cost, width, shape, levels, leaf_count = best
    return _finish(cloud, costs, np.zeros(3), width, shape, None, levels, leaf_count, cost)
