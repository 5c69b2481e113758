"""Cell lists: which spheres, on any rank and in any periodic image, are close to one another."""

import math
from typing import Any

import numpy as np

from .._jit import jit_calling
from ..geometry import Domain
from ..geometry.lattice import image_near, images_within
from ..parallel import Comm, Neighbourhood, find

_LARGE_RADIUS_RATIO = 3.0  # chosen: a sphere of this many mean radii would make the cells too coarse
_MOST_LARGE_SPHERES = 256  # chosen: so many are each tried against every other sphere; more get cells of their own
_LARGE_RADIUS_RANGE = 4.0  # chosen: the ratio of the largest to the smallest radius among those that share such cells
_MOST_CELLS_FROM_ORIGIN = 2.0**19  # derived from the bits of a cell's key
_CELLS_PER_CHUNK = 2**14  # chosen to bound the memory
_AMPLE_PAIRS = 2**17  # chosen: up to so many, a search gets ample room, since one that runs out of it is done again
_LAST_IN_PAIR = np.array([2**60, 0])  # added to a sphere's tags, this makes it the second of all its pairs


def _fold_far_points(points: np.ndarray, cutoff: float, domain: Domain) -> np.ndarray:
    """Mirror far coordinates back towards the origin, along the axes that are not periodic.

    That brings no two points farther apart, and keeps one distant point from making all cells wider.
    """
    limit = _MOST_CELLS_FROM_ORIGIN * cutoff
    far = (np.abs(points) > limit) & (domain.periods == 0)
    return np.where(far, limit - np.abs((points + limit) % (4 * limit) - 2 * limit), points) if far.any() else points


class Cells:
    """Points (n, 3) of all ranks, regrouped so that those within `cutoff` lie in adjacent cells. Collective.

    Cell c holds the gathered rows `starts[c]:starts[c + 1]`, and `around[c]` lists its neighbours, padded with -1.
    Each point is `at_home` on one rank, which has all its neighbours too. `order` sorts the `neighbourhood`'s rows.
    """

    def __init__(self, comm: Comm, points: np.ndarray, cutoff: float, domain: Domain) -> None:
        cutoff = cutoff or 1.0
        points = _fold_far_points(points, cutoff, domain)
        self.neighbourhood = near = Neighbourhood(comm, points, cutoff, domain)
        keys = near.keys(near.gather(points))
        self.order = np.argsort(keys, kind="stable")
        cells, starts = np.unique(keys[self.order], return_index=True)
        self.starts = np.append(starts, len(keys))
        self.at_home = near.at_home[self.order]
        self.around = np.empty((len(cells), 27), np.int32)
        for first in range(0, len(cells), _CELLS_PER_CHUNK):
            chunk = slice(first, first + _CELLS_PER_CHUNK)
            self.around[chunk] = find(cells, near.around(cells[chunk]))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Turn a row for each of this rank's points into a row for each point in its cells."""
        return np.take(self.neighbourhood.gather(rows), self.order, axis=0)


@jit_calling(image_near)
def _fill_pairs(spheres: np.ndarray, tags: np.ndarray, search: Any, out: np.ndarray, most: float) -> int:
    """Write each pair's two rows and image indices to `out` while they fit, and count them. Stop after `most`."""
    wanted, starts, around, cell, offsets = search
    count = 0
    for home in range(len(around)):
        for i in range(starts[home], starts[home + 1]):
            if count > most:
                return count
            for slot in range(around.shape[1]):
                other = around[home, slot]
                if other < 0 or not wanted[i]:
                    continue
                for j in range(starts[other], starts[other + 1]):
                    if tags[i, 0] > tags[j, 0]:
                        continue
                    x, y, z = (
                        spheres[i, 0] - spheres[j, 0],
                        spheres[i, 1] - spheres[j, 1],
                        spheres[i, 2] - spheres[j, 2],
                    )
                    for number in range(len(offsets)):
                        offset = offsets[number, 0], offsets[number, 1], offsets[number, 2]
                        image, shift = image_near(cell, x, y, z, offset)
                        square = (x - shift[0]) ** 2 + (y - shift[1]) ** 2 + (z - shift[2]) ** 2
                        if not square < (spheres[i, 3] + spheres[j, 3]) ** 2:
                            continue
                        # A sphere meets its own images in opposite pairs, of which one is enough.
                        sign = image[0] or image[1] or image[2]
                        if tags[i, 1] == tags[j, 1] and (sign == 0 or (sign < 0 and tags[i, 0] == tags[j, 0])):
                            continue
                        if count < len(out):
                            out[count, 0], out[count, 1] = i, j
                            out[count, 2], out[count, 3], out[count, 4] = image
                        count += 1
    return count


