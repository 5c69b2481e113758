"""Compiled loops of the far field: blobs to Chebyshev moments and back, and transfers between cells."""

from dataclasses import dataclass

import numpy as np

from .._jit import jit

_RUN = 96  # blobs or cell pairs per matrix product: enough for BLAS, few enough to stay in cache


@jit
def _factors(
    blobs: np.ndarray, start: int, count: int, centre: np.ndarray, half: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """(1 + a² ∇² / 6) T_i(x) T_j(y) T_k(z) at blob b, as xy[ij, b] z[k, b] + xy[ij, count + b] z[k, count + b]."""
    value, slope, curve = np.zeros((3, order, count)), np.zeros((3, order, count)), np.zeros((3, order, count))
    for axis in range(3):
        t, dt, ddt = value[axis], slope[axis], curve[axis]
        for b in range(count):
            t[0, b] = 1.0
            t[1, b] = (blobs[axis, start + b] - centre[axis]) / half[axis]
            dt[1, b] = (blobs[3, start + b] / half[axis]) ** 2 / 6  # scales all derivatives by Faxén's factor
        for k in range(2, order):
            for b in range(count):
                t[k, b] = 2 * t[1, b] * t[k - 1, b] - t[k - 2, b]
                dt[k, b] = 2 * t[1, b] * dt[k - 1, b] - dt[k - 2, b] + 2 * t[k - 1, b] * dt[1, b]
                ddt[k, b] = 2 * t[1, b] * ddt[k - 1, b] - ddt[k - 2, b] + 4 * dt[k - 1, b]
    xy, z = np.empty((order * order, 2 * count)), np.empty((order, 2 * count))
    for i in range(order):
        for b in range(count):
            z[i, b], z[i, count + b] = value[2, i, b], curve[2, i, b]
        for j in range(order):
            first, second = xy[i * order + j, :count], xy[i * order + j, count:]
            for b in range(count):
                second[b] = value[0, i, b] * value[1, j, b]
                first[b] = second[b] + curve[0, i, b] * value[1, j, b] + value[0, i, b] * curve[1, j, b]
    return xy, z


@jit
def to_moments(
    blobs: np.ndarray, forces: np.ndarray, ranges: np.ndarray, centres: np.ndarray, half: np.ndarray, order: int
) -> np.ndarray:
    """Chebyshev moments (cells, order², 3 order) of the forces on each cell's range of blobs."""
    moments = np.zeros((len(ranges), order * order, 3 * order))
    for cell in range(len(ranges)):
        for start in range(ranges[cell, 0], ranges[cell, 1], _RUN):
            count = min(_RUN, ranges[cell, 1] - start)
            xy, z = _factors(blobs, start, count, centres[cell], half, order)
            loads = np.empty((3 * order, 2 * count))
            for row in range(3 * order):
                force = forces[row % 3, start : start + count]
                for side in (0, count):
                    load, factor = loads[row, side : side + count], z[row // 3, side : side + count]
                    for b in range(count):
                        load[b] = factor[b] * force[b]
            part = np.dot(xy, loads.T)
            for row in range(order * order):
                for column in range(3 * order):
                    moments[cell, row, column] += part[row, column]
    return moments


@jit
def add_flows(
    blobs: np.ndarray, out: np.ndarray, ranges: np.ndarray, centres: np.ndarray, half: np.ndarray, series: np.ndarray
) -> None:
    """The transpose of `to_moments`: add each cell's Chebyshev series to its blobs' velocities."""
    order = series.shape[2] // 3
    for cell in range(len(ranges)):
        for start in range(ranges[cell, 0], ranges[cell, 1], _RUN):
            count = min(_RUN, ranges[cell, 1] - start)
            xy, z = _factors(blobs, start, count, centres[cell], half, order)
            columns = np.dot(series[cell].T, xy)
            for row in range(3 * order):
                velocity = out[row % 3, start : start + count]
                for side in (0, count):
                    column, factor = columns[row, side : side + count], z[row // 3, side : side + count]
                    for b in range(count):
                        velocity[b] += column[b] * factor[b]


@jit
def add_transfers(
    matrix: np.ndarray, signs: np.ndarray, multipoles: np.ndarray, out: np.ndarray, pairs: np.ndarray
) -> None:
    """For each (target, source, reflection) in `pairs`, add the source's multipole times the reflected matrix."""
    modes = len(matrix)
    batch = np.empty((_RUN, modes), matrix.dtype)
    for start in range(0, len(pairs), _RUN):
        count = min(_RUN, len(pairs) - start)
        for row in range(count):
            source, flip = pairs[start + row, 1], pairs[start + row, 2]
            for mode in range(modes):
                batch[row, mode] = multipoles[source, mode] * signs[flip, mode]
        results = np.dot(batch[:count], matrix)
        for row in range(count):
            target, flip = pairs[start + row, 0], pairs[start + row, 2]
            for mode in range(modes):
                out[target, mode] += results[row, mode] * signs[flip, mode]


@dataclass(frozen=True)
class Transfers:
    """Pairs of cells, as rows for `add_transfers`, by the absolute value of their offset."""

    by_offset: dict[tuple[int, ...], np.ndarray]

    @staticmethod
    def between(targets: np.ndarray, sources: np.ndarray, offsets: np.ndarray) -> "Transfers":
        """`offsets` (n, 3) lead from target to source, in cells."""
        if not len(targets):
            return Transfers({})
        sizes = np.abs(offsets)
        shape = (int(sizes.max()) + 1,) * 3
        codes = np.ravel_multi_index(tuple(sizes.T), shape).astype(np.min_scalar_type(shape[0] ** 3))
        order = np.argsort(codes, kind="stable")
        flips = (offsets[:, 0] < 0) * np.int8(4) + (offsets[:, 1] < 0) * np.int8(2) + (offsets[:, 2] < 0)
        pairs = np.stack([column[order].astype(np.int32) for column in (targets, sources, flips)], axis=1)
        firsts = np.concatenate([[0], np.flatnonzero(np.diff(codes[order])) + 1])
        return Transfers(dict(zip(map(tuple, sizes[order[firsts]].tolist()), np.split(pairs, firsts[1:]), strict=True)))

    def __len__(self) -> int:
        return sum(map(len, self.by_offset.values()))
