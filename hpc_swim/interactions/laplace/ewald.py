"""Ewald's sum of 1 / r, for a fluid that repeats along x and y, or along all axes with any tilt.

In a box, the mean of the potential is zero, and so its Laplacian is 4π times the mean density of charge. With two
periods, a charge's potential tends to -2π |z| / area far above and below it.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.special import erf

from ...geometry import Domain
from ...mobility.boundaries.particle_mesh import VolumeSplines, mesh_shape, spline_order, spline_spectrum
from ...parallel import Comm
from .cells import Cells
from .pair_sums import PairSum, Screening

_ERROR_SHARE = 0.5  # of the tolerance; fitted to the velocities of 100 random colloids in a periodic box
_SLAB_ERROR_SHARE = 0.15  # the same for two periods, fitted to 12 colloids above a wall
_LARGEST_ERROR = 5e-3  # chosen: with a larger one, the error is no longer proportional to it
_CELLS_PER_CUTOFF = 2.0  # fitted on one core: smaller cells waste fewer pairs, but cost more to list
_POINTS_PER_CUBE = 70.0  # fitted on one core: so many within a cube of the cutoff balance the pairs and the waves


def best_cutoff(comm: Comm, domain: Domain, points: np.ndarray) -> float:
    """Return the cutoff that is quickest for evenly spread points. All ranks transform all waves. Collective."""
    low, high = comm.bounds(points)
    area = domain.periods[:2].prod() / comm.sum(len(points)) * _POINTS_PER_CUBE * math.sqrt(comm.size)
    if domain.periods[2]:
        return float(area * domain.periods[2]) ** (1 / 3)
    return max(float(2 * area * (high - low)[2]) ** (1 / 3), math.sqrt(area))


@lru_cache(maxsize=64)
def _screening_polynomial(decay: float) -> np.ndarray:
    """Fit erf(decay r) / r for r up to 1, as a polynomial in 2 r² - 1, to an error of about exp(-decay²)."""

    def smooth(argument: np.ndarray) -> np.ndarray:
        distances = np.sqrt((argument + 1) / 2)
        return erf(decay * distances) / distances

    series = chebyshev.chebinterpolate(smooth, 60)
    count = len(chebyshev.chebtrim(series, math.exp(-(decay**2)) / 4))
    return chebyshev.cheb2poly(series[: count + count % 2])[::-1].reshape(-1, 2).copy()


@lru_cache(maxsize=2)  # in a box at rest, every step asks for the same
def _wave_weights(
    entries: tuple[float, ...], is_slab: bool, xi: float, shape: tuple[int, ...], order: int
) -> np.ndarray:
    """Return the Fourier coefficients of erf(xi r) / r, as `fft.rfftn` orders them, divided by those of two splines.

    `entries` are the nine of the lattice's cell. For a slab, the kernel is cut off at half of the cell's height, so
    that the copies along z do not act (Vico, Greengard and Ferrando 2016).
    """
    cell = np.reshape(entries, (3, 3))
    numbers = [fft.fftfreq(shape[0], 1 / shape[0]), fft.fftfreq(shape[1], 1 / shape[1]), np.arange(shape[2] // 2 + 1)]
    modes = np.meshgrid(*numbers, indexing="ij", sparse=True)
    x, y, z = (sum(mode * step for mode, step in zip(modes, row, strict=True)) for row in np.linalg.inv(cell))
    squares = 4 * math.pi**2 * np.asarray(x * x + y * y + z * z)
    squares[0, 0, 0] = math.inf
    weights = 4 * math.pi * np.exp(-squares / (4 * xi**2)) / squares
    if is_slab:
        reach = cell[2, 2] / 2
        weights *= 1 - (-1.0) ** modes[2] * np.exp(-2 * math.pi * np.hypot(x, y) * reach)
        weights[0, 0, 0] = -2 * math.pi * reach**2
    else:
        weights[0, 0, 0] = -math.pi / xi**2  # takes out the mean of the pairs' part
    splines = [spline_spectrum(mode, count, 2 * order) for mode, count in zip(modes, shape, strict=True)]
    return weights / (cell.diagonal().prod() * splines[0] * splines[1] * splines[2])


class EwaldSum:
    """Pairs within `cutoff` are summed directly, and the smooth rest as waves, on a mesh. All is collective."""

    def __init__(
        self, comm: Comm, domain: Domain, points: np.ndarray, anchors: np.ndarray, cutoff: float, tolerance: float
    ) -> None:
        self._comm = comm
        error = min((_ERROR_SHARE if domain.periods[2] else _SLAB_ERROR_SHARE) * tolerance, _LARGEST_ERROR)
        decay = math.ceil(16 * math.sqrt(-math.log(error))) / 16  # in steps, so that its polynomial is seldom new
        self._cells = cells = Cells(comm, domain, points, anchors, cutoff / _CELLS_PER_CUTOFF)
        screening = Screening(_screening_polynomial(decay) / cutoff, cutoff)
        self._pairs = PairSum(comm, cells.points, cells.starts, cells.pairs_within(cutoff), 1.0, screening, tolerance)

        cell, is_slab = np.array(domain.lattice.cell, float), not domain.periods[2]
        if is_slab:
            low, high = comm.bounds(points)
            cell[2, 2] = 2 * (high[2] - low[2] + cutoff)
        shape = mesh_shape(decay**2 / cutoff / math.pi * np.linalg.norm(cell, axis=1))
        order = spline_order(error)
        self._weights = _wave_weights(tuple(cell.flat), is_slab, decay / cutoff, tuple(shape), order)
        self._splines = VolumeSplines(shape, order, np.linalg.inv(cell).T @ cells.points.T)

    def apply(self, charges: np.ndarray) -> np.ndarray:
        charges = self._cells.forward(charges)
        mesh = self._comm.sum(self._splines.spread(charges))
        smooth = fft.irfftn(self._weights * fft.rfftn(mesh), mesh.shape, norm="forward", overwrite_x=True)
        return self._cells.backward(self._pairs.apply(charges) + self._splines.interpolate(smooth))
