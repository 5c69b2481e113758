"""The resistance matrices of many small groups of blobs, in single precision. Preconditioners are built from them.

Each group takes one SIMD lane. So arrays are (packs, entries, LANES), and a symmetric matrix has its lower triangle
for entries, row by row.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._jit import jit_calling, jit_inline
from ..geometry import Domain
from .boundaries import boundary_of
from .kernels import MIRROR_Z, rpy
from .lanes import LANES, as_lanes, load, prefetch, store

_RIDGE = 1e-3  # chosen: this share of a blob's own mobility is added to it, so that blobs may coincide
_AHEAD = 64  # entries by which the matrices are fetched early; chosen to cover the memory's latency
_LEAST_DAMPING = 0.1  # chosen: a blob in the wall's plane has no mobility, but its resistance must stay finite


def _packed(rows: np.ndarray) -> np.ndarray:
    """Turn a row for each group into packs. The spare lanes repeat the last group."""
    groups = np.minimum(np.arange(-(-len(rows) // LANES) * LANES), len(rows) - 1)
    chosen = np.take(rows, groups, axis=0).reshape(len(groups) // LANES, LANES, math.prod(rows.shape[1:]))
    return np.ascontiguousarray(chosen.swapaxes(1, 2), np.float32)


@jit_inline
def _entry(pack: np.ndarray, number: int) -> Any:
    return load(pack, number * LANES, LANES)


@jit_inline
def _set_entry(pack: np.ndarray, number: int, values: Any) -> None:
    store(pack, number * LANES, LANES, values)


@jit_inline
def _in_triangle(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@jit_calling(rpy, load)
def _open_mobilities(groups: np.ndarray, coupled: int) -> np.ndarray:
    """Return each group's RPY matrix. Only blobs within the same run of `coupled` consecutive ones interact."""
    count = groups.shape[1] // 4
    matrices = np.zeros((len(groups), _in_triangle(3 * count, 0), LANES), np.float32)
    for pack in range(len(groups)):
        blobs, matrix = groups[pack], matrices[pack]
        for i in range(count):
            for j in range(i - i % coupled, i + 1):
                x, y = _entry(blobs, 4 * i) - _entry(blobs, 4 * j), _entry(blobs, 4 * i + 1) - _entry(blobs, 4 * j + 1)
                r = x, y, _entry(blobs, 4 * i + 2) - _entry(blobs, 4 * j + 2)
                c, d = rpy(x * x + y * y + r[2] * r[2], _entry(blobs, 4 * i + 3), _entry(blobs, 4 * j + 3))
                c = c * (1 + _RIDGE * (i == j))
                for m in range(3):
                    for n in range(3):
                        _set_entry(matrix, _in_triangle(3 * i + m, 3 * j + n), d * r[m] * r[n] + c * int(m == n))
    return matrices


@jit_calling(load)
def _negate_inverses(matrices: np.ndarray, size: int) -> None:
    """Replace positive definite matrices by minus their inverses, with the sweep operator (Goodnight 1979)."""
    column = np.empty((size, LANES), np.float32)
    for pack in range(len(matrices)):
        matrix = matrices[pack]
        for pivot in range(size):
            for i in range(size):
                _set_entry(column, i, _entry(matrix, _in_triangle(i, pivot)))
            inverse = 1 / _entry(column, pivot)
            for i in range(size):
                factor, first = _entry(column, i) * inverse, _in_triangle(i, 0)
                for j in range(i + 1):
                    _set_entry(matrix, first + j, _entry(matrix, first + j) - factor * _entry(column, j))
            for i in range(size):
                _set_entry(matrix, _in_triangle(i, pivot), _entry(column, i) * inverse)
            _set_entry(matrix, _in_triangle(pivot, pivot), 0 - inverse)


