"""The slips that stand for thermal motion: the random one, M^½ W, and the flows from which the drift is found.

The bodies have no joints. Lists have an array for each species, (swimmers, blobs, 3) in the lab frame.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ...bodies import Body, PlacedSwimmers
from ...bodies.poses import matvec
from ...mobility import ErrorController
from ...parallel import Comm
from ..blocks import DENSE_BLOBS, entries_of, own_inverse, split_into_cores
from ..body_solver import BodySolver
from ..preconditioners.coarse_grid import CoarseGridPreconditioner
from ..settings import Fluid
from .lanczos import square_root_times

Flow = Callable[[list[np.ndarray]], list[np.ndarray]]


class _OwnFactor:
    """L, with L Lᵀ the inverse of a body's own mobility in bulk; for a large body, that of each of its patches.

    A *whitened* vector z stands for the blob forces L z, or for the blob velocities L⁻ᵀ z, in the body's frame.
    The factor of a body of size s is √s L.
    """

    def __init__(self, body: Body, viscosity: float) -> None:
        everything = np.arange(len(body))
        self._patches = []
        for core in [everything] if len(body) <= DENSE_BLOBS else split_into_cores(body.blobs, everything):
            lower = np.linalg.cholesky(own_inverse(body.blobs[core], body.radii[core], viscosity))
            entries = slice(None) if core is everything else entries_of(core)
            self._patches.append((entries, lower.T, lower, solve_triangular(lower, np.eye(len(lower)), lower=True)))
        self.translations = self.whitened(np.tile(np.eye(3), len(body))).T
        """The whitened unit translations (3 blobs, 3). The transpose gives a whitened vector's net force."""

    def _times(self, which: int, rows: np.ndarray) -> np.ndarray:
        result = np.empty_like(rows)
        for entries, *factors in self._patches:
            result[:, entries] = rows[:, entries] @ factors[which]
        return result

    def forces(self, whitened: np.ndarray) -> np.ndarray:
        return self._times(0, whitened)

    def whitened(self, velocities: np.ndarray) -> np.ndarray:
        return self._times(1, velocities)

    def velocities(self, whitened: np.ndarray) -> np.ndarray:
        return self._times(2, whitened)


def _flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])


