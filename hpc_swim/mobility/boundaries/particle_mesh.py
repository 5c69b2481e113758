"""Fourier sums over points, through B-splines on a periodic mesh (Essmann and others 1995).

A mode k errs by about (k / (K - k)) to the power of the splines' order, where K is the mesh's own wave number. That
suits sums whose short waves matter little, and for them it is several times quicker than a general non-uniform Fourier
transform. The mesh's last axis goes into SIMD lanes. It holds either several fields in a plane, or one field along z.
"""

import math
from typing import Any

import numpy as np
from scipy import fft

from ..._jit import jit, jit_calling, jit_inline
from ..lanes import LANES, as_lanes, by_precision, load, store

_MESH_POINTS = 2.5  # chosen: in the shortest wave that matters


def mesh_shape(highest_modes: np.ndarray) -> np.ndarray:
    """Return the shape of a mesh for up to so many waves in each period."""
    return np.array([fft.next_fast_len(math.ceil(_MESH_POINTS * count), real=True) for count in highest_modes])


def spline_order(error: float) -> int:
    """Return the order for a sum whose shortest waves are cut off at this relative error.

    The rule is fitted, to a slit's reflections and to Ewald's sum of charges. A higher order gains nothing in either.
    """
    return math.ceil(-math.log(error) / 2) + 1


def spline_spectrum(modes: np.ndarray, count: Any, order: int) -> np.ndarray:
    """Return the factors by which the splines weaken these modes, along an axis of `count` nodes."""
    return np.sinc(modes / count) ** order


