"""Ewald sums that repeat along x and y only: of blobs in bulk, and of their images in a no-slip wall at z = 0.

Each is a sum in a periodic box so tall that its copies along z feel only one another's mean flow. That is a polynomial
in the heights, and is taken out again. What remains of the mean flow is -|z - h| in bulk and z + h for the images,
times 4π / area, from a force along the wall at the height h.

The images are a mirrored blob, and the flow Tψ S f of a potential ψ = 1 / r about it (Gimbutas, Greengard and
Veerapaneni 2015). With both blobs' Faxén operators, and P the reflection of z,

    T = 2 (e_z - (z + a² / 3 ∂z) ∇),    S = P (e_z - (h + b² / 3 ∂z) ∇).

Layouts and units are those of `kernels`.
"""

import math
from typing import Any

import numpy as np

from ..kernels import MIRROR_Z, jit_inline, point_blobs
from .ewald import EwaldSplitting, ewald_sum, lattice_tensor, real_space_kernels


def decay_distance(periods: np.ndarray, tolerance: float) -> float:
    """Return the distance along z beyond which a periodic layer of forces drives only its mean flow."""
    return (6 - math.log(tolerance)) * periods.max() / (2 * math.pi)


def tall_box(periods: np.ndarray, span: float, tolerance: float) -> np.ndarray:
    """Return a box whose copies along z feel only the mean flow, for blobs up to `span` apart in z."""
    margin = (1 + 2 * math.pi * span / periods.max()) ** 2
    return np.array([*periods[:2], span + decay_distance(periods, tolerance / margin)])