def _split_like(vector: np.ndarray, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Cut a flat vector into pieces with the shapes of these arrays."""
    pieces = np.split(vector.ravel(), np.cumsum([array.size for array in arrays])[:-1])
    return [piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


class _Whitening:
    """Converts between whitened vectors for all of this rank's blobs and lab-frame ones. All is collective."""

    def __init__(
        self, comm: Comm, fluid: Fluid, crowd: Sequence[PlacedSwimmers], factors: Sequence[_OwnFactor]
    ) -> None:
        rotations = [swimmers.rotations[:, 0] for swimmers in crowd]
        self._crowd, self._species = crowd, list(zip(factors, rotations, strict=True))
        self._rows = [np.broadcast_to(0.0, (len(swimmers), swimmers.species.blobs.size)) for swimmers in crowd]
        centres = [(s.poses[..., :3] + matvec(s.rotations, s.centroid_arms()))[:, 0] for s in crowd]
        drags = [own @ (f.translations.T @ f.translations) @ own.swapaxes(1, 2) for f, own in self._species]
        self._coarse_grid = CoarseGridPreconditioner(
            comm,
            fluid.domain.at(crowd[0].time).host,
            fluid.viscosity,
            np.vstack(centres),
            np.vstack(self._scale(drags, 1)),
        )

    def _scale(self, arrays: Sequence[np.ndarray], power: float) -> list[np.ndarray]:
        """Multiply each swimmer's rows by its size to that power."""
        return [swimmers.scale(rows, power) for swimmers, rows in zip(self._crowd, arrays, strict=True)]

    def _with_coarse_grid(self, rows: list[np.ndarray], power: float) -> list[np.ndarray]:
        if not self._coarse_grid.is_needed:
            return rows
        nets = [
            matvec(rotations, own @ f.translations) for own, (f, rotations) in zip(rows, self._species, strict=True)
        ]
        velocities = _split_like(self._coarse_grid.correction(np.vstack(self._scale(nets, 0.5)), power), nets)
        answers = zip(rows, self._scale(velocities, 0.5), self._species, strict=True)
        return [
            own + matvec(rotations.swapaxes(1, 2), more) @ f.translations.T for own, more, (f, rotations) in answers
        ]

    def _in_lab(self, convert: Callable[..., np.ndarray], power: float, vector: np.ndarray) -> list[np.ndarray]:
        rows = zip(self._with_coarse_grid(_split_like(vector, self._rows), power), self._species, strict=True)
        return [
            convert(f, own).reshape(-1, own.shape[1] // 3, 3) @ rotations.swapaxes(1, 2) for own, (f, rotations) in rows
        ]

    def velocities(self, vector: np.ndarray) -> list[np.ndarray]:
        return self._scale(self._in_lab(_OwnFactor.velocities, 0.5, vector), -0.5)

    def translations(self, vector: np.ndarray) -> np.ndarray:
        """The three entries for each body that move it along. They converge last, and are too few to show in a norm."""
        found = zip(_split_like(vector, self._rows), self._species, strict=True)
        return _flatten([own @ f.translations / np.linalg.norm(f.translations) for own, (f, _) in found])

    def mobility(self, flow: Flow, vector: np.ndarray) -> np.ndarray:
        """Apply the mobility product `flow` between whitened vectors, where its eigenvalues are near 1."""
        forces = self._scale(self._in_lab(_OwnFactor.forces, -0.5, vector), 0.5)
        found = zip(self._scale(flow(forces), 0.5), self._species, self._rows, strict=True)
        whitened = [f.whitened((own @ rotations).reshape(rows.shape)) for own, (f, rotations), rows in found]
        return _flatten(self._with_coarse_grid(whitened, -0.5))


class ThermalFlows:
    """Keeps the bodies' factors and the products' accuracy from step to step. All methods are collective."""

    def __init__(self, solver: BodySolver) -> None:
        self._solver = solver
        # Random forces cancel far more than a solution's do, so each kind of product has its own error control.
        self._noise_control = solver.new_error_controller()
        self._flow_control = solver.new_error_controller()
        self._factors: dict[Body, _OwnFactor] = {}

    def _product(self, control: ErrorController, crowd: Sequence[PlacedSwimmers], tolerance: float) -> Flow:
        product = self._solver.product_for(control, crowd, tolerance)
        return lambda forces: _split_like(product.apply(_flatten(forces).reshape(-1, 3)), forces)

    def flow(self, crowd: Sequence[PlacedSwimmers], forces: list[np.ndarray], tolerance: float) -> list[np.ndarray]:
        """M λ: the fluid's velocity at the blobs, from their forces."""
        return self._product(self._flow_control, crowd, tolerance)(forces)

    def random_slips(
        self, crowd: Sequence[PlacedSwimmers], draws: Sequence[np.ndarray], tolerance: float
    ) -> list[np.ndarray]:
        """Turn standard normal numbers (swimmers, 3 blobs) into slips with the covariance M."""
        solver = self._solver
        bodies = [swimmers.species.parts[0] for swimmers in crowd]
        with solver.timers.timing("Lanczos"):
            with solver.comm.collective_errors():
                self._factors |= {b: _OwnFactor(b, solver.fluid.viscosity) for b in bodies if b not in self._factors}
            whitening = _Whitening(solver.comm, solver.fluid, crowd, [self._factors[body] for body in bodies])
            mobility = partial(whitening.mobility, self._product(self._noise_control, crowd, tolerance))
            most = solver.settings.max_iterations
            root = square_root_times(solver.comm, mobility, _flatten(draws), tolerance, most, whitening.translations)
            return whitening.velocities(root)
