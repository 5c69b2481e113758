"""Fluid between no-slip walls at z = 0 and z = H that repeats along x and y.

Its mobility is that of the lower wall alone, plus the images in the upper wall alone, plus the later `reflections`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...geometry import Domain
from ...geometry.domain import PeriodicHalfSpace
from ...parallel import Comm, Task, Timers
from ..cloud import Cloud
from ..fmm import Tier
from ..kernels import MIRROR_Z
from ..tiles import PairKernel
from .base import FmmFactory, PointSum
from .nufft import MIN_TOLERANCE, nufft_error_floor
from .periodic_wall import PeriodicWall
from .plane_ewald import image_sum
from .reflections import BlobTransform, reflections_of, wave_cutoff
from .wall import BLAKE

# The profiles of the longest waves are nearly dependent, which magnifies rounding errors as (L / H)⁴ H² / area.
_LONG_WAVE_ROUNDING = 4e-18  # fitted: a shift of all blobs gave 2e-18 to 3e-18 in slits 50 to 500 heights long
_BYTES_PER_CUBE = 20_000  # fitted: the reflections' memory for each H × H of the walls, at a usual tolerance


def _mirror_in_midplane(blobs: np.ndarray, height: float) -> np.ndarray:
    """Reflect blobs (n, 4) in the midplane of a slit of that height."""
    return blobs * [1, 1, -1, 1] + [0, 0, height, 0]


class _PeriodicWallImages(PeriodicWall):
    """The share of a periodic wall's images, without the blobs' own flow."""

    kernels = (PairKernel.nothing(), BLAKE)


_LOWER, _UPPER = PeriodicWall(), _PeriodicWallImages()


class SlitSum:
    """The sum of an FMM for each wall and of the later reflections. `blobs` (n, 4) are this rank's. Collective."""

    def __init__(
        self, comm: Comm, blobs: np.ndarray, cloud: Cloud, tier: Tier, make: FmmFactory, timers: Timers
    ) -> None:
        self._comm, self._timers, height = comm, timers, cloud.domain.depth
        one_wall = replace(cloud, domain=PeriodicHalfSpace(tuple(cloud.domain.periods[:2].tolist())))
        corners = _mirror_in_midplane(np.pad([cloud.low, cloud.high], ((0, 0), (0, 1))), height)[:, :3]
        self._lower = make(_LOWER, blobs, one_wall)
        mirrored_cloud = replace(one_wall, low=corners.min(axis=0), high=corners.max(axis=0))
        self._upper = make(_UPPER, _mirror_in_midplane(blobs, height), mirrored_cloud)
        self.tree, self.tier = self._lower.tree, tier
        with timers.timing("reflections"):
            self._waves = reflections_of(cloud.domain, 2 * tier.error)
            self._transform = BlobTransform(self._waves, blobs.T, tier.real)

    def apply(self, forces: np.ndarray, relaxed: bool = False, tasks: Iterable[Task] = ()) -> np.ndarray:
        with self._timers.timing("reflections"):
            moments = self._comm.sum(self._transform.moments(forces.T).view(float)).view(complex)
            reflected = self._transform.flow(self._waves.amplitudes(moments)).T
        lower = self._lower.apply(forces, relaxed, tasks)
        upper = self._upper.apply(forces * MIRROR_Z, relaxed) * MIRROR_Z
        return lower + upper + reflected


class SlitBoundary(PeriodicWall):
    """A slit. No mean pressure gradient acts, so a force along the walls drives a net flux."""

    error_factor = 1.5 * PeriodicWall.error_factor
    check_share = 0.3  # the walls' flows cancel, but not their errors, which gather along the faces of large cells

    def near_kernels(self, domain: Domain) -> tuple[PairKernel, ...]:
        return (*self.kernels, BLAKE.at_height(domain.depth))

    def sum_at(
        self, targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, domain: Domain, tolerance: float
    ) -> np.ndarray:
        if not (targets.size and sources.size):
            return np.zeros((3, targets.shape[1]))
        # Between distant blobs the three parts nearly cancel.
        tolerance *= min(1.0, 3 * domain.depth / domain.periods.max())
        here = np.ascontiguousarray(_mirror_in_midplane(targets.T, domain.depth).T)
        there = np.ascontiguousarray(_mirror_in_midplane(sources.T, domain.depth).T)
        upper = image_sum(here, there, forces * MIRROR_Z[:, None], domain.periods, tolerance) * MIRROR_Z[:, None]
        waves = reflections_of(domain, 10.0 ** math.floor(math.log10(tolerance / 30)))  # as the Ewald sums' margin
        reflected = BlobTransform(waves, targets).flow(waves.amplitudes(BlobTransform(waves, sources).moments(forces)))
        return super().sum_at(targets, sources, forces, domain, tolerance) + upper + reflected

    def error_floor(self, cloud: Cloud) -> float:
        highest_modes = wave_cutoff(cloud.domain, MIN_TOLERANCE)[1]
        sides = cloud.domain.periods[:2] / cloud.domain.depth
        long_waves = _LONG_WAVE_ROUNDING * sides.max() ** 4 / sides.prod()
        return max(super().error_floor(cloud), long_waves, nufft_error_floor(2 * highest_modes.max() + 1))

    def table_bytes(self, domain: Domain) -> float:
        return _BYTES_PER_CUBE * domain.volume / domain.depth**3

    def fast_sum(
        self, comm: Comm, blobs: np.ndarray, cloud: Cloud, tier: Tier, make: FmmFactory, timers: Timers
    ) -> PointSum:
        return SlitSum(comm, blobs, cloud, tier, make, timers)
