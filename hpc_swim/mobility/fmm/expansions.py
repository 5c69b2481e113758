"""The passes up and down the tree: P2M, M2M, L2L and L2P. `basis` says what a multipole and a local are.

Blobs meet the modes through Chebyshev polynomials, with Faxén's operators folded in. So above the leaves only plain
Stokeslets are left, whatever the blobs' radii.
"""

from typing import Any

import numpy as np

from ..._jit import jit_calling
from ...parallel import Backlog, morton_decode
from ..lanes import LANES, as_lanes, load, store
from ..small_matrices import multiply
from .basis import Basis
from .let import EssentialTree

_BLOB_BATCH = 48  # blobs in one matrix product; chosen: whole lanes, whose polynomials fit a first-level cache
_FARTHEST = 2.0  # in a cell's half-widths: only spare lanes are so far from its centre
_LEAF_BATCH = 256  # leaves at a time; chosen to keep their Chebyshev moments small in memory


@jit_calling(load)
def _chebyshev_factors(
    blobs: np.ndarray, start: int, count: int, centre: Any, half: np.ndarray, xy: np.ndarray, along: np.ndarray
) -> None:
    """Evaluate (1 + a² ∇² / 6) T_i(x) T_j(y) T_k(z) at `count` blobs, with the order and precision of the work arrays.

    The value at blob b is the sum of xy[term, ij, b] z[term, k, b] over two terms, where z = along[2]. If `xy` has room
    for one term only, the curvature along z is put into that, which adds an error of order a⁴. The spare lanes past
    the last blob hold finite values.
    """
    (order, width), has_one_term = along.shape[2:], len(xy) == 1
    for b in range(0, count, LANES):
        remaining = count - b
        for axis in range(3):
            place = (load(blobs, axis * blobs.shape[1] + start + b, remaining) - centre[axis]) * (1 / half[axis])
            place = min(max(place, -_FARTHEST), _FARTHEST)
            radius = load(blobs, 3 * blobs.shape[1] + start + b, remaining) * (1 / half[axis])
            x, faxen, zero = as_lanes(place, xy), as_lanes(radius * radius * (1 / 6), xy), as_lanes(0.0, xy)
            # T_k with its slope and curvature, both times Faxén's factor. T_-1 is T_1.
            now, before = (zero + 1, zero, zero), (x, faxen, zero)
            for k in range(order):
                first = now[0] + now[2] if axis == 2 and has_one_term else now[0]
                store(along, (2 * axis * order + k) * width + b, LANES, first)
                store(along, ((2 * axis + 1) * order + k) * width + b, LANES, now[2])
                value, slope = 2 * x * now[0] - before[0], 2 * (x * now[1] + faxen * now[0]) - before[1]
                now, before = (value, slope, 2 * x * now[2] + 4 * now[1] - before[2]), now
        for i in range(order):
            in_x, x_curve = load(along, i * width + b, LANES), load(along, (order + i) * width + b, LANES)
            for j in range(order):
                at, row = (2 * order + j) * width + b, (i * order + j) * width + b
                in_y, y_curve = load(along, at, LANES), load(along, at + order * width, LANES)
                store(xy, row, LANES, (in_x + x_curve) * in_y + in_x * y_curve)
                if not has_one_term:
                    store(xy, row + order * order * width, LANES, in_x * in_y)


@jit_calling(load, multiply)
def _add_moments(
    blobs: np.ndarray,
    forces: np.ndarray,
    ranges: np.ndarray,
    centres: np.ndarray,
    half: np.ndarray,
    terms: int,
    moments: np.ndarray,
) -> None:
    """Add the forces on each cell's range of blobs to its Chebyshev moments (cells, order², 3 order)."""
    order, real = moments.shape[2] // 3, moments.dtype
    xy, along = np.empty((terms, order * order, _BLOB_BATCH), real), np.empty((3, 2, order, _BLOB_BATCH), real)
    loads = np.empty((_BLOB_BATCH, 3 * order), real)
    for cell in range(len(ranges)):
        for start in range(ranges[cell, 0], ranges[cell, 1], _BLOB_BATCH):
            count = min(_BLOB_BATCH, ranges[cell, 1] - start)
            _chebyshev_factors(blobs, start, count, centres[cell], half, xy, along)
            for term in range(terms):
                for b in range(count):
                    at = np.uint64(start + b)
                    fx, fy, fz = real.type(forces[0, at]), real.type(forces[1, at]), real.type(forces[2, at])
                    for k in range(order):
                        z = along[2, term, k, b]
                        loads[b, 3 * k], loads[b, 3 * k + 1], loads[b, 3 * k + 2] = z * fx, z * fy, z * fz
                multiply(xy[term, :, :count], loads, moments[cell], True)


