"""The fields of dipoles that repeat along one, two or three axes, by Ewald's sum. dipoles.py has the terms.

The kernel 1 / r is split into erfc(xi r) / r, which is summed over near pairs, and a smooth rest, which is summed as
waves by non-uniform FFTs. The wave k = 0 is left out: in a box, that is a surrounding of infinite permeability.

Along the axes that do not repeat, the kernel is cut off at a distance R that no pair reaches. The waves then get the
period 2 R there, and no copy is felt (Rozzi, Varsano, Marini, Gross and Rubio 2006).
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ...geometry import Domain
from ...mobility.boundaries.ewald import ewald_decay
from ...mobility.boundaries.nufft import MIN_TOLERANCE, plan_nufft
from ...parallel import Comm
from .dipole_multipoles import weighted_by_coordinate
from .dipole_pairs import PairSum

# These two are chosen. scaling/pair_forces.py measures the error and the time that result.
_NUFFT_SHARE = 0.03  # of the tolerance
_WAVE_COST = 5.0  # of one wave, in pairs within the cutoff

_BALL_SIDE = (4 * math.pi / 3) ** (1 / 3)  # derived: the side of a cube with the volume of the unit ball
_DIFFERENCE_STEP = 1e-5  # chosen, over the longest period: that of the derivatives with respect to k


def _cheapest_cutoff(periods: np.ndarray, spans: np.ndarray, count: int, ranks: int, decay: float) -> float:
    """Balance the pairs, which the ranks share, against the waves, which each of them transforms."""
    repeats = periods > 0
    cutoffs = max(periods.max(), spans.max()) * np.geomspace(1e-5, 3, 200)[:, None]
    shares = _BALL_SIDE * cutoffs / np.where(repeats, periods, np.maximum(spans, _BALL_SIDE * cutoffs))
    lengths = np.where(repeats, periods, 2 * (np.linalg.norm(spans) + cutoffs))
    waves = (1 + 2 * decay**2 * lengths / (math.pi * cutoffs)).prod(axis=1) / 2
    return float(cutoffs[np.argmin(count**2 / ranks * shares.prod(axis=1) + _WAVE_COST * waves), 0])


def _truncation(vectors: np.ndarray, repeats: np.ndarray, radius: float) -> np.ndarray | float:
    """The Fourier transform of 1 / r when that is cut off at `radius` along the open axes, over 4π / k²."""
    if repeats.all():
        return 1.0
    along, across = (radius * np.linalg.norm(vectors[..., axes], axis=-1) for axes in (repeats, ~repeats))
    if repeats.sum() == 2:  # `across` is a multiple of π
        return 1 - np.exp(-along) * np.cos(across)
    positive = np.where(along > 0, along, 1.0)
    bessel_k0, bessel_k1 = special.k0(positive) * (along > 0), np.where(along > 0, positive * special.k1(positive), 1)
    return 1 + across * special.j1(across) * bessel_k0 - special.j0(across) * bessel_k1


class EwaldSum:
    """A `DipoleSum` over all periodic images. Each rank transforms its own dipoles, and the spectra are added up."""

    def __init__(self, comm: Comm, domain: Domain, points: np.ndarray, tolerance: float) -> None:
        self._comm, self._repeats = comm, domain.periods > 0
        low, high = comm.bounds(points)
        spans = np.where(self._repeats, 0, high - low)
        decay = ewald_decay(max(tolerance, MIN_TOLERANCE))
        cutoff = _cheapest_cutoff(domain.periods, spans, comm.sum(len(points)), comm.size, decay)
        self._xi, self._radius = decay / cutoff, float(np.linalg.norm(spans)) + cutoff
        self._pairs = PairSum(comm, domain, points, cutoff, self._xi)
        self._points = points - (low + high) / 2

        self._cell = cell = domain.lattice.cell + np.diag(2 * self._radius * ~self._repeats)
        highest = np.ceil(decay * self._xi * np.linalg.norm(cell, axis=1) / math.pi).astype(int)
        lowest = -highest * [0, 1, 1]  # the waves of negative index along x are the conjugates of the others
        self._indices = np.moveaxis(np.indices(tuple(highest - lowest + 1)), 0, -1) + lowest
        self._vectors = 2 * math.pi * self._indices @ np.linalg.inv(cell).T
        phases = 2 * math.pi * (self._points @ np.linalg.inv(cell) % 1).T
        self._shifts = np.exp(1j * ((highest[0] + 1) // 2) * phases[0])  # from FINUFFT's centred indices to ours
        self._plan = partial(
            plan_nufft, shape=self._indices.shape[:3], phases=phases, tolerance=_NUFFT_SHARE * tolerance
        )

    def _spectrum(self, dipoles: np.ndarray) -> np.ndarray:
        """Σ m exp(-i k·x) over the dipoles of all ranks, as (kx, ky, kz, 3)."""
        spectrum = np.zeros(self._vectors.shape, complex)
        if len(dipoles):
            plan = self._plan(1, sign=-1, count=1)
            for axis in range(3):
                spectrum[..., axis] = plan.execute(dipoles[:, axis] * self._shifts.conj())
        return self._comm.sum(spectrum)

    def _waves(self, spectrum: np.ndarray, offset: np.ndarray) -> Callable[[tuple[int, ...]], np.ndarray]:
        """A function that gives the waves of minus the potential's derivative along some axes, at k + `offset`."""
        vectors = self._vectors + offset
        squares = np.where(self._indices.any(axis=3), (vectors**2).sum(axis=3), np.inf)
        kernel = 4 * math.pi / squares * np.exp(-squares / (4 * self._xi**2))
        kernel *= _truncation(vectors, self._repeats, self._radius) / self._cell.diagonal().prod()
        kernel[1:] *= 2
        waves = 1j * kernel * (vectors * spectrum).sum(axis=3)
        return lambda axes: waves * (1j ** len(axes) * math.prod(vectors[..., axis] for axis in axes))

    def _evaluate(self, waves: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """The fields at this rank's points, from their waves."""
        fields = np.zeros((len(self._points), 4, 3))
        if len(fields):
            plan = self._plan(2, sign=1, count=1)
            for axis in range(3):
                fields[:, 0, axis] = (plan.execute(waves((axis,))) * self._shifts).real
            for a, b in itertools.combinations_with_replacement(range(3), 2):
                fields[:, 1 + a, b] = fields[:, 1 + b, a] = (plan.execute(waves((a, b))) * self._shifts).real
        return fields

    def fields(self, dipoles: np.ndarray) -> np.ndarray:
        fields = self._pairs.fields(dipoles) + self._evaluate(self._waves(self._spectrum(dipoles), np.zeros(3)))
        fields[:, 0] += 4 * self._xi**3 / (3 * math.sqrt(math.pi)) * dipoles  # the waves include each one's own field
        return fields

    def weighted_fields(self, dipoles: np.ndarray, axis: int) -> np.ndarray:
        """Along an axis that repeats, a factor of the separation is i ∂/∂k on the waves."""
        if not self._repeats[axis]:
            return weighted_by_coordinate(self.fields, dipoles, self._points[:, axis])
        step, spectrum = _DIFFERENCE_STEP / self._cell.diagonal().max(), self._spectrum(dipoles)
        ahead, behind = (self._waves(spectrum, sign * step * np.eye(3)[axis]) for sign in (1, -1))
        from_waves = self._evaluate(lambda axes: 1j * (ahead(axes) - behind(axes)) / (2 * step))
        return self._pairs.weighted_fields(dipoles, axis) + from_waves
