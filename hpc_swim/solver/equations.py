"""The rigid multiblob equations of all of this rank's swimmers, on flat vectors.

The unknowns are *trial forces* t on the blobs. For any t, each swimmer has one motion U for which the blob forces
λ = t + M₀⁻¹ K U balance its loads and keep its joints, where M₀ is its bodies' own mobility in bulk. So force balance
and joints hold exactly throughout a solve, and only the slip condition M λ - K U = slip remains to be solved.

Vectors of blob forces and blob velocities have three entries for each blob. *Motions* have six for each body: u and
size × ω about its centroid. Both are in the bodies' own frames.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .system import BatchSystem

UNKNOWN = np.zeros(0)
"""Stands for a vector of an `Iterate` that has not been computed."""


class Iterate(NamedTuple):
    """An approximate solution."""

    trial: np.ndarray
    motions: np.ndarray = UNKNOWN
    """Those that the trial forces, the loads and the constraints' forces give together."""
    residual: np.ndarray = UNKNOWN
    """slip - (M λ - K U)."""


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
    """Joins the systems of those species that this rank has swimmers of. Nothing here communicates.

    Each method that has a namesake in `BatchSystem` applies that one to all species.
    """

    def __init__(self, systems: Sequence[BatchSystem]) -> None:
        self.systems = systems
        self._slices = _slices([math.prod(system.shape) for system in systems])
        self._motion_slices = _slices([system.base_motions.size for system in systems])
        self.base_motions = self.join([system.base_motions for system in systems])
        """The motions at zero trial forces."""
        self.blob_counts = self.join([np.tile(system.blob_counts, system.count) for system in systems]).astype(int)
        """The number of blobs of each body."""
        self.starts = np.cumsum(self.blob_counts) - self.blob_counts
        """The index of each body's first blob."""
        self.moving = self.join([np.full(s.count * len(s.blob_counts), not s.swimmers.fixed) for s in systems]).astype(
            bool
        )
        """Whether each body is free to move."""

    @cached_property
    def slip(self) -> np.ndarray:
        return self.join([np.broadcast_to(system.slip, system.shape) for system in self.systems])

    @cached_property
    def slip_squares(self) -> np.ndarray:
        return self.body_squares(self.slip)

    @property
    def reference_velocity(self) -> np.ndarray:
        """The lab-frame velocities, six for each body, to which the motions are relative."""
        return self.join([system.reference_velocity for system in self.systems])

    @cached_property
    def positions(self) -> np.ndarray:
        """The blobs' centres (blobs, 3) in the lab frame."""
        return self.join([system.swimmers.blob_positions() for system in self.systems]).reshape(-1, 3)

    @property
    def tracking_points(self) -> np.ndarray:
        return self.join([system.swimmers.poses[..., :3] for system in self.systems]).reshape(-1, 3)

    @property
    def rotations(self) -> np.ndarray:
        """The matrices (bodies, 3, 3) from the bodies' frames to the lab's."""
        return self.join([system.swimmers.rotations for system in self.systems]).reshape(-1, 3, 3)

    @property
    def radii(self) -> np.ndarray:
        return self.join([system.swimmers.blob_radii() for system in self.systems])

    @cached_property
    def swimmer_of(self) -> np.ndarray:
        """For each body, a number that it shares with the other parts of its swimmer."""
        parts = self.join([np.full(system.count, len(system.blob_counts)) for system in self.systems]).astype(int)
        return np.repeat(np.arange(len(parts)), parts)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Cut a flat vector of blob forces or velocities into an array (swimmers, 3 blobs) for each system."""
        return [vector[entries].reshape(s.shape) for s, entries in zip(self.systems, self._slices, strict=True)]

    def _split_motions(self, motions: np.ndarray) -> list[np.ndarray]:
        return [motions[own].reshape(s.count, -1) for s, own in zip(self.systems, self._motion_slices, strict=True)]

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Make one flat vector from an array for each system."""
        if len(arrays) == 1:
            return arrays[0].reshape(-1)
        return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])

    def _each(self, method: Callable[..., np.ndarray], *arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [method(*items) for items in zip(self.systems, *arguments, strict=True)]

    def trial_if_alone(self) -> np.ndarray:
        return self.join([np.broadcast_to(system.trial_if_alone, system.shape) for system in self.systems])

    def solve_blocks(self, velocities: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.solve_blocks, self.split(velocities)))

    def response(self, trial: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.response, self.split(trial)))

    def free_motions(self, trial: np.ndarray) -> np.ndarray:
        """The motions that these trial forces and the loads give, without contacts and lubrication."""
        return self.base_motions + self.response(trial)

    def faxen_motions(self, velocities: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.faxen_motions, self.split(velocities)))

    def rigid_velocities(self, motions: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.rigid_velocities, self._split_motions(motions)))

    def rigid_forces(self, motions: np.ndarray) -> np.ndarray:
        return self.join(self._each(BatchSystem.rigid_forces, self._split_motions(motions)))

    def lab_velocities(self, motions: np.ndarray) -> list[np.ndarray]:
        return self._each(BatchSystem.lab_velocities, self._split_motions(motions))

    def lab_velocity_matrices(self) -> np.ndarray:
        return self.join(self._each(BatchSystem.lab_velocity_matrices)).reshape(-1, 6, 6)

    def body_mobilities(self) -> np.ndarray:
        """The blocks (bodies, 6, 6) on the diagonal of `own_mobility`."""
        shapes = [(system.count, *(len(system.blob_counts), 6) * 2) for system in self.systems]
        stacks = zip(self._each(BatchSystem.own_mobilities), shapes, strict=True)
        return self.join([np.einsum("spipj->spij", stack.reshape(shape)) for stack, shape in stacks]).reshape(-1, 6, 6)

    def own_mobility(self) -> Any:
        """N, the sparse matrix from loads to the motions of swimmers that are alone, with their joints kept."""
        matrix = _block_diagonal([system.own_mobilities() for system in self.systems])
        matrix.eliminate_zeros()  # those of fixed bodies, such as the many blobs of a container's wall
        return matrix

    def lab_forces(self, trial: np.ndarray, motions: np.ndarray) -> list[np.ndarray]:
        return self._each(BatchSystem.lab_forces, self.split(trial), self._split_motions(motions))

    def flow(self, product: Callable[[np.ndarray], np.ndarray], trial: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """M λ, the fluid's velocity at the blobs. `product` multiplies lab-frame forces (blobs, 3) by M."""
        velocities = product(self.join(self.lab_forces(trial, motions)).reshape(-1, 3))
        rows = [velocities[entries.start // 3 : entries.stop // 3] for entries in self._slices]
        flows = self._each(BatchSystem.to_body, rows)
        return self.join(self._each(BatchSystem.with_sliding, flows, self.split(trial), self._split_motions(motions)))

    def body_squares(self, vector: np.ndarray) -> np.ndarray:
        """The sum of squares of a vector of blob velocities over each body's blobs."""
        return np.add.reduceat(vector * vector, 3 * self.starts) if len(self.starts) else np.zeros(0)
