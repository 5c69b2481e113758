"""The equations of one species' swimmers on this rank, with force balance and joints eliminated.

The unknowns are *trial forces* on the blobs, in body frames. Each swimmer answers them with the motion that, with its
bulk tractions added, balances its loads and keeps its joints. What remains to be solved is the slip condition.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..bodies import Species
from ..bodies.poses import cross_matrices, matrices, times, turn_blobs
from ..errors import InputError
from .blocks import Block

_RANK_CUT = 1e-11  # of a resistance matrix: rods and single blobs have motions that meet no resistance
_JOINT_CUT = 1e-10  # of squared singular values: joints may be redundant


@dataclass(frozen=True)
class Batch:
    """Swimmers of one species. Loads and velocities are in the lab frame, about the tracking points."""

    species: Species
    poses: np.ndarray  # (swimmers, parts, 7)
    loads: np.ndarray  # (swimmers, parts, 6)
    clocks: np.ndarray  # (swimmers,) the time as each one's stroke counts it
    fixed: bool = False
    slip: np.ndarray | None = None
    """(swimmers, blobs, 3) in the lab frame, added to the species' own. A background flow u is the slip -u."""
    carried: np.ndarray | None = None
    """(swimmers, parts, 6): a rigid motion of each swimmer, relative to which it is solved for.

    The tolerance is for the rest of the motion, and a turn that meets no resistance keeps this value.
    """
    prescribed: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    """The linear and the angular velocities (swimmers, 3) of the first parts, where these are not free."""
    passive: bool = False
    """Whether strokes and motors are off. A torque that meets no resistance then has no effect."""


