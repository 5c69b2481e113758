"""Sharing out the cells so that all ranks finish a product together."""

import numpy as np

from ..parallel import Comm, Route, splitters
from .basis import Tier
from .grid import Costs, Grid
from .survey import survey
from .tally import Tally

_TOP = ("FMM3D",)
_TREE = ("near field", "transfers", "expansions")


class Balance:
    """Work on cells is counted. The last rank also calls FMM3D, whose cost beside that work differs from one processor
    to the next, and is timed. All methods are collective.
    """

    def __init__(self, comm: Comm, tier: Tier, tally: Tally) -> None:
        self._comm, self._tier, self._tally = comm, tier, tally
        self._modelled = np.zeros(2)  # FMM3D's work, and the tree's on all ranks
        self._started = np.zeros(2)

    def cuts(self, grid: Grid, keys: np.ndarray, costs: Costs) -> np.ndarray:
        """Keys between leaves at which the ranks get equal work."""
        comm = self._comm
        cuts = splitters(comm, keys)
        if comm.size == 1:
            return cuts
        own = np.sort(Route(comm, np.searchsorted(cuts, keys, side="right")).forward(keys))
        levels = survey(comm, grid, own, cuts)
        firsts = np.concatenate([level.keys << 3 * (grid.depth - level.number) for level in levels])
        work = np.concatenate([level.work(grid, costs) for level in levels])
        top = grid.fmm3d_cost(costs) * len(levels[0].keys) / grid.shape.prod()
        top, tree = self._modelled = comm.sum(np.array([top, work.sum()]))
        if len(rates := self._tally.rates[self._tier]) > 1:
            top *= np.median(rates[1:])  # the first product of a tier also builds its tables
        top = min(top, tree / (comm.size - 1)) * (comm.rank == comm.size - 1)
        return splitters(comm, np.append(firsts, grid.top_keys()[-1] + 1 << 3 * grid.depth), np.append(work, top))

    def _seconds(self) -> np.ndarray:
        return np.array([sum(self._tally.seconds.get(phase, 0.0) for phase in phases) for phases in (_TOP, _TREE)])

    def start(self) -> None:
        self._started = self._seconds()

    def finish(self) -> None:
        if self._modelled.all():
            top, tree = self._comm.sum(self._seconds() - self._started) / self._modelled
            rates = self._tally.rates[self._tier]
            rates[:] = [*rates[-5:], top / tree]
