"""The subdomains of near_pairs.py, for the places where a body nearly touches a container's wall of blobs."""

import numpy as np

from ...interactions.steric import Gaps
from ...mobility.near import resistance_of_pairs
from ...parallel import Comm, Route
from ..constraints import NoConstraints
from ..equations import Equations
from .near_pairs import gather_blobs, nearest_blobs, scatter_blobs
from .wall_patches import WallPatches

# Both were fitted on 14 squirmers at a sphere's wall, and scaling/containers.py checks them on crowds.
_SIDE_BLOBS = 12
_DAMPING = 0.4
_FAR_AWAY = 1e4  # in blob radii: where a body has too few blobs, copies of its last one stand in from this distance


class WallGaps:
    """A subdomain for each of these `gaps`, whose bodies are this rank's. All methods are collective."""

    def __init__(
        self,
        comm: Comm,
        equations: Equations,
        constraints: NoConstraints,
        wall: WallPatches,
        gaps: Gaps,
        viscosity: float,
    ) -> None:
        self._equations, self._constraints = equations, constraints
        count, slots = min(_SIDE_BLOBS, wall.count), gaps.slots[:, 0].copy()
        points = equations.tracking_points[slots] + gaps.contact_arms[:, 0]
        of_body = nearest_blobs(
            equations.positions, equations.starts[slots], equations.blob_counts[slots], points, count
        )
        ranks, places, wall_blobs = wall.nearest(points, count)
        self._route = Route(comm, ranks.ravel())
        of_wall = len(equations.positions) - len(wall.own) + self._route.forward(places.reshape(-1, 1))

        # A blob of several subdomains is shared among them, which keeps the sum positive definite.
        uses = np.bincount(np.append(of_body[of_body >= 0], of_wall), minlength=len(equations.positions))
        shares = np.sqrt(_DAMPING / uses.clip(1))
        self._body_sides = of_body.clip(0), (of_body >= 0) * shares[of_body], equations.rotations[slots]
        self._wall_sides = of_wall, shares[of_wall], np.tile(np.eye(3), (len(of_wall), 1, 1))

        radii = equations.radii[of_body][..., None]
        away = _FAR_AWAY * (of_body < 0)[..., None] * radii * np.arange(1, count + 1)[:, None] * gaps.normals[:, None]
        body_blobs = np.dstack([equations.positions[of_body] - points[:, None] + away, radii])
        self._resistances = resistance_of_pairs(np.hstack([body_blobs, wall_blobs]), viscosity)

    def add_to(self, trial: np.ndarray, residual: np.ndarray, precision: float) -> None:
        """Add to the `trial` forces what the flow across the gaps calls for."""
        equations = self._equations
        motions = self._constraints.solve_on_active_set(equations.faxen_motions(residual), precision)
        residual = residual + equations.rigid_velocities(motions)
        on_bodies = gather_blobs(residual, *self._body_sides)
        on_wall = self._route.backward(gather_blobs(residual, *self._wall_sides)).reshape(on_bodies.shape)
        # The wall's side gets no net force, since wall_reaction.py gives it the opposite of the body's.
        velocities = np.hstack([on_bodies, on_wall - on_wall.mean(axis=1, keepdims=True)])
        on_bodies, on_wall = (half.copy() for half in np.hsplit(self._resistances.forces(velocities), 2))
        on_wall -= on_wall.mean(axis=1, keepdims=True)
        scatter_blobs(on_bodies, *self._body_sides, trial)
        scatter_blobs(self._route.forward(on_wall.reshape(-1, 1, 3)), *self._wall_sides, trial)
