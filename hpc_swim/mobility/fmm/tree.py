"""The levels of the octree, as one rank sees them.

Blobs are sorted by key over all ranks, so a cell is a range of their global indices. A cell belongs to the rank that
holds its first key. Two adjacent cells that are both split leave their work to their children; otherwise they interact
blob by blob (P2P). Children of adjacent parents that are not adjacent themselves interact through multipoles (M2L).
"""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ...parallel import block_keys, find, morton_decode
from .basis import OCTANTS
from .cost import CostModel
from .grid import Grid

# A cell's stencil is the 6 x 6 x 6 children of its parent's neighbours. These are their offsets, by the cell's octant.
_STENCIL = (np.array(list(itertools.product(range(-2, 4), repeat=3))) - OCTANTS[:, None]).astype(np.int8)
_IS_FAR = np.abs(_STENCIL).max(axis=2) > 1
_ADJACENT = np.nonzero(~_IS_FAR)[1].reshape(8, 27)
_PLACES_OF_STEPS = _STENCIL[0, _ADJACENT[0]] + np.array([1, 4, 7])  # of each neighbour, in a table (axes, steps)
_IN_PARENTS_LAYER = _STENCIL[0, :, 2] // 2 == 0
_CENTRE_SLOT = 13


@cache
def _far_places(cell_periods: tuple[int, ...]) -> np.ndarray:
    """Return a mask (8, 216) of the places in each octant's stencil that are not adjacent to the cell.

    With a short period, a stencil holds one cell several times. The copy that is farthest ahead stands for all.
    """
    ahead = _STENCIL * (1 - 2 * OCTANTS[:, None])
    return _IS_FAR & (ahead > 3 - np.array(cell_periods)).all(axis=2)


class NearPairs(NamedTuple):
    """The P2P list of one level, with an entry for each pair of adjacent cells."""

    leaves: np.ndarray  # own cells
    partners: np.ndarray  # known cells
    mutual: np.ndarray  # false where a leaf meets itself
    shifts: np.ndarray  # (pairs, 3): the lattice vector that puts the partner beside the leaf
    on_wall: np.ndarray  # whether each is adjacent to the other's wall image too


