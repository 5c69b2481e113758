"""M2L between the top cells of a periodic box, with the table that `lattice_table` makes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ..._jit import jit_calling
from ..fmm import OCTANTS, Basis, Grid
from ..lanes import LANES, load
from ..small_matrices import multiply
from .lattice_table import lattice_spectrum

_tables: WeakKeyDictionary[Basis, dict[tuple[int, ...], tuple[np.ndarray, ...]]] = WeakKeyDictionary()


@lru_cache(maxsize=64)
def _real_fourier_matrices(count: int, real: type) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from `count` values to the cosine and sine sums of each wave k >= 0, and its inverse."""
    waves = np.arange(count // 2 + 1)
    phases = 2 * np.pi / count * np.outer(waves, np.arange(count))
    forward = np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, count)
    weights = np.repeat(np.where(2 * waves % count, 2, 1) / count, 2)
    return forward.astype(real), (forward.T * weights).astype(real, order="C")


@jit_calling(multiply, load)
def _multiply_stack(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    products = np.empty((len(stack), len(matrix), stack.shape[2]), stack.dtype)
    for number in range(len(stack)):
        multiply(matrix, stack[number], products[number], False)
    return products


def _multiply_along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiply the first axes of an array by one matrix each, and flatten the result."""
    before = 1
    for matrix in matrices:
        values = _multiply_stack(matrix, values.reshape(before, matrix.shape[1], -1))
        before *= len(matrix)
    return values.ravel()


def _places_of_sums(basis: Basis, halves: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tell where each wave's sums (8, modes) lie in the flattened array (kx, 2, ky, 2, kz, 2, modes) of all.

    Returns each wave's first place, and the offsets and signs with which its sums all share one matrix: along each
    axis, an even mode has (cosine, -sine) and an odd mode (sine, cosine).
    """
    steps = basis.size * np.array([4 * halves[1] * halves[2], 2 * halves[2], 1])  # from a cosine to its sine
    firsts = 2 * steps @ np.indices(halves).reshape(3, -1)
    octants, parities = OCTANTS[:, None, :], basis.parities
    offsets = (octants ^ parities) @ steps + np.arange(basis.size)
    signs = np.where(octants > parities, -1, 1).prod(axis=2)
    return firsts.astype(np.uint64), offsets.astype(np.uint32), signs.astype(basis.tier.real)


def _in_panels(spectrum: np.ndarray) -> np.ndarray:
    """Cut each wave's matrix into panels (waves, panels, modes, LANES), which a product then reads from end to end."""
    modes = spectrum.shape[-1]
    panels = np.zeros((math.prod(spectrum.shape[:3]), -(-modes // LANES), modes, LANES), spectrum.dtype)
    for panel, first in enumerate(range(0, modes, LANES)):
        panels[:, panel, :, : modes - first] = spectrum.reshape(-1, modes, modes)[..., first : first + LANES]
    return panels


@jit_calling(multiply, load)
def _multiply_waves(
    sums: np.ndarray, spectrum: np.ndarray, firsts: np.ndarray, offsets: np.ndarray, signs: np.ndarray
) -> None:
    """Multiply each wave's sums by its matrix in the `spectrum`, in place. `_places_of_sums` gives the rest."""
    before, after = np.empty_like(signs), np.empty((spectrum.shape[1], len(signs), LANES), signs.dtype)
    for wave in range(len(firsts)):
        for row in range(len(signs)):
            for mode in range(signs.shape[1]):
                before[row, mode] = signs[row, mode] * sums[firsts[wave] + offsets[row, mode]]
        for panel in range(len(after)):
            multiply(before, spectrum[wave, panel], after[panel], False)
        for row in range(len(signs)):
            for mode in range(signs.shape[1]):
                sums[firsts[wave] + offsets[row, mode]] = signs[row, mode] * after[mode // LANES, row, mode % LANES]


class LatticeSum:
    """A `TopSum` over all periodic images. It is a convolution over the grid of top cells, done by Fourier transform.

    The transform is real: each wave k >= 0 has eight sums, with a cosine or a sine along each axis. An entry of the M2L
    matrix between modes of unlike parity is odd along that axis, and so turns cosines into sines and sines into
    cosines. If those two are swapped for the odd modes, all eight sums are multiplied by the same matrix.
    """

    fmm3d_cells = 0

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._shape, self._cells = tuple(grid.shape.tolist()), np.ravel_multi_index(tuple(cells.T), tuple(grid.shape))

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        tables, shape, real = _tables.setdefault(basis, {}), self._shape, basis.tier.real
        if shape not in tables:
            spectrum = lattice_spectrum(basis, np.array(shape))
            tables[shape] = _in_panels(spectrum), *_places_of_sums(basis, spectrum.shape[:3])
        forward, backward = zip(*(_real_fourier_matrices(count, real) for count in shape), strict=True)
        filled: np.ndarray = np.zeros((math.prod(shape), basis.size), real)
        filled[self._cells] = multipoles
        sums = _multiply_along_axes(forward, filled)
        _multiply_waves(sums, *tables[shape])
        return _multiply_along_axes(backward, sums).reshape(filled.shape)[self._cells]
