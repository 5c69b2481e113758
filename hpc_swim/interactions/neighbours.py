"""Cell lists: which spheres, on any rank and in any periodic image, are close to one another."""

import numpy as np

from .._jit import jit
from ..domain import Domain
from ..parallel import Comm, Neighbourhood, find

_BOULDER = 3.0  # a sphere this many times the mean radius would make the cells too coarse
_MOST_BOULDERS = 256  # each is tried against every other sphere


class Cells:
    """Points (n, 3) of all ranks, regrouped so that those within `cutoff` lie in adjacent cells. Collective.

    Cell c holds the gathered rows `starts[c]:starts[c + 1]`, and `around[c]` lists its neighbours, padded with -1.
    Each point is `at_home` on one rank, which has all its neighbours too. `order` is that of the rows among the
    `neighbourhood`'s.
    """

    def __init__(self, comm: Comm, points: np.ndarray, cutoff: float, domain: Domain) -> None:
        self.neighbourhood = near = Neighbourhood(comm, points, cutoff or 1.0, domain)
        keys = near.keys(near.gather(points))
        self.order = np.argsort(keys, kind="stable")
        cells, starts = np.unique(keys[self.order], return_index=True)
        self.starts, self.at_home = np.append(starts, len(keys)), near.at_home[self.order]
        self.around = np.empty((len(cells), 27), np.int32)
        for first in range(0, len(cells), 2**14):  # in runs, to save memory
            self.around[first : first + 2**14] = find(cells, near.around(cells[first : first + 2**14]))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each of this rank's points, to one for each point in its cells."""
        return np.take(self.neighbourhood.gather(rows), self.order, axis=0)


def image_laps(domain: Domain, cutoff: float) -> np.ndarray:
    """The lattice vectors (n, 3), in periods, that can leave a nearest image within `cutoff`. Mostly just zero."""
    shifts = domain.lattice(cutoff + domain.periods / 2)
    shifts = shifts[np.linalg.norm(np.maximum(np.abs(shifts) - domain.periods / 2, 0), axis=1) <= cutoff]
    return np.rint(shifts / np.where(domain.periods > 0, domain.periods, 1))


@jit
def _list_pairs(
    spheres: np.ndarray,
    tags: np.ndarray,
    wanted: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    periods: np.ndarray,
    images: np.ndarray,
    pairs: np.ndarray,
    moves: np.ndarray,
) -> int:
    """Fills `pairs` and `moves` as far as they reach, and returns the number of pairs. The last row is work space."""
    count = 0
    for cell in range(len(around)):
        for i in range(starts[cell], starts[cell + 1]):
            for slot in range(around.shape[1]):
                other = around[cell, slot]
                if other < 0 or not wanted[i]:
                    continue
                for j in range(starts[other], starts[other + 1]):
                    if tags[i, 0] > tags[j, 0]:
                        continue
                    for image in range(len(images)):
                        square, direction, row = 0.0, 0.0, min(count, len(pairs) - 1)
                        for axis in range(3):
                            apart, move = spheres[i, axis] - spheres[j, axis], 0.0
                            if periods[axis]:
                                laps = np.rint(apart / periods[axis]) + images[image, axis]
                                move, direction = laps * periods[axis], direction or laps
                            square += (apart - move) ** 2
                            moves[row, axis] = move
                        # A sphere meets its own images in opposite pairs, of which one is enough.
                        if tags[i, 1] == tags[j, 1] and (
                            direction == 0 or (direction < 0 and tags[i, 0] == tags[j, 0])
                        ):
                            continue
                        if square < (spheres[i, 3] + spheres[j, 3]) ** 2:
                            pairs[row, 0], pairs[row, 1] = i, j
                            count += 1
    return count


def _pairs(spheres: np.ndarray, tags: np.ndarray, *search: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    room = 4 * len(spheres)
    while True:
        pairs, moves = np.empty((room + 1, 2), np.int64), np.empty((room + 1, 3))
        count = _list_pairs(spheres, tags, *search, pairs, moves)  # type: ignore[call-arg]
        if count <= room:
            return pairs[:count], moves[:count]
        room = count


def close_pairs(
    comm: Comm, domain: Domain, spheres: np.ndarray, tags: np.ndarray, cargo: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of overlapping spheres (n, 4), once and on one rank. Collective.

    `tags` (n, 2) are a number that is unique over all ranks, and a label. Spheres of one label ignore one another,
    but not one another's periodic images.

    Returns both spheres' rows of `cargo`, as (pairs, 2, columns), and the lattice vector that moves the second to
    the first.
    """
    radii = spheres[:, 3]
    total, count = comm.sum(np.array([radii.sum(), len(radii)]))
    large = radii > _BOULDER * total / max(count, 1)
    boulder_count = comm.sum(int(large.sum()))
    large &= boulder_count <= _MOST_BOULDERS

    cutoff = 2 * comm.max(float(radii[~large].max(initial=0.0)))
    cells = Cells(comm, spheres[~large, :3], cutoff, domain)
    search = cells.at_home, cells.starts, cells.around, domain.periods, image_laps(domain, cutoff)
    pairs, moves = _pairs(cells.gather(spheres[~large]), cells.gather(tags[~large]), *search)
    found = cells.gather(cargo[~large])[pairs]
    if not 0 < boulder_count <= _MOST_BOULDERS:
        return found, moves

    # All ranks get the boulders, as one cell beside a cell of their own spheres. Boulders come second in a pair.
    tags = tags + np.outer(large, [2**60, 0])
    spheres, tags, cargo = (np.vstack([rows, comm.concatenate(rows[large])]) for rows in (spheres, tags, cargo))
    two_cells = np.ones(len(spheres), bool), np.array([0, len(radii), len(spheres)]), np.array([[1]], np.int32)
    pairs, more = _pairs(spheres, tags, *two_cells, domain.periods, image_laps(domain, 2 * spheres[:, 3].max()))
    return np.concatenate([found, cargo[pairs]]), np.vstack([moves, more])
