"""The basis of the expansions, and the translation operators M2M, M2L and L2L in it.

A *mode* is a vector polynomial on a cell that is scaled to [-1, 1]³. The modes span the flows that distant forces can
drive in the cell, and are found by a singular value decomposition. A cell's *multipole* holds the work of its blobs'
forces against each mode, and its *local* the amplitude of each mode in the flow from far away. The mobility is
symmetric, so one basis serves both. Each mode is even or odd along each axis, so the matrix for one offset between
cells gives those of its mirror images by changes of sign.
"""

import itertools
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import null_space

from ...parallel import Comm
from ..kernels import point_blobs, rpy_tensor
from ..small_matrices import matmul, multiply_columns
from ..tiles import PairKernel
from .tiers import Tier

OCTANTS = np.array(list(itertools.product((0, 1), repeat=3)))  # in Morton order
_SOURCE_BATCH = 24  # point forces whose flows are computed at a time; chosen to fit the cache


def _kernel_matrix(tensor: Callable[..., np.ndarray], targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return the matrix (3 targets, 3 sources) of a kernel between points (n, 3)."""
    return tensor(point_blobs(targets), point_blobs(sources)).reshape(3 * len(targets), -1)


def _apply_on_axes(matrix: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Apply a matrix (p, p) along x, y and z to fields (3 p³, n), whose rows are by x, y, z and then by component."""
    p = len(matrix)
    for axis in range(3):
        fields = (matrix @ fields.reshape(p**axis, p, -1)).reshape(fields.shape)
    return fields


def _cube_faces(along: np.ndarray, sides: tuple[float, ...]) -> np.ndarray:
    face = np.array(list(itertools.product(sides, along, along)))
    return np.vstack([np.roll(face, axis, axis=1) for axis in range(3)])


def _truncate(matrix: np.ndarray, error: float) -> np.ndarray:
    """Truncate an M2L matrix to its leading modes, dropping those that together add less than `error`."""
    squares = matrix**2
    dropped = np.cumsum((np.tril(squares).sum(axis=1) + np.triu(squares, 1).sum(axis=0))[::-1])[::-1]
    kept = max(int(np.count_nonzero(dropped > error**2)), 26)
    return matrix[:kept, :kept]


def _low_rank_factors(matrix: np.ndarray, signs: np.ndarray, error: float) -> tuple[np.ndarray, ...]:
    """Factor an M2L matrix into two thin ones, to within `error`. Return it whole if that would save little.

    The matrix is symmetric once it is multiplied by the `signs` of a reflection in all three axes.
    """
    values, vectors = np.linalg.eigh(signs[:, None] * matrix)
    order = np.argsort(np.abs(values))
    kept = order[np.cumsum(values[order] ** 2) > error**2]
    if not 0 < len(kept) < 0.45 * len(matrix):
        return (matrix,)
    return signs[:, None] * vectors[:, kept] * values[kept], vectors[:, kept].T


class Basis:
    """The modes of one tier, for cells whose half-widths are `aspect`. For cells s times as large, divide M2L by s.

    `kernels` are the boundary's, and a `term` is an index into them. `modes` may give the `coefficients` and `parities`
    of another basis, which are then used as they are.
    """

    def __init__(
        self, tier: Tier, aspect: tuple[float, ...], kernels: tuple[PairKernel, ...], modes: tuple | None = None
    ) -> None:
        self.tier = tier
        self._kernels = kernels
        self.aspect = np.array(aspect)
        self.order = p = tier.order
        self.size = tier.modes
        self._nodes = chebyshev.chebpts1(p)
        self._values_to_series = np.linalg.inv(chebyshev.chebvander(self._nodes, p - 1))  # from values at the nodes
        self._differentiation = np.vstack([chebyshev.chebder(np.eye(p)), np.zeros(p)])

        self.coefficients, self.parities = modes or self._find_modes()
        """(3 p³, modes), rows by degrees in x, y and z and then by component. The columns are orthonormal."""
        self.signs = (-1.0) ** (OCTANTS @ self.parities.T)
        """(8, modes): what reflecting the axes marked in OCTANTS[i] does to each mode."""
        self.checksum = zlib.crc32(self.coefficients.tobytes())
        self._transfers: dict[tuple, tuple[np.ndarray, ...]] = {}
        self._single_transfers: dict[tuple, np.ndarray] = {}  # single transfers, where periods make sums of them

    def _derivative(self, fields: np.ndarray, axis: int) -> np.ndarray:
        return np.moveaxis(np.tensordot(self._differentiation / self.aspect[axis], fields, (1, axis)), 0, axis)

    def _distant_flows(self) -> Iterator[np.ndarray]:
        """Yield, in batches, the coefficients (3 p³, flows) of the flows of point forces around one octant.

        The flows of the forces' wall images count too, which makes the error above a wall six times smaller.
        """
        p, images = self.order, self._kernels[1:]
        nodes = np.array(list(itertools.product(self._nodes, repeat=3))) * self.aspect
        shells = [(3.2, p), (4.0, p - 2), (6.0, p // 2)]
        far = np.vstack([radius * _cube_faces((np.arange(n) + 0.5) / n, (1.0,)) for radius, n in shells]) * self.aspect
        groups: list[tuple] = [(1.0, rpy_tensor, nodes, far)]
        for image, layer in itertools.product(images, range(2)):
            centre = np.array([0, 0, 2 * layer + 1]) * self.aspect
            sources = far[far[:, 2] > centre[2]] - centre  # whose images are those far points, seen from the cell
            groups.append((0.6, image.tensor, nodes + centre, sources))
        for weight, tensor, targets, sources in groups:
            for start in range(0, len(sources), _SOURCE_BATCH):
                flows = _kernel_matrix(tensor, targets, sources[start : start + _SOURCE_BATCH])
                yield weight * _apply_on_axes(self._values_to_series, flows)

    def _find_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Take all Stokes flows up to degree two, and then the leading singular vectors of the distant flows.

        Keeping the former exactly conserves the net force and the lowest moments, which bounds the error far away.
        """
        p, parts = self.order, list(self._distant_flows())
        index = np.indices((p, p, p, 3)).reshape(4, -1).T
        parity = (index[:, :3] + (index[:, 3:] == np.arange(3))) % 2
        columns, weights, parities = [], [], []
        for octant in OCTANTS:
            rows = np.flatnonzero((parity == octant).all(axis=1))
            low = np.flatnonzero(index[rows, :3].sum(axis=1) <= 2)
            exact = np.zeros((len(rows), 0))
            if len(low):
                units = np.zeros((3 * p**3, len(low)))
                units[rows[low], np.arange(len(low))] = 1
                fields = units.reshape(p, p, p, 3, -1)
                divergence = sum(self._derivative(fields[:, :, :, axis], axis) for axis in range(3))
                exact = units[rows] @ null_space(np.reshape(divergence, (p**3, -1)))
            flows = np.hstack([part[rows] for part in parts])
            flows -= exact @ (exact.T @ flows)
            rest, strengths, _ = np.linalg.svd(np.transpose(np.linalg.qr(flows.T, "r")), full_matrices=False)
            strengths = np.concatenate([np.full(exact.shape[1], np.inf), strengths])[: min(len(rows), self.size // 4)]
            found = np.zeros((3 * p**3, len(strengths)))
            found[rows] = np.linalg.qr(np.hstack([exact, rest])[:, : len(strengths)])[0]
            columns.append(found)
            weights.append(strengths)
            parities.append(np.tile(octant, (len(strengths), 1)))
        best = np.argsort(-np.concatenate(weights), kind="stable")[: self.size]
        return np.ascontiguousarray(np.hstack(columns)[:, best]), np.vstack(parities)[best]

    def _values(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the modes (n, 3, modes) at points (n, 3) of the scaled cell."""
        x, y, z = (chebyshev.chebvander(points[:, axis], self.order - 1) for axis in range(3))
        products = (x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]).reshape(len(points), -1)
        return (products @ self.coefficients.reshape(self.order**3, -1)).reshape(len(points), 3, -1)

    @cached_property
    def _by_parity(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """The rows, the modes, the entries and their transpose, for the eight non-zero blocks of `coefficients`."""
        blocks = []
        for octant in OCTANTS:
            modes = np.flatnonzero((self.parities == octant).all(axis=1)).astype(np.uint32)
            rows = np.flatnonzero(self.coefficients[:, modes].any(axis=1)).astype(np.uint32)
            block = self.coefficients[np.ix_(rows, modes)].astype(self.tier.real)
            blocks.append((rows, modes, block, np.ascontiguousarray(block.T)))
        return blocks

    def multipoles_of(self, moments: np.ndarray) -> np.ndarray:
        """Project Chebyshev moments (cells, 3 p³) on the modes."""
        multipoles = np.empty((len(moments), self.size), moments.dtype)
        for rows, modes, block, _ in self._by_parity:
            multiply_columns(moments, rows, block, multipoles, modes)
        return multipoles

    def series_of(self, locals_: np.ndarray) -> np.ndarray:
        """Return the Chebyshev series of locals (cells, modes). This is the transpose of `multipoles_of`."""
        series = np.zeros((len(locals_), len(self.coefficients)), locals_.dtype)
        for rows, modes, _, transposed in self._by_parity:
            multiply_columns(locals_, modes, transposed, series, rows)
        return series

    @cached_property
    def _m2m_matrix(self) -> np.ndarray:
        """The M2M matrix (modes, modes) of the first child. Those of the others are its mirror images."""
        half = self._values_to_series @ chebyshev.chebvander((self._nodes - 1) / 2, self.order - 1)
        return (self.coefficients.T @ _apply_on_axes(half, self.coefficients)).astype(self.tier.real)

    @cached_property
    def _l2l_matrix(self) -> np.ndarray:
        return np.ascontiguousarray(self._m2m_matrix.T)

    def m2m(self, children: np.ndarray) -> np.ndarray:
        """Return the parents' multipoles from those of their children (parents, 8, modes)."""
        signs = self.signs.astype(self.tier.real)
        shifted = matmul((children * signs).reshape(-1, self.size), self._m2m_matrix)
        return np.einsum("pom,om->pm", shifted.reshape(children.shape), signs)

    def l2l(self, parents: np.ndarray) -> np.ndarray:
        """Return the children's locals from those of their parents. This is the transpose of M2M."""
        signs = self.signs.astype(self.tier.real)
        mirrored = parents[:, None] * signs
        return matmul(mirrored.reshape(-1, self.size), self._l2l_matrix).reshape(mirrored.shape) * signs

    @cached_property
    def proxies(self) -> tuple[np.ndarray, np.ndarray]:
        """The equivalent points (n, 3), and the matrix (3n, modes) that turns a multipole into forces on them.

        A pivoted Cholesky factorisation chooses each point where the earlier ones determine the modes least.
        """
        points = 0.95 * np.unique(_cube_faces(chebyshev.chebpts2(self.order + 2), (-1.0, 1.0)), axis=0)
        values = self._values(points)
        flat = values.reshape(-1, self.size)
        covariance = flat @ flat.T  # covariance of the modes' values, given the points chosen so far
        blocks = np.einsum("iam,ibm->iab", values, values)
        noise = 1e-6 * np.eye(3)
        factors = np.zeros((3 * self.tier.proxies, len(flat)))
        chosen = []
        for count in range(0, len(factors), 3):
            best = int(np.argmax(np.log(np.abs(np.linalg.det(blocks + noise))).round(4)))
            rows = slice(3 * best, 3 * best + 3)
            pivot = np.linalg.cholesky(blocks[best] + noise)
            new = np.linalg.solve(pivot, covariance[rows] - factors[:count, rows].T @ factors[:count])
            factors[count : count + 3] = new
            blocks -= np.einsum("mia,mib->iab", new.reshape(3, -1, 3), new.reshape(3, -1, 3))
            blocks[best] = 0
            chosen.append(best)
        return points[chosen] * self.aspect, np.linalg.pinv(values[chosen].reshape(-1, self.size).T)

    def m2l_from_proxies(self, stokeslets: np.ndarray) -> np.ndarray:
        """Turn the matrix between two cells' proxies into the M2L matrix between their modes."""
        strengths = self.proxies[1]
        return matmul(matmul(stokeslets, strengths).T, strengths)

    def _dense_m2l(self, offset: tuple[int, ...], term: int) -> np.ndarray:
        points, tensor = self.proxies[0], self._kernels[term].tensor
        if term > 0:
            target_layer, source_layer = divmod(offset[2], 2)
            targets = points + 2 * np.array([0, 0, target_layer + 0.5]) * self.aspect
            sources = points + 2 * np.array([offset[0], offset[1], source_layer + 0.5]) * self.aspect
            stokeslets = _kernel_matrix(tensor, targets, sources)
        else:
            stokeslets = _kernel_matrix(tensor, points, points + 2 * np.array(offset) * self.aspect)
            if not any(offset):
                stokeslets *= 1 - np.kron(np.eye(len(points)), np.ones((3, 3)))  # as in FMM3D, a point skips itself
        return self.m2l_from_proxies(stokeslets)

    def _truncated_m2l(self, offset: tuple[int, ...], term: int, keep: bool) -> np.ndarray:
        """Return the M2L matrix for one offset, truncated to the modes that matter at that distance."""
        matrix = self._single_transfers.get((offset, term))
        if matrix is None:
            matrix = _truncate(self._dense_m2l(offset, term), self.tier.error)
        if keep:
            self._single_transfers[offset, term] = matrix.astype(self.tier.real)
        return matrix

    def transfer(self, offset: tuple[int, ...], cell_periods: tuple[int, ...], term: int) -> tuple[np.ndarray, ...]:
        """Return the one or two factors of M2L for a source at a non-negative `offset`. They act on the leading modes.

        The source's periodic copies are included, which lie `cell_periods` cells apart, back to the offset -2.
        A `term` above 0 is for cells in the two lowest layers. Then offset[2] is twice the target's layer plus the
        source's layer, and the transfer is that from the wall's image plus, unless it is adjacent, the source itself.
        """
        key = offset, cell_periods, term
        if key not in self._transfers:
            along_axes = [range(start, -3, -period) for start, period in zip(offset, cell_periods, strict=True)]
            sources = []  # each with its offset and its term
            for x, y, z in itertools.product(*along_axes):
                is_far_along_wall = max(abs(x), abs(y)) > 1
                if is_far_along_wall or abs(z) > (term == 0):
                    sources.append(((x, y, z), term))
                if is_far_along_wall and term:
                    sources.append(((x, y, z % 2 - z // 2), 0))
            parts = [self._truncated_m2l(tuple(map(abs, at)), own, min(cell_periods) < 6) for at, own in sources]
            total = np.zeros((max(map(len, parts)),) * 2)
            for part, (at, _) in zip(parts, sources, strict=True):
                signs = self.signs[np.less(at, 0) @ [4, 2, 1], : len(part)]
                total[: len(part), : len(part)] += signs[:, None] * part * signs
            factors = (total,) if term else _low_rank_factors(total, self.signs[7, : len(total)], 1.5 * self.tier.error)
            self._transfers[key] = tuple(each.astype(self.tier.real, order="C") for each in factors)
        return self._transfers[key]

    @cached_property
    def self_m2l(self) -> np.ndarray:
        """The M2L matrix between a cell's own proxies, each of which skips itself."""
        return self._dense_m2l((0, 0, 0), 0)


@lru_cache(maxsize=12)
def _cached_basis(tier: Tier, aspect: tuple[float, ...], kernels: tuple[PairKernel, ...]) -> list[Basis]:
    return [Basis(tier, aspect, kernels)]


def basis_for(comm: Comm, tier: Tier, aspect: tuple[float, ...], kernels: tuple[PairKernel, ...]) -> Basis:
    """Return the same basis on all ranks, although processors may differ in the signs of singular vectors."""
    kept = _cached_basis(tier, aspect, kernels)
    if comm.max(np.array([kept[0].checksum, -kept[0].checksum])).sum():
        modes = comm.broadcast((kept[0].coefficients, kept[0].parities))
        kept[0] = Basis(tier, aspect, kernels, modes)  # kept, so that its tables are built once
    return kept[0]
