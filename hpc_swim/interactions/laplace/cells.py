"""Sorting points into the cells of a grid, which ranks own along a Morton curve."""

import math

import numpy as np
from scipy.spatial.distance import pdist

from ..._jit import jit
from ...geometry import Domain
from ...parallel import MORTON_BITS, Comm, Partition, Route, morton_encode, undo_permutation
from .pair_sums import GroupPairs

_SAMPLE_PER_ROOT = 2  # chosen: a sample of so many points, times the root of all, has enough close pairs
_MOST_ANCHOR_DISTANCE = 1 / 6  # chosen, in widths along any axis; it keeps a cell's points from spreading far beyond it


def width_holding(comm: Comm, points: np.ndarray, count: float) -> float:
    """Estimate the side of the cube about a typical point that holds `count` points. Collective.

    It is infinite if no rank has twice so many.
    """
    width, weight = 0.0, len(points) * (len(points) > 2 * count)
    if weight:
        sample = np.random.default_rng(0).choice(points, _SAMPLE_PER_ROOT * math.isqrt(len(points)), replace=False)
        distances = pdist(sample, "chebyshev")
        place = int(len(distances) * count / len(points))
        width = 2 * float(np.partition(distances, place)[place])
    widths, weights = comm.sum(np.array([width * weight, weight], float))
    return widths / weights if widths else math.inf


@jit
def _bounding_boxes(points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(starts) - 1, 2, 3))
    for cell in range(len(boxes)):
        for axis in range(3):
            low = high = points[starts[cell], axis]
            for point in range(starts[cell], starts[cell + 1]):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            boxes[cell, 0, axis], boxes[cell, 1, axis] = low, high
    return boxes


class Cells:
    """Moves all ranks' points (n, 3) to the owners of their cells, which have at least this `width`. Collective.

    A point belongs to the cell of its anchor (n, 3), if that is near. So points with one anchor stay together.
    """

    def __init__(self, comm: Comm, domain: Domain, points: np.ndarray, anchors: np.ndarray, width: float) -> None:
        self._comm, self._domain = comm, domain
        is_near = np.abs(points - anchors) < _MOST_ANCHOR_DISTANCE * width
        if not is_near.all():
            anchors = np.where(is_near.all(axis=1, keepdims=True), anchors, points)
        shifts, periods = domain.image_shifts(anchors), domain.periods
        origin = np.where(periods > 0, 0.0, comm.bounds(anchors)[0])
        widths = np.where(periods > width, periods / np.maximum(periods // width, 1), width)
        indices = np.floor((anchors - shifts - origin) / widths).astype(np.int64)

        owners = np.zeros(len(points), np.int64)
        if comm.size > 1:
            keys = morton_encode(indices % 2**MORTON_BITS)
            owners = Partition.by_weight(comm, keys).owners(keys)
        self._route = Route(comm, owners)
        indices = self._route.forward(indices)
        narrowest = np.min_scalar_type(-1 - np.abs(indices).max(initial=0))  # narrow integers sort quicker
        self._order = np.lexsort(indices.T.astype(narrowest))
        self.points = self.forward(points - shifts)
        """The points of this rank's cells, cell by cell."""
        indices = np.take(indices, self._order, axis=0)
        firsts = np.flatnonzero(np.diff(indices, axis=0, prepend=indices[:1] - 1).any(axis=1))
        self.starts = np.append(firsts, len(self.points))
        self.boxes = _bounding_boxes(self.points, self.starts)
        """The lowest and the highest corner (cells, 2, 3) of each cell's points."""

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Turn a row for each of the caller's points into a row for each of `points`."""
        return np.take(self._route.forward(rows), self._order, axis=0)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """Undo `forward`."""
        return self._route.backward(undo_permutation(rows, self._order))

    def pairs_within(self, gap: float, flags: np.ndarray | None = None) -> GroupPairs:
        """Pair each cell with itself, and with all whose boxes are less than `gap` from its own. Collective.

        With `flags` (cells,), a pair is left out unless one of its cells is flagged.
        """
        centres, halves = self.boxes.mean(axis=1), (self.boxes[:, 1] - self.boxes[:, 0]) / 2
        spheres = np.column_stack([centres, np.linalg.norm(halves, axis=1) + gap / 2])
        data = np.column_stack([centres, halves, np.ones(len(centres)) if flags is None else flags])
        pairs = GroupPairs.overlapping(self._comm, self._domain, spheres, data)
        pairs = pairs.join(GroupPairs.with_themselves(self._comm, data))
        centres, halves, flags = np.split(pairs.data, [3, 6], axis=2)
        gaps = np.maximum(np.abs(centres[:, 0] - centres[:, 1] - pairs.shifts) - halves.sum(axis=1), 0)
        return pairs.select((np.linalg.norm(gaps, axis=1) < gap) & flags.any(axis=(1, 2)))
