"""The product blob by blob."""

import numpy as np

from ..parallel import Comm
from .ewald import ewald_sum
from .grid import Cloud
from .kernels import new_tile, sum_pairs
from .tally import Tally


def _sum(blobs: np.ndarray, forces: np.ndarray, pairs: np.ndarray, wall: bool, single: bool = False) -> np.ndarray:
    out, shifts, tile = np.zeros_like(forces), np.zeros((len(pairs), 3)), new_tile(np.float32 if single else np.float64)
    for image in (False, True)[: 1 + wall]:
        sum_pairs(blobs, forces, out, pairs, shifts, tile, image)
    return out


def _columns(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows.T)


def sum_at(
    comm: Comm, targets: np.ndarray, blobs: np.ndarray, forces: np.ndarray, cloud: Cloud, tolerance: float
) -> np.ndarray:
    """Velocities of each rank's targets (m, 4) from all ranks' blobs (n, 4), which stay where they are. Collective."""
    first, last = comm.offsets(len(targets))[comm.rank : comm.rank + 2]
    targets = comm.concatenate(targets)
    if cloud.box is not None:
        out = ewald_sum(_columns(targets), _columns(blobs), _columns(forces), cloud.box, tolerance)
    else:
        m = len(targets)
        pairs = np.array([[0, m, m, m + len(blobs), 0]])
        out = _sum(
            _columns(np.vstack([targets, blobs])), _columns(np.vstack([np.zeros((m, 3)), forces])), pairs, cloud.wall
        )[:, :m]
    return comm.sum(out.T)[first:last]


class DirectSum:
    """Every rank holds all blobs, and does an equal share of the pairs, each of them both ways at once. Collective."""

    def __init__(self, comm: Comm, blobs: np.ndarray, cloud: Cloud, tolerance: float, tally: Tally) -> None:
        self._comm, self._cloud, self._tolerance, self._tally = comm, cloud, tolerance, tally
        self._own = slice(*comm.offsets(len(blobs))[comm.rank : comm.rank + 2])
        self._blobs = _columns(comm.concatenate(blobs))

        # A block meets itself one way, and the blobs after it both ways. Dealt out back and forth, the shares are even.
        size = min(max(cloud.count // (16 * comm.size), 32), 320) // 32 * 32
        starts = np.arange(0, cloud.count, size)
        turn = np.arange(len(starts)) % (2 * comm.size)
        starts = starts[np.minimum(turn, 2 * comm.size - 1 - turn) == comm.rank]
        stops = np.minimum(starts + size, cloud.count)
        none, end = np.zeros_like(starts), np.full_like(starts, cloud.count)
        self._pairs = np.column_stack(
            [starts, stops, starts, stops, none, starts, stops, stops, end, none + 1]
        ).reshape(-1, 5)
        self._pair_count = int(((stops - starts) * (end - starts)).sum()) * (1 + cloud.wall)

    def apply(self, forces: np.ndarray, single: bool) -> np.ndarray:
        forces = _columns(self._comm.concatenate(forces))
        with self._tally.timing("direct sum"):
            if self._cloud.box is None:
                out = _sum(self._blobs, forces, self._pairs, self._cloud.wall, single)
            else:
                out, share = np.zeros_like(forces), self._comm.share(self._cloud.count)
                targets = np.ascontiguousarray(self._blobs[:, share])
                out[:, share] = ewald_sum(targets, self._blobs, forces, self._cloud.box, self._tolerance)
        self._tally.counts["blobs"] += self._cloud.count
        self._tally.counts["pairs"] += self._pair_count
        return self._comm.sum(out)[:, self._own].T