@jit_calling(load)
def _multiply(matrices: np.ndarray, vectors: np.ndarray, scale: float) -> np.ndarray:
    """Multiply each of the vectors (groups, size) by `scale` times its matrix.

    The vectors stay in double precision, since GMRES relies on a preconditioner that is linear.
    """
    count, size = vectors.shape
    products, given, found = np.empty_like(vectors), np.zeros((size, LANES)), np.empty((size, LANES))
    for pack in range(len(matrices)):
        matrix, lanes = matrices[pack], min(LANES, count - pack * LANES)
        for lane in range(lanes):
            for i in range(size):
                given[i, lane] = vectors[pack * LANES + lane, i]
        for i in range(size):
            first, own = _in_triangle(i, 0), _entry(given, i)
            total = as_lanes(_entry(matrix, first + i), found) * own
            for j in range(i):
                prefetch(matrix, (first + j + _AHEAD) * LANES)
                entry = as_lanes(_entry(matrix, first + j), found)
                total = total + entry * _entry(given, j)
                _set_entry(found, j, _entry(found, j) + entry * own)
            _set_entry(found, i, total)
        for lane in range(lanes):
            for i in range(size):
                products[pack * LANES + lane, i] = scale * found[i, lane]
    return products


@dataclass(frozen=True)
class Resistances:
    """A symmetric matrix for each group of blobs, which is `scale` times the one in `matrices`."""

    matrices: np.ndarray
    scale: float

    @staticmethod
    def between(with_partner: np.ndarray, alone: np.ndarray, blobs: int, scale: float) -> "Resistances":
        """The change of the inverse from the mobilities `alone` to those `with_partner`. Both are overwritten."""
        _negate_inverses(with_partner, 3 * blobs)
        _negate_inverses(alone, 3 * blobs)
        alone -= with_partner
        return Resistances(alone, scale)

    def forces(self, velocities: np.ndarray) -> np.ndarray:
        """Return the forces (groups, blobs, 3) for these velocities of each group's blobs."""
        rows = np.ascontiguousarray(velocities).reshape(len(velocities), 3 * velocities.shape[1])
        return _multiply(self.matrices, rows, self.scale).reshape(velocities.shape)


def resistance_of_pairs(groups: np.ndarray, viscosity: float) -> Resistances:
    """For groups (n, 2k, 4) of blobs, what the flow between their two halves adds to their inverse mobility."""
    unit, count = float(groups[..., 3].max(initial=0.0)) or 1.0, groups.shape[1]
    packs = _packed(groups / unit)
    together, apart = (_open_mobilities(packs, coupled) for coupled in (count, count // 2))
    return Resistances.between(together, apart, count, 8 * math.pi * viscosity * unit)


def resistance_of_wall(groups: np.ndarray, viscosity: float, domain: Domain, sides: np.ndarray) -> Resistances:
    """For groups (n, m, 4) of blobs, what a wall of the domain's kind at z = 0 adds to their inverse mobility.

    `sides` (n,) are 1 for the groups above their wall, and -1 for those below.
    """
    boundary, (count, members, _) = boundary_of(domain), groups.shape
    unit, signs = float(groups[..., 3].max()), np.where(sides[:, None, None] < 0, MIRROR_Z, 1.0)
    centres, radii = (groups[..., :3] * signs).reshape(-1, 3), groups[..., 3].ravel()
    centres, damping = boundary.regularised(centres, radii, domain, 1e-12 * unit)
    lifted = np.column_stack([centres, radii]).reshape(groups.shape) / unit
    images = [boundary.kernels[1].tensor(blobs, blobs) for blobs in np.ascontiguousarray(lifted.swapaxes(1, 2))]
    rows, columns = np.tril_indices(3 * members)
    with_wall = _open_mobilities(_packed(lifted), members)
    with_wall += _packed(np.reshape(images, (count, -1))[:, 3 * members * rows + columns])
    factors = _packed(np.reshape(np.maximum(damping, _LEAST_DAMPING), (count, members, 1)) * signs)
    with_wall *= factors[:, rows] * factors[:, columns]
    alone = _open_mobilities(_packed(groups / unit), members)
    return Resistances.between(with_wall, alone, members, 8 * math.pi * viscosity * unit)
