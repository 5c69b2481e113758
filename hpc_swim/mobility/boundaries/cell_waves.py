"""A real Fourier transform of the top cells' expansions, in which M2L is one real matrix for each wave k >= 0.

Each wave has a cosine sum and a sine sum along each axis. An entry of the M2L matrix between modes of unlike parity is
odd along that axis, and so turns cosines into sines and sines into cosines. So an even mode lists (cosine, -sine) and
an odd mode (sine, cosine). Then all of a wave's sums are multiplied by the same matrix. Each such pair holds the real
and the imaginary part of the usual transform, times i for an odd mode.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._jit import jit
from ..fmm import Basis
from ..small_matrices import multiply_stacks
from .lattice_table import wave_counts


def _real_fourier_matrices(count: int, real: type) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from `count` values to the cosine and sine sums of each wave k >= 0, and its inverse."""
    waves = np.arange(count // 2 + 1)
    phases = 2 * np.pi / count * np.outer(waves, np.arange(count))
    forward = np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, count)
    weights = np.repeat(np.where(2 * waves % count, 2, 1) / count, 2)
    return forward.astype(real), (forward.T * weights).astype(real, order="C")


def _multiply_along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiply the first axes of an array by one matrix each, and flatten the result."""
    before = 1
    for matrix in matrices:
        values = multiply_stacks(matrix[None], values.reshape(before, matrix.shape[1], -1))
        before *= len(matrix)
    return values.ravel()


@jit
def _copy_sums(
    sums: np.ndarray, firsts: np.ndarray, offsets: np.ndarray, signs: np.ndarray, waves: np.ndarray, is_back: bool
) -> None:
    """Copy `signs * sums[first + offsets]` into each of the `waves`, or the other way round if `is_back`."""
    for wave in range(len(firsts)):
        for entry in range(len(offsets)):
            if is_back:
                sums[firsts[wave] + offsets[entry]] = signs[entry] * waves[wave, entry]
            else:
                waves[wave, entry] = signs[entry] * sums[firsts[wave] + offsets[entry]]


class CellWaves:
    """The transform along the first axes of a grid, which have this `shape`. It may have `layers` along one more."""

    def __init__(self, basis: Basis, shape: Sequence[int], layers: int = 1) -> None:
        self._real, self._size, self._cells = basis.tier.real, basis.size, math.prod(shape) * layers
        self._forward, self._backward = zip(*(_real_fourier_matrices(n, self._real) for n in shape), strict=True)
        # The matrices leave the sums in an array with the axes (kx, 2, ky, 2, ..., layers, modes).
        counts = wave_counts(shape)
        to_sine = [basis.size * layers * math.prod(2 * n for n in counts[axis + 1 :]) for axis in range(len(shape))]
        firsts = 2 * (to_sine @ np.indices(counts).reshape(len(shape), -1))
        kinds = np.array(list(itertools.product((0, 1), repeat=len(shape))))[:, None]
        parities = basis.parities[:, : len(shape)]
        offsets = (kinds ^ parities) @ to_sine + np.arange(layers * basis.size).reshape(layers, 1, -1)
        signs = np.tile(np.where(kinds > parities, -1, 1).prod(axis=2).ravel(), layers)
        self._firsts, self._offsets = firsts.astype(np.uint64), offsets.ravel().astype(np.uint32)
        self._signs: np.ndarray = signs.astype(self._real)

    def from_cells(self, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Transform rows (n, modes) at flat `places` of the grid. Returns (waves, layers × sums of a wave, modes)."""
        filled: np.ndarray = np.zeros((self._cells, self._size), self._real)
        filled[places] = rows
        waves: np.ndarray = np.empty((len(self._firsts), len(self._offsets)), self._real)
        sums = _multiply_along_axes(self._forward, filled)
        _copy_sums(sums, self._firsts, self._offsets, self._signs, waves, False)
        return waves.reshape(len(waves), -1, self._size)

    def to_cells(self, places: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Undo `from_cells`."""
        sums: np.ndarray = np.empty(waves.size, self._real)
        _copy_sums(sums, self._firsts, self._offsets, self._signs, waves.reshape(len(waves), -1), True)
        return np.take(_multiply_along_axes(self._backward, sums).reshape(-1, self._size), places, axis=0)
