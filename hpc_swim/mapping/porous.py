"""An envelope with the drag of the swimmer that it stands for."""

import numpy as np
from scipy.linalg import solve
from scipy.optimize import least_squares

from ..bodies import Body, rigid_motions
from ..mobility import dense_mobility


def resistance(blobs: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(6, 6) of a rigid set of blobs, about the origin, at unit viscosity."""
    motions = rigid_motions(blobs)
    return motions.T @ solve(dense_mobility(blobs, radii, blobs, radii, 1.0), motions, assume_a="pos")


def porous_tail(envelope: Body, head_blobs: int, wanted: np.ndarray) -> Body:
    """Shrink the blobs after the head's, and scale their distance from the z axis, to get the resistance `wanted`.

    A closed tube around a helix drags far more fluid than the helix does, and so answers a wall's flow differently.
    """
    tail = np.arange(len(envelope)) >= head_blobs

    def resized(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, width = np.exp(np.outer(logarithms, tail))
        return envelope.blobs * np.column_stack([width, width, np.ones(len(tail))]), envelope.radii * size

    def misses(logarithms: np.ndarray) -> np.ndarray:
        return np.diag(resistance(*resized(logarithms))) / np.diag(wanted) - 1

    return Body(*resized(least_squares(misses, [-1.0, 0.0], bounds=([-4, -0.5], [0, 0.5]), xtol=1e-3).x))
