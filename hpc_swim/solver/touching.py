"""The preconditioner's second part: what a body's forces do to the bodies and walls that it nearly touches."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..mobility.near import NearSum
from ..parallel import Comm
from .anderson import Estimate, Mixer
from .equations import Equations
from .settings import Fluid

_MOST_BLOB_PAIRS = 2e6  # of two bodies; more would cost as much as the iterations that they save
_DAMPING = 0.4  # for each partner, as the whole step would overshoot; tuned on the crowds of scaling/crowds.py
_LOW = 2.0  # radii: a body with a blob's centre so near a wall is *low*, and meets its image
_SWEEPS = 6  # of `solve`
ROUGH = 0.01  # the precision of a preconditioner's matrix products, where they need not be linear


class Touching:
    """Of `pairs` (n, 2) of this rank's bodies, of those at a wall, and of no others. Only `solve` communicates.

    `chosen` (bodies,) replaces those at a wall.
    """

    def __init__(self, equations: Equations, fluid: Fluid, pairs: np.ndarray, chosen: np.ndarray | None = None) -> None:
        self._whole, self._fluid = equations, fluid
        self._pairs = pairs = pairs[equations.blob_counts[pairs].prod(axis=1) <= _MOST_BLOB_PAIRS]
        chosen = _at_walls(equations, fluid).any(axis=1) if chosen is None else chosen
        part, bodies, self._entries = equations.part(chosen | np.isin(np.arange(len(chosen)), pairs))
        self._equations, self._motions = part, (6 * bodies[:, None] + np.arange(6)).ravel()
        pairs, sizes, low = np.searchsorted(bodies, pairs), 3 * part.blob_counts, _at_walls(part, fluid)
        # Without its own image, a partner could move more easily than the pair, and the sum would not be positive.
        for wall in low.T:
            wall[pairs[wall[pairs].any(axis=1)]] = True
        low &= part.blob_counts[:, None] ** 2 <= _MOST_BLOB_PAIRS
        self._shares = np.repeat(1 / (1 + _DAMPING * np.bincount(pairs.ravel(), minlength=len(sizes))), sizes)
        self._is_low = np.repeat(low.any(axis=1), sizes)
        self._sum = _near_sum(part, fluid, pairs, low)
        self._around: tuple[np.ndarray, Touching] | None = None

    def around(self, held: np.ndarray) -> "Touching":
        """Only the bodies that are `held` (bodies,), and their partners."""
        near = held.copy()
        near[self._pairs[held[self._pairs].any(axis=1)]] = True
        if self._around is None or not np.array_equal(near, self._around[0]):
            self._around = near, Touching(self._whole, self._fluid, self._pairs[near[self._pairs].all(axis=1)], near)
        return self._around[1]

    def _left(self, velocities: np.ndarray, trial: np.ndarray, motions: np.ndarray, precision: float) -> np.ndarray:
        """Of the velocities, after the trial that would give them in bulk. Only a wall changes a body's own flow."""
        flow = self._equations.flow(partial(self._sum.apply, precision=precision), trial, motions)
        return self._is_low * (velocities + self._equations.rigid_velocities(motions)) - flow

    def precondition(self, velocities: np.ndarray, precision: float, response: Callable[..., np.ndarray]) -> np.ndarray:
        """Each body's own inverse, and a damped step of Jacobi's iteration. `response` gives a trial's motions."""
        entries, trial = self._entries, self._whole.precondition(velocities, precision)
        left = self._left(velocities[entries], trial[entries], response(trial, precision)[self._motions], precision)
        trial[entries] += self._shares * self._equations.precondition(left, precision)
        return trial

    def solve(
        self, comm: Comm, known: Estimate, trial: np.ndarray, settled: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Give these bodies the `trial` that removes the `known` residual, if they had no other neighbours.

        `settled` adds the links' share to the motions. Collective.
        """
        equations, entries, own = self._equations, self._entries, self._motions
        trial[entries] = known.trial[entries]
        free, mixer = self._whole.driven + self._whole.response(trial), Mixer(comm, np.ones(len(entries)))
        mixture = mixer.mixed_with(Estimate(np.zeros(len(entries)), known.motions[own], known.residual[entries]))
        for _ in range(_SWEEPS):
            step, motions = equations.precondition(mixture.residual, ROUGH), free.copy()
            motions[own] += equations.response(mixture.trial + step)
            motions = settled(motions)[own]
            left = self._left(mixture.residual, step, motions - mixture.motions, ROUGH)
            mixture = mixer.mixed_with(Estimate(mixture.trial + step, motions, left))
        trial[entries] += mixture.trial + equations.precondition(mixture.residual, ROUGH)


def _at_walls(equations: Equations, fluid: Fluid) -> np.ndarray:
    """(bodies, walls)."""
    low = np.zeros((len(equations.blob_counts), len(fluid.domain.walls)), bool)
    for column, wall in zip(low.T, fluid.domain.walls, strict=True):
        column[:] = np.logical_or.reduceat(
            wall.distances(equations.positions) < _LOW * equations.radii, equations.starts
        )
    return low


def _near_sum(equations: Equations, fluid: Fluid, pairs: np.ndarray, low: np.ndarray) -> NearSum:
    """Between the pairs; and within the bodies that are `low` (bodies, walls), and with their images."""
    counts, starts, positions, domain = equations.blob_counts, equations.starts, equations.positions, fluid.domain
    centroids = np.add.reduceat(positions, starts) / counts[:, None]
    pairs = np.vstack([pairs, np.outer(np.flatnonzero(low.any(axis=1)), [1, 1])])
    terms = np.column_stack([np.ones(len(pairs), bool), low[pairs].all(axis=1)])
    apart = centroids[pairs[:, 0]] - centroids[pairs[:, 1]]
    ranges, shifts = np.dstack([starts[pairs], (starts + counts)[pairs]]), apart - domain.nearest(apart)
    return NearSum(positions, equations.radii, fluid.viscosity, domain, ranges, shifts, terms)
