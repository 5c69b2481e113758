"""The points that represent this rank's blobs, and the interpolation between the two.

Each copy of a shape has a block of points: the skeletons that go into the tree, then the larger ones, then the blobs.
Points are columns, as the pair kernels take them.
"""

from typing import Any

import numpy as np

from ..._jit import jit
from ..small_matrices import matmul
from .copies import PlacedCopies
from .levels import MAX_LEVELS, SkeletonLevels
from .near_pairs import Patches
from .skeletons import self_mobility

_LOOSE_CELL_WIDTH = 7.0  # chosen, in radii of the largest blob: such a cell holds about ten blobs of a wall


@jit
def _add_in_lab_frame(rotations: np.ndarray, vectors: np.ndarray, columns: np.ndarray, first: int, size: int) -> None:
    """Rotate each copy's vectors (copies, 3k) and add them to k columns. Blocks of `size` start at `first`."""
    for copy in range(len(rotations)):
        rotation, start = rotations[copy], first + copy * size
        for point in range(vectors.shape[1] // 3):
            x, y, z = vectors[copy, 3 * point], vectors[copy, 3 * point + 1], vectors[copy, 3 * point + 2]
            for i in range(3):
                columns[i, start + point] += rotation[i, 0] * x + rotation[i, 1] * y + rotation[i, 2] * z


@jit
def _to_body_frames(rotations: np.ndarray, columns: np.ndarray, first: int, size: int, vectors: np.ndarray) -> None:
    """Overwrite the vectors with the columns, rotated to each copy's frame: the transpose of `_add_in_lab_frame`."""
    for copy in range(len(rotations)):
        rotation, start = rotations[copy], first + copy * size
        for point in range(vectors.shape[1] // 3):
            x, y, z = columns[0, start + point], columns[1, start + point], columns[2, start + point]
            for i in range(3):
                vectors[copy, 3 * point + i] = rotation[0, i] * x + rotation[1, i] * y + rotation[2, i] * z


class SkeletonInterpolation:
    """Interpolates between the blobs and the skeletons of one shape's copies, in the precision `real`."""

    def __init__(self, copies: PlacedCopies, patch_levels: list[SkeletonLevels], real: Any) -> None:
        self._copies, self._patch_levels, self._real = copies, patch_levels, real
        self.rows, shape = copies.rows, copies.shape
        self._rotations = np.ascontiguousarray(copies.rotations)
        self._inverse_sizes = (1 / copies.sizes[:, None]).astype(real)  # a mobility goes with these
        ends = np.cumsum([0] + [len(patch.blobs) for patch in shape.patches])
        self._interpolations: list[tuple[slice, slice, np.ndarray, np.ndarray]] = []
        points: list[np.ndarray] = []
        self._ranges = np.zeros((len(patch_levels), MAX_LEVELS + 1, 2), np.int64)
        for level in range(MAX_LEVELS):
            for number, (patch, chosen) in enumerate(zip(shape.patches, patch_levels, strict=True)):
                for skeleton in chosen.skeletons[level : level + 1]:
                    start = sum(map(len, points))
                    count = len(skeleton.points)
                    self._ranges[number, level] = start, start + count
                    entries = slice(3 * ends[number], 3 * ends[number + 1]), slice(3 * start, 3 * (start + count))
                    weights = skeleton.weights.astype(real, order="C"), skeleton.weights.T.astype(real, order="C")
                    self._interpolations.append((*entries, *weights))
                    points.append(np.column_stack([skeleton.points, np.full(count, patch.blob_radius)]))
        self._skeleton_points = sum(map(len, points))
        for number, chosen in enumerate(patch_levels):
            self._ranges[number, len(chosen.skeletons) :] = self._skeleton_points + ends[number : number + 2]
        self._points = np.vstack([*points, np.column_stack([shape.blobs, shape.radii])])
        self.size, self.in_tree = len(self._points), int(self._ranges[-1, 0, 1])
        """The number of points in a copy's block, and how many of them, from the first on, go into the tree."""
        self._among_skeletons = self_mobility(self._points[: self.in_tree]).astype(real)

    def write_points(self, out: np.ndarray) -> None:
        """Write the positions and radii of all points into `out` (4, copies, size)."""
        transforms = self._copies.transforms
        for axis in range(3):
            out[axis] = transforms[:, axis] @ self._points[:, :3].T + self._copies.origins[:, axis, None]
        out[3] = np.outer(self._copies.sizes, self._points[:, 3])

    def patches(self, first_point: int) -> Patches:
        """Return the table of patches, with this rank's points numbered from `first_point` on."""
        count, patches = len(self.rows), self._copies.shape.patches
        starts = first_point + self.size * np.arange(count)
        cutoffs = [chosen.cutoffs + (0.0,) * (MAX_LEVELS - len(chosen.cutoffs)) for chosen in self._patch_levels]
        return Patches(
            self._copies.in_lab(np.array([patch.centre for patch in patches])).reshape(-1, 3),
            np.outer(self._copies.sizes, [patch.radius for patch in patches]).ravel(),
            np.repeat(starts, len(patches)),
            np.multiply.outer(self._copies.sizes, cutoffs).reshape(-1, MAX_LEVELS),
            (starts[:, None, None, None] + self._ranges).reshape(-1, MAX_LEVELS + 1, 2),
        )

    def anterpolate(self, columns: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Add the skeletons' forces to the `columns` (3, n), which hold the blobs'. The blocks start at `first`.

        Returns the flows that each copy drives on its own blobs, and on its skeletons in the tree, in its own frame.
        """
        count, blobs = self.rows.shape
        on_blobs = np.empty((count, 3 * blobs), self._real)
        on_skeletons = np.empty((count, 3 * self._skeleton_points), self._real)
        _to_body_frames(self._rotations, columns, first + self._skeleton_points, self.size, on_blobs)
        for entries, points, weights, _ in self._interpolations:
            on_skeletons[:, points] = matmul(on_blobs[:, entries], weights)
        _add_in_lab_frame(self._rotations, on_skeletons, columns, first, self.size)
        own = matmul(on_blobs, self._copies.shape.mobility(self._real))
        counted = matmul(on_skeletons[:, : 3 * self.in_tree], self._among_skeletons)
        own *= self._inverse_sizes
        counted *= self._inverse_sizes
        return own, counted

    def interpolate(self, columns: np.ndarray, first: int, own: tuple[np.ndarray, np.ndarray]) -> None:
        """Interpolate the skeletons' velocities to the blobs, and make each copy's flow on itself exact."""
        (on_blobs, counted), on_skeletons = own, np.empty((len(self.rows), 3 * self._skeleton_points), self._real)
        _to_body_frames(self._rotations, columns, first, self.size, on_skeletons)
        on_skeletons[:, : 3 * self.in_tree] -= counted
        for entries, points, _, transposed in self._interpolations:
            on_blobs[:, entries] += matmul(on_skeletons[:, points], transposed)
        _add_in_lab_frame(self._rotations, on_blobs, columns, first + self._skeleton_points, self.size)


class UncompressedBlobs:
    """Blobs (m, 4) that represent themselves. Their one block has each twice: for the tree, and for near pairs.

    The blobs in each cell of a grid form a patch, as a near pair with a single blob would cost almost as much.
    """

    def __init__(self, blobs: np.ndarray, rows: np.ndarray) -> None:
        cells = blobs[:, :3] // _LOOSE_CELL_WIDTH
        order = np.lexsort(cells.T)
        self._blobs, self.rows = blobs[order], rows[None, order]
        self._starts = np.flatnonzero(np.diff(cells[order], axis=0, prepend=np.inf).any(axis=1))
        self.size, self.in_tree = 2 * len(rows), len(rows)

    def write_points(self, out: np.ndarray) -> None:
        out[:, 0] = np.tile(self._blobs.T, 2)

    def patches(self, first_point: int) -> Patches:
        counts = np.diff(self._starts, append=self.in_tree)
        centres = np.add.reduceat(self._blobs[:, :3], self._starts) / counts[:, None]
        reaches = np.linalg.norm(self._blobs[:, :3] - np.repeat(centres, counts, axis=0), axis=1) + self._blobs[:, 3]
        in_tree = first_point + np.column_stack([self._starts, self._starts + counts])
        ranges = np.stack([in_tree] + [in_tree + self.in_tree] * MAX_LEVELS, axis=1)
        cutoffs = np.zeros((len(counts), MAX_LEVELS))
        return Patches(centres, np.maximum.reduceat(reaches, self._starts), in_tree[:, 0], cutoffs, ranges)

    def _halves(self, columns: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        middle = first + self.in_tree
        return columns[:, first:middle], columns[:, middle : middle + self.in_tree]

    def anterpolate(self, columns: np.ndarray, first: int) -> None:
        in_tree, for_pairs = self._halves(columns, first)
        in_tree[:] = for_pairs

    def interpolate(self, columns: np.ndarray, first: int, own: None) -> None:
        in_tree, for_pairs = self._halves(columns, first)
        for_pairs += in_tree
