"""Short-range sums over spheres (n, 4) on all ranks. Spheres with the same label ignore one another."""

import math

import numpy as np

from .._jit import jit
from ..parallel import Comm, Neighbourhood, unsorted

EXPONENTIAL, YUKAWA, OVERLAP = range(3)
MARGIN = 1.03  # OVERLAP pushes spheres this far apart, so that a finite number of pushes frees them


@jit
def _sum(
    spheres: np.ndarray,
    labels: np.ndarray,
    wanted: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    box: np.ndarray,
    law: int,
    length: float,
    reach: float,
) -> np.ndarray:
    out = np.zeros((len(spheres), 5 if law == OVERLAP else 3))
    for cell in range(len(around)):
        for i in range(starts[cell], starts[cell + 1]):
            if not wanted[i]:
                continue
            for other in around[cell]:
                if other < 0:
                    continue
                for j in range(starts[other], starts[other + 1]):
                    if labels[i] == labels[j]:
                        continue
                    x, y, z = (
                        spheres[i, 0] - spheres[j, 0],
                        spheres[i, 1] - spheres[j, 1],
                        spheres[i, 2] - spheres[j, 2],
                    )
                    if box[0]:
                        x, y, z = (
                            x - box[0] * np.rint(x / box[0]),
                            y - box[1] * np.rint(y / box[1]),
                            z - box[2] * np.rint(z / box[2]),
                        )
                    r2, touch = x * x + y * y + z * z, spheres[i, 3] + spheres[j, 3]
                    if r2 >= (MARGIN * touch if law == OVERLAP else touch + reach) ** 2:
                        continue
                    r = max(math.sqrt(r2), 1e-60)
                    if law == OVERLAP:
                        if 1 - r / touch > out[i, 3]:
                            out[i, 3], out[i, 4] = 1 - r / touch, labels[j]
                        push = (MARGIN * touch - r) / (r * length)  # whole numbers add up exactly, in any order
                        x, y, z = np.rint(push * x), np.rint(push * y), np.rint(push * z)
                    else:
                        push = math.exp(-max(r - touch, 0.0) / length) / (length * r)
                        if law == YUKAWA:
                            push *= (r + length) / (r * r)
                        x, y, z = push * x, push * y, push * z
                    out[i, 0] += x
                    out[i, 1] += y
                    out[i, 2] += z
    return out


def sum_contacts(
    comm: Comm,
    spheres: np.ndarray,
    labels: np.ndarray,
    box: np.ndarray | None,
    law: int,
    length: float,
    reach: float = 0.0,
) -> np.ndarray:
    """For each sphere, the sum over those whose surface is within `reach` of its own. Collective.

    EXPONENTIAL and YUKAWA give forces (n, 3) of unit strength and range `length`. OVERLAP gives (n, 5): the push that
    would separate it, in units of `length`, then its deepest overlap as a fraction, and that partner's label.
    """
    cutoff = 2 * MARGIN * comm.max(float(spheres[:, 3].max(initial=0.0))) + reach
    near = Neighbourhood(comm, spheres[:, :3], cutoff or 1.0, box)
    spheres, labels = near.gather(spheres), near.gather(labels)
    keys = near.keys(spheres[:, :3])
    order = np.argsort(keys, kind="stable")
    cells, starts = np.unique(keys[order], return_index=True)
    around = np.empty((len(cells), 27), np.int32)
    for first in range(0, len(cells), 2**14):
        wanted = near.around(cells[first : first + 2**14])
        places = np.searchsorted(cells, wanted)
        around[first : first + 2**14] = np.where(cells[np.minimum(places, len(cells) - 1)] == wanted, places, -1)
    sums = _sum(
        np.take(spheres, order, axis=0),
        labels[order],
        near.at_home[order],
        np.append(starts, len(keys)),
        around,
        np.zeros(3) if box is None else box,
        law,
        length,
        reach,
    )
    return near.give_back(unsorted(sums, order))
