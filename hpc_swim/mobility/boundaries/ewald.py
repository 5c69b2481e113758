"""Ewald sums for a periodic box with zero mean flow: on blobs directly, and as the lattice operator between cells."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._jit import jit_calling, jit_inline
from ...geometry.lees_edwards import TiltedLattice
from ..kernels import rpy
from ..lanes import inverse_root
from .nufft import MIN_TOLERANCE, nufft_error_floor, plan_nufft

_NUFFT_MIN_POINTS = 4000  # fitted: for more points, a NUFFT is faster than summing their waves


@jit_inline
def _screened_rpy(r: Any, z: float, h: float, a: float, b: float, xi: float, direct: bool) -> tuple[float, float]:
    """Return (c, d) of the real-space term: RPY, if `direct`, less the smooth part of Hasimoto's splitting."""
    r2 = r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
    x2 = xi * xi * r2
    peak = 2 * xi / math.sqrt(math.pi)
    g = peak * math.exp(-x2)
    r2 = max(r2, 1e-36)
    if x2 < 1e-3:
        w = peak * xi * xi * (2 / 3 - x2 * (2 / 5 - x2 * (1 / 7 - x2 / 27)))
    else:
        w = (math.erf(math.sqrt(x2)) / math.sqrt(r2) - g) / r2
    faxen = (a * a + b * b) / 6
    c = w * r2 + 2 * g + faxen * (2 * w + xi * xi * g * (4 * x2 - 8))
    d = w - faxen * (6 * w + xi * xi * g * (4 * x2 - 4)) / r2
    c_direct, d_direct = rpy(r2, a, b) if direct else (0.0, 0.0)
    return c_direct - c, d_direct - d


@jit_inline
def _rpy_times(entries: Any, r: Any, force: Any) -> tuple[float, float, float]:
    c, d = entries
    along = d * (r[0] * force[0] + r[1] * force[1] + r[2] * force[2])
    return c * force[0] + along * r[0], c * force[1] + along * r[1], c * force[2] + along * r[2]


def real_space_kernels(screened: Any, times: Any) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """Compile the real-space part of an Ewald sum in two forms: one gives velocities, and the other the matrix.

    screened(r, z, h, a, b, xi, direct) gives the entries of a pair's tensor, and times(entries, r, force) applies them.
    The vector r leads from the source to the target, whose radii are b and a. The target is at the height z, and the
    source, which may be an image, at -h. Unless `direct` is true, the unscreened tensor is subtracted.
    """

    @jit_calling(rpy, inverse_root, screened, _rpy_times)
    def velocities(targets: Any, sources: Any, forces: Any, cell: Any, shifts: Any, xi: float, cutoff: float) -> Any:
        """Sum over blobs. `shifts` are the vectors of the lattice `cell` to try around each pair's nearest image."""
        lx, ly, lz, offset = cell[0, 0], cell[1, 1], cell[2, 2], cell[2, 0]
        out = np.zeros((3, targets.shape[1]))
        for i in range(targets.shape[1]):
            for j in range(sources.shape[1]):
                x, y, z = targets[0, i] - sources[0, j], targets[1, i] - sources[1, j], targets[2, i] - sources[2, j]
                layers = np.rint(z / lz)
                x, z = x - offset * layers, z - lz * layers
                x -= lx * np.rint(x / lx)
                y -= ly * np.rint(y / ly)
                for image in range(len(shifts)):
                    r = (x - shifts[image, 0], y - shifts[image, 1], z - shifts[image, 2])
                    if r[0] * r[0] + r[1] * r[1] + r[2] * r[2] < cutoff * cutoff:
                        entries = screened(r, targets[2, i], -sources[2, j], targets[3, i], sources[3, j], xi, True)
                        flow = times(entries, r, (forces[0, j], forces[1, j], forces[2, j]))
                        for m in range(3):
                            out[m, i] += flow[m]
        return out

    @jit_calling(rpy, inverse_root, screened, _rpy_times)
    def matrix(targets: Any, sources: Any, heights: Any, shifts: Any, direct: Any, xi: float, cutoff: float) -> Any:
        """Couple points (n, 3) about the centres of two cells, whose z and h are the two `heights`."""
        out = np.zeros((len(targets), 3, len(sources), 3))
        for i in range(len(targets)):
            for j in range(len(sources)):
                x, y, z = targets[i, 0] - sources[j, 0], targets[i, 1] - sources[j, 1], targets[i, 2] - sources[j, 2]
                here, there = heights[0] + targets[i, 2], heights[1] - sources[j, 2]
                for image in range(len(shifts)):
                    r = (x - shifts[image, 0], y - shifts[image, 1], z - shifts[image, 2])
                    if r[0] * r[0] + r[1] * r[1] + r[2] * r[2] < cutoff * cutoff or not direct[image]:
                        entries = screened(r, here, there, 0.0, 0.0, xi, direct[image])
                        for n in range(3):
                            flow = times(entries, r, (1.0 * (n == 0), 1.0 * (n == 1), 1.0 * (n == 2)))
                            for m in range(3):
                                out[i, m, j, n] += flow[m]
        return out

    return velocities, matrix


