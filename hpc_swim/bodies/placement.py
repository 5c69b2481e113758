"""Random poses without overlap. The result is the same, bit for bit, on any number of ranks."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..parallel import Comm
from .contacts import MARGIN, OVERLAP, sum_contacts
from .poses import matrices, turn_blobs
from .species import Species

_ROOMY = 0.48  # spheres are kept apart with their whole blobs as long as these fill less than this fraction
_MOST_SWEEPS = 3000


@dataclass(frozen=True)
class Scatter:
    """This rank's swimmers of one species. Those with a `region` (2, 3) may be moved within it."""

    species: Species
    labels: np.ndarray
    poses: np.ndarray  # (swimmers, 7)
    region: np.ndarray | None
    crowding: float  # the volume fraction of all species that share the region


def _beads(scatter: Scatter) -> np.ndarray:
    """(swimmers, beads, 4), relative to the swimmers' positions."""
    species, beads = scatter.species, scatter.species.beads
    radii = beads[:, 3]
    if len(beads) == 1 and scatter.region is not None:
        nominal = (3 * species.volume / (4 * math.pi)) ** (1 / 3)
        if species.sphere_radius:
            radii = np.minimum(radii, nominal * max(_ROOMY / scatter.crowding, 1) ** (1 / 3))
    centres = turn_blobs(matrices(scatter.poses[:, None, 3:]), np.zeros(len(beads), int), beads[None, :, :3].copy())
    return np.concatenate([centres, np.broadcast_to(radii[:, None], (len(centres), len(beads), 1))], axis=2)


def _from_boulders(spheres: np.ndarray, boulders: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    """Pushes and depths (n, 4) from a few spheres too large for the cell list."""
    out = np.zeros((len(spheres), 4))
    for boulder in boulders:
        apart = spheres[:, :3] - boulder[:3]
        if box is not None:
            apart -= box * np.rint(apart / box)
        distance, touch = np.linalg.norm(apart, axis=1) + 1e-300, spheres[:, 3] + boulder[3]
        out[:, :3] += apart * (np.maximum(touch + (MARGIN - 1) * spheres[:, 3] - distance, 0) / distance)[:, None]
        out[:, 3] = np.maximum(out[:, 3], 1 - distance / touch)
    return out


def separate(comm: Comm, scatters: list[Scatter], wall: bool, box: np.ndarray | None) -> list[np.ndarray]:
    """Push the movable swimmers apart until none overlaps another, a given body or the wall. Collective."""
    beads = [_beads(scatter) for scatter in scatters]
    largest = max(float(s.species.beads[:, 3].max()) for s in scatters if s.region is not None)
    quantum = 2.0 ** (math.floor(math.log2(largest)) - 24)
    positions = [scatter.poses[:, :3].copy() for scatter in scatters]

    def placed(index: int) -> np.ndarray:
        return (beads[index] + np.pad(positions[index], ((0, 0), (0, 1)))[:, None]).reshape(-1, 4)

    huge = [s.region is None and s.species.beads[:, 3].max() > 3 * largest for s in scatters]
    boulders = np.vstack([np.zeros((0, 4))] + [comm.concatenate(placed(i)) for i in np.flatnonzero(huge)])
    listed = np.flatnonzero(~np.array(huge))
    labels = np.concatenate([np.repeat(scatters[i].labels, beads[i].shape[1]) for i in listed])
    splits = np.cumsum([beads[i].size // 4 for i in listed])[:-1]
    moves = [np.zeros_like(rows) for rows in positions]
    stuck = []
    for sweep in range(_MOST_SWEEPS):
        for scatter, rows, move, spheres in zip(scatters, positions, moves, beads, strict=True):
            if scatter.region is not None:
                rows += move
                if box is None or not np.array_equal(scatter.region, [np.zeros(3), box]):
                    np.clip(rows, scatter.region[0], scatter.region[1], out=rows)
                else:
                    rows %= box
                if wall:
                    rows[:, 2] = np.maximum(rows[:, 2], (spheres[..., 3] - spheres[..., 2]).max(axis=1))
        spheres = np.vstack([placed(i) for i in listed])
        sums = sum_contacts(comm, spheres, labels, box, OVERLAP, quantum)[:, :4] * [quantum, quantum, quantum, 1]
        overlapping = 0
        for i, rows in zip(listed, np.split(sums + _from_boulders(spheres, boulders, box), splits), strict=True):
            if scatters[i].region is not None:
                rows = rows.reshape(beads[i].shape)
                overlapping += np.count_nonzero(rows[..., 3].any(axis=1))
                touching = np.count_nonzero(rows[..., :3].any(axis=2), axis=1)[:, None]
                moves[i] = 0.7 * moves[i] * (touching > 0) + 0.5 * rows[..., :3].sum(axis=1) / np.maximum(touching, 1)
        stuck.append(comm.sum(int(overlapping)))
        if not stuck[-1]:
            return [np.hstack([rows, scatter.poses[:, 3:]]) for rows, scatter in zip(positions, scatters, strict=True)]
        if sweep >= 400 and min(stuck[-200:]) >= 0.97 * min(stuck[:-200]):
            break
    raise InputError(
        f"the volume fraction is unreachable: {stuck[-1]} swimmers still overlap after {len(stuck)} sweeps. "
        "Lower volume_fraction or count, or enlarge the region or box"
    )
