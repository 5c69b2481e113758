"""The grid of top cells, whose place and size are chosen with the cost model."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...parallel import MORTON_BITS, cell_keys, morton_encode
from ..cloud import Cloud
from .cost import DOUBLE_PRECISION_COST, CostModel, tree_cost

MIN_CELL_WIDTH = 6.0  # in blob radii; fitted: Faxén's operators magnify the error of narrower cells
_TOP_SUM_SHARE = 0.03  # chosen: the share of one rank's work that the top sum may take, as only one rank does it
_FMM3D_SHARE = 0.25  # chosen: the most of a product's time that FMM3D may take
_OVERLAP_SHARE = 0.6  # fitted: the share of a rank's work that it can do while it waits for the top sum
_MAX_WALL_CELLS = 200  # chosen: the most top cells above a periodic wall, where each pair of them has a transfer


@dataclass(frozen=True)
class Grid:
    """The top cells, which form level 0 of the octree, and the rule by which cells are split."""

    origin: np.ndarray
    width: np.ndarray  # of a top cell, by axis
    shape: np.ndarray
    wraps: np.ndarray  # by axis: whether the last cell is adjacent to the first
    mirrored: bool  # whether the lowest cells stand on a wall, and so are adjacent to their images
    layers_below: int  # top cells that would fit between a wall and the lowest cells
    depth: int  # the finest level allowed
    planned_depth: int  # that of a uniform cloud
    max_leaf_size: float  # cells with more blobs than this are split
    cost: float  # of one product on all ranks together, modelled for a uniform cloud
    top_cost: float  # of the sum over all top cells, for which its rank is spared other work
    fmm3d_cells: int = 0  # the most top cells that FMM3D has time for
    copies_offset: float | None = None  # if the last layer holds copies of the first one's blobs: their shift along x

    @property
    def aspect(self) -> tuple[float, ...]:
        return tuple(self.width / self.width.max())

    def cell_periods(self, level: int) -> tuple[int, ...]:
        """Return the period along each axis in cells of that level, or 6, the width of a stencil, if that is less."""
        axes = zip(self.shape.tolist(), self.wraps.tolist(), strict=True)
        return tuple(min(count << level, 6) if wraps else 6 for count, wraps in axes)

    def keys(self, positions: np.ndarray) -> np.ndarray:
        """Return the Morton keys of the finest cells that hold the positions (n, 3)."""
        return cell_keys(positions, self.origin, self.width / 2**self.depth, self.shape << self.depth)

    def is_like(self, other: "Grid") -> bool:
        """Tell whether a key names nearly the same place in both grids, and both have nearly the same cost."""
        if (*self.shape, self.depth, self.mirrored) != (*other.shape, other.depth, other.mirrored):
            return False
        shifts = np.abs(self.origin - other.origin) + np.abs(self.width - other.width) * self.shape
        return bool((shifts < 0.05 * self.width).all()) and math.isclose(self.cost, other.cost, rel_tol=0.1)

    def top_keys(self) -> np.ndarray:
        return np.sort(morton_encode(np.indices(tuple(self.shape)).reshape(3, -1).T))


@dataclass(frozen=True)
class _Candidate:
    """A grid that is tried, with the leaves that a uniform cloud would have in it."""

    cost: float
    top_cost: float
    width: np.ndarray
    shape: list[int]
    levels: int
    leaves: list[int]
    fmm3d_cells: int = 0

    def to_grid(self, origin: np.ndarray, cloud: Cloud, costs: CostModel) -> Grid:
        finest = math.floor(math.log2(self.width.min() / (MIN_CELL_WIDTH * cloud.largest)) + 1e-9)
        depth = max(0, min(finest, MORTON_BITS - (max(self.shape) - 1).bit_length()))
        below = [wall for wall in cloud.domain.walls if wall.side > 0]
        return Grid(
            origin,
            self.width,
            np.array(self.shape),
            wraps=cloud.domain.periods > 0,
            mirrored=any(wall.height == origin[2] for wall in below),
            layers_below=max((round(float(wall.distance(origin)) / self.width[2]) for wall in below), default=0),
            depth=depth,
            planned_depth=min(self.levels, depth),
            # Between the planned leaves' count and their parents', even for a flat cloud.
            max_leaf_size=2.4 * max(cloud.count / math.prod(self.leaves), 0.5 * costs.optimal_leaf_size),
            cost=self.cost,
            top_cost=self.top_cost,
            fmm3d_cells=self.fmm3d_cells,
        )


class _TopLayout(NamedTuple):
    """A grid of top cells over a given grid of leaves."""

    shape: list[int]
    margins: list[int]  # empty leaves before the cloud
    far_cells: int  # those that have a partner which they do not touch


def _top_layout(wall_offsets: list[int | None], leaves: list[int], levels: int) -> _TopLayout:
    """Lay top cells over the `leaves`, that many levels above them.

    `wall_offsets` counts the leaves between a wall and the cloud, on an axis where cells must line up with that wall.
    Where two cells would span the cloud, they are shifted along one axis until three are needed. The two ends of the
    cloud are then still left to the top sum, in as few as eight cells.
    """
    size = 2**levels
    margins = [(first or 0) % 2**levels for first in wall_offsets]
    longest = max(range(3), key=lambda axis: leaves[axis] * (wall_offsets[axis] is None))
    if size + 2 <= leaves[longest] <= 2 * size:
        margins[longest] = size - (leaves[longest] - size) // 2
    shape = [-(-(margin + n) // size) for margin, n in zip(margins, leaves, strict=True)]
    lifted = any(first is not None and first + n > size for first, n in zip(wall_offsets, leaves, strict=True))
    touching_all = 0 if lifted else math.prod({1: 1, 2: 2, 3: 1}.get(n, 0) for n in shape)
    return _TopLayout(shape, margins, math.prod(shape) - touching_all)


def _best_top_layout(wall_offsets: list[int | None], leaves: list[int], max_cells: float) -> tuple[int, _TopLayout]:
    """Return the height and layout of the finest top grid with at most so many far cells, or else the fewest."""
    tops = [_top_layout(wall_offsets, leaves, 0)]
    while tops[-1].far_cells > max(max_cells, 1) and len(tops) < MORTON_BITS - 1:
        coarser = _top_layout(wall_offsets, leaves, len(tops))
        if not coarser.far_cells:
            break
        tops.append(coarser)
    return min(enumerate(tops), key=lambda pair: pair[1].far_cells)


def _split_top_sum(far_cells: int, time: float, costs: CostModel, cell_cost: float) -> tuple[int, float]:
    """Return how many top cells FMM3D can sum in that time, and the top sum's cost if pair kernels do the rest."""
    fmm3d_cells = min(far_cells, max(int(time / cell_cost), 2))
    by_kernels = (far_cells**2 - fmm3d_cells**2) * costs.proxies**2 * DOUBLE_PRECISION_COST * (0.25 + costs.image / 2)
    return fmm3d_cells, fmm3d_cells * cell_cost + by_kernels


