"""The sums between adjacent cells, in short pieces that fill a rank's waits and that its partner can take over."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..parallel import Comm, Partners
from .kernels import new_tile, sum_pairs
from .tally import Tally

_PIECES = 256
_SMALLEST_PIECE = 200_000  # pairs, which take far longer than the call does


@dataclass(frozen=True)
class PairList:
    """Rows and shifts as `sum_pairs` takes them."""

    rows: np.ndarray
    shifts: np.ndarray
    image: bool
    single: bool

    @property
    def sizes(self) -> np.ndarray:
        return (self.rows[:, 1] - self.rows[:, 0]) * (self.rows[:, 3] - self.rows[:, 2])

    def starts(self, size: int) -> np.ndarray:
        """The first rows of pieces of about `size` pairs. A leaf's rows stay together, as they share tiles."""
        leaves = np.flatnonzero(np.diff(self.rows[:, 0], prepend=-1))
        before = np.cumsum(np.append(0, self.sizes))[leaves]
        return leaves[np.unique(before // size, return_index=True)[1]]


@dataclass(frozen=True)
class _Work:
    """One rank's sums."""

    blobs: np.ndarray
    rows: np.ndarray
    shifts: np.ndarray
    pieces: np.ndarray  # (pieces, 3): the first row, whether of images, whether in single precision

    def add(self, piece: int, forces: np.ndarray, out: np.ndarray, tiles: list[np.ndarray]) -> None:
        start, image, single = self.pieces[piece].tolist()
        rows = slice(start, self.pieces[piece + 1, 0] if piece + 1 < len(self.pieces) else None)
        sum_pairs(self.blobs, forces, out, self.rows[rows], self.shifts[rows], tiles[single], bool(image))


class NearField:
    """`blobs` (4, n) are this rank's and its ghosts. Collective."""

    def __init__(self, comm: Comm, blobs: np.ndarray, lists: list[PairList], tally: Tally) -> None:
        self._partners, self._tally = Partners(comm), tally
        self.pair_count = sum(int(pairs.sizes.sum()) for pairs in lists)
        size, pieces, first = max(self.pair_count // _PIECES, _SMALLEST_PIECE), [], 0
        for pairs in lists:
            pieces += [(first + start, pairs.image, pairs.single) for start in pairs.starts(size)]
            first += len(pairs.rows)
        tables = (
            np.vstack([pairs.rows for pairs in lists]),
            np.vstack([pairs.shifts for pairs in lists]),
            np.array(pieces, np.int64).reshape(-1, 3),
        )
        self._own = _Work(blobs, *tables)
        self._theirs = _Work(self._trade(blobs), *map(self._partners.trade, tables))

    def _trade(self, columns: np.ndarray) -> np.ndarray:
        return self._partners.trade(columns.ravel()).reshape(len(columns), -1)

    @contextmanager
    def meanwhile(self, forces: np.ndarray, out: np.ndarray) -> Iterator[None]:
        """Add the velocities to `out` during the block's waits, and after it. The block may add to `out` too."""
        their_forces = self._trade(forces)
        their_out, own = np.zeros_like(their_forces), len(self._own.pieces)
        count, tiles = own + len(self._theirs.pieces), [new_tile(np.float64), new_tile(np.float32)]

        def add(task: int, undo: bool = False) -> None:
            with self._tally.timing("near field"):
                if task < own:
                    self._own.add(task, -forces if undo else forces, out, tiles)
                else:
                    self._theirs.add(count - 1 - task, -their_forces if undo else their_forces, their_out, tiles)

        with self._partners.meanwhile(count, add, partial(add, undo=True)):
            yield
        help_given = self._trade(their_out if their_out.any() else their_out[:, :0])
        if help_given.size:
            out += help_given