def _tangential_mean_flow(targets: np.ndarray, sources: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean flow along the wall due to the Stokeslets' copies along z, as two factors of rank 3."""
    at_targets, at_sources = (blobs[2] ** 2 / 2 + blobs[3] ** 2 / 6 for blobs in (targets, sources))
    factors = np.array([at_sources + box[2] ** 2 / 12, -sources[2], np.ones_like(at_sources)])
    return np.column_stack([np.ones_like(at_targets), targets[2], at_targets]), 8 * math.pi / box.prod() * factors


def _normal_mean_flow(targets: np.ndarray, sources: np.ndarray, split: EwaldSplitting) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean flow normal to the wall due to the potential's copies and its real-space part, as two factors."""
    at_targets, at_sources = (blobs[2] ** 2 / 2 + blobs[3] ** 2 / 3 for blobs in (targets, sources))
    factors = np.array([at_sources - split.box[2] ** 2 / 12 - 1 / (4 * split.xi**2), np.ones_like(at_sources)])
    return np.column_stack([np.ones_like(at_targets), at_targets]), 8 * math.pi / split.box.prod() * factors


@jit_inline
def _potential_flow(r: Any, z: float, h: float, a: float, b: float, xi: float, direct: bool) -> Any:
    """Return the five entries of Tψ S, ordered as in `wall`, for the screened ψ, less the bare ψ unless `direct`."""
    r2, s = r[0] * r[0] + r[1] * r[1] + r[2] * r[2], r[2]
    length, peak, step = math.sqrt(r2), 2 * xi / math.sqrt(math.pi) * math.exp(-xi * xi * r2), 2 * xi * xi
    b0 = (math.erfc(xi * length) if direct else -math.erf(xi * length)) / length  # b_n = (-d / r dr)ⁿ ψ
    b1 = (b0 + peak) / r2
    b2 = (3 * b1 + step * peak) / r2
    b3 = (5 * b2 + step * step * peak) / r2
    b4 = (7 * b3 + step * step * step * peak) / r2
    alpha, beta = a * a / 3, b * b / 3
    c0, c1, c2 = z * h, z * beta + h * alpha, alpha * beta  # (z + alpha ∂z) (h + beta ∂z), by powers of ∂z
    d1, d2, d3 = -s * b2, s * s * b3 - b2, s * (3 * b3 - s * s * b4)  # of b1 along z
    iso, slope = c0 * b1 + c1 * d1 + c2 * d2, c0 * d1 + c1 * d2 + c2 * d3
    plane = c0 * b2 - c1 * s * b3 + c2 * (s * s * b4 - b3)
    zz = b0 + (z + h) * s * b1 + (alpha + beta - c0) * (b1 + s * d1) - c1 * (2 * d1 + s * d2) - c2 * (3 * d2 + s * d3)
    return -2 * iso, 2 * plane, 2 * (slope - z * b1 - alpha * d1), 2 * (h * b1 + beta * d1 - slope), -2 * zz


@jit_inline
def _potential_times(entries: Any, r: Any, force: Any) -> tuple[float, float, float]:
    iso, plane, xz, zx, zz = entries
    along = r[0] * force[0] + r[1] * force[1]
    sideways = plane * along + xz * force[2]
    return iso * force[0] + sideways * r[0], iso * force[1] + sideways * r[1], zx * along + zz * force[2]


_screened_sum, _screened_tensor = real_space_kernels(_potential_flow, _potential_times)


def _stokeslet_sum(
    targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, box: np.ndarray, tolerance: float
) -> np.ndarray:
    flow = ewald_sum(targets, sources, forces, box, tolerance)
    at_targets, at_sources = _tangential_mean_flow(targets, sources, box)
    flow[:2] -= (at_targets @ (at_sources @ forces[:2].T)).T
    return flow


def bulk_sum(
    targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, periods: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the velocities (3, targets) due to the sources and their copies along x and y."""
    span = float(np.ptp(np.concatenate([targets[2], sources[2]])))
    return _stokeslet_sum(targets, sources, forces, tall_box(periods, span, tolerance), tolerance)


def image_sum(
    targets: np.ndarray, sources: np.ndarray, forces: np.ndarray, periods: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the velocities (3, targets) due to the wall images of all those copies. No blob may overlap the wall."""
    box = tall_box(periods, targets[2].max() + sources[2].max(), tolerance)
    images, mirrored = sources * np.append(MIRROR_Z, 1)[:, None], forces * MIRROR_Z[:, None]
    split = EwaldSplitting.for_blobs(targets, sources, box, tolerance / 10)  # it has four derivatives
    flow = _screened_sum(targets, images, forces, split.lattice.cell, split.shifts, split.xi, split.cutoff)

    ik = 1j * split.vectors
    plain, dipole = np.split(split.transform(images, np.vstack([mirrored, mirrored * sources[2]])), 2, axis=3)
    sized = split.transform_weighted(images, mirrored, sources[3] ** 2 / 3, plain)
    charge, dipole, sized = plain[..., 2:].conj(), dipole.conj(), sized.conj()
    psi = split.laplace_weights[..., None] * (charge - (ik * (dipole + ik[..., 2:] * sized)).sum(axis=3, keepdims=True))
    fields = split.evaluate(targets, np.concatenate([psi, ik * psi, ik[..., 2:] * ik * psi], axis=3))
    flow -= 2 * (targets[2] * fields[1:4] + targets[3] ** 2 / 3 * fields[4:])
    at_targets, at_sources = _normal_mean_flow(targets, sources, split)
    flow[2] += 2 * fields[0] - at_targets @ (at_sources @ forces[2])
    return flow - _stokeslet_sum(targets, images, mirrored, box, tolerance)


def _stokeslet_tensor(
    targets: np.ndarray, sources: np.ndarray, apart: np.ndarray, width: np.ndarray, split: EwaldSplitting
) -> np.ndarray:
    copies = np.matmul(*_tangential_mean_flow(point_blobs(targets), point_blobs(sources + apart), split.box))
    return lattice_tensor(targets, sources, apart, width, split) - np.einsum("ij,mn->imjn", copies, np.diag([1, 1, 0]))


def bulk_tensor(
    points: np.ndarray, apart: np.ndarray, width: np.ndarray, periods: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return `ewald.lattice_tensor` for periods along x and y only, between the same points of two cells."""
    split = EwaldSplitting.for_cells(tall_box(periods, abs(apart[2]) + width[2], tolerance), tolerance)
    return _stokeslet_tensor(points, points, apart, width, split)


def image_tensor(
    points: np.ndarray, apart: np.ndarray, heights: np.ndarray, width: np.ndarray, periods: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the images' counterpart of `bulk_tensor`. The cells' centres are `apart` (2,), at two `heights`."""
    split = EwaldSplitting.for_cells(tall_box(periods, heights.sum() + width[2], tolerance), tolerance)
    to_image, kept = np.append(apart, -heights.sum()), split.laplace_weights > 0
    images = points * MIRROR_Z
    matrix = _screened_tensor(points, images, heights, *split.copies(to_image, width), split.xi, split.cutoff)

    k, up = split.vectors[kept], np.array([[0], [0], [1.0]])
    targets, sources = (points + up.T * height for height in heights)
    at_targets = 2 * (up - 1j * targets[:, 2, None, None] * k.T) * np.exp(1j * points @ k.T)[:, None]
    at_sources = (up - 1j * sources[:, 2, None, None] * k.T) * np.exp(-1j * (images + to_image) @ k.T)[:, None]
    at_targets = (at_targets * split.laplace_weights[kept]).reshape(-1, len(k))
    at_sources = (at_sources * MIRROR_Z[:, None]).reshape(-1, len(k))
    matrix += (at_targets.view(float) @ at_sources.conj().view(float).T).reshape(matrix.shape)
    matrix[:, 2, :, 2] -= np.matmul(*_normal_mean_flow(point_blobs(targets), point_blobs(sources), split))
    return matrix - _stokeslet_tensor(points, images, to_image, width, split) * MIRROR_Z
