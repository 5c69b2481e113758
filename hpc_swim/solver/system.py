"""The equations of one species' swimmers on this rank, with force balance and joints eliminated.

The unknowns are *trial forces* on the blobs, in body frames. Each swimmer answers them with the motion that, with its
bulk tractions added, balances its loads and keeps its joints. What remains to be solved is the slip condition.
"""

from dataclasses import dataclass

import numpy as np

from ..bodies import Species
from ..bodies.poses import cross_matrices, matrices, times, turn_blobs
from ..errors import InputError
from .blocks import Block

_RANK_CUT = 1e-11  # of a resistance matrix: rods and single blobs have motions that meet no resistance
_JOINT_CUT = 1e-10  # of squared singular values: joints may be redundant


@dataclass(frozen=True)
class Batch:
    """Swimmers of one species. Loads are in the lab frame, about the tracking points."""

    species: Species
    poses: np.ndarray  # (swimmers, parts, 7)
    loads: np.ndarray  # (swimmers, parts, 6)
    clocks: np.ndarray  # (swimmers,) the time as each one's stroke counts it
    fixed: bool = False


def _turn_both(turns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Turn both halves of (..., 6)."""
    return times(turns[..., None, :, :], pairs.reshape(*pairs.shape[:-1], 2, 3)).reshape(pairs.shape)


def _pseudo_inverse(symmetric: np.ndarray, cut: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > cut
    return vectors * (kept / np.where(kept, values, 1))[..., None, :] @ vectors.swapaxes(-1, -2)


class BatchSystem:
    """Blob vectors are (swimmers, 3 blobs), and motions (swimmers, 6 parts) as `Block` defines them."""

    def __init__(self, batch: Batch, blocks: list[Block]) -> None:
        self._species = species = batch.species
        self._blocks = [
            (block, slice(3 * start, 3 * start + len(block.motions)))
            for block, start in zip(blocks, species.starts, strict=True)
        ]
        self.count = count = len(batch.poses)
        self.shape = (count, species.blobs.size)
        self._turns = matrices(batch.poses[..., 3:])
        self._back = np.ascontiguousarray(self._turns.swapaxes(2, 3))
        self._centroids = np.array([part.centroid for part in species.parts])
        slip = species.slip_at(batch.clocks)
        self.slip = slip.reshape(len(slip), self.shape[1])

        loads = _turn_both(self._back, batch.loads)
        if species.motor_torques is not None:
            loads[..., 3:] += species.motor_torques
        loads[..., 3:] = (loads[..., 3:] - times(cross_matrices(self._centroids), loads[..., :3])) / species.size
        width = 6 * len(blocks)
        loads = loads.reshape(count, width)
        resistance = np.zeros((width, width))
        for number, block in enumerate(blocks):
            resistance[6 * number : 6 * number + 6, 6 * number : 6 * number + 6] = block.resistance

        self.driven = np.zeros((count, width))
        """The motion at zero trial forces."""
        free = np.eye(width) * (not batch.fixed)
        if species.linkage and not batch.fixed:
            equations, wanted = species.linkage.velocity_equations(self._turns, self._centroids, batch.clocks)
            equations = _turn_both(self._back[:, None], equations.reshape(count, -1, len(blocks), 6)).reshape(
                equations.shape
            )
            solving = equations.swapaxes(1, 2) @ _pseudo_inverse(equations @ equations.swapaxes(1, 2), _JOINT_CUT)
            self.driven, free = times(solving, wanted), free - solving @ equations
        self._response = _pseudo_inverse(free @ resistance @ free, _RANK_CUT * resistance.max())
        self.driven += self._respond(loads - self.driven @ resistance)

        unbalanced = times(free, loads - self.driven @ resistance)
        if np.abs(unbalanced).max() > 1e-5 * np.abs(loads).max() + 1e-5 * np.abs(self.driven).max() * resistance.max():
            raise InputError(
                "a single blob, or a straight row of blobs about its own axis, meets no resistance to turning, so it "
                "cannot carry a torque. Remove the torque, apply the force on the axis, or use a body with more blobs"
            )

    def _respond(self, loads: np.ndarray) -> np.ndarray:
        return loads @ self._response if self._response.ndim == 2 else times(self._response, loads)

    def _by_part(self, columns: list[np.ndarray]) -> np.ndarray:
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def precondition(self, velocities: np.ndarray) -> np.ndarray:
        return self._by_part([block.solve(velocities[:, entries]) for block, entries in self._blocks])

    def motion(self, trial: np.ndarray) -> np.ndarray:
        """What trial forces add to `driven`."""
        return -self._respond(self._by_part([trial[:, entries] @ block.motions for block, entries in self._blocks]))

    def rigid_velocities(self, motion: np.ndarray) -> np.ndarray:
        return self._by_part(
            [motion[:, 6 * n : 6 * n + 6] @ block.motions.T for n, (block, _) in enumerate(self._blocks)]
        )

    def lab_forces(self, trial: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """(swimmers, blobs, 3)."""
        forces = trial + self._by_part(
            [motion[:, 6 * n : 6 * n + 6] @ block.tractions.T for n, (block, _) in enumerate(self._blocks)]
        )
        return turn_blobs(self._turns, self._species.part_of, forces.reshape(self.count, -1, 3))

    def to_body(self, vectors: np.ndarray) -> np.ndarray:
        """From lab-frame rows (all blobs, 3)."""
        return turn_blobs(
            self._back, self._species.part_of, np.ascontiguousarray(vectors).reshape(self.count, -1, 3)
        ).reshape(self.shape)

    def lab_velocities(self, motion: np.ndarray) -> np.ndarray:
        """(swimmers, parts, 6), about the tracking points."""
        motion = motion.reshape(self.count, -1, 6) / np.repeat([1, self._species.size], 3)
        motion[..., :3] += times(cross_matrices(self._centroids), motion[..., 3:])
        return _turn_both(self._turns, motion)
