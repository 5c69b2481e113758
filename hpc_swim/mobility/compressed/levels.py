"""Which skeletons to use for a given error. A small one makes the tree cheap, but leaves more near pairs to correct."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...geometry import Domain
from ...parallel import Comm, Partition
from ..fmm import CostModel
from .copies import PlacedCopies
from .skeletons import TEST_SHELLS, Patch, Skeleton

MAX_LEVELS = 3  # chosen: the most skeletons that one patch uses in a product

_MIN_CUTOFF = 1.75  # in patch radii; fitted: closer bodies meet blob by blob, or GMRES would stall
_PRIOR_NEIGHBOURS = 0.05  # chosen: neighbours that are assumed in each bin of gaps, beside those in the sample

# Costs in the unit of `fmm.cost`, fitted by scaling/costs.py.
NEAR_PAIR_COST = 5600  # finding and listing a near pair of patches, once for all products of a configuration
BLOB_COST = 120  # turning and copying a blob's force and velocity
SELF_MOBILITY_COST = 0.3  # a shape's own mobility, for each pair of its blobs

_SAMPLE_SIZE = 24  # chosen: the copies whose neighbours are counted
_GAP_EDGES = np.geomspace(TEST_SHELLS[0], TEST_SHELLS[-1], 57)  # edges of the bins, in the patch's radii


@dataclass(frozen=True)
class SkeletonLevels:
    """The skeletons of one patch, in order of size. The first goes into the tree.

    Each serves the partners whose `gap` is at least its cutoff. The blobs themselves serve any closer ones. The cutoffs
    are in the shape's own unit of length.
    """

    skeletons: tuple[Skeleton, ...]
    cutoffs: tuple[float, ...]


def gap(distance: Any, radius: Any, their_radius: Any) -> Any:
    """Return the distance from a patch's centre to a partner's nearer blobs, given that between their centres."""
    return distance - their_radius + np.minimum(radius, their_radius) / 2


def _neighbours_of(own: np.ndarray, radii: np.ndarray, everyone: np.ndarray, domain: Domain) -> np.ndarray:
    """Count the patches of other copies at each gap (patches, gaps) from one copy's patches (patches, 3).

    `everyone` has a row for each patch: its centre, the centre of its copy's first patch, and its radius.
    """
    centres, anchors, their_radii = np.split(everyone, [3, 6], axis=1)
    apart = domain.minimum_image(anchors - own[0])
    squares = np.einsum("ij,ij->i", apart, apart)
    near = np.flatnonzero((squares > 0) & (squares < (_GAP_EDGES[-1] * radii.max()) ** 2))
    distances = np.linalg.norm(domain.minimum_image(centres[near] - own[:, None]), axis=2)
    gaps = np.maximum(gap(distances, radii[:, None], their_radii[near, 0]) / radii[:, None], _GAP_EDGES[0])
    log_step = math.log(_GAP_EDGES[1] / _GAP_EDGES[0])
    bins = np.minimum(np.log(gaps / _GAP_EDGES[0]) / log_step, len(_GAP_EDGES) - 1).astype(int)
    return np.array([np.bincount(row.ravel(), minlength=len(_GAP_EDGES)) for row in bins])


def _image_neighbours(patches: int, radii: np.ndarray, domain: Domain) -> np.ndarray:
    """Estimate the neighbours (radii, bins) beyond half a period, which nearest images miss, as evenly spread."""
    periods, edges = domain.periods[domain.periods > 0], radii[:, None] * (_GAP_EDGES + 0.5)
    within = math.pi * edges**2 if len(periods) == 2 else 4 / 3 * math.pi * edges**3
    return patches / periods.prod() * np.diff(within) * (edges[:, 1:] > periods.min(initial=np.inf) / 2)


def _shared_sample(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """Return evenly spaced rows from those of all ranks, the same on each. Collective."""
    numbers = Partition.of_counts(comm, len(rows))
    chosen = np.arange(0, numbers.end, numbers.end // _SAMPLE_SIZE + 1)
    is_own = (chosen >= numbers.low) & (chosen < numbers.high)
    sample = np.zeros((len(chosen), *rows.shape[1:]))
    sample[is_own] = rows[chosen[is_own] - numbers.low]
    return comm.sum(sample)


def count_neighbours(comm: Comm, placed: list[PlacedCopies], domain: Domain) -> list[np.ndarray]:
    """For each shape, count the patches of other copies (patches, bins) at each gap from each patch. Collective.

    It is the mean over a sample of all ranks' copies. Each rank counts its own patches around the whole sample.
    """
    centres = [copies.in_lab(np.array([patch.centre for patch in copies.shape.patches])) for copies in placed]
    radii = [np.outer(copies.sizes, [patch.radius for patch in copies.shape.patches]) for copies in placed]
    found, patches = [], comm.sum(sum(own.size // 3 for own in centres))
    tables = [
        np.dstack([own, np.broadcast_to(own[:, :1], own.shape), own_radii]).reshape(-1, 7)
        for own, own_radii in zip(centres, radii, strict=True)
    ]
    everyone = np.vstack(tables)
    for own, own_radii in zip(centres, radii, strict=True):
        counts = np.zeros((own.shape[1], len(_GAP_EDGES)))
        sample = _shared_sample(comm, np.dstack([own, own_radii]))
        for copy in sample:
            counts += _neighbours_of(copy[:, :3], copy[:, 3], everyone, domain)
        means = comm.sum(counts)[:, :-1] / max(len(sample), 1)  # the last bin holds those that are farther away
        mean_radii = comm.sum(own_radii.sum(axis=0)) / max(comm.sum(len(own)), 1)
        found.append(np.maximum(means, _image_neighbours(patches, mean_radii, domain)))
    return found


def _cutoff_for(skeleton: Skeleton, neighbours: np.ndarray, error: float) -> float:
    """Return the gap, in patch radii, beyond which all neighbours together stay within the error, or infinity."""
    each = np.exp(np.interp(np.log(_GAP_EDGES[:-1]), np.log(TEST_SHELLS), np.log(skeleton.errors + 1e-100)))
    beyond = np.log(np.cumsum(((neighbours + _PRIOR_NEIGHBOURS) * each**2)[::-1])) / 2
    return math.exp(np.interp(math.log(error), beyond[4:], np.log(_GAP_EDGES[-6::-1]), left=math.inf))


def _cheapest_levels(
    patch: Patch, neighbours: np.ndarray, error: float, costs: CostModel, max_cutoff: float, products: int
) -> tuple[float, SkeletonLevels]:
    """Return the least cost of one copy of a patch among neighbours like itself, and the skeletons that give it."""
    cutoffs = np.maximum([_cutoff_for(skeleton, neighbours, error) for skeleton in patch.skeletons], _MIN_CUTOFF)
    sizes = np.array([len(skeleton.points) for skeleton in patch.skeletons])
    within_edges = np.cumsum(np.append(0, neighbours + _PRIOR_NEIGHBOURS / 10))
    pairs = np.interp(cutoffs, _GAP_EDGES, within_edges) / 2  # within each reach
    # Dynamic programming: the best way to serve the pairs within each skeleton's reach, with ever more levels.
    inside = pairs * len(patch.blobs) ** 2
    paths = [[level] for level in range(len(sizes))]
    point = BLOB_COST + SELF_MOBILITY_COST * costs.pair * 2 * len(patch.blobs)  # of a skeleton, there and back
    usable = (cutoffs < cutoffs[:, None]) & (sizes > sizes[:, None])
    for _ in range(MAX_LEVELS - 1):
        options = np.where(usable, (pairs[:, None] - pairs) * sizes**2 + inside + sizes * point / costs.pair, math.inf)
        better = options.min(axis=1) < inside
        nexts = options.argmin(axis=1)
        paths = [[level, *paths[nexts[level]]] if better[level] else path for level, path in enumerate(paths)]
        inside = np.minimum(inside, options.min(axis=1))
    totals = sizes * (costs.point + point) + (inside + pairs * sizes**2) * costs.pair
    totals += pairs * NEAR_PAIR_COST / products
    totals[patch.radius * cutoffs >= max_cutoff] = math.inf
    levels = paths[int(totals.argmin())]
    skeletons = tuple(patch.skeletons[n] for n in levels)
    return totals.min(), SkeletonLevels(skeletons, tuple(patch.radius * cutoffs[levels]))


def choose_levels(
    copies: PlacedCopies, neighbours: np.ndarray, error: float, costs: CostModel, max_cutoff: float, products: int
) -> list[SkeletonLevels] | None:
    """Choose the cheapest skeletons for each patch of a shape, or None if its blobs are cheaper. Not collective.

    No cutoff exceeds `max_cutoff`. In a slit the later reflections begin there, and no near pair corrects those.
    `products` tells how many are expected to share the lists of near pairs.
    """
    blobs, patches = len(copies.shape.blobs), copies.shape.patches
    max_cutoff /= copies.largest_size
    found = [
        _cheapest_levels(patch, own, error, costs, max_cutoff, products)
        for patch, own in zip(patches, neighbours, strict=True)
    ]
    total = BLOB_COST * blobs + SELF_MOBILITY_COST * costs.pair * blobs**2 + sum(cost for cost, _ in found)
    return [chosen for _, chosen in found] if total < blobs * costs.point else None
