"""P2P, the direct sums between adjacent cells. They are cut into short tasks, which a partner rank can steal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...parallel import Backlog, Comm, Task, Timers, WorkStealing
from ..tiles import PairKernel, new_tile, pair_counts
from .let import EssentialTree
from .tiers import Tier
from .tree import NearPairs

_MAX_PIECES = 256  # chosen: the most tasks into which a rank's P2P is cut
_MIN_PIECE_PAIRS = 750_000  # chosen so that a task takes far longer than calling it does
_SINGLE_ROUNDING = 1.5e-8  # fitted by scaling/tiers.py: the relative error for each blob radius of a cell's width


@dataclass(frozen=True)
class PairList:
    """Rows and shifts as `tiles.pair_sum` takes them, for one of the boundary's kernels."""

    rows: np.ndarray
    shifts: np.ndarray
    term: int
    single: bool

    def starts(self, counts: np.ndarray, size: int) -> np.ndarray:
        """Return the first rows of pieces of about `size` pairs. A leaf's rows stay together, as they share tiles."""
        leaves = np.flatnonzero(np.diff(self.rows[:, 0], prepend=-1))
        before = np.cumsum(np.append(0, counts))[leaves]
        return leaves[np.unique(before // size, return_index=True)[1]]


def _separate_probes(pairs: PairList, is_probe: np.ndarray, probes_only: bool) -> list[PairList]:
    """Rewrite a list for columns in which all probes come after the blobs, and drop the pairs of two probes.

    With `probes_only`, the pairs of two blobs are dropped too.
    """
    blobs = np.append(0, np.cumsum(~is_probe))[pairs.rows[:, :4]]
    probes, mutual = np.count_nonzero(~is_probe) + pairs.rows[:, :4] - blobs, pairs.rows[:, 4:]
    on_blobs = np.hstack([blobs, mutual, blobs[:, :2], probes[:, 2:] * mutual, mutual]).reshape(-1, 5)
    kept = slice(1, None, 2) if probes_only else slice(None)
    return [
        replace(pairs, rows=on_blobs[kept], shifts=np.repeat(pairs.shifts, 2, axis=0)[kept]),
        replace(pairs, rows=np.hstack([probes[:, :2], blobs[:, 2:], mutual])),
    ]


def pair_lists(tree: EssentialTree, near: list[NearPairs], terms: int, tier: Tier, smallest: float) -> list[PairList]:
    """Make a P2P list for each level and kernel. `smallest` is the least radius of all blobs."""
    lists = []
    for level, pairs in zip(tree.levels, near, strict=True):
        own, known = tree.halo.local(level.ranges), tree.halo.local(level.known_ranges)
        rows = np.column_stack([own.take(pairs.leaves, axis=0), known.take(pairs.partners, axis=0), pairs.mutual])
        # Single precision rounds positions to a fraction of the cell, which must be small beside the smallest blob.
        width = 2 * tree.half_width(level.number).max()
        single = tier.single_precision and _SINGLE_ROUNDING * width < tier.error * smallest
        lists.append(PairList(rows, pairs.shifts, 0, single))
        lists += [PairList(rows[pairs.on_wall], pairs.shifts[pairs.on_wall], term, single) for term in range(1, terms)]
    return lists


@dataclass(frozen=True)
class PairSums:
    """One rank's P2P lists, cut into pieces. Nothing here communicates."""

    kernels: tuple[PairKernel, ...]
    blobs: np.ndarray  # (4, n): the rank's own and its ghosts
    rows: np.ndarray
    shifts: np.ndarray
    pieces: np.ndarray  # (pieces, 3): the first row, which kernel, whether in single precision
    pair_count: int = 0

    @staticmethod
    def of(kernels: tuple[PairKernel, ...], blobs: np.ndarray, lists: list[PairList]) -> "PairSums":
        counts = [pair_counts(pairs.rows) for pairs in lists]
        total = sum(int(own.sum()) for own in counts)
        size, pieces, first = max(total // _MAX_PIECES, _MIN_PIECE_PAIRS), [], 0
        for pairs, own in zip(lists, counts, strict=True):
            pieces += [(first + start, pairs.term, pairs.single) for start in pairs.starts(own, size)]
            first += len(pairs.rows)
        rows, shifts = np.vstack([pairs.rows for pairs in lists]), np.vstack([pairs.shifts for pairs in lists])
        return PairSums(kernels, blobs, rows, shifts, np.array(pieces, np.int64).reshape(-1, 3), total)

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, np.ndarray]:
        return new_tile(np.float64), new_tile(np.float32)

    def add(self, piece: int, forces: np.ndarray, out: np.ndarray) -> None:
        """Add that piece's velocities to `out`. Both arrays are (3, n)."""
        start, term, single = self.pieces[piece].tolist()
        rows = slice(start, self.pieces[piece + 1, 0] if piece + 1 < len(self.pieces) else None)
        self.kernels[term].add(self.blobs, forces, out, self.rows[rows], self.shifts[rows], self._tiles[single])


class NearField:
    """This rank's `own` P2P sums, and a copy of its partner's. `blobs` (4, n) include the ghosts. Collective."""

    def __init__(
        self,
        comm: Comm,
        blobs: np.ndarray,
        kernels: tuple[PairKernel, ...],
        lists: list[PairList],
        probes_only: bool,
        timers: Timers,
    ) -> None:
        self._order: np.ndarray | None = None  # if there are probes: the order of columns that puts them last
        if (is_probe := blobs[3] == 0).any():
            self._order = np.argsort(is_probe, kind="stable")
            lists = [part for pairs in lists for part in _separate_probes(pairs, is_probe, probes_only)]
        self.own = own = PairSums.of(kernels, self._ordered(blobs), lists)
        self._partners, self._timers = WorkStealing(comm), timers
        rows, shifts, pieces = map(self._partners.trade, (own.rows, own.shifts, own.pieces))
        self._partner_sums = PairSums(own.kernels, self._trade(own.blobs), rows, shifts, pieces)

    def _ordered(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._order is None else np.take(columns, self._order, axis=1)

    def _trade(self, columns: np.ndarray) -> np.ndarray:
        return self._partners.trade(columns.ravel()).reshape(len(columns), -1)

    @contextmanager
    def p2p(self, forces: np.ndarray, velocities: np.ndarray, meanwhile: Backlog) -> Iterator[Iterator[Task]]:
        """Yield the P2P tasks, which the block must finish. By its end they have added to the `velocities` (3, n)."""
        forces = self._ordered(forces)
        out = velocities if self._order is None else np.zeros_like(velocities)
        their_forces = self._partners.swap(forces.ravel(), self._partner_sums.blobs[:3].size, meanwhile).reshape(3, -1)
        their_out = np.zeros_like(their_forces)
        own = len(self.own.pieces)
        count = own + len(self._partner_sums.pieces)

        def add(task: int, undo: bool = False) -> None:
            with self._timers.timing("near field"):
                if task < own:
                    self.own.add(task, -forces if undo else forces, out)
                else:
                    self._partner_sums.add(count - 1 - task, -their_forces if undo else their_forces, their_out)

        with self._partners.sharing(count, add, partial(add, undo=True)) as tasks:
            yield tasks
        stolen_results = self._trade(their_out if their_out.any() else their_out[:, :0])
        if stolen_results.size:
            out += stolen_results
        if self._order is not None:
            velocities[:, self._order] += out
