"""The table of M2L between the top cells of a periodic box, as a matrix for each wave k >= 0 of their grid.

A small grid has an Ewald sum for each offset between cells. In a large one that would take long, so Ewald's splitting
is applied to the table itself. Its smooth part is written down wave by wave. The rest reaches only a few cells far, and
so is the same as in a small grid.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..fmm import OCTANTS, Basis
from .ewald import EwaldSplitting, ewald_decay, lattice_tensor

_REACH = 3  # chosen: the largest offset, in cells, at which the table differs from its smooth part


def wave_counts(shape: Sequence[int]) -> tuple[int, ...]:
    """Count the waves k >= 0 along each axis of a grid."""
    return tuple(count // 2 + 1 for count in shape)


def transform_mirrored_table(table: np.ndarray, basis: Basis, shape: Sequence[int]) -> np.ndarray:
    """Fourier transform M2L matrices along the first axes of their `table`, which repeat after `shape` cells.

    The table holds the offsets from 0 to half a period, or fewer if the rest are zero. The result holds the waves
    k >= 0. An entry is even or odd along each axis, so it takes a cosine or a sine transform there. The sines' factors
    i are left out, which keeps the matrices real. Done twice, the transform multiplies by the number of cells.
    """
    for axis, count in enumerate(shape):
        steps, numbers = np.arange(table.shape[axis]), np.arange(count // 2 + 1)
        waves = np.exp(2j * np.pi / count * np.outer(numbers, steps)) * np.where(2 * steps % count, 2, 1)
        given, table = table, np.empty((*table.shape[:axis], len(numbers), *table.shape[axis + 1 :]), basis.tier.real)
        for mode, odd in enumerate(basis.parities[:, axis, None] - basis.parities[:, axis]):
            row, found = (np.moveaxis(each[..., mode, :], axis, -2) for each in (given, table))
            found[...] = np.where(odd, odd * (waves.imag @ row), waves.real @ row)
    return table


def _table_by_offset(basis: Basis, shape: np.ndarray) -> np.ndarray:
    """Return M2L from all non-adjacent images, for the offsets from 0 to half a period."""
    table: np.ndarray = np.empty((*wave_counts(shape.tolist()), basis.size, basis.size), basis.tier.real)
    points, width = basis.proxies[0], 2 * basis.aspect
    split = EwaldSplitting.for_cells(width * shape, basis.tier.error / 10)
    for offset in np.ndindex(table.shape[:3]):
        tensor = lattice_tensor(points, points, width * offset, width, split)
        table[offset] = basis.m2l_from_proxies(tensor.reshape(3 * len(points), -1))
    return table


def _transforms_of_modes(basis: Basis, vectors: np.ndarray) -> np.ndarray:
    """Return the Fourier transforms (waves, 3, modes) of each mode's proxy forces, less a power of i for each mode.

    The forces are averaged over their mirror images, which leaves a cosine or a sine along each axis.
    """
    points, strengths = basis.proxies
    phases = vectors.T[:, :, None] * points.T[:, None]
    x, y, z = np.stack([np.cos(phases), np.sin(phases)], axis=1)
    is_odd = basis.parities ^ np.eye(3, dtype=int)[:, None]  # (components, modes, axes)
    octants, strengths = (is_odd @ [4, 2, 1]).ravel(), strengths.reshape(len(points), -1)
    transforms = np.empty((len(vectors), 3 * basis.size))
    for number, (i, j, k) in enumerate(OCTANTS):
        transforms[:, octants == number] = (x[i] * y[j] * z[k]) @ strengths[:, octants == number]
    return transforms.reshape(len(vectors), 3, -1) * (-1.0) ** (basis.parities.sum(axis=1) + basis.parities.T)


def _add_smooth_part(spectrum: np.ndarray, basis: Basis, shape: np.ndarray) -> None:
    """Add the smooth part of Hasimoto's splitting. Each wave of the grid stands for all that differ by whole turns."""
    width, decay = 2 * basis.aspect, ewald_decay(basis.tier.error / 10)
    xi = decay / (_REACH * width.min())
    most = math.ceil(decay * xi * width.max() / math.pi)
    turns = np.indices((2 * most + 1,) * 3).reshape(3, -1).T - most
    for wave in np.ndindex(spectrum.shape[:3]):
        vectors = 2 * math.pi * (turns + wave / shape) / width
        squares = np.einsum("ki,ki->k", vectors, vectors)
        kept = (squares > 0) & (squares < (2 * decay * xi) ** 2)
        vectors, squares, scaled = vectors[kept], squares[kept], squares[kept] / (4 * xi**2)
        weights = 8 * math.pi / width.prod() * (1 + scaled) * np.exp(-scaled) / squares
        projectors = np.eye(3) - vectors[:, None] * vectors[..., None] / squares[:, None, None]
        factor = np.sqrt(weights)[:, None, None] * projectors @ _transforms_of_modes(basis, vectors)
        factor = factor.reshape(-1, basis.size)
        spectrum[wave] += factor.T @ factor


def lattice_spectrum(basis: Basis, shape: np.ndarray) -> np.ndarray:
    """Return the Fourier transform (kx, ky, kz, modes, modes), for k >= 0, of M2L from all non-adjacent images."""
    small = np.minimum(shape, 2 * _REACH + 1)
    table = _table_by_offset(basis, small)
    if (small == shape).all():
        return transform_mirrored_table(table, basis, shape.tolist())
    smooth = np.zeros_like(table)
    _add_smooth_part(smooth, basis, small)
    table -= transform_mirrored_table(smooth, basis, small.tolist()) / small.prod()
    spectrum = transform_mirrored_table(table, basis, shape.tolist())
    _add_smooth_part(spectrum, basis, shape)
    return spectrum
