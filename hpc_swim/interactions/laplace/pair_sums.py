"""Direct sums of 1 / r between *groups* of points, such as a body's or a cell's.

Points are stored group by group: group g has the rows `starts[g]:starts[g + 1]`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._jit import jit_calling
from ...geometry import Domain
from ...mobility.lanes import LANES, as_lanes, by_precision, choose, inverse_root, load, store, total
from ...parallel import Comm, Route
from ...parallel.routes import concatenated_ranges
from ..neighbours import close_pairs

_LEAST_SQUARE = 1e-36  # of a distance, within single precision's range; closer points count as one, and skip each other
_SINGLE_ERROR = 2e-5  # fitted: what single precision leaves in the gradients, where charges cancel as a skeleton's do
_BLOCK_SIZE = 256  # chosen: the points that are summed at a time stay in the fastest cache


class Screening(NamedTuple):
    """Makes the kernel 1 / r - p(2 r² / cutoff² - 1), and zero beyond the cutoff."""

    polynomial: np.ndarray  # (n, 2): the coefficients of p, from the highest power down, which is odd
    cutoff: float


UNSCREENED = Screening(np.zeros((0, 2)), 1.0)


@jit_calling(inverse_root)
def _sum_pairs(columns: Any, charges: Any, rows: Any, shifts: Any, weights: Any, polynomial: Any, cutoff: float) -> Any:
    """Return the potentials at the points (3, n). Each of the `rows` has the first and last rows of two groups.

    It works in the precision of the charges. If that is single, positions are measured from the lanes' first point.
    """
    potentials, scale = np.zeros(len(charges)), 2 / cutoff**2
    partial, places = np.zeros(_BLOCK_SIZE * LANES, charges.dtype), np.zeros((3, _BLOCK_SIZE), charges.dtype)
    zero, width, origin = as_lanes(0.0, charges), columns.shape[1], np.zeros(3)
    for pair in range(len(rows)):
        for first in range(rows[pair, 0], rows[pair, 1], _BLOCK_SIZE):
            size = min(_BLOCK_SIZE, rows[pair, 1] - first)
            for j in range(rows[pair, 2], rows[pair, 3], LANES):
                count = min(LANES, rows[pair, 3] - j)
                for axis in range(3):
                    origin[axis] = columns[axis, j] * by_precision(charges[j], 1.0, 0.0)
                    for i in range(0, size, LANES):
                        moved = load(columns, axis * width + first + i, size - i) - (origin[axis] + shifts[pair, axis])
                        store(places, axis * _BLOCK_SIZE + i, LANES, moved)
                x = as_lanes(load(columns, j, count) - origin[0], charges)
                y = as_lanes(load(columns, width + j, count) - origin[1], charges)
                z = as_lanes(load(columns, 2 * width + j, count) - origin[2], charges)
                others, theirs = load(charges, j, count), zero
                for i in range(size):
                    dx, dy, dz = x - places[0, i], y - places[1, i], z - places[2, i]
                    square = dx * dx + dy * dy + dz * dz
                    kernel = choose(square < _LEAST_SQUARE, zero, inverse_root(max(square, _LEAST_SQUARE)))
                    if len(polynomial):
                        argument, even, odd = min(square * scale - 1.0, 1.0), zero, zero
                        for power in range(len(polynomial)):  # Horner's rule, in two chains
                            odd = odd * (argument * argument) + polynomial[power, 0]
                            even = even * (argument * argument) + polynomial[power, 1]
                        kernel = choose(argument < 1.0, kernel - even - odd * argument, zero)
                    theirs = theirs + kernel * charges[np.uint64(first + i)]
                    store(partial, i * LANES, LANES, load(partial, i * LANES, LANES) + kernel * others)
                store(potentials, j, count, load(potentials, j, count) + as_lanes(theirs, columns) * weights[pair])
            for i in range(size):
                potentials[first + i] += weights[pair] * total(load(partial, i * LANES, LANES))
                store(partial, i * LANES, LANES, zero)
    return potentials


@jit_calling(load)
def _extent_and_steps(columns: np.ndarray, starts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the farthest that a point (3, n) is from its lanes' first, and each one's distance from the one before."""
    extent, steps = 0.0, np.zeros(columns.shape[1] - 1)
    for axis in range(3):
        for group in range(len(starts) - 1):
            for first in range(starts[group], starts[group + 1], LANES):
                for point in range(first, min(first + LANES, starts[group + 1])):
                    extent = max(extent, abs(columns[axis, point] - columns[axis, first]))
        for point in range(len(steps)):
            steps[point] = max(steps[point], abs(columns[axis, point + 1] - columns[axis, point]))
    return extent, steps