_screened_sum, _screened_tensor = real_space_kernels(_screened_rpy, _rpy_times)


def _cutoff_for(box: np.ndarray, count: int) -> float:
    """Choose the real-space cutoff for that many sources. Many sources get more waves and fewer pairs."""
    return float(0.499 * np.clip((_NUFFT_MIN_POINTS / max(count, 1)) ** (1 / 4), 0.5, 1) * box.prod() ** (1 / 3))


def _reduced_basis(cell: np.ndarray) -> np.ndarray:
    """Return the shortest vectors that span a lattice which is tilted in x and z, by Gauss's algorithm."""
    basis = cell.copy()
    while True:
        short, long = (0, 2) if basis[0] @ basis[0] <= basis[2] @ basis[2] else (2, 0)
        overlap = basis[short] @ basis[long] / (basis[short] @ basis[short])
        if abs(overlap) < 0.51:  # at just one half, rounding could make it go back and forth
            return basis
        basis[long] -= round(overlap) * basis[short]


def ewald_decay(tolerance: float) -> float:
    """Return xi times the cutoff, for this tolerance. A margin covers the polynomials in front of the Gaussians."""
    return math.sqrt(6 - math.log(tolerance))


class EwaldSplitting:
    """Ewald's splitting of the sums in a `box` into pairs within `cutoff` and waves, with the parameter `xi`.

    The box's image above may be shifted along x by `offset`. The wave `vectors` (kx, ky, kz, 3) lie on the reciprocal
    lattice. Their first index is not negative, and their weights count for the other half too.
    """

    def __init__(self, box: np.ndarray, cutoff: float, tolerance: float, offset: float = 0.0) -> None:
        decay = ewald_decay(tolerance)
        self.box, self.cutoff, self.xi = box, cutoff, decay / cutoff
        self._eps = tolerance / 30
        self.lattice = TiltedLattice(box, offset)
        basis = _reduced_basis(self.lattice.cell)
        self._reciprocal = 2 * math.pi * np.linalg.inv(basis).T
        highest_modes = np.ceil(decay * self.xi * np.linalg.norm(basis, axis=1) / math.pi).astype(int)
        self._modes = [np.arange(-highest_modes[n] * (n > 0), highest_modes[n] + 1) for n in range(3)]
        self.vectors = np.stack(np.meshgrid(*self._modes, indexing="ij"), axis=-1) @ self._reciprocal
        self.squares = (self.vectors**2).sum(axis=-1)
        scaled = self.squares / (4 * self.xi**2)
        kept = (scaled > 0) & (scaled <= decay**2)
        self.laplace_weights = 4 * math.pi / box.prod() * np.exp(-scaled) / np.where(kept, self.squares, np.inf)
        self.laplace_weights[1:] *= 2
        self.stokes_weights = 2 * (1 + scaled) * self.laplace_weights

    @staticmethod
    def for_blobs(
        targets: np.ndarray, sources: np.ndarray, box: np.ndarray, tolerance: float, offset: float = 0.0
    ) -> "EwaldSplitting":
        largest = max(targets[3].max(initial=0), sources[3].max(initial=0))
        return EwaldSplitting(box, max(_cutoff_for(box, sources.shape[1]), 4 * largest), tolerance, offset)

    @staticmethod
    def for_cells(box: np.ndarray, tolerance: float) -> "EwaldSplitting":
        return EwaldSplitting(box, 1.3 * box.prod() ** (1 / 3), tolerance)

    @property
    def shifts(self) -> np.ndarray:
        """The lattice vectors to try around a pair's nearest image."""
        return self.lattice.vectors(self.cutoff + self.box / 2)

    def copies(self, offset: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the periodic copies (n, 3) within the cutoff of a cell at `offset`, and a mask of the non-adjacent."""
        shifts = offset + self.lattice.vectors(self.cutoff + 2 * width + np.abs(offset))
        shifts = shifts[np.linalg.norm(np.maximum(np.abs(shifts) - width, 0), axis=1) < self.cutoff]
        return shifts, (np.abs(shifts) > 1.5 * width).any(axis=1)

    def _phase_factors(self, blobs: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield batches of blobs, with the two factors (kx ky, blobs) and (kz, blobs) of their exp(i k x)."""
        for start in range(0, blobs.shape[1], 512):
            run = slice(start, start + 512)
            phases = self._reciprocal @ blobs[:3, run]
            x, y, z = (np.exp(1j * np.outer(self._modes[axis], phases[axis])) for axis in range(3))
            yield run, (x[:, None] * y).reshape(-1, z.shape[1]), z

    def _nufft_plan(self, kind: int, blobs: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return a NUFFT plan of that type, and the factors that shift its centred wave numbers to kx >= 0."""
        phases = self._reciprocal @ blobs[:3] % (2 * math.pi)
        plan = plan_nufft(kind, self.squares.shape, phases, self._eps, 1, 1)
        return plan, np.exp(1j * (len(self._modes[0]) // 2) * phases[0])

    def transform(self, blobs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return Σ rows exp(i k x) over the blobs, as (kx, ky, kz, m), for rows (m, blobs)."""
        if blobs.shape[1] > _NUFFT_MIN_POINTS:
            plan, shift = self._nufft_plan(1, blobs)
            return np.stack([plan.execute(row * shift) for row in rows], axis=3)
        spectrum = np.zeros((self.squares[..., 0].size, self.squares.shape[2] * len(rows)), complex)
        for run, xy, z in self._phase_factors(blobs):
            spectrum += xy @ (z[:, None] * rows[:, run]).reshape(-1, z.shape[1]).T
        return spectrum.reshape(*self.squares.shape, len(rows))

    def transform_weighted(self, blobs: np.ndarray, rows: np.ndarray, weights: np.ndarray, plain: Any) -> np.ndarray:
        """Return the `transform` of `rows * weights`, given the `plain` one of the rows. Equal weights cost nothing."""
        usual = np.median(weights) if len(weights) else 0.0
        others = np.flatnonzero(weights != usual)
        return usual * plain + self.transform(blobs[:, others], rows[:, others] * (weights[others] - usual))

    def evaluate(self, blobs: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Return the real part of Σ waves exp(i k x) at the blobs, as (m, blobs), for waves (kx, ky, kz, m)."""
        if blobs.shape[1] > _NUFFT_MIN_POINTS:
            plan, shift = self._nufft_plan(2, blobs)
            return np.array([(plan.execute(one.copy()) * shift).real for one in np.moveaxis(waves, 3, 0)])
        out = np.empty((waves.shape[3], blobs.shape[1]))
        for run, xy, z in self._phase_factors(blobs):
            out[:, run] = ((waves.reshape(len(xy), -1).T @ xy).reshape(len(z), len(out), -1) * z[:, None]).real.sum(0)
        return out


def ewald_error_floor(box: np.ndarray, count: int) -> float:
    """Return the least relative error of `ewald_sum` on that many blobs, which is that of its NUFFTs, if it has any."""
    cutoff = _cutoff_for(box, count)
    modes = 2 * (6 - math.log(MIN_TOLERANCE)) * box.max() / (math.pi * cutoff)
    return nufft_error_floor(modes) if count > _NUFFT_MIN_POINTS else 0.0


def ewald_sum(
    targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, box: np.ndarray, tolerance: float, offset: float = 0.0
) -> np.ndarray:
    """Return the velocities (3, targets), as `kernels` has them, in a box whose image above is shifted by `offset`."""
    split = EwaldSplitting.for_blobs(targets, sources, box, tolerance, offset)
    near = _screened_sum(targets, sources, forces, split.lattice.cell, split.shifts, split.xi, split.cutoff)

    # Faxén's operators multiply each wave by 1 - (a² + b²) k² / 6, so transform the forces with and without b² / 6.
    k2 = split.squares[..., None]
    plain = split.transform(sources, forces)
    sized = split.transform_weighted(sources, forces, sources[3] ** 2 / 6, plain)
    waves = np.stack([plain - k2 * sized, -k2 * plain], axis=3).conj()
    unit = (split.vectors / np.sqrt(np.maximum(k2, np.finfo(float).tiny)))[..., None, :]
    waves = split.stokes_weights[..., None, None] * (waves - unit * (unit * waves).sum(axis=-1, keepdims=True))
    flow = split.evaluate(targets, waves.reshape(*k2.shape[:3], 6))
    return near + flow[:3] + flow[3:] * targets[3] ** 2 / 6


def lattice_tensor(
    targets: np.ndarray, sources: np.ndarray, offset: np.ndarray, width: np.ndarray, split: EwaldSplitting
) -> np.ndarray:
    """Return the Stokeslet matrix (n, 3, n, 3) between two cells' points, summed over all non-adjacent copies.

    The cells have that `width`, the source's is `offset` from the target's, and points (n, 3) are from their centres.
    """
    matrix = _screened_tensor(targets, sources, np.zeros(2), *split.copies(offset, width), split.xi, split.cutoff)
    vectors, weights = split.vectors[split.stokes_weights > 0], split.stokes_weights[split.stokes_weights > 0]
    here = targets @ vectors.T
    there = (sources + offset) @ vectors.T
    here, there = np.hstack([np.cos(here), np.sin(here)]), np.hstack([np.cos(there), np.sin(there)])
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        projected = weights * ((i == j) - vectors[:, i] * vectors[:, j] / (vectors**2).sum(axis=1))
        block = (here * np.tile(projected, 2)) @ there.T
        matrix[:, i, :, j] += block
        if i != j:
            matrix[:, j, :, i] += block
    return matrix