@jit_calling(load, multiply)
def _add_flows(
    blobs: np.ndarray,
    out: np.ndarray,
    ranges: np.ndarray,
    centres: np.ndarray,
    half: np.ndarray,
    terms: int,
    series: np.ndarray,
) -> None:
    """The transpose of `_add_moments`: add each cell's Chebyshev series to its blobs' velocities."""
    order, real = series.shape[2] // 3, series.dtype
    xy, along = np.empty((terms, order * order, LANES), real), np.empty((3, 2, order, LANES), real)
    columns = np.empty((2, 3 * order, LANES), real)
    for cell in range(len(ranges)):
        for start in range(ranges[cell, 0], ranges[cell, 1], LANES):
            count = min(LANES, ranges[cell, 1] - start)
            _chebyshev_factors(blobs, start, count, centres[cell], half, xy, along)
            for term in range(terms):
                multiply(series[cell].T, xy[term], columns[term], False)
            for axis in range(3):
                flow, to = as_lanes(0.0, series), axis * out.shape[1] + start
                for k in range(terms * order):
                    z = load(along, (4 * order + k) * LANES, LANES)
                    flow = flow + load(columns, (3 * k + axis) * LANES, LANES) * z
                store(out, to, count, load(out, to, count) + as_lanes(flow, out))


class Expansions:
    """The passes P2M, M2M, L2L and L2P. Multipoles and locals are lists by level of arrays (own cells, modes).

    `largest` is the largest radius of all blobs, and `error` the relative error that the far field may have.
    """

    def __init__(self, tree: EssentialTree, largest: float, error: float) -> None:
        self._tree = tree
        self._leaf_batches = []  # each has its level, its leaves' indices, and the arguments that describe those
        for level in tree.levels:
            leaves = np.flatnonzero(~level.split)
            width = 2 * tree.half_width(level.number)
            centres = tree.grid.origin + (morton_decode(level.keys[leaves]) + 0.5) * width
            # Even for the nearest blobs that meet through expansions, one term errs by about (a / width)⁴.
            terms = 1 if (largest / width.min()) ** 4 < error else 2
            ranges = tree.halo.local(level.ranges[leaves])
            for start in range(0, len(leaves), _LEAF_BATCH):
                batch = slice(start, start + _LEAF_BATCH)
                cells = ranges[batch], centres[batch], width / 2, terms
                self._leaf_batches.append((level.number, leaves[batch], cells))

    def p2m(self, basis: Basis, forces: np.ndarray) -> list[np.ndarray]:
        """Return the leaves' multipoles from their blobs' forces (3, n). Those of split cells are left at zero."""
        tree = self._tree
        counts = [len(level.keys) for level in tree.levels]
        multipoles: list[np.ndarray] = [np.zeros((count, basis.size), basis.tier.real) for count in counts]
        for level, leaves, cells in self._leaf_batches:
            moments: np.ndarray = np.zeros((len(leaves), basis.order**2, 3 * basis.order), basis.tier.real)
            _add_moments(tree.blobs, forces, *cells, moments)
            multipoles[level][leaves] = basis.multipoles_of(moments.reshape(len(leaves), -1))
        return multipoles

    def m2m(self, basis: Basis, level: int, multipoles: list[np.ndarray], backlog: Backlog) -> None:
        """Fill in the multipoles of this level's parents. Collective."""
        children = self._tree.exchange.up(level, multipoles[level], backlog)
        multipoles[level - 1][self._tree.levels[level - 1].split] = basis.m2m(children)

    def l2l(self, basis: Basis, level: int, locals_: list[np.ndarray], backlog: Backlog) -> np.ndarray:
        """Return the locals that this level's cells inherit from their parents. Collective."""
        parents = locals_[level - 1][self._tree.levels[level - 1].split]
        return self._tree.exchange.down(level, basis.l2l(parents), backlog)

    def l2p(self, basis: Basis, locals_: list[np.ndarray], velocities: np.ndarray) -> None:
        """Add the flows of the leaves' locals to their blobs' velocities (3, n)."""
        for level, leaves, cells in self._leaf_batches:
            series = basis.series_of(locals_[level][leaves]).reshape(len(leaves), basis.order**2, -1)
            _add_flows(self._tree.blobs, velocities, *cells, series)
