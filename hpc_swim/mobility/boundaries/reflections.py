"""What a slit adds to the images in each of its walls alone: all later reflections, summed wave by wave.

They come from at least one height H away, so they are smooth. A wave of number k along the walls dies out as exp(-kH),
and a few levels in z carry its profile. So the sum is a Fourier transform for each level, which goes through a mesh.

With t = k z from one wall, the flow across the wave vector is a multiple of exp(-t). The flow along it and along z is
(i w', w), for w a mixture of exp(-t) and t exp(-t). Layouts and units are those of `kernels`.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ...geometry import Domain
from .nufft import MIN_TOLERANCE
from .particle_mesh import PlaneMesh, PlaneTransform, mesh_shape, spline_order

_CONVERGENCE_RATE = math.log(3 + math.sqrt(8))  # derived: the log of the error's fall with each Chebyshev level


def _couplings(k: np.ndarray, height: float) -> np.ndarray:
    """Return the slit's Green's function less the first images, as (waves, 6, 6) between the walls' profiles.

    Profiles that are even and odd about the midplane do not mix.
    """
    depth = k * height
    one = np.ones_like(k)
    decay = np.exp(-depth)
    # Values and slopes at a wall: of its own profiles of w, of the other wall's, and of a point force's flow.
    own = np.array([[1.0, 0], [-1, 1]])
    force = np.array([[1.0, 1], [0, 1]]) / 4
    other = np.moveaxis(decay * np.array([[one, depth], [one, depth - 1]]), 2, 0)
    matrix = np.zeros((len(k), 6, 6))
    for sign in (1, -1):
        block = np.zeros((len(k), 3, 3))
        block[:, 0, 0] = sign * decay / (1 + sign * decay) / 2
        block[:, 1:, 1:] = np.linalg.solve(own + sign * other, sign * other @ np.linalg.solve(own, force))
        matrix += np.kron([[1, sign], [sign, 1]], block) / 2
    return matrix / k[:, None, None]


def wave_cutoff(domain: Domain, error: float) -> tuple[float, np.ndarray]:
    """Return the largest wave number that matters to this relative error, and the highest mode along x and y."""
    digits = -math.log(error)
    largest = (digits + 2 * math.log(1 + digits)) / domain.depth
    return largest, (largest * domain.periods[:2] / (2 * math.pi)).astype(int)


class Reflections:
    """The Fourier modes of a slit's reflections that matter to a relative `error`, and their profiles along z."""

    def __init__(self, domain: Domain, error: float) -> None:
        self.periods, self.height = domain.periods[:2], domain.walls[1].height
        self.error = max(error, MIN_TOLERANCE)
        digits = -math.log(self.error)
        self.levels = chebyshev.chebpts1(math.ceil(digits / _CONVERGENCE_RATE + 0.5))
        largest, highest_modes = wave_cutoff(domain, self.error)
        modes = np.indices(2 * highest_modes + 1).reshape(2, -1) - highest_modes[:, None]
        modes = modes[:, modes.shape[1] // 2 + 1 :]  # one of each two opposite waves
        vectors = 2 * math.pi * modes / self.periods[:, None]
        sizes = np.linalg.norm(vectors, axis=0)
        kept = sizes <= largest
        self.k, self._along = sizes[kept], vectors[:, kept] / sizes[kept]
        shape = mesh_shape(largest * self.periods / (2 * math.pi))
        self.mesh = PlaneMesh(shape, spline_order(self.error), modes[:, kept])
        self._couplings = _couplings(self.k, self.height) * (8 * math.pi / self.periods.prod())
        depths = np.outer(self.height * (1 + self.levels) / 2, self.k)
        self._profiles = np.array([np.exp(-depths), depths * np.exp(-depths)])  # (2, levels, waves), of the lower wall

    def project(self, spectra: np.ndarray) -> np.ndarray:
        """Return the work (6, waves) of forces (3, levels, waves) against each profile: the adjoint of `expand`."""
        (x, y), moments = self._along, []
        rotated = np.array([x * spectra[1] - y * spectra[0], x * spectra[0] + y * spectra[1], spectra[2]])
        for side in (1, -1):
            plain, weighted = np.einsum("plw,clw->pcw", self._profiles[:, ::side], rotated)
            sheared = 1j * side * np.array([plain[1], weighted[1] - plain[1]])
            moments += [plain[0], plain[2] + sheared[0], weighted[2] + sheared[1]]
        return np.array(moments)

    def expand(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the flow (3, levels, waves) of the profiles with these amplitudes (6, waves)."""
        (x, y), across, along, up = self._along, 0, 0, 0
        for side, (sideways, first, second) in zip((1, -1), amplitudes.reshape(2, 3, -1), strict=True):
            plain, weighted = self._profiles[:, ::side]
            w = first * plain + second * weighted
            across, along, up = across + sideways * plain, along + 1j * side * (second * plain - w), up + w
        return np.array([x * along - y * across, y * along + x * across, up])

    def amplitudes(self, moments: np.ndarray) -> np.ndarray:
        """Return the profiles' amplitudes from the forces' moments (6, waves + 1). The last column is the mean flow."""
        amplitudes = np.zeros_like(moments)
        amplitudes[:, :-1] = np.einsum("wmn,nw->mw", self._couplings, moments[:, :-1])
        mean = np.array([[-self.height, 0.5], [0.5, -1 / self.height]]) * (8 * math.pi / self.periods.prod())
        amplitudes[:4, -1] = (mean @ moments[:4, -1].reshape(2, 2)).ravel()  # in the profiles 1 and z, along x and y
        return amplitudes


class BlobTransform:
    """The transforms between blobs (4, n) and a slit's profiles. `moments` and `flow` are each other's transposes.

    `real` is the precision on the mesh. Single precision needs forces of order one.
    """

    def __init__(self, waves: Reflections, blobs: np.ndarray, real: type = np.float64) -> None:
        self._waves, self._heights = waves, blobs[2]
        count = len(waves.levels)
        fit = np.linalg.inv(chebyshev.chebvander(waves.levels, count - 1))
        on_levels = chebyshev.chebvander(2 * blobs[2] / waves.height - 1, count - 1) @ fit
        self._transform = PlaneTransform(waves.mesh, blobs[:2] / waves.periods[:, None], on_levels.astype(real))
        # Faxén's operator adds -(a k)² / 3 exp(-t) to t exp(-t). Unequal radii take a second set of transforms.
        self._min_radius_squared = blobs[3].min() ** 2 if blobs.size else 0.0
        self._excess = excess if (excess := blobs[3] ** 2 - self._min_radius_squared).any() else None

    def moments(self, forces: np.ndarray) -> np.ndarray:
        """Return the work of the forces (3, n) against each profile, for `Reflections.amplitudes`."""
        waves = self._waves
        moments = np.zeros((6, len(waves.k) + 1), complex)
        moments[:4, -1] = np.concatenate([forces[:2].sum(axis=1), forces[:2] @ self._heights])
        if forces.size and len(waves.k):
            moments[:, :-1] = waves.project(self._transform.to_modes(forces))
            sized = self._min_radius_squared * moments[1::3, :-1]
            if self._excess is not None:
                sized += waves.project(self._transform.to_modes(forces * self._excess))[1::3]
            moments[2::3, :-1] -= waves.k**2 / 3 * sized
        return moments

    def flow(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the blobs' velocities (3, n) due to the amplitudes from `Reflections.amplitudes`."""
        waves, flow = self._waves, np.zeros((3, len(self._heights)))
        flow[:2] = amplitudes[:2, -1:].real + amplitudes[2:4, -1:].real * self._heights
        if flow.size and len(waves.k):
            sized = np.zeros_like(amplitudes[:, :-1])
            sized[1::3] = -(waves.k**2) / 3 * amplitudes[2::3, :-1]
            flow += self._transform.to_points(waves.expand(amplitudes[:, :-1] + self._min_radius_squared * sized))
            if self._excess is not None:
                flow += self._excess * self._transform.to_points(waves.expand(sized))
        return flow


reflections_of = lru_cache(maxsize=6)(Reflections)
"""Builds `Reflections`, and keeps the last few, since a run asks for the same ones in every step."""
