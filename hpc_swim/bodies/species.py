"""What all swimmers of one kind share: their rigid parts, slip and joints."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, cKDTree

from ..errors import InputError, check_array
from .joints import Joint, Linkage
from .poses import IDENTITY, cross_matrices, matrices, turn_blobs

MOST_BLOBS = 50_000  # of one body


@dataclass(frozen=True, eq=False, init=False)
class Body:
    """A rigid set of blobs: centres (n, 3) relative to the tracking point, and one radius or (n,)."""

    blobs: np.ndarray
    radii: np.ndarray

    def __init__(self, blobs: ArrayLike, radii: ArrayLike) -> None:
        centres = check_array("blobs", blobs, (None, 3))
        if not 0 < len(centres) <= MOST_BLOBS:
            raise InputError(f"a body has {len(centres)} blobs; it must have from 1 to {MOST_BLOBS}")
        sizes = check_array("radii", np.full(len(centres), radii) if np.ndim(radii) == 0 else radii, (len(centres),))
        if sizes.min() <= 0:
            raise InputError(f"blob {sizes.argmin() + 1} has radius {sizes.min()}; radii must be positive")
        distances, nearest = cKDTree(centres).query(centres, 2)
        same = np.flatnonzero(distances[:, 1] < 1e-6 * sizes)
        if len(same):
            first, second = sorted(nearest[same[0]] + 1)
            raise InputError(
                f"blobs {first} and {second} are duplicates, both at {centres[same[0]].tolist()}; remove one"
            )
        object.__setattr__(self, "blobs", centres)
        object.__setattr__(self, "radii", sizes)

    def __len__(self) -> int:
        return len(self.radii)

    def __repr__(self) -> str:
        return f"Body({len(self)} blobs, largest radius {self.radii.max():.4g})"

    @cached_property
    def centroid(self) -> np.ndarray:
        return self.blobs.mean(axis=0)


def rigid_motions(arms: np.ndarray) -> np.ndarray:
    """K (3n, 6): the velocities of points (n, 3) from a body's linear and angular velocity."""
    return np.concatenate([np.broadcast_to(np.eye(3), (len(arms), 3, 3)), -cross_matrices(arms)], axis=2).reshape(-1, 6)


def _cover(blobs: np.ndarray, radii: np.ndarray, depth: int) -> np.ndarray:
    """Spheres (n, 4) that hold the blobs: one, or those of the two halves if these are clearly smaller."""
    centres = (blobs.mean(axis=0), (blobs.min(axis=0) + blobs.max(axis=0)) / 2)
    whole = min((np.append(c, (np.linalg.norm(blobs - c, axis=1) + radii).max()) for c in centres), key=lambda s: s[3])
    if depth and len(blobs) > 1:
        arms = blobs - centres[0]
        along = arms @ np.linalg.eigh(arms.T @ arms)[1][:, -1]
        upper = along > (along.min() + along.max()) / 2
        if upper.any():
            halves = np.vstack([_cover(blobs[side], radii[side], depth - 1) for side in (upper, ~upper)])
            if (halves[:, 3] ** 3).sum() < 0.5 * whole[3] ** 3:
                return halves
    return whole[None]


@dataclass(frozen=True, eq=False)
class Species:
    """One kind of swimmer, as the solver sees it. Models build these."""

    parts: tuple[Body, ...]
    slip: np.ndarray | None = None
    """(phases, blobs, 3): fluid velocity relative to each blob, in its part's frame, evenly through `period`."""
    period: float | None = None
    joints: tuple[Joint, ...] = ()
    rest: np.ndarray | None = None
    """(parts, 7): poses of the parts at time 0, in the swimmer's frame."""
    motor_torques: np.ndarray | None = None
    """(parts, 3), each in its own part's frame."""
    nominal_volume: float | None = None
    map_errors: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Species({len(self.parts)} rigid part(s), {len(self.radii)} blobs, {len(self.joints)} joints)"

    def species(self, viscosity: float = 1.0) -> "Species":
        """A species may stand in for its model."""
        return self

    @cached_property
    def blobs(self) -> np.ndarray:
        return np.vstack([part.blobs for part in self.parts])

    @cached_property
    def radii(self) -> np.ndarray:
        return np.concatenate([part.radii for part in self.parts])

    @cached_property
    def part_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.parts)), [len(part) for part in self.parts])

    @cached_property
    def starts(self) -> np.ndarray:
        return np.searchsorted(self.part_of, np.arange(len(self.parts)))

    @cached_property
    def size(self) -> float:
        """A length typical of one part."""
        arms = [np.linalg.norm(part.blobs - part.centroid, axis=1).max() for part in self.parts]
        return float(max(arms) + self.radii.max())

    @cached_property
    def linkage(self) -> Linkage | None:
        return Linkage(self.joints, len(self.parts), self.size) if self.joints else None

    @property
    def rest_poses(self) -> np.ndarray:
        return np.tile(IDENTITY, (len(self.parts), 1)) if self.rest is None else self.rest

    def arms(self, poses: np.ndarray) -> np.ndarray:
        """(swimmers, blobs, 3) from each part's tracking point to its blobs, for poses (swimmers, parts, 7)."""
        return turn_blobs(matrices(poses[..., 3:]), self.part_of, self.blobs[None])

    def positions(self, poses: np.ndarray) -> np.ndarray:
        return self.arms(poses) + poses[:, self.part_of, :3]

    def slip_at(self, clocks: np.ndarray) -> np.ndarray:
        """(swimmers or 1, blobs, 3) at each swimmer's own time, by trigonometric interpolation between the phases."""
        if self.slip is None:
            return np.zeros((1, len(self.radii), 3))
        count = len(self.slip)
        if count == 1 or self.period is None:
            return self.slip
        waves = np.exp(2j * np.pi * np.outer(clocks / self.period % 1, np.fft.fftfreq(count, 1 / count)))
        return np.tensordot(np.fft.fft(waves, axis=1).real / count, self.slip, 1)

    @cached_property
    def beads(self) -> np.ndarray:
        """A few spheres (n, 4) that hold the whole swimmer at rest."""
        return _cover(self.positions(self.rest_poses[None])[0], self.radii, 4)

    @cached_property
    def sphere_radius(self) -> float:
        """The radius if the swimmer is one closed spherical shell, or else 0."""
        arms = self.blobs - self.parts[0].centroid
        distances = np.linalg.norm(arms, axis=1)
        if len(self.parts) > 1 or len(arms) < 12 or distances.min() < 0.9 * distances.max():
            return 0.0
        spread = np.linalg.eigvalsh(arms.T @ arms)
        return float(distances.mean() + 0.45 * self.radii.mean()) if spread[0] > 0.8 * spread[2] else 0.0

    @cached_property
    def volume(self) -> float:
        """For volume fractions: the model's own, that of a sphere, or that of the blobs' convex hull."""
        if self.nominal_volume:
            return self.nominal_volume
        if self.sphere_radius or len(self.radii) == 1:
            return 4 / 3 * math.pi * float(self.sphere_radius or self.radii[0]) ** 3
        directions = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        surface = self.positions(self.rest_poses[None])[0][:, None] + self.radii[:, None, None] * directions
        return float(ConvexHull(surface.reshape(-1, 3), qhull_options="QJ").volume)
