"""The RPY tensor and its wall image, and the loops that sum them. Everything here is in units of 1 / (8 pi viscosity).

Blobs are the columns (x, y, z, radius) of a (4, n) array; forces and velocities are (3, n).
The formulas take `real`, which is np.float32 or np.float64, so that their constants do not widen the arithmetic.
"""

import math
from typing import Any

import numpy as np

from .._jit import jit, llvm_attribute

# Partners are copied into a tile that stays in the first-level cache. Its rows lie at constant offsets in one flat
# array, which proves to the compiler that they do not overlap, so that it vectorises the loops over them.
_TILE = 320
_LANES = 32
_X, _Y, _Z, _RADIUS, _REACH, _FX, _FY, _FZ, _UX, _UY, _UZ, _TILE_SIZE = (row * _TILE for row in range(12))
_WIDE = '"prefer-vector-width"="512"'  # LLVM otherwise leaves half of an AVX-512 unit idle


@jit
def _inverse_root(square: Any, real: Any) -> Any:
    """1 / sqrt. Double-precision roots and divisions are slow, so refine the single-precision one to third order."""
    rough = real(np.float32(1) / math.sqrt(np.float32(square)))
    if isinstance(square, np.float32):
        return rough
    miss = real(1) - square * rough * rough
    return rough + rough * miss * (real(0.5) + real(0.375) * miss)


@jit
def _apart(q: Any, squares: Any, real: Any) -> tuple[Any, Any]:
    """(c, d) of the tensor c I + d r r for blobs that do not overlap; q = 1 / r and squares = a² + b²."""
    size = squares * q * q
    return q + q * size * real(1 / 3), q * q * q * (real(1) - size)


@jit
def _rpy(r2: Any, a: Any, b: Any, real: Any) -> tuple[Any, Any]:
    """(c, d) at any distance (Zuk, Wajnryb, Mizerski and Szymczak 2014), arranged so that nothing cancels."""
    large, small = max(a, b), min(a, b)
    r2 = max(r2, real(1e-18) if isinstance(r2, np.float32) else real(1e-36))
    q = _inverse_root(r2, real)
    c_apart, d_apart = _apart(q, a * a + b * b, real)
    inside = large - small  # up to this distance, the small blob lies within the large one
    ratio = min(inside * q, real(1))
    depth = min(max(r2 * q - inside, real(0)), real(2) * small)
    weight = depth * depth * q / (real(24) * max(large * small, real(1e-30)))
    c = real(4 / 3) / large - weight * (real(9) + ratio * (real(2) + ratio))
    d = real(3) * weight * (real(1) + ratio) * (real(1) + ratio) * q * q
    overlap = r2 < (a + b) * (a + b)
    return (c if overlap else c_apart), (d if overlap else d_apart)


