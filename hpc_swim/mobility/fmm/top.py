"""M2L between the top cells. One rank does it for all, with the boundary's `TopSum`."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...parallel import Backlog, Comm, Timers, morton_decode
from ..kernels import point_blobs
from ..tiles import PairKernel, new_tile
from .basis import Basis
from .grid import Grid
from .let import EssentialTree

_MAX_DIRECT_CELLS = 200  # fitted: up to so many cells, the pair kernels are several times faster than FMM3D
PointFlow = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


class TopSum(Protocol):
    """The M2L between all occupied top cells and their images, except for adjacent ones. It does not communicate."""

    fmm3d_cells: int
    """How many cells, images included, FMM3D is given."""

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        """Return the locals due to the multipoles, both (cells, modes), for cells whose longest half-width is 1.

        `relaxed` marks a product inside a Krylov iteration, which may take a quicker way to the same result.
        """


class TopLevel:
    """Brings the top cells' multipoles to the last rank, and their locals back. Collective."""

    def __init__(
        self, comm: Comm, tree: EssentialTree, top_sum: Callable[[Grid, np.ndarray], TopSum], phase: str, timers: Timers
    ) -> None:
        self._comm, self._phase, self._timers, self._half_width = comm, phase, timers, float(tree.half_width(0).max())
        keys, own = tree.grid.top_keys(), tree.levels[0].keys
        keys = keys[comm.max(np.isin(keys, own).astype(int)) > 0]
        self._rows = np.searchsorted(keys, own)
        self._sum = top_sum(tree.grid, morton_decode(keys)) if comm.rank == comm.size - 1 else None
        self.cells, self.fmm3d_cells = len(keys), self._sum.fmm3d_cells if self._sum else 0

    def gather(self, multipoles: np.ndarray, backlog: Backlog) -> np.ndarray:
        """Turn a row for each of this rank's top cells into a row for each occupied top cell."""
        gathered = np.zeros((self.cells, multipoles.shape[1]), multipoles.dtype)
        gathered[self._rows] = multipoles
        return self._comm.sum(gathered, backlog)

    def m2l(self, basis: Basis, gathered: np.ndarray, relaxed: bool, backlog: Backlog) -> np.ndarray:
        """Return the locals of this rank's top cells, from the gathered multipoles."""
        with self._comm.collective_errors(backlog), self._timers.timing(self._phase):
            locals_ = self._sum.apply(basis, gathered, relaxed) if self._sum else np.zeros_like(gathered)
        locals_ = self._comm.sum(locals_.astype(gathered.dtype, copy=False), backlog)
        return np.take(locals_, self._rows, axis=0) / self._half_width


def _adjacency(grid: Grid, cells: np.ndarray, terms: int) -> np.ndarray:
    """Return a mask (terms, cells, cells) of the adjacent pairs, and of those adjacent to each other's images."""
    adjacent = np.abs(cells - cells[:, None]).max(axis=2) <= 1
    on_wall = (cells[:, 2] == 0) & grid.mirrored
    return np.array([adjacent] + [adjacent & on_wall & on_wall[:, None]] * (terms - 1))


def _farthest_apart(cells: np.ndarray, count: int) -> np.ndarray:
    """Choose that many cells (n, 3), each the farthest from the one before. Return their sorted indices."""
    if count >= len(cells):
        return np.arange(len(cells))
    left = np.ones(len(cells), bool)
    last = cells.mean(axis=0)
    for _ in range(count):
        chosen = np.argmax(np.where(left, ((cells - last) ** 2).sum(axis=1), -1))
        left[chosen], last = False, cells[chosen]
    return np.flatnonzero(~left)


class ProxyTopSum:
    """A `TopSum` that replaces each cell's multipole by a few equivalent point forces, its proxies.

    flow(points, forces, eps) is FMM3D's sum of the boundary's `kernels` over all pairs of points. It takes some 50 µs a
    point, on one rank. Where that would be much of a rank's work, FMM3D gets only the cells that are farthest apart,
    and in a relaxed product it gets none. The pair kernels sum the other pairs.
    """

    def __init__(self, grid: Grid, cells: np.ndarray, flow: PointFlow, kernels: tuple[PairKernel, ...]) -> None:
        self._flow, self._kernels, terms = flow, kernels, len(kernels)
        self._rows = np.flatnonzero(~_adjacency(grid, cells, terms).all(axis=(0, 2)))  # those with far partners
        cells = cells[self._rows]
        self._centres = 2.0 * (cells + np.array([0, 0, grid.layers_below])) + 1
        self._adjacency, self._fmm3d_rows = _adjacency(grid, cells, terms), _farthest_apart(cells, grid.fmm3d_cells)
        self.fmm3d_cells = len(self._fmm3d_rows) * terms

    def _direct_flow(self, points: np.ndarray, forces: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Sum the flow (cells, proxies, 3) between the `chosen` (terms, cells, cells) pairs of cells directly."""
        count, per_cell = points.shape[:2]
        blobs = point_blobs(points.reshape(-1, 3))
        columns = np.ascontiguousarray(forces.reshape(-1, 3).T)
        flow = np.zeros((3, count * per_cell))
        for kernel, pairs in zip(self._kernels, chosen, strict=True):
            one, other = np.nonzero(np.triu(pairs))
            ranges = per_cell * np.column_stack([one, one + 1, other, other + 1])
            rows = np.column_stack([ranges, one != other])
            kernel.add(blobs, columns, flow, rows, np.zeros((len(rows), 3)), new_tile(np.float64))
        return flow.T.reshape(points.shape)

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        result = np.zeros(multipoles.shape)
        if not len(self._rows):
            return result
        (proxies, strengths), multipoles = basis.proxies, multipoles[self._rows]
        points = self._centres[:, None] + proxies
        forces = (multipoles @ strengths.T).reshape(points.shape)
        fmm3d_rows = self._fmm3d_rows[:0] if relaxed and len(points) <= _MAX_DIRECT_CELLS else self._fmm3d_rows
        by_fmm3d = np.zeros(self._adjacency.shape[1:], bool)
        by_fmm3d[np.ix_(fmm3d_rows, fmm3d_rows)] = True
        flow = self._direct_flow(points, forces, ~self._adjacency & ~by_fmm3d)
        if len(fmm3d_rows):
            found = self._flow(points[fmm3d_rows].reshape(-1, 3), forces[fmm3d_rows].reshape(-1, 3), basis.tier.eps)
            flow[fmm3d_rows] += found.reshape(len(fmm3d_rows), -1, 3)
            # FMM3D sums all pairs of proxies, so those of adjacent cells, which finer levels cover, are taken out.
            adjacent = self._adjacency & by_fmm3d
            np.fill_diagonal(adjacent[0], False)
            flow -= self._direct_flow(points, forces, adjacent)
            result[self._rows[fmm3d_rows]] = -multipoles[fmm3d_rows] @ basis.self_m2l
        result[self._rows] += flow.reshape(len(points), -1) @ strengths
        return result
