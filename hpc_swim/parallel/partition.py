"""Sharing out space along a Morton curve."""

import numpy as np

from .comm import Comm
from .routes import Route

MORTON_BITS = 20  # per axis
_MASKS = (0x1FFFFF, 0x1F00000000FFFF, 0x1F0000FF0000FF, 0x100F00F00F00F00F, 0x10C30C30C30C30C3, 0x1249249249249249)
_SHIFTS = (32, 16, 8, 4, 2)


def _spread_bits(values: np.ndarray) -> np.ndarray:
    """Move bit k of each integer to bit 3k."""
    for shift, mask in zip(_SHIFTS, _MASKS[1:], strict=True):
        values = (values | values << shift) & mask
    return values


def morton(cells: np.ndarray) -> np.ndarray:
    """Curve keys of integer coordinates (..., 3). A key shifted right by 3 is the key of the parent cell."""
    return _spread_bits(cells[..., 0]) << 2 | _spread_bits(cells[..., 1]) << 1 | _spread_bits(cells[..., 2])


def block_keys(along: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Keys (n, m³) of blocks of cells, from m coordinates (n, 3, m) on each axis; -1 where one is not `wanted`."""
    bits = np.where(wanted, _spread_bits(np.abs(along)) << np.array([[2], [1], [0]]), -1)
    keys = bits[:, 0, :, None, None] | bits[:, 1, None, :, None] | bits[:, 2, None, None, :]
    return keys.reshape(-1, along.shape[2] ** 3)


def unmorton(keys: np.ndarray) -> np.ndarray:
    values = keys[..., None] >> np.array([2, 1, 0]) & _MASKS[-1]
    for shift, mask in zip(_SHIFTS[::-1], _MASKS[-2::-1], strict=True):
        values = (values | values >> shift) & mask
    return values


def splitters(comm: Comm, keys: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The first key of ranks 1, 2, ..., chosen among `keys` so that the ranks get equal weight. Collective.

    Found three bits at a time from sums over ranks, so keys are never gathered.
    """
    found = np.zeros(comm.size - 1, np.int64)
    if comm.size > 1:
        order = np.argsort(keys)
        keys = keys[order]
        below = np.concatenate([[0.0], np.cumsum(np.ones(len(keys)) if weights is None else weights[order])])
        wanted = comm.sum(below[-1]) * np.arange(1, comm.size) / comm.size
        for bit in reversed(range(0, int(comm.max(int(keys.max(initial=0)))).bit_length(), 3)):
            trials = found | np.arange(1, 8)[:, None] << bit
            found += (comm.sum(below[np.searchsorted(keys, trials)]) <= wanted).sum(axis=0) << bit
    return found


def curve_owners(comm: Comm, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A rank for each point, such that the ranks get compact regions of equal weight. Collective."""
    low, high = comm.bounds(points)
    width = max(float((high - low).max()), np.finfo(float).tiny)
    keys = morton(((points - low) / width * (2**MORTON_BITS - 1)).astype(np.int64))
    return np.searchsorted(splitters(comm, keys, weights), keys, side="right")


class Neighbourhood:
    """Brings each point together, on one rank, with all points within `cutoff` of it. Collective.

    Space is cut into cells at least `cutoff` wide. A point goes to the rank of its cell, where it is `at_home`,
    and as a copy to the ranks of the cells around. With a `box`, space is periodic.
    """

    def __init__(self, comm: Comm, points: np.ndarray, cutoff: float, box: np.ndarray | None = None) -> None:
        self._count = len(points)
        self._box = box
        most = 2**MORTON_BITS - 2
        if box is None:
            self._low, high = comm.bounds(points)
            self._width = np.maximum(cutoff, (high - self._low) / most)
            self._shape = np.full(3, most + 1)
        else:
            self._low, self._shape = np.zeros(3), np.clip(box // cutoff, 1, most).astype(np.int64)
            self._width = box / self._shape

        self._rows = np.arange(len(points))
        ranks = np.zeros(len(points), np.int64)
        if comm.size > 1:
            keys = self.keys(points)
            cuts = splitters(comm, keys)
            cells, cell_of = np.unique(keys, return_inverse=True)
            home = np.asarray(np.searchsorted(cuts, cells, side="right"))
            around = self.around(cells)
            around = np.where(around < 0, cells[:, None], around)
            lowest, highest = np.searchsorted(cuts, [around.min(axis=1), around.max(axis=1)], side="right")
            edge = np.flatnonzero((lowest != highest)[cell_of])
            others = np.sort(np.searchsorted(cuts, around[cell_of[edge]], side="right"), axis=1)
            copied, slot = np.nonzero(
                (np.diff(others, axis=1, prepend=-1) != 0) & (others != home[cell_of[edge], None])
            )
            self._rows = np.concatenate([self._rows, edge[copied]])
            ranks = np.concatenate([home[cell_of], others[copied, slot]])
        self._route = Route(comm, ranks)
        self.at_home = self._route.forward(np.arange(len(ranks)) < len(points))

    def keys(self, points: np.ndarray) -> np.ndarray:
        """The cell of each point."""
        inside = points - self._low if self._box is None else points % self._box
        return morton(np.minimum((inside / self._width).astype(np.int64), self._shape - 1))

    def around(self, keys: np.ndarray) -> np.ndarray:
        """Each cell's 27 neighbours, itself included. Those that do not exist, or repeat, are -1."""
        along, shape = unmorton(keys)[:, :, None] + np.arange(-1, 2), self._shape[:, None]
        if self._box is None:
            return block_keys(along, (along >= 0) & (along < shape))
        return block_keys(along % shape, np.arange(3) < shape)

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the caller's points in, rows of the points and copies that came to this rank out."""
        return self._route.forward(rows[self._rows])

    def give_back(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `gather`, taking each point's row from its home."""
        return self._route.backward(rows)[: self._count]