@dataclass(frozen=True)
class Level:
    """This rank's cells of one size, and the `known` cells: those of any rank that lie in their stencils."""

    number: int
    keys: np.ndarray
    ranges: np.ndarray  # (cells, 2)
    split: np.ndarray
    stencils: np.ndarray  # (cells, 216) indices of known cells; past them come their wall images; -1 is empty
    known_keys: np.ndarray
    known_ranges: np.ndarray
    known_split: np.ndarray

    def _is_far(self, grid: Grid) -> np.ndarray:
        """Return a mask (cells, 216) of the places in the stencils that form the interaction lists.

        Between two cells of the two layers at a wall, the transfer from the source's image stands for the source too.
        """
        mask = (_far_places(grid.cell_periods(self.number)) & (self.number > 0))[self.keys & 7]
        if grid.mirrored:
            mask[morton_decode(self.keys)[:, 2] < 2] &= ~_IN_PARENTS_LAYER
        return mask

    def far_pairs(self, grid: Grid, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the M2L list: own cells, known cells, and their offsets as `Basis.transfer` takes them.

        `term` is 0 for the known cells themselves, and 1 for those whose wall images are in the stencil.
        """
        octants = self.keys & 7
        known = len(self.known_keys)
        wanted = (self.stencils >= term * known) & (self.stencils < (term + 1) * known)
        cells, slots = np.nonzero(wanted & self._is_far(grid))
        sources, offsets = self.stencils[cells, slots] - term * known, _STENCIL[octants[cells], slots]
        if term > 0:
            offsets[:, 2] = 2 * (octants[cells] & 1) + (self.known_keys[sources] & 1)
        return cells, sources, offsets

    def near_pairs(self, grid: Grid) -> NearPairs:
        """Return the P2P list. Of two adjacent leaves, the earlier one does the work of both."""
        leaves = np.flatnonzero(~self.split)
        around = self.stencils[leaves[:, None], _ADJACENT[self.keys[leaves] & 7]]
        real = (around >= 0) & (around < len(self.known_keys))
        rows, slots = np.nonzero(real & (self.known_split[around * real] | (np.arange(27) >= _CENTRE_SLOT)))
        here, shape = morton_decode(self.keys[leaves]), grid.shape << self.number
        along = (here[:, :, None] + np.arange(-1, 2)) // shape[:, None] * (grid.shape * grid.width)[:, None]
        shifts = np.take(along, 9 * rows[:, None] + _PLACES_OF_STEPS[slots])
        on_wall = (here[:, 2] == 0)[rows] & (slots % 3 == 1) & grid.mirrored
        return NearPairs(leaves[rows], around[rows, slots], slots != _CENTRE_SLOT, shifts, on_wall)

    def ranges_of(self, known: np.ndarray) -> np.ndarray:
        """Return the ranges of blobs of these known cells, each only once."""
        return self.known_ranges[np.bincount(known, minlength=len(self.known_keys)) > 0]

    def work(self, grid: Grid, costs: CostModel) -> np.ndarray:
        """Return the modelled cost of each of this rank's cells."""
        counts, known_counts = np.diff(self.ranges)[:, 0], np.diff(self.known_ranges)[:, 0]
        leaves, partners, _, _, on_wall = self.near_pairs(grid)
        near = np.bincount(leaves, known_counts[partners] * (1 + costs.image * on_wall), len(counts))
        far = (self._is_far(grid) & (self.stencils >= 0)).sum(axis=1)
        return counts * near * costs.pair + far * costs.transfer + ~self.split * (counts * costs.blob + costs.cell)


def _stencil_keys(grid: Grid, level: int, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys (parents, 216) in each stencil, with -1 outside the grid, and a mask of the wall images."""
    along = 2 * morton_decode(parents)[:, :, None] + np.arange(-2, 4)
    shape = (grid.shape << level)[:, None]
    below = (along[:, 2] < 0) & grid.mirrored
    along[:, 2] = np.where(below, -1 - along[:, 2], along[:, 2])
    along[:, grid.wraps] %= shape[grid.wraps]
    return block_keys(along, (along >= 0) & (along < shape)), np.tile(below, 36)


def take_or_zero(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return rows[places], with zeros where a place is -1."""
    return np.concatenate([rows, np.zeros((1, *rows.shape[1:]), rows.dtype)])[places]


def is_crowded(grid: Grid, keys: np.ndarray, stencils: np.ndarray, known_ranges: np.ndarray) -> np.ndarray:
    """Tell which cells hold so many blobs that they must be split.

    A sparse cell beside a crowded one is split too, or it would meet all of that cell's blobs one by one.
    """
    around = np.take_along_axis(stencils, _ADJACENT[keys & 7], axis=1)
    counts = take_or_zero(np.tile(np.diff(known_ranges)[:, 0], 2), around)
    typical = counts.sum(axis=1) / np.count_nonzero(counts, axis=1)
    return (counts[:, _CENTRE_SLOT] * typical > grid.max_leaf_size**2) | (counts.max(axis=1) > 16 * grid.max_leaf_size)


def drop_empty_cells(stencils: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Renumber the stencils so that they index only the known cells that are `filled`."""
    places = np.append(np.where(np.tile(filled, 2), np.cumsum(np.tile(filled, 2)) - 1, -1), -1)
    return places.astype(np.int32)[stencils]


def drop_pairs_of_copies(
    grid: Grid, number: int, keys: np.ndarray, known_keys: np.ndarray, stencils: np.ndarray
) -> np.ndarray:
    """Empty the places in the stencils at which copies would meet copies, as their originals meet already."""
    if grid.copies_offset is None:
        return stencils
    own, known = (morton_decode(cells)[:, 2] >> number == grid.shape[2] - 1 for cells in (keys, known_keys))
    stencils[own] = np.where(np.append(known, True)[stencils[own]], -1, stencils[own])
    return stencils


def stencils_of(grid: Grid, number: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of all cells in the stencils of these cells, and the stencils as `Level` stores them."""
    parents, parent_of = np.unique(keys >> 3, return_inverse=True)
    stencil_keys, is_image = _stencil_keys(grid, number, parents)
    known = np.unique(stencil_keys[stencil_keys >= 0])
    stencils = find(known, stencil_keys) + len(known) * (is_image & (stencil_keys >= 0))
    return known, stencils.astype(np.int32)[parent_of]