@jit
def _image(x: Any, y: Any, z: Any, h: Any, a: Any, b: Any, real: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The wall's share of the mobility (Swan and Brady 2007): Blake's image with both blobs' Faxén operators applied.

    The target has height z and radius a, the source height h and radius b, and (x, y) points from source to target.
    Returns (iso, plane, xz, zx, zz): with i and j along the wall, M_ij = iso δ_ij + plane x_i x_j,
    M_iz = xz x_i and M_zi = zx x_i.
    """
    q = _inverse_root(x * x + y * y + (z + h) * (z + h), real)
    z, h, a2, b2 = z * q, h * q, a * q * a * q, b * q * b * q
    e = z + h
    e2, hz, squares, both, mixed = e * e, h * z, a2 + b2, a2 * b2 * real(2 / 3), (a2 * h + b2 * z) * real(2)
    iso = real(-1) - real(2) * hz - squares * real(1 / 3) + mixed * e + both * (real(1) - real(5) * e2)
    shared = real(6) * hz - real(5) * mixed * e + both * (real(35) * e2 - real(5))
    plane = squares - real(1) + shared
    even = (h - z) * (real(1) - squares) + real(2) * (a2 * h - b2 * z)
    odd = e * (shared - real(10) * both) + mixed
    zz = iso - e2 * (shared + real(1) - squares - real(30) * both) + real(4) * (hz - both - mixed * e)
    return iso * q, plane * q * q * q, (even - odd) * q * q, (even + odd) * q * q, zz * q


@jit
def _add_pair(tile: np.ndarray, j: int, r: Any, c: Any, d: Any, force: Any, sums: Any) -> tuple[Any, Any, Any]:
    """Apply c I + d r r both ways: to partner j's velocity in the tile, and to the target's, which is returned."""
    fx, fy, fz = tile[_FX + j], tile[_FY + j], tile[_FZ + j]
    along = d * (r[0] * force[0] + r[1] * force[1] + r[2] * force[2])
    tile[_UX + j] += c * force[0] + along * r[0]
    tile[_UY + j] += c * force[1] + along * r[1]
    tile[_UZ + j] += c * force[2] + along * r[2]
    along = d * (r[0] * fx + r[1] * fy + r[2] * fz)
    return sums[0] + c * fx + along * r[0], sums[1] + c * fy + along * r[1], sums[2] + c * fz + along * r[2]


@jit
def _reach(radius: Any, real: Any) -> Any:
    """Blobs with r² above the sum of their reaches do not overlap.

    Blobs that just touch, as on most bodies, count as apart; the error is quadratic in the slack.
    """
    slack = real(1e-3) if isinstance(radius, np.float32) else real(1e-8)
    return real(2) * (real(1) - slack) * radius * radius + real(1e-24)


@jit
def _free_row(tile: np.ndarray, count: int, blob: Any, force: Any, real: Any) -> tuple[Any, Any, Any]:
    """One blob and a tile, both ways. The first loop knows no overlap; the second, seldom run, corrects it."""
    llvm_attribute(_WIDE)
    x, y, z, a = blob
    reach = _reach(a, real)
    to_squares = real(1) / _reach(real(1), real)
    sums = (real(0), real(0), real(0))
    close = False
    for j in range(count):
        r = (x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j])
        r2, least = r[0] * r[0] + r[1] * r[1] + r[2] * r[2], reach + tile[_REACH + j]
        close |= r2 < least
        c, d = _apart(_inverse_root(max(r2, least), real), least * to_squares, real)
        sums = _add_pair(tile, j, r, c, d, force, sums)
    if close:
        for j in range(count):
            r = (x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j])
            r2, least = r[0] * r[0] + r[1] * r[1] + r[2] * r[2], reach + tile[_REACH + j]
            c, d = _rpy(r2, a, tile[_RADIUS + j], real)
            c_counted, d_counted = _apart(_inverse_root(max(r2, least), real), least * to_squares, real)
            sums = _add_pair(tile, j, r, c - c_counted, d - d_counted, force, sums)
    return sums


@jit
def _image_row(tile: np.ndarray, count: int, blob: Any, force: Any, real: Any) -> tuple[Any, Any, Any]:
    """The wall's share for one blob and a tile, both ways: one direction is the transpose of the other."""
    llvm_attribute(_WIDE)
    ux = uy = uz = real(0)
    for j in range(count):
        x, y = blob[0] - tile[_X + j], blob[1] - tile[_Y + j]
        iso, plane, xz, zx, zz = _image(x, y, blob[2], tile[_Z + j], blob[3], tile[_RADIUS + j], real)
        fx, fy, fz = tile[_FX + j], tile[_FY + j], tile[_FZ + j]
        along = x * force[0] + y * force[1]
        sideways = plane * along + zx * force[2]
        tile[_UX + j] += iso * force[0] + sideways * x
        tile[_UY + j] += iso * force[1] + sideways * y
        tile[_UZ + j] += xz * along + zz * force[2]
        along = x * fx + y * fy
        sideways = plane * along + xz * fz
        ux += iso * fx + sideways * x
        uy += iso * fy + sideways * y
        uz += zx * along + zz * fz
    return ux, uy, uz


@jit
def _copy_row(tile: np.ndarray, start: int, values: np.ndarray, shift: float) -> None:
    for j in range(len(values)):
        tile[np.uint64(start + j)] = values[j] + shift


@jit
def _add_row(sums: np.ndarray, values: np.ndarray) -> None:
    for j in range(len(values)):
        sums[j] += values[j]


@jit
def _sum_tile(
    blobs: np.ndarray,
    forces: np.ndarray,
    out: np.ndarray,
    group: Any,
    centre: Any,
    tile: np.ndarray,
    filled: int,
    image: bool,
) -> None:
    real = tile.dtype.type
    count = min(-(-filled // _LANES) * _LANES, _TILE)
    for j in range(filled, count):  # pad with copies that exert no force
        for row in (_X, _Y, _Z, _RADIUS):
            tile[row + j] = tile[row + filled - 1]
        tile[_FX + j] = tile[_FY + j] = tile[_FZ + j] = 0
    for j in range(count):
        tile[_REACH + j] = _reach(tile[_RADIUS + j], real)
        tile[_UX + j] = tile[_UY + j] = tile[_UZ + j] = 0
    for i in range(group[0], group[1]):
        blob = (
            real(blobs[0, i] - centre[0]),
            real(blobs[1, i] - centre[1]),
            real(blobs[2, i] - centre[2]),
            real(blobs[3, i]),
        )
        force = (real(forces[0, i]), real(forces[1, i]), real(forces[2, i]))
        u = _image_row(tile, count, blob, force, real) if image else _free_row(tile, count, blob, force, real)
        for axis in range(3):
            out[axis, i] += u[axis]


@jit
def sum_pairs(
    blobs: np.ndarray,
    forces: np.ndarray,
    out: np.ndarray,
    pairs: np.ndarray,
    shifts: np.ndarray,
    tile: np.ndarray,
    image: bool,
) -> None:
    """Add to `out` the velocities that ranges of blobs give one another: the RPY term, or the wall's if `image`.

    Each row of `pairs` is (start, stop, partner start, partner stop, mutual). The partners are moved by that row
    of `shifts`, and get their velocities too if it is mutual. Rows with the same first range should be adjacent.
    `tile` is from `new_tile`, and sets the precision.
    """
    pieces = np.empty((_TILE, 3), np.int64)  # where in the tile, where in `out`, how many
    filled = piece_count = 0
    for row in range(len(pairs)):
        group = (pairs[row, 0], pairs[row, 1])
        if group[0] == group[1]:
            continue
        centre = (blobs[0, group[0]], blobs[1, group[0]], 0.0 if image else blobs[2, group[0]])
        last = row + 1 == len(pairs) or (pairs[row + 1, 0], pairs[row + 1, 1]) != group
        start, stop = pairs[row, 2], pairs[row, 3]
        while start < stop or (last and filled):
            taken = min(stop - start, _TILE - filled)
            for axis in range(3):
                _copy_row(
                    tile,
                    _X + axis * _TILE + filled,
                    blobs[axis][start : start + taken],
                    shifts[row, axis] - centre[axis],
                )
                _copy_row(tile, _FX + axis * _TILE + filled, forces[axis][start : start + taken], 0.0)
            _copy_row(tile, _RADIUS + filled, blobs[3][start : start + taken], 0.0)
            if pairs[row, 4] and taken:
                pieces[piece_count, 0], pieces[piece_count, 1], pieces[piece_count, 2] = filled, start, taken
                piece_count += 1
            filled += taken
            start += taken
            if filled == _TILE or last:
                _sum_tile(blobs, forces, out, group, centre, tile, filled, image)
                for piece in range(piece_count):
                    slot, first, length = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
                    for axis in range(3):
                        at = _UX + axis * _TILE + slot
                        _add_row(out[axis][first : first + length], tile[at : at + length])
                filled = piece_count = 0


def new_tile(dtype: type) -> np.ndarray:
    """Work space for `sum_pairs`, aligned to a cache line."""
    space: np.ndarray = np.zeros(_TILE_SIZE + 16, dtype)
    return space[-space.ctypes.data % 64 // space.itemsize :]


@jit
def dense_tensor(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The RPY matrix (targets, 3, sources, 3) from forces on the sources to velocities of the targets."""
    matrix = np.empty((targets.shape[1], 3, sources.shape[1], 3))
    for i in range(targets.shape[1]):
        for j in range(sources.shape[1]):
            r = (targets[0, i] - sources[0, j], targets[1, i] - sources[1, j], targets[2, i] - sources[2, j])
            c, d = _rpy(r[0] * r[0] + r[1] * r[1] + r[2] * r[2], targets[3, i], sources[3, j], np.float64)
            for m in range(3):
                for n in range(3):
                    matrix[i, m, j, n] = d * r[m] * r[n]
                matrix[i, m, j, m] += c
    return matrix


@jit
def image_tensor(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """As `dense_tensor`, for the wall's share."""
    matrix = np.zeros((targets.shape[1], 3, sources.shape[1], 3))
    for i in range(targets.shape[1]):
        for j in range(sources.shape[1]):
            r = (targets[0, i] - sources[0, j], targets[1, i] - sources[1, j])
            iso, plane, xz, zx, zz = _image(
                r[0], r[1], targets[2, i], sources[2, j], targets[3, i], sources[3, j], np.float64
            )
            for m in range(2):
                for n in range(2):
                    matrix[i, m, j, n] = plane * r[m] * r[n]
                matrix[i, m, j, m] += iso
                matrix[i, m, j, 2] = xz * r[m]
                matrix[i, 2, j, m] = zx * r[m]
            matrix[i, 2, j, 2] = zz
    return matrix


@jit
def _screened(r2: float, a: float, b: float, xi: float, direct: bool) -> tuple[float, float]:
    """(c, d) of the real-space Ewald term: RPY (if `direct`) less the smooth part of Hasimoto's splitting."""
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
    c_direct, d_direct = _rpy(r2, a, b, np.float64) if direct else (0.0, 0.0)
    return c_direct - c, d_direct - d


@jit
def screened_tensor(points: np.ndarray, shifts: np.ndarray, direct: np.ndarray, xi: float, cutoff: float) -> np.ndarray:
    """Real-space Ewald matrix (n, 3, n, 3) to points (n, 3) from their shifted copies; see `_screened` for `direct`."""
    matrix = np.zeros((len(points), 3, len(points), 3))
    for i in range(len(points)):
        for j in range(len(points)):
            x, y, z = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1], points[i, 2] - points[j, 2]
            for image in range(len(shifts)):
                r = (x - shifts[image, 0], y - shifts[image, 1], z - shifts[image, 2])
                r2 = r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
                if r2 < cutoff * cutoff or not direct[image]:
                    c, d = _screened(r2, 0.0, 0.0, xi, direct[image])
                    for m in range(3):
                        for n in range(3):
                            matrix[i, m, j, n] += d * r[m] * r[n]
                        matrix[i, m, j, m] += c
    return matrix


@jit
def screened_sum(
    targets: np.ndarray,
    sources: np.ndarray,
    forces: np.ndarray,
    box: np.ndarray,
    shifts: np.ndarray,
    xi: float,
    cutoff: float,
) -> np.ndarray:
    """Real-space Ewald velocities (3, targets). `shifts` are the lattice vectors to try around the nearest image."""
    out = np.zeros((3, targets.shape[1]))
    for i in range(targets.shape[1]):
        for j in range(sources.shape[1]):
            x, y, z = targets[0, i] - sources[0, j], targets[1, i] - sources[1, j], targets[2, i] - sources[2, j]
            x, y, z = (
                x - box[0] * np.rint(x / box[0]),
                y - box[1] * np.rint(y / box[1]),
                z - box[2] * np.rint(z / box[2]),
            )
            for image in range(len(shifts)):
                r = (x - shifts[image, 0], y - shifts[image, 1], z - shifts[image, 2])
                r2 = r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
                if r2 < cutoff * cutoff:
                    c, d = _screened(r2, targets[3, i], sources[3, j], xi, True)
                    along = d * (r[0] * forces[0, j] + r[1] * forces[1, j] + r[2] * forces[2, j])
                    for m in range(3):
                        out[m, i] += c * forces[m, j] + along * r[m]
    return out
