"""M2L between layers of top cells that are two or more layers apart, in a box whose images slide along x.

A layer of forces that repeats along x and y drives a sum of plane waves. For the wave vector k along the layer, and at
the height z > 0 above a force, each is the Stokeslet's Fourier transform over the layer's area A,

    2π / (k A) exp(i k·x - k z) [2 t tᵀ + (a āᵀ + ā aᵀ) / 2 + k z a aᵀ],    a = e_z - i k / k,    t = e_z × k / k.

So a wave has three amplitudes going up, and three going down. The shift of an image only changes their phase, and the
sum over all layers is a geometric series. The wave k = 0 is the mean flow, which is a polynomial in the heights.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..fmm import Basis
from ..small_matrices import multiply_stacks
from .lattice_table import wave_counts

_UP = np.array([0.0, 0.0, 1.0])


def _wave_vectors(shape: tuple[int, int], width: np.ndarray, highest: float) -> np.ndarray:
    """Return the waves (kx, ky, aliases, 2) that each of the cells' discrete Fourier modes k >= 0 stands for.

    Each mode gets equally many, which include all its waves up to the wave number `highest`.
    """
    modes = np.moveaxis(np.indices(wave_counts(shape)), 0, -1) / shape
    most = np.ceil(highest * width[:2] / (2 * math.pi)).astype(int) + 1
    aliases = np.array(list(itertools.product(*(range(-n, n + 1) for n in most))))
    vectors = 2 * math.pi / width[:2] * (modes[:, :, None] + aliases)
    lengths = np.linalg.norm(vectors, axis=3)
    lengths[lengths == 0] = np.inf
    count = max(int((lengths <= highest).sum(axis=2).max()), 1)
    return np.take_along_axis(vectors, np.argsort(lengths, axis=2)[..., :count, None], axis=2)


def _upward_amplitudes(vectors: np.ndarray, points: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return the amplitudes (n, modes, 3 aliases) of waves (n, aliases, 2), from forces (points, 3, modes)."""
    numbers = np.linalg.norm(vectors, axis=2)[..., None, None]
    along = np.pad(vectors, ((0, 0), (0, 0), (0, 1)))[:, :, None] / numbers
    t, a = np.cross(_UP, along), _UP - 1j * along
    heights = numbers * points[:, 2:]
    phases = np.exp(heights - 1j * (vectors @ points[:, :2].T)[..., None])
    weights = np.stack([phases * t, phases * a, phases * (a.conj() / 2 - heights * a)], axis=2)
    return (weights.reshape(len(vectors), -1, 3 * len(points)) @ forces.reshape(3 * len(points), -1)).swapaxes(1, 2)


class LayerSeries(NamedTuple):
    """The sum of the waves over all layers, at one strain.

    The axes are the discrete mode, the sign of kx, up or down, the layer or kz, and the alias.
    With the phases `twists` the amplitudes repeat from box to box, so that the sum is a convolution along z. The others
    are the Fourier transforms of its two kernels.
    """

    twists: np.ndarray
    plain: np.ndarray  # of exp(-k z)
    linear: np.ndarray  # of k z exp(-k z)


