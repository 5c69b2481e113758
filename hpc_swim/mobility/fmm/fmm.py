"""The fast sum of one configuration: its tree and lists, which are built once and serve all its products."""

from collections.abc import Iterable
from functools import cached_property
from typing import Protocol

import numpy as np

from ...parallel import Backlog, Comm, DistributedSort, Halo, Task, Timers
from ..cloud import Cloud
from ..tiles import PairKernel
from .balance import LoadBalancer
from .basis import Basis, basis_for
from .build import build_levels
from .cost import CostModel
from .expansions import Expansions
from .grid import Grid
from .let import EssentialTree, MultipoleExchange
from .m2l import M2lLists
from .p2p import NearField, pair_lists
from .passes import run_passes
from .tiers import Tier
from .top import TopLevel, TopSum
from .tree import NearPairs


class FmmBoundary(Protocol):
    """What the fast multipole method needs to know of a boundary. `boundaries.Boundary` describes each member."""

    kernels: tuple[PairKernel, ...]
    top_phase: str

    def costs(self, tier: Tier) -> CostModel: ...
    def plan_grid(self, cloud: Cloud, ranks: int, costs: CostModel) -> Grid: ...
    def top_sum(self, grid: Grid, cells: np.ndarray) -> TopSum: ...


def _build_tree(
    comm: Comm, grid: Grid, blobs: np.ndarray, balance: LoadBalancer
) -> tuple[DistributedSort, EssentialTree, list[NearPairs]]:
    """Sort the blobs over the ranks, build the tree, and fetch the ghosts that P2P needs. Collective."""
    keys = grid.keys(blobs[:, :3])
    partition = balance.partition(grid, keys)
    sort = DistributedSort(partition, keys)
    levels = build_levels(partition, grid, sort.keys)
    balance.count_work(grid, levels)
    exchange = MultipoleExchange(partition, grid, levels)
    near = [level.near_pairs(grid) for level in levels]
    needed = np.vstack([level.ranges_of(pairs.partners) for level, pairs in zip(levels, near, strict=True)])
    halo = Halo(comm, len(sort.keys), needed)
    return sort, EssentialTree(grid, levels, exchange, halo, halo.with_ghosts(sort.forward(blobs))), near


class Fmm:
    """The FMM for one configuration. `blobs` (n, 4) are this rank's positions and radii. Collective."""

    def __init__(
        self,
        comm: Comm,
        blobs: np.ndarray,
        cloud: Cloud,
        boundary: FmmBoundary,
        tier: Tier,
        balance: LoadBalancer,
        timers: Timers,
    ) -> None:
        self._comm, self._balance, self._timers = comm, balance, timers
        self._kernels, self.tier = boundary.kernels, tier
        grid = boundary.plan_grid(cloud, comm.size, boundary.costs(tier))
        self._sort, tree, near = _build_tree(comm, grid, blobs, balance)
        self.tree = tree
        terms = len(boundary.kernels)
        self._expansions = Expansions(tree, cloud.largest, tier.error)
        self._transfers = [M2lLists(tree, level.number, terms, timers) for level in tree.levels]
        lists = pair_lists(tree, near, terms, tier, cloud.smallest)
        self._near = NearField(comm, tree.blobs, boundary.kernels, lists, cloud.probes_only, timers)
        self._top = TopLevel(comm, tree, boundary.top_sum, boundary.top_phase, timers)

    @cached_property
    def _basis(self) -> Basis:
        return basis_for(self._comm, self.tier, self.tree.grid.aspect, self._kernels)

    def apply(self, forces: np.ndarray, relaxed: bool = False, tasks: Iterable[Task] = ()) -> np.ndarray:
        """Return the velocities (n, 3) due to forces (n, 3) of order one. `TopSum` explains `relaxed`.

        The caller's `tasks` are done while this rank waits for messages, and at the latest before the return.
        """
        tree, basis, tasks = self.tree, self._basis, iter(tasks)
        forces = tree.halo.with_ghosts(self._sort.forward(forces, Backlog(tasks)), Backlog(tasks))
        with self._balance.timing(), self._timers.timing("expansions"):
            passes = self._near, self._expansions, self._transfers, self._top
            velocities = run_passes(tree, basis, *passes, forces, relaxed, tasks)
        self._count_work(relaxed)
        return self._sort.backward(tree.halo.without_ghosts(velocities))

    def _count_work(self, relaxed: bool) -> None:
        """Add one product's work to the tally."""
        tree, counts = self.tree, self._timers.counts
        known_cells = sum(len(level.known_keys) for level in tree.levels[1:])
        counts["blobs"] += tree.halo.count
        counts["neighbours"] += tree.halo.neighbours
        counts["ghost blobs"] += tree.blobs.shape[1] - tree.halo.count
        counts["proxies"] += (known_cells + self._top.cells) * self.tier.proxies
        counts["FMM3D points"] += self._top.fmm3d_cells * self.tier.proxies * (not relaxed)
        counts["top cells"] += self._top.cells
        counts["pairs"] += self._near.own.pair_count
        counts["transfers"] += sum(transfers.count for transfers in self._transfers)