def open_grid(cloud: Cloud, ranks: int, costs: CostModel, top_cell_cost: float) -> Grid:
    """Choose the cheapest grid of cubic cells that covers a cloud without periods.

    Each leaf size is tried under the finest top grid that one rank can sum in its share of the time. Above a wall, the
    cells' faces lie at whole widths from it, so that the image of a cell is a cell too.
    """
    aligned = cloud.domain.bounds[0] == 0
    axes = list(zip(cloud.low.tolist(), cloud.high.tolist(), aligned.tolist(), strict=True))
    longest, periods = max(float((cloud.high - cloud.low).max()), cloud.largest) * (1 + 1e-9), (0.0,) * 3
    best, margins, least_cost, leaves_across = None, [0] * 3, math.inf, 3
    while best is None or (longest / leaves_across >= MIN_CELL_WIDTH * cloud.largest and leaves_across <= cloud.count):
        leaf = max(longest / leaves_across, MIN_CELL_WIDTH * cloud.largest)
        wall_offsets = [int(a / leaf) if fixed else None for a, _, fixed in axes]
        leaves = [(int(b / leaf) - int(a / leaf) if fixed else int((b - a) / leaf)) + 1 for a, b, fixed in axes]
        share = _TOP_SUM_SHARE * tree_cost(cloud.count, tuple(leaves), 1, periods, costs) / ranks
        levels, cells = _best_top_layout(wall_offsets, leaves, share / top_cell_cost)
        tree = tree_cost(cloud.count, tuple(leaves), levels, periods, costs)
        if tree > 3 * least_cost:
            break
        fmm3d_time = tree * min(_FMM3D_SHARE, _OVERLAP_SHARE / ranks)
        fmm3d_cells, top = _split_top_sum(cells.far_cells, fmm3d_time, costs, top_cell_cost)
        if (total := tree + cells.far_cells * top_cell_cost) < least_cost:
            cost = max(tree + top, top * ranks)  # all ranks wait for the one that sums the top cells
            best = _Candidate(cost, top, np.full(3, leaf * 2**levels), cells.shape, levels, leaves, fmm3d_cells)
            margins, least_cost = cells.margins, total
        leaves_across += max(1, 2 ** (leaves_across.bit_length() - 4))
    assert best is not None
    # Centring the leaves keeps a flat cloud away from the cells' faces.
    centred = (cloud.low + cloud.high) / 2 - best.width / 2**best.levels * (np.array(best.leaves) / 2 + margins)
    return best.to_grid(np.where(aligned, np.trunc(cloud.low / best.width) * best.width, centred), cloud, costs)