def precision_for(points: np.ndarray, starts: np.ndarray, tolerance: float) -> Any:
    """Choose single precision if the tolerance allows it, given how far apart the points in one set of lanes are."""
    if len(points) < 2 or tolerance < _SINGLE_ERROR:
        return np.float64
    extent, steps = _extent_and_steps(np.ascontiguousarray(points.T), starts)
    spacing = np.partition(steps, len(steps) // 2)[len(steps) // 2]
    return np.float32 if _SINGLE_ERROR * extent < tolerance * spacing else np.float64


def _sum_rows(points: np.ndarray, charges: np.ndarray, rows: Any, weights: Any) -> np.ndarray:
    rows, columns = np.array(rows, np.int64, order="C"), np.ascontiguousarray(points.T)
    terms = rows, np.zeros((len(rows), 3)), np.array(weights, float)
    return _sum_pairs(columns, np.ascontiguousarray(charges), *terms, np.zeros((0, 2), charges.dtype), 1.0)


def potentials_at(targets: np.ndarray, sources: np.ndarray, charges: np.ndarray) -> np.ndarray:
    """Return the potentials (n,) at the targets (n, 3), due to charges (m,) at the sources (m, 3) in open fluid."""
    count = len(targets)
    points, charges = np.vstack([targets, sources]), np.append(np.zeros(count), charges)
    return _sum_rows(points, charges, [[0, count, count, len(points)]], [1])[:count]


def mutual_potentials(points: np.ndarray, charges: np.ndarray, own: slice) -> np.ndarray:
    """Return the potentials at the rows `own` of the points (n, 3), due to all charges (n,), in their precision."""
    rows, weights = [[own.start, own.stop, 0, own.start], [own.start, own.stop, own.stop, len(points)]], [1.0, 1.0]
    for first in range(own.start, own.stop, _BLOCK_SIZE):
        last = min(first + _BLOCK_SIZE, own.stop)
        rows += [[first, last, first, last], [first, last, last, own.stop]]
        weights += [0.5, 1.0]
    return _sum_rows(points, charges, rows, weights)[own]


class GroupPairs(NamedTuple):
    """Pairs of groups, each listed on one rank. A group is named by its owner's rank and its number there."""

    ranks: np.ndarray  # (pairs, 2)
    groups: np.ndarray  # (pairs, 2)
    shifts: np.ndarray  # (pairs, 3): the lattice vector from the second group to its image
    data: np.ndarray  # (pairs, 2, columns): what the caller knows of each side

    @staticmethod
    def overlapping(comm: Comm, domain: Domain, spheres: np.ndarray, data: np.ndarray) -> "GroupPairs":
        """Pair the groups whose `spheres` (groups, 4) overlap, a group and its periodic images too. Collective."""
        numbers = np.arange(len(spheres))
        names = np.column_stack([np.full(len(spheres), comm.rank), numbers])
        tags = np.repeat(numbers[:, None] * comm.size + comm.rank, 2, axis=1)
        rows, images = close_pairs(comm, domain, spheres, tags, np.hstack([names, data]))
        ranks, groups = rows[..., 0].astype(np.int64), rows[..., 1].astype(np.int64)
        return GroupPairs(ranks, groups, images @ domain.lattice.cell, rows[..., 2:])

    @staticmethod
    def with_themselves(comm: Comm, data: np.ndarray) -> "GroupPairs":
        """Pair each of this rank's groups with itself."""
        groups = np.repeat(np.arange(len(data))[:, None], 2, axis=1)
        return GroupPairs(np.full_like(groups, comm.rank), groups, np.zeros((len(data), 3)), data[groups])

    def select(self, chosen: np.ndarray) -> "GroupPairs":
        return GroupPairs(*(np.compress(chosen, rows, axis=0) for rows in self))

    def join(self, other: "GroupPairs") -> "GroupPairs":
        return GroupPairs(*map(np.concatenate, zip(self, other, strict=True)))


class PairSum:
    """The potentials that paired groups have at one another, each pair times its weight. All is collective.

    A rank that lists a pair keeps a copy of both groups' points. In each sum it fetches their charges from their
    owners, and returns the potentials. With a `tolerance`, it may work in single precision.
    """

    def __init__(
        self,
        comm: Comm,
        points: np.ndarray,
        starts: np.ndarray,
        pairs: GroupPairs,
        weights: np.ndarray | float = 1.0,
        screening: Screening = UNSCREENED,
        tolerance: float = 0.0,
    ) -> None:
        names, copies = np.unique(pairs.ranks << 32 | pairs.groups, return_inverse=True)
        copies = copies.reshape(-1, 2)
        route = Route(comm, names >> 32)
        asked = route.forward(names & 0xFFFFFFFF)
        asked_counts = np.diff(starts)[asked]
        counts = route.backward(asked_counts)
        self._route = route.repeated(counts, asked_counts)
        self._shared = concatenated_ranges(starts[asked], asked_counts)
        self._columns = np.ascontiguousarray(self._route.backward(np.take(points, self._shared, axis=0)).T)

        ends = np.cumsum(counts)
        rows = np.stack([(ends - counts)[copies], ends[copies]], axis=2).reshape(-1, 4)
        is_own_pair = (copies[:, 0] == copies[:, 1]) & ~pairs.shifts.any(axis=1)  # it has each term twice
        self._terms = rows, np.ascontiguousarray(pairs.shifts), weights * np.where(is_own_pair, 0.5, 1.0)
        self._precision = precision_for(self._columns.T, np.append(0, ends), tolerance)
        self._screening = screening.polynomial.astype(self._precision), screening.cutoff

    def apply(self, charges: np.ndarray) -> np.ndarray:
        """Return the potentials (n,) at this rank's points, given their charges (n,)."""
        copies = self._route.backward(charges[self._shared]).astype(self._precision, copy=False)
        potentials = _sum_pairs(self._columns, copies, *self._terms, *self._screening)
        return np.bincount(self._shared, self._route.forward(potentials), len(charges)).astype(float, copy=False)
