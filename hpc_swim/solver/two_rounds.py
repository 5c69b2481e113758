"""A large solve that has no guess makes one first, by a rough solve whose products are several times as cheap.

The second round starts from a full product, as any later step does, so the result's accuracy owes nothing to the first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..mobility import TIERS, Product, ProductSeries, Tally
from ..parallel import Comm
from .cycles import MANY_BLOBS
from .settings import Fluid, Solver
from .solve import BodySolver, Couplings, Solution
from .system import Batch

_FRESH_SHARE = 0.15  # for the second round's skeletons, as the first's small ones tell little about them
_LOOSEST = 3e-4  # above this tolerance, the second round's extra products eat up the gain


class _TightenedSeries(ProductSeries):
    """Products whose tolerance drops between the rounds."""

    is_rough = False
    _tolerance = math.inf

    def apply_first(self, product: Product, forces: np.ndarray) -> np.ndarray:
        self._tolerance = product.tolerance
        if self.is_rough and product.backend == "fmm" and self.error is None:
            # Large clouds cancel more than a first tier allows for, and a guess is not worth repeating a product.
            product.tier, product.tolerance = product.tier + 1, 2 * product.tolerance
        return super().apply_first(product, forces)

    def tighten(self, factor: float) -> None:
        """Check the next product, at the tier that the last error calls for once the tolerance is `factor` of it."""
        self.is_rough, self._unchecked, self._next_tier = False, 0, None
        self._history.skeleton_share = max(self._history.skeleton_share, _FRESH_SHARE)
        if self.backend == "fmm" and self._tree_error and self.tier is not None:
            allowed = factor * self._tolerance / 3 * TIERS[self.tier].error / self._tree_error
            self._next_tier = next((number for number, tier in enumerate(TIERS) if tier.error <= allowed), None)


class TwoRoundSolver(BodySolver):
    """All is collective."""

    _series: _TightenedSeries

    def __init__(self, comm: Comm, fluid: Fluid, settings: Solver, tally: Tally) -> None:
        super().__init__(comm, fluid, settings, tally)
        self._series = _TightenedSeries(comm, fluid.viscosity, fluid.domain, settings.backend, tally)

    def _wants_rough_round(self, batches: Sequence[Batch]) -> bool:
        """Only a run's first solve does: the tiers of later ones are settled."""
        blobs = self._comm.sum(sum(len(batch.poses) * len(batch.species.radii) for batch in batches))
        fast = self._settings.backend in ("auto", "fmm") and blobs >= MANY_BLOBS
        return fast and self._settings.tolerance <= _LOOSEST and self._series.backend is None

    def solve(
        self,
        batches: Sequence[Batch],
        guesses: Sequence[np.ndarray] | None = None,
        couplings: Couplings | None = None,
        looseness: float = 1.0,
    ) -> Solution:
        if guesses or looseness != 1 or not self._wants_rough_round(batches):
            return super().solve(batches, guesses, couplings, looseness)
        settings, halfway = self._settings, math.sqrt(self._settings.tolerance)
        try:
            self._settings, self._series.is_rough = replace(settings, tolerance=halfway), True
            rough = super().solve(batches, None, couplings)
        finally:
            self._settings = settings
            self._series.tighten(halfway)
        guesses, spent = rough.guesses, rough.products
        del rough  # its forces are as large as a Krylov vector
        solution = super().solve(batches, guesses, couplings)
        return replace(solution, products=spent + solution.products)