def _turn_both(turns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Turn both halves of (..., 6)."""
    return times(turns[..., None, :, :], pairs.reshape(*pairs.shape[:-1], 2, 3)).reshape(pairs.shape)


def _onto(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each swimmer's row times a matrix that all share, or times its own."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, None] @ matrix)[:, 0]


def _pseudo_inverse(symmetric: np.ndarray, cut: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > cut
    return vectors * (kept / np.where(kept, values, 1))[..., None, :] @ vectors.swapaxes(-1, -2)


class BatchSystem:
    """Blob vectors are (swimmers, 3 blobs), and motions (swimmers, 6 parts) as `Block` defines them."""

    def __init__(self, batch: Batch, blocks: list[Block]) -> None:
        self._species = species = batch.species
        self._poses, self._clocks, self.fixed = batch.poses, batch.clocks, batch.fixed
        blocks = [block.at(batch.clocks) for block in blocks]
        self.blob_counts = [len(part) for part in species.parts]
        self._blocks = [
            (block, slice(3 * start, 3 * start + block.motions.shape[-2]))
            for block, start in zip(blocks, species.starts, strict=True)
        ]
        self.count = count = len(batch.poses)
        self.shape = (count, species.blobs.size)
        self._turns = matrices(batch.poses[..., 3:])
        self._back = np.ascontiguousarray(self._turns.swapaxes(2, 3))
        self._centroids = np.array([part.centroid for part in species.parts])
        self.carried = np.zeros_like(batch.loads) if batch.carried is None else batch.carried
        self.slip = self._total_slip(batch)

        loads = self._scaled_loads(batch.loads, None if batch.passive else species.motor_torques)
        resistance = blocks[0].resistance if len(blocks) == 1 else block_diag(*(block.resistance for block in blocks))
        self.least_mobility = 1 / resistance.max()
        free, self.driven = self._freedom(batch)
        """The motion at zero trial forces."""
        self._response = _pseudo_inverse(free @ resistance @ free, _RANK_CUT * resistance.max())
        self.driven += self._respond(loads - _onto(self.driven, resistance))

        unbalanced = times(free, loads - _onto(self.driven, resistance)) * (not batch.passive)
        if np.abs(unbalanced).max() > 1e-5 * np.abs(loads).max() + 1e-5 * np.abs(self.driven).max() * resistance.max():
            raise InputError(
                "a single blob, or a straight row of blobs about its own axis, meets no resistance to turning, so it "
                "cannot carry a torque. Remove the torque, apply the force on the axis, or use a body with more blobs"
            )

    def part(self, rows: np.ndarray) -> "BatchSystem":
        """For those swimmers alone."""
        part = copy.copy(self)
        vars(part).pop("trial_if_alone", None)
        part._poses, part._clocks, part._turns, part._back, part.carried, part.driven = (
            array[rows] for array in (self._poses, self._clocks, self._turns, self._back, self.carried, self.driven)
        )
        part.count, part.shape = len(rows), (len(rows), self.shape[1])
        part.slip = self.slip if len(self.slip) == 1 else self.slip[rows]
        part._response = self._response if self._response.ndim == 2 else self._response[rows]
        part._blocks = [(block.at(part._clocks), entries) for block, entries in self._blocks]
        return part

    def _total_slip(self, batch: Batch) -> np.ndarray:
        """(swimmers or 1, 3 blobs), relative to the carried motion."""
        species = self._species
        own = species.slip_at(batch.clocks) * (not batch.passive)
        slip = own.reshape(len(own), self.shape[1])
        if batch.carried is not None:
            motions = batch.carried[:, species.part_of]
            slip = slip + self.to_body(
                motions[..., :3] + np.cross(motions[..., 3:], species.arms(batch.poses, batch.clocks))
            )
        return slip if batch.slip is None else slip + self.to_body(batch.slip)

    def _scaled_loads(self, lab_loads: np.ndarray, motor_torques: np.ndarray | None) -> np.ndarray:
        """(swimmers, 6 parts) as `Block` defines them."""
        loads = _turn_both(self._back, lab_loads)
        if motor_torques is not None:
            loads[..., 3:] += motor_torques
        loads[..., 3:] = (loads[..., 3:] - times(cross_matrices(self._centroids), loads[..., :3])) / self._species.size
        return loads.reshape(self.count, -1)

    def _ties(self, batch: Batch) -> list[tuple[np.ndarray, np.ndarray]]:
        """C and b of the equations C U = b for the motions U: those of the joints, and of prescribed velocities."""
        parts, ties = len(self._blocks), []
        if linkage := self._species.linkage:
            rows, wanted = linkage.velocity_equations(self._turns, self._centroids, batch.clocks)
            rows = _turn_both(self._back[:, None], rows.reshape(self.count, -1, parts, 6)).reshape(rows.shape)
            ties.append((rows, wanted * (not batch.passive)))
        halves = (slice(0, 3), 1.0), (slice(3, 6), self._species.size)
        for (half, length), velocities in zip(halves, batch.prescribed, strict=True):
            if velocities is not None:
                rows = np.pad(self.lab_velocity_matrices()[:, 0, half], ((0, 0), (0, 0), (0, 6 * parts - 6)))
                ties.append((length * rows, length * (velocities - self.carried[:, 0, half])))
        return ties

    def _freedom(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The projector onto the motions that the ties allow, and one motion that obeys them."""
        parts = len(self._blocks)
        if self.fixed or not (ties := self._ties(batch)):
            return np.eye(6 * parts) * (not self.fixed), np.zeros((self.count, 6 * parts))
        rows, wanted = (np.concatenate(arrays, axis=1) for arrays in zip(*ties, strict=True))
        solving = rows.swapaxes(1, 2) @ _pseudo_inverse(rows @ rows.swapaxes(1, 2), _JOINT_CUT)
        return np.eye(6 * parts) - solving @ rows, times(solving, wanted)

    @property
    def positions(self) -> np.ndarray:
        """(swimmers, blobs, 3) in the lab frame."""
        return self._species.positions(self._poses, self._clocks)

    @property
    def radii(self) -> np.ndarray:
        return np.tile(self._species.radii, self.count)

    def _respond(self, loads: np.ndarray) -> np.ndarray:
        return _onto(loads, self._response)

    def _by_part(self, columns: list[np.ndarray]) -> np.ndarray:
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def precondition(self, velocities: np.ndarray, precision: float = 0.0) -> np.ndarray:
        """The blob forces that give these blob velocities to bodies that are alone and held still."""
        return self._by_part([block.solve(velocities[:, entries], precision) for block, entries in self._blocks])

    @cached_property
    def trial_if_alone(self) -> np.ndarray:
        """(swimmers or 1, 3 blobs): the solution for bodies that feel no flow but their own."""
        return self.precondition(self.slip)

    def motion(self, trial: np.ndarray) -> np.ndarray:
        """What trial forces add to `driven`."""
        return -self._respond(self._by_part([_onto(trial[:, own], block.motions) for block, own in self._blocks]))

    def drift(self, velocities: np.ndarray) -> np.ndarray:
        """As `motion(precondition(velocities))`, without the large matrices."""
        return -self._respond(self._by_part([_onto(velocities[:, own], b.tractions) for b, own in self._blocks]))

    def rigid_velocities(self, motion: np.ndarray) -> np.ndarray:
        return self._by_part(
            [_onto(motion[:, 6 * n : 6 * n + 6], b.motions.swapaxes(-1, -2)) for n, (b, _) in enumerate(self._blocks)]
        )

    def tractions(self, motion: np.ndarray) -> np.ndarray:
        """The blob forces of that motion, for bodies that are alone."""
        return self._by_part(
            [_onto(motion[:, 6 * n : 6 * n + 6], b.tractions.swapaxes(-1, -2)) for n, (b, _) in enumerate(self._blocks)]
        )

    def lab_forces(self, trial: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """(swimmers, blobs, 3)."""
        forces = (trial + self.tractions(motion)).reshape(self.count, -1, 3)
        return turn_blobs(self._turns, self._species.part_of, forces)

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

    def lab_velocity_matrices(self) -> np.ndarray:
        """(swimmers, parts, 6, 6): `lab_velocities` for each body. Their transposes scale lab-frame loads."""
        maps = np.zeros((*self._turns.shape[:2], 6, 6))
        maps[..., :3, :3], maps[..., 3:, 3:] = self._turns, self._turns / self._species.size
        maps[..., :3, 3:] = maps[..., 3:, 3:] @ cross_matrices(self._centroids)
        return maps

    def own_mobilities(self) -> np.ndarray:
        """(swimmers, 6 parts, 6 parts): from loads to the motion of each swimmer, if it is alone."""
        return np.broadcast_to(self._response, (self.count, *self._response.shape[-2:]))