def _uniform_trees(
    cloud: Cloud, costs: CostModel, width: np.ndarray, shape: list[int], top_cost: float
) -> Iterator[_Candidate]:
    """Yield a candidate for each depth of the tree under periodic top cells. Long cells cost more, as they err more."""
    periods, widths = tuple(cloud.domain.periods.tolist()), width.tolist()
    for levels in range(MORTON_BITS):
        leaves = [n << levels for n in shape]
        if not periods[2]:
            leaves[2] = _layer_count(cloud, widths[2] / 2**levels)
        if levels and (min(widths) / 2**levels < MIN_CELL_WIDTH * cloud.largest or math.prod(leaves) > cloud.count):
            return
        cost = tree_cost(cloud.count, tuple(leaves), levels, periods, costs) + top_cost
        cost *= (max(widths) / min(widths)) ** 3
        yield _Candidate(cost, 0.0, width, shape, levels, leaves)  # from a table, the top sum is quick


def _layer_count(cloud: Cloud, height: float) -> int:
    return int(cloud.high[2] / height) - int(cloud.low[2] / height) + 1


def periodic_grid(cloud: Cloud, costs: CostModel, top_cost: Callable[[list[int]], float]) -> Grid:
    """Choose the cheapest grid of nearly cubic cells that fill a periodic box.

    `top_cost` gives the cost of the top sum for a shape of the grid. It is infinite for one that is too large.
    """
    box = cloud.domain.periods
    sides, candidates = (box / box.min()).tolist(), list[_Candidate]()
    for across in itertools.count(1):
        shape = [round(side * across) for side in sides]
        width, top = box / shape, top_cost(shape)
        if not candidates:
            top = 0.0 if top == math.inf else top  # no other is possible
        elif width.min() < MIN_CELL_WIDTH * cloud.largest or top > min(candidate.cost for candidate in candidates):
            break
        candidates += _uniform_trees(cloud, costs, width, shape, top)
    return min(candidates, key=lambda candidate: candidate.cost).to_grid(np.zeros(3), cloud, costs)


def doubly_periodic_grid(cloud: Cloud, costs: CostModel, table_cost: float) -> Grid:
    """Choose the cheapest grid of nearly cubic cells that fill the periods along x and y, in layers from z = 0.

    The top cells have a table for each offset and pair of layers, and a transfer for each pair.
    """
    periods = cloud.domain.periods[:2]
    candidates: list[_Candidate] = []
    for across in range(1, 8):
        sides = [round(length * across / periods.min()) for length in periods]
        width = np.append(periods / sides, (periods / sides).max())
        shape = [*sides, _layer_count(cloud, width[2])]
        if candidates and (width.min() < MIN_CELL_WIDTH * cloud.largest or math.prod(shape) > _MAX_WALL_CELLS):
            break
        tables = (sides[0] // 2 + 1) * (sides[1] // 2 + 1) * shape[2] * (shape[2] + 1)
        top = tables * table_cost + 2 * min(math.prod(shape), cloud.count) ** 2 * DOUBLE_PRECISION_COST * costs.transfer
        candidates += _uniform_trees(cloud, costs, width, shape, top)
    best = min(candidates, key=lambda candidate: candidate.cost)
    return best.to_grid(np.array([0, 0, int(cloud.low[2] / best.width[2]) * best.width[2]]), cloud, costs)
