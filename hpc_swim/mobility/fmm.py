"""The product at linear cost: blob by blob between adjacent cells, through multipoles and FMM3D between all others."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..parallel import Comm, Route, unmorton, unsorted
from .balance import Balance
from .basis import Basis, Tier, basis_for
from .expansions import Transfers, add_flows, add_transfers, to_moments
from .grid import Cloud, Costs, plan_grid
from .lattice import Lattice
from .near import NearField, PairList
from .survey import Links, survey
from .tally import Tally
from .top import TopLevel
from .tree import Level


@dataclass(frozen=True)
class _Plan:
    """What a product does on one level. Ranges index this rank's blobs and ghosts."""

    level: Level
    half: np.ndarray  # half-widths of a cell
    leaves: np.ndarray
    leaf_ranges: np.ndarray
    leaf_centres: np.ndarray
    transfers: tuple[Transfers, Transfers]  # of the cells themselves, and of their wall images

    def runs(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The leaves, their ranges and their centres, in runs that keep the Chebyshev moments small in memory."""
        for start in range(0, len(self.leaves), 256):
            run = slice(start, start + 256)
            yield self.leaves[run], self.leaf_ranges[run], self.leaf_centres[run]


def _indices(ranges: np.ndarray) -> np.ndarray:
    """The sorted union of ranges (n, 2)."""
    ranges = np.unique(ranges[ranges[:, 1] > ranges[:, 0]], axis=0)
    counts = ranges[:, 1] - ranges[:, 0]
    return np.unique(np.repeat(ranges[:, 1] - np.cumsum(counts), counts) + np.arange(counts.sum()))


class FastSum:
    """Tree, halo and lists for one configuration, reused by all its products. Collective.

    `blobs` (n, 4) are this rank's positions and radii, in any distribution: they are dealt out again inside.
    """

    def __init__(self, comm: Comm, blobs: np.ndarray, cloud: Cloud, tier: Tier, tally: Tally) -> None:
        self.tier, costs = tier, Costs.of(tier)
        grid = plan_grid(cloud, comm.size, costs)
        self._comm, self._grid, self._cloud, self._tally = comm, grid, cloud, tally
        keys = grid.keys(blobs[:, :3])
        self._balance = tally.balances.setdefault(tier, Balance(comm, costs, tally))
        cuts = self._balance.cuts(grid, keys)
        self._deal = Route(comm, np.searchsorted(cuts, keys, side="right"))
        keys = self._deal.forward(keys)
        self._order = np.argsort(keys, kind="stable")
        levels = survey(comm, grid, keys[self._order], cuts)
        self._balance.weigh(grid, levels)
        self._links = Links(comm, grid, levels, cuts)

        offsets = comm.offsets(len(keys))
        first, last = offsets[comm.rank : comm.rank + 2]
        near = [level.near_pairs(grid) for level in levels]
        needed = np.vstack([level.known_ranges[pairs[1]] for level, pairs in zip(levels, near, strict=True)])
        ghosts = _indices(np.vstack([np.minimum(needed, first), np.maximum(needed, last)]))
        lenders = np.searchsorted(offsets, ghosts, side="right") - 1
        self._halo, self._neighbours = Route(comm, lenders), np.count_nonzero(np.bincount(lenders))
        self._lent = self._halo.forward(ghosts) - first
        below = int(np.searchsorted(ghosts, first))
        self._own = slice(below, below + len(keys))
        self._blobs = self._with_ghosts(blobs)

        def local(ranges: np.ndarray) -> np.ndarray:
            return np.searchsorted(ghosts, ranges) + np.clip(ranges - first, 0, len(keys))

        self._plans, lists = [], []
        for level, (cells, partners, mutual, shifts, on_wall) in zip(levels, near, strict=True):
            width = grid.width / 2**level.number
            leaves = np.flatnonzero(~level.split)
            ranges = local(level.ranges)
            centres = grid.origin + (unmorton(level.keys[leaves]) + 0.5) * width
            transfers = Transfers.between(*level.far_pairs(False)), Transfers.between(*level.far_pairs(True))
            self._plans.append(_Plan(level, width / 2, leaves, ranges[leaves], centres, transfers))
            rows = np.column_stack([ranges[cells], local(level.known_ranges)[partners], mutual])
            # Single precision rounds positions to a fraction of the cell, which must be small beside the smallest blob.
            single = tier.single_precision and 1.5e-8 * width.max() < tier.error * cloud.smallest
            lists += [PairList(rows, shifts, False, single), PairList(rows[on_wall], shifts[on_wall], True, single)]
        self._near = NearField(comm, self._blobs, lists, tally)

        top_keys = grid.top_keys()
        top_keys = top_keys[comm.max(np.isin(top_keys, levels[0].keys).astype(int)) > 0]
        self._top_count, self._top_rows = len(top_keys), np.searchsorted(top_keys, levels[0].keys)
        kind = Lattice if grid.periodic else TopLevel
        self._top = kind(grid, unmorton(top_keys)) if comm.rank == comm.size - 1 else None

    def _with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        """From the caller's rows to columns in key order, with the ghosts' on either side. Collective."""
        own = np.take(self._deal.forward(rows), self._order, axis=0)
        ghosts = self._halo.backward(np.take(own, self._lent, axis=0))
        columns = np.empty((rows.shape[1], len(own) + len(ghosts)))
        return np.concatenate([ghosts[: self._own.start].T, own.T, ghosts[self._own.start :].T], axis=1, out=columns)

    def _without_ghosts(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `_with_ghosts`. Collective."""
        returned = self._halo.forward(np.delete(columns, self._own, axis=1).T)
        own = np.empty((len(self._order), 3))
        for axis in range(3):
            own[:, axis] = columns[axis, self._own] + np.bincount(self._lent, returned[:, axis], len(own))
        return self._deal.backward(unsorted(own, self._order))

    def apply(self, forces: np.ndarray) -> np.ndarray:
        """Velocities (n, 3) from forces (n, 3) of order one. Collective.

        The near field needs nothing from other ranks, so it fills the far field's waits.
        """
        basis = basis_for(self._comm, self.tier, self._grid.aspect, self._cloud.wall)
        forces = self._with_ghosts(forces)
        out = np.zeros_like(forces)
        with self._balance.timing(), self._near.meanwhile(forces, out), self._tally.timing("expansions"):
            for plan, amplitudes in zip(self._plans, self._locals(basis, self._multipoles(basis, forces)), strict=True):
                for leaves, ranges, centres in plan.runs():
                    chebyshev = (amplitudes[leaves] @ basis.coefficients.T).reshape(len(leaves), basis.order**2, -1)
                    add_flows(self._blobs, out, ranges, centres, plan.half, chebyshev)
        return self._without_ghosts(out)

    def _multipoles(self, basis: Basis, forces: np.ndarray) -> list[np.ndarray]:
        """Of this rank's cells, by level."""
        multipoles = [np.zeros((len(plan.level.keys), basis.size)) for plan in self._plans]
        for plan, rows in zip(self._plans, multipoles, strict=True):
            for leaves, ranges, centres in plan.runs():
                moments = to_moments(self._blobs, forces, ranges, centres, plan.half, basis.order)
                rows[leaves] = moments.reshape(len(leaves), -1) @ basis.coefficients
        for number in range(len(self._plans) - 1, 0, -1):
            children = self._links.up(number, multipoles[number])
            multipoles[number - 1][self._plans[number - 1].level.split] = children @ basis.to_parent
        return multipoles

    def _locals(self, basis: Basis, multipoles: list[np.ndarray]) -> list[np.ndarray]:
        """Of this rank's cells, by level. A level's transfers are put off until the level needs them."""
        comm, dtype = self._comm, np.float32 if self.tier.single_precision else np.float64
        top = np.zeros((self._top_count, basis.size))
        top[self._top_rows] = multipoles[0]
        top = comm.sum(top)
        known = self._links.fetch([rows.astype(dtype) for rows in multipoles[1:]])
        self._count(basis, sum(map(len, known)))
        received = [np.zeros(rows.shape, dtype) for rows in multipoles[1:]]
        chores = [self._transfers(basis, *level) for level in zip(self._plans[1:], known, received, strict=True)]
        with comm.meanwhile(itertools.chain(*chores)):
            with comm.agreeing(), self._tally.timing("lattice" if self._grid.periodic else "FMM3D"):
                top = self._top.apply(basis, top) if self._top else np.zeros_like(top)
            series = [comm.sum(top)[self._top_rows] / self._plans[0].half.max()]
            for (above, plan), own, pending in zip(itertools.pairwise(self._plans), received, chores, strict=True):
                inherited = self._links.down(plan.level.number, series[-1][above.level.split] @ basis.to_parent.T)
                for chore in pending:
                    chore()
                series.append(inherited + own.astype(float) / plan.half.max())
        return series

    def _transfers(self, basis: Basis, plan: _Plan, known: np.ndarray, out: np.ndarray) -> Iterator[Callable[[], None]]:
        """Chores that add to `out` what the multipoles of a level's known cells give its own cells."""
        signs = basis.signs.astype(out.dtype)

        def add(offset: tuple[int, ...], image: bool, pairs: np.ndarray) -> None:
            with self._tally.timing("transfers"):
                add_transfers(basis.transfer(offset, image, out.dtype.type), signs, known, out, pairs)

        for image in (False, True):
            for offset, pairs in plan.transfers[image].by_offset.items():
                yield partial(add, offset, image, pairs)

    def _count(self, basis: Basis, known_cells: int) -> None:
        counts = self._tally.counts
        counts["blobs"] += len(self._order)
        counts["neighbours"] += self._neighbours
        counts["ghost blobs"] += self._blobs.shape[1] - len(self._order)
        counts["proxies"] += (known_cells + self._top_count) * basis.tier.proxies
        counts["FMM3D points"] += self._top.fmm3d_cells * basis.tier.proxies if self._top else 0
        counts["pairs"] += self._near.pair_count
        counts["transfers"] += sum(len(transfers) for plan in self._plans for transfers in plan.transfers)