class PlaneWaves:
    """The waves of a basis, for layers of `shape` cells along x and y. They serve for any strain."""

    def __init__(self, basis: Basis, shape: tuple[int, int]) -> None:
        self._width = 2 * basis.aspect
        self._area = float(np.prod(self._width[:2] * shape))
        # The waves that are left out decay by the tier's error across one layer. They add a few percent to that error.
        vectors = _wave_vectors(shape, self._width, -math.log(basis.tier.error) / self._width[2])
        self._vectors = vectors.reshape(-1, 1, *vectors.shape[2:]) * np.array([[[1, 1]], [[-1, 1]]])
        points, strengths = basis.proxies
        forces = strengths.reshape(len(points), 3, -1)
        # With these factors the amplitudes are real, and serve the mirror images of a wave too; see `cell_waves`.
        factors = np.outer((-1j) ** basis.parities[:, :2].sum(axis=1), np.tile([1j, 1, 1], vectors.shape[2]))
        upward = np.vstack([(_upward_amplitudes(row, points, forces) * factors).real for row in vectors])
        downward = upward * basis.signs[1, :, None]  # they are the upward ones of the mode's mirror image in z
        self._sending: np.ndarray = np.dstack([upward, downward]).astype(basis.tier.real, order="C")
        # The mobility is symmetric, so a mode feels an upward wave as it sends a downward one.
        self._feeling: np.ndarray = np.dstack([downward, upward]).swapaxes(1, 2).astype(basis.tier.real, order="C")
        self._moments = np.tensordot(points[:, 2] ** np.arange(3)[:, None], forces[:, :2], 1)
        """(3, 2, modes): each mode's force along x and y, and its first two moments in the height."""

    def series(self, layers: int, shift: float) -> LayerSeries:
        """Sum the series for a box of so many layers, whose image above is shifted by `shift` cells along x."""
        vectors, steps = self._vectors[:, :, None, None], np.arange(layers)[:, None]
        numbers, twist = np.linalg.norm(vectors, axis=-1), vectors[..., 0] * (shift * self._width[0] / layers)
        decay = numbers * self._width[2]
        ratios = np.exp(1j * np.array([1, -1])[:, None, None] * (twist - 2 * math.pi / layers * steps) - decay)
        cell_area = self._width[:2].prod()  # the inverse FFT along x and y divides by the number of cells
        plain = 2 * math.pi / (numbers * cell_area) * ratios**2 / (1 - ratios)
        terms = np.exp(1j * twist * steps)[..., None], plain, plain * decay * (2 - ratios) / (1 - ratios)
        return LayerSeries(*(term.astype(np.result_type(self._sending, np.complex64)) for term in terms))

    def m2l(self, multipoles: np.ndarray, series: LayerSeries) -> np.ndarray:
        """Return the locals due to the multipoles, both as `CellWaves` gives them. The last layer takes no part."""
        twists, plain, linear = series
        count, _, _, layers, aliases = plain.shape
        sums = multiply_stacks(multipoles, self._sending).reshape(count, layers + 1, 2, 2, 2, aliases, 3)
        # Along x, then along y: the real or the imaginary part. Each has the axes of the series, less the sign of kx.
        (real_real, real_imag), (imag_real, imag_imag) = sums[:, :-1].transpose(2, 3, 0, 4, 1, 5, 6)
        sent = np.empty((*plain.shape, 3), plain.dtype)
        sent[:, 0].real, sent[:, 0].imag = real_real - imag_imag, real_imag + imag_real
        sent[:, 1].real, sent[:, 1].imag = real_real + imag_imag, real_imag - imag_real
        first, second, third = np.moveaxis(fft.fft(sent * twists, axis=3), -1, 0)
        arrived = np.stack([2 * plain * first, -plain * third - linear * second, -plain * second], axis=-1)
        arrived = fft.ifft(arrived, axis=3) * (twists.conj() / 2)
        even, odd = arrived[:, 0] + arrived[:, 1], arrived[:, 0] - arrived[:, 1]
        real_real[...], real_imag[...], imag_real[...], imag_imag[...] = even.real, even.imag, odd.imag, -odd.real
        sums[:, -1] = 0
        return multiply_stacks(sums.reshape(count, 4 * (layers + 1), -1), self._feeling)

    def mean_flow(self, totals: np.ndarray) -> np.ndarray:
        """Return the locals (layers, modes) of the wave k = 0, due to the sum of each layer's multipoles.

        At a height d above a force along the layers, that wave is 4π / A (d² / Lz - |d| + Lz / 6) for the whole
        lattice. A layer's own flow and its two neighbours' are summed elsewhere, each with its share of -4π / A |d|.
        What is left is quadratic in d, and is expanded about the distance between two layers' centres.
        """
        layers, height = len(totals), self._width[2]
        period, centres = layers * height, np.arange(layers)[:, None] * height
        force, first, second = np.moveaxis(self._moments @ totals.T, 1, 2)  # each is (layers, 2)
        apart = centres - centres.T
        is_near = np.abs(apart) < 1.5 * height
        slopes, levels = 2 * apart / period, apart**2 / period + period / 6
        slopes -= np.sign(apart) * ~is_near
        levels -= np.abs(apart) * ~is_near
        for top, bottom, side in ((-1, 0, 1), (0, -1, -1)):  # the two layers that touch across the box's faces
            slopes[top, bottom] -= side
            levels[top, bottom] += height
        constant = levels @ force - slopes @ first + second.sum(axis=0) / period
        gradient = slopes @ force - 2 * first.sum(axis=0) / period
        curvature = np.broadcast_to(force.sum(axis=0) / period, force.shape)
        return 4 * math.pi / self._area * np.einsum("pla,pam->lm", [constant, gradient, curvature], self._moments)