@jit
def _b_splines(places: np.ndarray, shape: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Write the weights (axes, n, order) of the nodes around `places` (axes, n). Return the first nodes (n, 3)."""
    order, firsts = weights.shape[2], np.zeros((weights.shape[1], 3), np.int32)
    values = np.empty(order)
    for point in range(len(firsts)):
        for axis in range(len(places)):
            shifted = places[axis, point] - order / 2
            below = np.floor(shifted)
            firsts[point, axis], fraction = (int(below) + 1) % shape[axis], shifted - below
            values[0] = 1.0
            for degree in range(1, order):  # de Boor's recurrence
                inverse, carried = 1 / degree, 0.0
                for node in range(degree):
                    falling = (node + 1 - fraction) * inverse * values[node]
                    values[node], carried = carried + falling, values[node] - falling
                values[degree] = carried
            for node in range(order):
                weights[axis, point, node] = values[node]
    return firsts


@jit_inline
def _next_node(node: Any, count: int) -> Any:
    return node + 1 if node + 1 < count else 0


@jit_inline
def _register_width(mesh: np.ndarray) -> int:
    """Return how many of the mesh's values fill one register. Lanes in double precision take two."""
    return int(by_precision(mesh.dtype.type(0), LANES, max(LANES // 2, 1)))


@jit_calling(load)
def _spread(firsts: Any, weights: Any, factors: np.ndarray, vectors: np.ndarray, mesh: np.ndarray) -> None:
    """Add each point's fields, the products of its `vectors` (m, n) and `factors` (n, k), to the mesh around it.

    Along the last axis, they start at the point's first node. The mesh must have room there for whole lanes.
    """
    (nx, ny, width), order, count = mesh.shape, weights.shape[2], factors.shape[1]
    fields, step = np.zeros(len(vectors) * count + LANES, mesh.dtype), _register_width(mesh)
    for point in range(len(firsts)):
        for row in range(len(vectors)):
            for k in range(0, count, LANES):
                store(fields, row * count + k, LANES, vectors[row, point] * load(factors, point * count + k, count - k))
        for field in range(0, len(vectors) * count, step):
            values, x = load(fields, field, LANES), np.int64(firsts[point, 0])
            for i in range(order):
                along_y, y = values * weights[0, point, i], np.int64(firsts[point, 1])
                for j in range(order):
                    at = (x * ny + y) * width + firsts[point, 2] + field
                    store(mesh, at, step, load(mesh, at, step) + along_y * weights[1, point, j])
                    y = _next_node(y, ny)
                x = _next_node(x, nx)


@jit_calling(load)
def _interpolate(firsts: Any, weights: Any, factors: np.ndarray, mesh: np.ndarray, vectors: np.ndarray) -> None:
    """The transpose of `_spread`, which overwrites the `vectors`."""
    (nx, ny, width), order, count = mesh.shape, weights.shape[2], factors.shape[1]
    fields, step = np.empty(len(vectors) * count + LANES, mesh.dtype), _register_width(mesh)
    for point in range(len(firsts)):
        for field in range(0, len(vectors) * count, step):
            values, x = as_lanes(0.0, mesh), np.int64(firsts[point, 0])
            for i in range(order):
                along_y, y = as_lanes(0.0, mesh), np.int64(firsts[point, 1])
                for j in range(order):
                    at = (x * ny + y) * width + firsts[point, 2] + field
                    along_y = along_y + load(mesh, at, step) * weights[1, point, j]
                    y = _next_node(y, ny)
                values = values + along_y * weights[0, point, i]
                x = _next_node(x, nx)
            store(fields, field, step, values)
        for row in range(len(vectors)):
            total = 0.0
            for k in range(count):
                total += fields[np.uint64(row * count + k)] * factors[point, k]
            vectors[row, point] = total


class PlaneMesh:
    """A mesh of that `shape` with splines of that `order`, for the `modes` (2, waves).

    The modes are whole numbers of waves in a period. Of two opposite modes, only the one whose first non-zero number
    is positive may be listed.
    """

    def __init__(self, shape: np.ndarray, order: int, modes: np.ndarray) -> None:
        self.shape, self.order, self.modes = shape, order, modes
        self.deconvolution = 1 / spline_spectrum(modes, shape[:, None], order).prod(axis=0)[:, None]


class PlaneTransform:
    """The transforms between a `mesh`'s modes and points at `fractions` (2, n) of the periods.

    Each point has a field for each product of an entry of its vector and one of its `factors` (n, k). Their precision
    is that of the sums.
    """

    def __init__(self, mesh: PlaneMesh, fractions: np.ndarray, factors: np.ndarray) -> None:
        self._mesh, self._factors = mesh, np.ascontiguousarray(factors)
        self._weights = np.empty((2, len(factors), mesh.order), factors.dtype)
        self._firsts = _b_splines(np.ascontiguousarray(fractions * mesh.shape[:, None]), mesh.shape, self._weights)

    def _zeros(self, fields: int) -> np.ndarray:
        return np.zeros((*self._mesh.shape, fields + -fields % LANES), self._factors.dtype)

    def to_modes(self, vectors: np.ndarray) -> np.ndarray:
        """Return Σ vectors factors exp(-i k x) over the points, as (m, k, waves), for vectors (m, n)."""
        mesh, count = self._mesh, self._factors.shape[1]
        values = self._zeros(len(vectors) * count)
        _spread(self._firsts, self._weights, self._factors, np.ascontiguousarray(vectors), values)
        spectrum = fft.rfftn(values[..., : len(vectors) * count], axes=(1, 0))
        return (spectrum[tuple(mesh.modes)] * mesh.deconvolution).T.reshape(len(vectors), count, -1)

    def to_points(self, waves: np.ndarray) -> np.ndarray:
        """Return Σ factors (waves exp(i k x) + its conjugate) at the points, as (m, n): the transpose of `to_modes`."""
        mesh, fields = self._mesh, waves.shape[0] * waves.shape[1]
        spectrum = np.zeros((mesh.shape[0] // 2 + 1, mesh.shape[1], fields), np.result_type(self._factors, 1j))
        spectrum[tuple(mesh.modes)] = waves.reshape(fields, -1).T * mesh.deconvolution
        spectrum[0] *= 2  # elsewhere, the real transform adds the conjugates by itself
        values, vectors = self._zeros(fields), np.empty((len(waves), len(self._factors)))
        values[..., :fields] = fft.irfftn(spectrum, mesh.shape[::-1], axes=(1, 0), norm="forward", overwrite_x=True)
        _interpolate(self._firsts, self._weights, self._factors, values, vectors)
        return vectors


class VolumeSplines:
    """Splines of that `order` between a mesh of that `shape` and points at `fractions` (3, n) of the periods."""

    def __init__(self, shape: np.ndarray, order: int, fractions: np.ndarray) -> None:
        self._shape, self._weights = shape, np.empty((3, fractions.shape[1], order))
        self._firsts = _b_splines(np.ascontiguousarray(fractions * shape[:, None]), shape, self._weights)
        self._width = shape[2] + order + -order % LANES  # past its end, the last axis starts again

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return the mesh to which the points' values (n,) have been spread."""
        mesh, count = np.zeros((*self._shape[:2], self._width)), self._shape[2]
        _spread(self._firsts, self._weights, self._weights[2], np.ascontiguousarray(values)[None], mesh)
        for first in range(count, self._width, count):
            repeat = mesh[..., first : first + count]
            mesh[..., : repeat.shape[2]] += repeat
        return mesh[..., :count]

    def interpolate(self, mesh: np.ndarray) -> np.ndarray:
        """Return the mesh's values at the points. This is the transpose of `spread`."""
        values, repeated = np.empty((1, len(self._firsts))), np.take(mesh, np.arange(self._width), axis=2, mode="wrap")
        _interpolate(self._firsts, self._weights, self._weights[2], repeated, values)
        return values[0]
