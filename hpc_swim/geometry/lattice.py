"""The arithmetic of periodic images. An image is named by its *indices*: whole numbers of periods along each axis."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._jit import jit, jit_inline


class Lattice(Protocol):
    """The translations under which the fluid repeats, at one time."""

    @property
    def cell(self) -> np.ndarray:
        """The lattice vectors, as the rows of a lower triangular matrix (3, 3). Its diagonal holds the periods.

        A row is zero along an axis that does not repeat.
        """

    def wrap(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move points (..., 3) to between 0 and the periods. Also return indices: points = wrapped + indices @ cell."""

    def minimum_image(self, separations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image of each vector (..., 3) within half the periods, and indices: separations = image + indices @ cell.

        That is the shortest image if the lattice is upright, or if any is shorter than half the least period.
        """

    def image_velocity(self, indices: np.ndarray) -> np.ndarray:
        """The velocity (..., 3) of each image, relative to the body that it is an image of."""

    def vectors(self, reach: float | np.ndarray) -> np.ndarray:
        """All lattice vectors (n, 3) that are no longer than `reach` along any axis, the zero vector included."""


@jit
def _wrap_in_place(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Wrap points (n, 3), and return their indices. Most lie in the cell already, and are spared a slow division."""
    indices = np.zeros_like(points)
    for row in range(len(points)):
        for axis in range(3):
            if periods[axis] > 0 and not 0 <= points[row, axis] < periods[axis]:
                indices[row, axis], points[row, axis] = divmod(points[row, axis], periods[axis])
    return indices


@dataclass(frozen=True)
class OrthogonalLattice:
    """A lattice at rest along the coordinate axes. `periods` (3,) is 0 for an axis that does not repeat."""

    periods: np.ndarray

    @property
    def cell(self) -> np.ndarray:
        return np.diag(self.periods)

    @property
    def _divisors(self) -> np.ndarray:
        return np.where(self.periods > 0, self.periods, math.inf)

    def wrap(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wrapped = np.array(points, float, order="C")
        return wrapped, _wrap_in_place(wrapped.reshape(-1, 3), np.array(self.periods, float)).reshape(wrapped.shape)

    def minimum_image(self, separations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices = np.rint(separations / self._divisors)
        return separations - indices * self.periods, indices

    def image_velocity(self, indices: np.ndarray) -> np.ndarray:
        return np.zeros(indices.shape)

    def vectors(self, reach: float | np.ndarray) -> np.ndarray:
        most = (reach // self._divisors).astype(int)
        return np.array(list(itertools.product(*(range(-n, n + 1) for n in most)))) * self.periods


def images_within(lattice: Lattice, cutoff: float) -> tuple[Any, np.ndarray]:
    """What `image_near` needs: the cell as tuples, which compiled code keeps in registers, and offsets.

    The offsets (n, 3) are the indices, counted from the nearest image, of all images that can be within `cutoff`.
    """
    half_periods = lattice.cell.diagonal() / 2
    vectors = lattice.vectors(cutoff + half_periods)
    least_distances = np.linalg.norm(np.maximum(np.abs(vectors) - half_periods, 0), axis=1)
    return tuple(map(tuple, lattice.cell.astype(float))), lattice.minimum_image(vectors[least_distances <= cutoff])[1]


def untilting_matrix(lattice: Lattice) -> np.ndarray:
    """The shear (3, 3) after which the images of `points @ matrix` lie along the axes, a period apart."""
    periods = lattice.cell.diagonal()
    return np.linalg.inv(np.eye(3) + np.tril(lattice.cell, -1) / np.where(periods > 0, periods, 1)[:, None])


def images_near_cell(lattice: Lattice, points: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """List all images of wrapped points (n, 3) that are within `cutoff` of the cell: their rows and lattice vectors."""
    rows, shifts = np.arange(len(points)), np.zeros((len(points), 3))
    for axis in np.flatnonzero(lattice.cell.diagonal())[::-1]:  # a step along z may shift an image along x
        vector = lattice.cell[axis]
        period, places = vector[axis], points[rows, axis] + shifts[:, axis]
        most = 1 + (cutoff + np.abs(shifts[:, axis]).max(initial=0.0)) // period
        windings = np.arange(-most, most + 1)
        kept, columns = np.nonzero(np.abs(places[:, None] + (windings - 0.5) * period) < period / 2 + cutoff)
        rows, shifts = rows[kept], shifts[kept] + windings[columns, None] * vector
    return rows, shifts


@jit_inline
def image_near(cell: Any, x: float, y: float, z: float, offset: Any) -> tuple[Any, Any]:
    """For compiled code: the indices and lattice vector of the image at `offset` from the nearest to (x, y, z)."""
    (xx, _, _), (yx, yy, _), (zx, zy, zz) = cell
    if not xx + yy + zz:
        return (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    k = np.rint(z * (1 / zz if zz else 0.0))
    j = np.rint((y - k * zy) * (1 / yy if yy else 0.0))
    i = np.rint((x - k * zx - j * yx) * (1 / xx if xx else 0.0))
    i, j, k = i + offset[0], j + offset[1], k + offset[2]
    return (i, j, k), (i * xx + j * yx + k * zx, j * yy + k * zy, k * zz)