def _list_pairs(spheres: np.ndarray, tags: np.ndarray, search: Any, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows (n, 2) of the overlapping spheres, and the image indices (n, 3) of the second ones."""
    out = np.empty((max(4 * len(spheres), min(32 * len(spheres), _AMPLE_PAIRS)), 5), np.int64)
    while (count := _fill_pairs(spheres, tags, search, out, float(most))) > len(out):
        out = np.empty((count, 5), np.int64)
    return out[:count, :2], out[:count, 2:]


def _pairs_in_cells(
    comm: Comm, domain: Domain, spheres: np.ndarray, tags: np.ndarray, data: np.ndarray, most: float, first: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `close_pairs` with one size of cell. With flags `first`, keep the pairs whose first sphere is flagged."""
    cutoff = 2 * comm.max(float(spheres[:, 3].max(initial=0.0)))
    cells = Cells(comm, spheres[:, :3], cutoff, domain)
    wanted = cells.at_home if first is None else cells.at_home & cells.gather(first)
    search = wanted, cells.starts, cells.around, *images_within(domain.lattice, cutoff)
    pairs, images = _list_pairs(cells.gather(spheres), cells.gather(tags), search, most)
    return cells.gather(data)[pairs], images


def pairs_with_large(
    comm: Comm, domain: Domain, spheres: np.ndarray, tags: np.ndarray, data: np.ndarray, large: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do as `close_pairs` for the pairs with one of the `large` spheres, or with the largest of them if they are many.

    Also returns the flags of the spheres whose pairs were found. Collective.
    """
    if comm.sum(int(large.sum())) > _MOST_LARGE_SPHERES:
        large = large & (spheres[:, 3] > comm.max(float(spheres[:, 3].max(initial=0.0))) / _LARGE_RADIUS_RANGE)
        return *_pairs_in_cells(comm, domain, spheres, tags - np.outer(large, _LAST_IN_PAIR), data, most, large), large
    # All ranks get the few large spheres, as one cell beside a cell of their own spheres.
    count = len(spheres)
    tags = tags + np.outer(large, _LAST_IN_PAIR)
    spheres, tags, data = (np.vstack([rows, comm.concatenate(rows[large])]) for rows in (spheres, tags, data))
    two_cells = np.ones(len(spheres), bool), np.array([0, count, len(spheres)]), np.array([[1]], np.int32)
    search = *two_cells, *images_within(domain.lattice, 2 * spheres[:, 3].max())
    pairs, images = _list_pairs(spheres, tags, search, most)
    return data[pairs], images, large


def larger_than_mean(comm: Comm, radii: np.ndarray, ratio: float) -> np.ndarray | None:
    """Flags for the radii above `ratio` times the mean of all ranks, or None if no rank has any. Collective."""
    total, count = comm.sum(np.array([radii.sum(), len(radii)]))
    large = radii > ratio * total / max(count, 1)
    return large if comm.any(bool(large.any())) else None


def close_pairs(
    comm: Comm, domain: Domain, spheres: np.ndarray, tags: np.ndarray, data: np.ndarray, most: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Find each pair of overlapping spheres (n, 4), once and on one rank. Collective.

    `tags` (n, 2) are a number that is unique over all ranks, and a label. Spheres of one label ignore one another,
    but not one another's periodic images. A rank that finds more than `most` pairs may leave out the rest.
    Spheres far larger than the mean are searched apart from the others, so that the cost stays linear.

    Returns both spheres' rows of `data` (pairs, 2, columns), and the indices (pairs, 3) of the second one's image.
    """
    large = larger_than_mean(comm, spheres[:, 3], _LARGE_RADIUS_RATIO)
    if large is None:
        return _pairs_in_cells(comm, domain, spheres, tags, data, most)
    pairs, images, done = pairs_with_large(comm, domain, spheres, tags, data, large, most)
    other_pairs, other_images = close_pairs(comm, domain, spheres[~done], tags[~done], data[~done], most)
    return np.concatenate([other_pairs, pairs]), np.vstack([other_images, images])
