"""The slip condition on all of this rank's blobs, as flat vectors for GMRES.

A *trial* is the vector of trial forces that `BatchSystem` defines, and *motions* have six entries for each body, as
`Block` defines them. Vectors are in the bodies' frames.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .system import BatchSystem


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(ends[n], ends[n + 1]) for n in range(len(sizes))]


def _block_diagonal(stacks: Sequence[np.ndarray]) -> Any:
    """One sparse matrix from stacks (n, k, k) of blocks."""
    if not stacks:
        return sparse.csr_matrix((0, 0))
    matrices = [sparse.bsr_matrix((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))) for blocks in stacks]
    return matrices[0].tocsr() if len(matrices) == 1 else sparse.block_diag(matrices, "csr")


class Equations:
    """Of the systems, which are the species that this rank has swimmers of. Nothing here communicates."""

    def __init__(self, systems: Sequence[BatchSystem]) -> None:
        self.systems = systems
        self._slices = _slices([math.prod(system.shape) for system in systems])
        self._motion_slices = _slices([system.driven.size for system in systems])
        self.driven = self.join([system.driven for system in systems])
        """The motions at zero trial forces."""
        self.blob_counts = self.join([np.tile(system.blob_counts, system.count) for system in systems]).astype(int)
        """Of each body."""
        self.starts = np.cumsum(self.blob_counts) - self.blob_counts
        """Each body's first blob."""
        self.moving = self.join([np.full(s.count * len(s.blob_counts), not s.fixed) for s in systems]).astype(bool)
        """Whether each body is free to move."""

    @cached_property
    def slip(self) -> np.ndarray:
        return self.join([np.broadcast_to(system.slip, system.shape) for system in self.systems])

    @property
    def carried(self) -> np.ndarray:
        """The lab-frame velocities, six for each body, to which the motions are relative."""
        return self.join([system.carried for system in self.systems])

    @cached_property
    def positions(self) -> np.ndarray:
        """(blobs, 3) in the lab frame."""
        return self.join([system.positions for system in self.systems]).reshape(-1, 3)

    @property
    def radii(self) -> np.ndarray:
        return self.join([system.radii for system in self.systems])

    @cached_property
    def swimmer_of(self) -> np.ndarray:
        """For each body, a number that it shares with the other parts of its swimmer."""
        parts = self.join([np.full(system.count, len(system.blob_counts)) for system in self.systems]).astype(int)
        return np.repeat(np.arange(len(parts)), parts)

    def part(self, chosen: np.ndarray) -> tuple["Equations", np.ndarray, np.ndarray]:
        """For the swimmers that have a `chosen` body (bodies,); also their bodies, and their entries of a trial."""
        wanted = np.bincount(self.swimmer_of, chosen) > 0
        rows = np.split(wanted, np.cumsum([system.count for system in self.systems], dtype=int))
        systems = [
            system.part(np.flatnonzero(own)) for system, own in zip(self.systems, rows, strict=False) if own.any()
        ]
        bodies = wanted[self.swimmer_of]
        return Equations(systems), np.flatnonzero(bodies), np.flatnonzero(np.repeat(bodies, 3 * self.blob_counts))

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[entries].reshape(s.shape) for s, entries in zip(self.systems, self._slices, strict=True)]

    def _split_motions(self, motions: np.ndarray) -> list[np.ndarray]:
        return [motions[own].reshape(s.count, -1) for s, own in zip(self.systems, self._motion_slices, strict=True)]

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        if len(arrays) == 1:
            return arrays[0].reshape(-1)
        return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])

    def _each(self, method: Callable[..., np.ndarray], *arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [method(*items) for items in zip(self.systems, *arguments, strict=True)]

    def trial_if_alone(self) -> np.ndarray:
        """The solution if each body were alone in bulk."""
        return self.join([np.broadcast_to(system.trial_if_alone, system.shape) for system in self.systems])

    def precondition(self, velocities: np.ndarray, precision: float) -> np.ndarray:
        """Each body's own inverse, which is linear to that relative precision."""
        return self.join(self._each(partial(BatchSystem.precondition, precision=precision), self.split(velocities)))

    def response(self, trial: np.ndarray) -> np.ndarray:
        """What a trial adds to the `driven` motions."""
        return self.join(self._each(BatchSystem.motion, self.split(trial)))

    def drift(self, velocities: np.ndarray) -> np.ndarray:
        """As `response(precondition(velocities))`, without the large matrices."""
        return self.join(self._each(BatchSystem.drift, self.split(velocities)))

    def rigid_velocities(self, motions: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.rigid_velocities, self._split_motions(motions)))

    def tractions(self, motions: np.ndarray) -> np.ndarray:
        """The blob forces of these motions, for bodies that are alone."""
        return self.join(self._each(BatchSystem.tractions, self._split_motions(motions)))

    def lab_velocities(self, motions: np.ndarray) -> list[np.ndarray]:
        return self._each(BatchSystem.lab_velocities, self._split_motions(motions))

    def lab_velocity_matrix(self) -> Any:
        """`lab_velocities` as a sparse matrix."""
        return _block_diagonal([system.lab_velocity_matrices().reshape(-1, 6, 6) for system in self.systems])

    def own_mobility(self) -> Any:
        """The sparse matrix from loads to the motions of swimmers that are alone, with their joints kept."""
        return _block_diagonal([system.own_mobilities() for system in self.systems])

    def lab_forces(self, trial: np.ndarray, motions: np.ndarray) -> list[np.ndarray]:
        return self._each(BatchSystem.lab_forces, self.split(trial), self._split_motions(motions))

    def flow(self, product: Callable[[np.ndarray], np.ndarray], trial: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """The fluid's velocity at the blobs."""
        velocities = product(self.join(self.lab_forces(trial, motions)).reshape(-1, 3))
        rows = [velocities[entries.start // 3 : entries.stop // 3] for entries in self._slices]
        return self.join(self._each(BatchSystem.to_body, rows))

    def body_squares(self, vector: np.ndarray) -> np.ndarray:
        """The sum of squares over each body's blobs."""
        return np.add.reduceat(vector * vector, 3 * self.starts) if len(self.starts) else np.zeros(0)
