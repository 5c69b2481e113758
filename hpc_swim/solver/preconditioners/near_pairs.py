"""An additive Schwarz preconditioner, with a small subdomain at each place where two surfaces nearly touch.

Opposite forces on the two sides of a narrow gap drive little flow. The block-diagonal preconditioner does not know
that, and these forces are the last to converge. Here the few blobs on either side of each gap form a *subdomain*, whose
mobility is inverted with and without the flow across the gap. The difference is added to the bodies' own blocks.
"""

import math

import numpy as np

from ..._jit import jit
from ...interactions.steric import WALL, Gaps
from ...mobility.near import resistance_of_pairs, resistance_of_wall
from ...parallel import Comm, Route
from ..constraints import NoConstraints
from ..equations import Equations
from ..settings import Fluid

# Both were fitted on the `dense` crowd of scaling/frames/, and are checked by scaling/short_cuts.py on the others.
_DAMPING = 0.35
_BLOBS_PER_ROOT = 0.65  # a gap is narrow over a part of a body whose blobs number about the root of all its blobs
_MOST_BLOBS = 8  # chosen: on each side of a gap, as a subdomain's cost grows with their cube
_FAR_AWAY = 1e4  # in blob radii: where a body has too few blobs, copies of its last one stand in from this distance


@jit
def nearest_blobs(
    positions: np.ndarray, starts: np.ndarray, counts: np.ndarray, points: np.ndarray, wanted: int
) -> np.ndarray:
    """For each point, the `wanted` nearest of the `counts` blobs from `starts` on, in order, padded with -1."""
    nearest, squares = np.full((len(points), wanted), -1), np.empty(wanted)
    for row in range(len(points)):
        for found in range(counts[row]):
            square = 0.0
            for axis in range(3):
                square += (positions[starts[row] + found, axis] - points[row, axis]) ** 2
            place = min(found, wanted)
            while place and squares[place - 1] > square:
                if place < wanted:
                    squares[place], nearest[row, place] = squares[place - 1], nearest[row, place - 1]
                place -= 1
            if place < wanted:
                squares[place], nearest[row, place] = square, starts[row] + found
    return nearest


@jit
def gather_blobs(vector: np.ndarray, blobs: np.ndarray, shares: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """The lab-frame vectors (sides, k, 3) of each side's `blobs` (sides, k), times their shares."""
    found = np.zeros((*blobs.shape, 3))
    for side in range(len(blobs)):
        for k in range(blobs.shape[1]):
            for j in range(3):
                value = shares[side, k] * vector[3 * blobs[side, k] + j]
                for i in range(3):
                    found[side, k, i] += rotations[side, i, j] * value
    return found


@jit
def scatter_blobs(
    found: np.ndarray, blobs: np.ndarray, shares: np.ndarray, rotations: np.ndarray, out: np.ndarray
) -> None:
    """The transpose of `gather_blobs`, which adds to `out`."""
    for side in range(len(blobs)):
        for k in range(blobs.shape[1]):
            for j in range(3):
                value = 0.0
                for i in range(3):
                    value += rotations[side, i, j] * found[side, k, i]
                out[3 * blobs[side, k] + j] += shares[side, k] * value


class NearPairPreconditioner:
    """The block-diagonal preconditioner, plus a subdomain for each of the `gaps` that this rank lists. Collective.

    A gap's bodies may belong to any ranks. At a wall, the body gives the blobs of both sides.
    """

    def __init__(self, comm: Comm, equations: Equations, constraints: NoConstraints, fluid: Fluid, gaps: Gaps) -> None:
        self._equations, self._constraints = equations, constraints
        counts = equations.blob_counts[equations.moving | (equations.blob_counts > 1)]  # less a container's wall
        blobs, bodies = comm.sum(np.array([counts.sum(), len(counts)]))
        size = min(math.ceil(_BLOBS_PER_ROOT * math.sqrt(blobs / bodies) - 0.5), _MOST_BLOBS)
        if not fluid.domain.walls:  # any other surface has no images
            gaps = gaps[gaps.bodies[:, 1] != WALL]
        at_wall = gaps.bodies[:, 1] == WALL
        arms = gaps.contact_arms
        arms[at_wall, 1] = arms[at_wall, 0]

        # On the ranks that own the bodies: choose each side's blobs.
        self._route = route = Route(comm, gaps.ranks.ravel())
        slots, is_wall = route.forward(gaps.slots.ravel()), route.forward((gaps.bodies == WALL).ravel())
        points = equations.tracking_points[slots] + route.forward(arms.reshape(-1, 3))
        ranges = equations.starts[slots], equations.blob_counts[slots]
        nearest = nearest_blobs(equations.positions, *ranges, points, 2 * size if is_wall.any() else size)
        nearest = np.where(is_wall[:, None], nearest[:, -size:], nearest[:, :size])
        # A blob of several subdomains is shared among them, which keeps the sum positive definite.
        uses = np.bincount(nearest[nearest >= 0], minlength=len(equations.positions))
        shares = (nearest >= 0) * np.sqrt(_DAMPING / uses[nearest].clip(1))
        self._sides = nearest.clip(0), shares, equations.rotations[slots]
        offsets = equations.positions[nearest] - points[:, None]
        found = np.dstack([offsets, equations.radii[nearest], nearest < 0])

        # On the ranks that list the gaps: invert the subdomains' mobilities.
        groups, is_missing = np.split(route.backward(found).reshape(len(gaps), 2 * size, 5), [4], axis=2)
        distances = _FAR_AWAY * is_missing * groups[..., 3:] * np.arange(1, 2 * size + 1)[:, None]
        groups[..., :3] += distances * gaps.normals[:, None]
        self._shape = len(gaps), 2 * size, 3
        self._subdomains = [(~at_wall, resistance_of_pairs(groups[~at_wall], fluid.viscosity))]
        if at_wall.any():
            sides = gaps.normals[at_wall, 2]
            resistances = resistance_of_wall(groups[at_wall], fluid.viscosity, fluid.domain, sides)
            self._subdomains.append((at_wall, resistances))

    def apply(self, residual: np.ndarray, precision: float) -> np.ndarray:
        equations = self._equations
        # The subdomains act on what is left of the residual once the bodies have moved with it.
        motions = self._constraints.solve_on_active_set(equations.faxen_motions(residual), precision)
        velocities = self._route.backward(gather_blobs(residual + equations.rigid_velocities(motions), *self._sides))
        forces = np.empty_like(velocities)
        for chosen, resistances in self._subdomains:
            forces.reshape(self._shape)[chosen] = resistances.forces(velocities.reshape(self._shape)[chosen])
        trial = equations.solve_blocks(residual)
        scatter_blobs(self._route.forward(forces), *self._sides, trial)
        return trial
