"""The equations of one species' swimmers on this rank, with force balance and joints eliminated.

equations.py defines the trial forces and the motions that appear here. A swimmer of size s has the K of its species, as
its motions are measured in its own lengths, and s times its resistance. So the blocks of a species serve all sizes.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..bodies.poses import cross_matrices, matvec, rotate_blobs
from ..errors import InputError
from ..mobility import matmul
from .blocks import Block
from .problem import Batch

# Eigenvalues below these shares of the largest are rounding errors.
_RESISTANCE_CUTOFF = 1e-11  # rods and single blobs have motions that meet no resistance
_JOINT_CUTOFF = 1e-10  # joints may be redundant


def _rotate_halves(rotations: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Rotate the linear and the angular half of each row (..., 6)."""
    return matvec(rotations[..., None, :, :], pairs.reshape(*pairs.shape[:-1], 2, 3)).reshape(pairs.shape)


def _row_products(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply each swimmer's row by a matrix that all share, or by its own from a stack."""
    return matmul(rows, matrix) if matrix.ndim == 2 else (rows[:, None] @ matrix)[:, 0]


def _join_parts(columns: list[np.ndarray]) -> np.ndarray:
    return columns[0] if len(columns) == 1 else np.hstack(columns)


def _pseudo_inverse(symmetric: np.ndarray, cut: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > cut
    return vectors * (kept / np.where(kept, values, 1))[..., None, :] @ vectors.swapaxes(-1, -2)


class BatchSystem:
    """Blob forces and velocities are arrays (swimmers, 3 blobs), and motions (swimmers, 6 parts), in body frames."""

    def __init__(self, batch: Batch, blocks: list[Block]) -> None:
        self.swimmers = swimmers = batch.swimmers
        self._species = species = swimmers.species
        self._blocks = blocks = [block.at(swimmers.stroke_times) for block in blocks]
        self.blob_counts = [len(part) for part in species.parts]
        self._entries = [slice(3 * a, 3 * (a + n)) for a, n in zip(species.starts, self.blob_counts, strict=True)]
        self.count = count = len(swimmers)
        self.shape = (count, species.blobs.size)
        self._rotations = swimmers.rotations
        self._inverse_rotations = np.ascontiguousarray(self._rotations.swapaxes(2, 3))
        self._centroids = swimmers.centroid_arms()
        self._lengths = swimmers.scale(np.full((1, 1, 1), species.size))  # by which rotations are weighed
        given = batch.reference_velocity
        self.reference_velocity = np.zeros_like(batch.loads) if given is None else given
        self.slip = self._total_slip(batch)

        # Divided by the sizes, the loads balance the resistance of the species.
        loads = swimmers.scale(self._scaled_loads(batch.loads, None if batch.passive else species.motor_torques), -1)
        resistance = blocks[0].resistance if len(blocks) == 1 else block_diag(*(block.resistance for block in blocks))
        self.least_mobility = swimmers.scale(1 / resistance.max(), -1).min()
        free, self.base_motions = self._free_subspace(batch)
        """The motions at zero trial forces."""
        self._mobility = _pseudo_inverse(free @ resistance @ free, _RESISTANCE_CUTOFF * resistance.max())
        self.base_motions += _row_products(loads - _row_products(self.base_motions, resistance), self._mobility)

        unbalanced = np.abs(matvec(free, loads - _row_products(self.base_motions, resistance))).max()
        usual = np.abs(loads).max() + np.abs(self.base_motions).max() * resistance.max()
        if unbalanced > 1e-5 * usual and not batch.passive:
            raise InputError(
                "a single blob, or a straight row of blobs about its own axis, meets no resistance to turning, so it "
                "cannot carry a torque. Remove the torque, apply the force on the axis, or use a body with more blobs"
            )

    def _total_slip(self, batch: Batch) -> np.ndarray:
        """The sum (swimmers or 1, 3 blobs) of all slips, as the reference velocity sees them."""
        own = self.swimmers.slip()
        slip = (np.zeros_like(own) if batch.passive else own).reshape(len(own), self.shape[1])
        lab_slips = list(batch.slips.values())
        if batch.reference_velocity is not None:
            lab_slips.append(self.swimmers.blob_velocities(batch.reference_velocity))
        return slip + self.to_body(sum(lab_slips[1:], lab_slips[0])) if lab_slips else slip

    def _scaled_loads(self, lab_loads: np.ndarray, motor_torques: np.ndarray | None) -> np.ndarray:
        """The loads (swimmers, 6 parts) that pair with motions: force, and torque over size, about each centroid."""
        loads = _rotate_halves(self._inverse_rotations, lab_loads)
        if motor_torques is not None:
            loads[..., 3:] += self.swimmers.driven(motor_torques[None])
        loads[..., 3:] = (loads[..., 3:] - matvec(cross_matrices(self._centroids), loads[..., :3])) / self._lengths
        return loads.reshape(self.count, -1)

    def _velocity_constraints(self, batch: Batch) -> list[tuple[np.ndarray, np.ndarray]]:
        """C and b of the equations C U = b for the motions U: those of the joints, and of prescribed velocities."""
        parts, constraints = len(self._blocks), []
        if linkage := self._species.linkage:
            centroids = np.array([part.centroid for part in self._species.parts])
            rows, wanted = linkage.velocity_equations(self._rotations, centroids, self.swimmers.stroke_times)
            wanted = self.swimmers.scale(wanted)
            in_body_frames = _rotate_halves(self._inverse_rotations[:, None], rows.reshape(self.count, -1, parts, 6))
            constraints.append((in_body_frames.reshape(rows.shape), np.zeros_like(wanted) if batch.passive else wanted))
        halves = (slice(0, 3), np.ones((1, 1, 1))), (slice(3, 6), self._lengths)
        for (half, length), velocities in zip(halves, batch.prescribed, strict=True):
            if velocities is not None:
                rows = np.pad(self.lab_velocity_matrices()[:, 0, half], ((0, 0), (0, 0), (0, 6 * parts - 6)))
                wanted = velocities - self.reference_velocity[:, 0, half]
                constraints.append((length * rows, length[:, 0] * wanted))
        return constraints

    def _free_subspace(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The projector onto the motions that joints and prescribed velocities leave free, and one that obeys them."""
        parts = len(self._blocks)
        at_rest = np.zeros((self.count, 6 * parts))
        if self.swimmers.fixed:
            return np.zeros((6 * parts, 6 * parts)), at_rest
        if not (constraints := self._velocity_constraints(batch)):
            return np.eye(6 * parts), at_rest
        rows, wanted = (np.concatenate(arrays, axis=1) for arrays in zip(*constraints, strict=True))
        solving = rows.swapaxes(1, 2) @ _pseudo_inverse(rows @ rows.swapaxes(1, 2), _JOINT_CUTOFF)
        return np.eye(6 * parts) - solving @ rows, matvec(solving, wanted)

    def solve_blocks(self, velocities: np.ndarray) -> np.ndarray:
        """M₀⁻¹ u: the blob forces that give these blob velocities to bodies that are alone and held still."""
        pairs = zip(self._blocks, self._entries, strict=True)
        return self.swimmers.scale(_join_parts([block.solve(velocities[:, entries]) for block, entries in pairs]))

    @cached_property
    def trial_if_alone(self) -> np.ndarray:
        """The trial forces (swimmers or 1, 3 blobs) that are right if each body feels no flow but its own."""
        return self.solve_blocks(self.slip)

    def _loads_of(self, vectors: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """Multiply a vector for each blob by the transpose of each part's matrix (3 blobs, 6)."""
        pairs = zip(self._entries, matrices, strict=True)
        return _join_parts([_row_products(vectors[:, entries], matrix) for entries, matrix in pairs])

    def _on_blobs(self, motions: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """Multiply each part's motions by its matrix (3 blobs, 6)."""
        pairs = ((motions[:, 6 * part : 6 * part + 6], matrix) for part, matrix in enumerate(matrices))
        return _join_parts([_row_products(own, matrix.swapaxes(-1, -2)) for own, matrix in pairs])

    def response(self, trial: np.ndarray) -> np.ndarray:
        """What these trial forces add to the `base_motions`."""
        loads = self._loads_of(trial, [block.K for block in self._blocks])
        return -_row_products(self.swimmers.scale(loads, -1), self._mobility)

    def faxen_motions(self, velocities: np.ndarray) -> np.ndarray:
        """`response(solve_blocks(velocities))`, by Faxén's laws, which need none of the large matrices."""
        loads = self._loads_of(velocities, [block.rigid_forces for block in self._blocks])
        return -_row_products(loads, self._mobility)

    def rigid_velocities(self, motions: np.ndarray) -> np.ndarray:
        """K U: the velocities of the blobs in these motions."""
        return self._on_blobs(motions, [block.K for block in self._blocks])

    def rigid_forces(self, motions: np.ndarray) -> np.ndarray:
        """M₀⁻¹ K U: the blob forces of these motions, for bodies that are alone."""
        return self._on_blobs(self.swimmers.scale(motions), [block.rigid_forces for block in self._blocks])

    def lab_forces(self, trial: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """The blob forces λ (swimmers, blobs, 3) in the lab frame."""
        forces = (trial + self.rigid_forces(motion)).reshape(self.count, -1, 3)
        return rotate_blobs(self._rotations, self._species.part_of, forces)

    def with_sliding(self, flow: np.ndarray, trial: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """Add D λ to the flow M λ, if the body has partial slip."""
        if (matrix := self._blocks[0].slip_mobility) is None:
            return flow
        return flow + self.swimmers.scale((trial + self.rigid_forces(motion)) @ matrix, -1)

    def to_body(self, vectors: np.ndarray) -> np.ndarray:
        """Rotate a lab-frame vector for each blob into its body's frame."""
        vectors = np.ascontiguousarray(vectors).reshape(self.count, -1, 3)
        return rotate_blobs(self._inverse_rotations, self._species.part_of, vectors).reshape(self.shape)

    def lab_velocities(self, motion: np.ndarray) -> np.ndarray:
        """The velocities (swimmers, parts, 6) of the tracking points in the lab frame, for that motion."""
        motion = motion.reshape(self.count, -1, 6).copy()
        motion[..., 3:] /= self._lengths
        motion[..., :3] += matvec(cross_matrices(self._centroids), motion[..., 3:])
        return _rotate_halves(self._rotations, motion)

    def lab_velocity_matrices(self) -> np.ndarray:
        """`lab_velocities` as a matrix (swimmers, parts, 6, 6) for each body. Their transposes convert loads."""
        maps = np.zeros((*self._rotations.shape[:2], 6, 6))
        maps[..., :3, :3], maps[..., 3:, 3:] = self._rotations, self._rotations / self._lengths[..., None]
        maps[..., :3, 3:] = maps[..., 3:, 3:] @ cross_matrices(self._centroids)
        return maps

    def own_mobilities(self) -> np.ndarray:
        """The matrices (swimmers, 6 parts, 6 parts) from loads to the motion of each swimmer, if it is alone."""
        return self.swimmers.scale(np.broadcast_to(self._mobility, (self.count, *self._mobility.shape[-2:])), -1)
