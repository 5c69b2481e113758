"""Solving for the field that comes in to each body. bodies/solute/response.py defines a body's *inputs*.

One *reflection* takes all bodies' inputs, sums the charges with which they answer, and returns the inputs that those
give. The solution is its fixed point, and GMRES finds that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...bodies import PlacedSwimmers
from ...bodies.solute import EMISSION, SINK
from ...errors import RunError
from ...geometry import Domain
from ...parallel import Comm
from ..krylov import gmres_for
from .body_sum import BodySum, SoluteBodies, join, split_like

# All are chosen.
_LEAST_TOLERANCE = 1e-9  # the skeletons magnify rounding errors to nearly this
_LEAST_GRADIENT_SHARE = 1e-3  # of the gradient across the surfaces: uniform emitters must not demand a zero residual
_LARGEST_SCALE_RATIO = 2.0  # if the solution is so much weaker than the first reflection, the solve goes on
_RELAXED_ERROR_SHARE = 0.3  # of the allowed residual, for the error of a correction's sum
_LOOSEST_TOLERANCE = 0.01  # of that sum
_LEAST_RELAXATION = 10.0  # a new sum repays its set-up if it is so much looser, and the residual must fall by as much


@dataclass(frozen=True)
class Ambient:
    """The field without bodies, `concentration` + `gradient` · x + x · `hessian` x / 2, and how its level is kept."""

    concentration: float
    gradient: np.ndarray
    hessian: np.ndarray
    is_balanced: bool
    """Whether the level is the one at which the bodies consume all that they emit. Otherwise the mean over a closed
    fluid is held by a uniform sink."""

    def variation(self, points: np.ndarray) -> np.ndarray:
        """Return the field less `concentration`, at points (..., 3)."""
        return points @ self.gradient + (points @ self.hessian * points).sum(axis=-1) / 2


class SoluteField(NamedTuple):
    """A solution. The concentration is the ambient one, plus `level`, plus the field of all charges."""

    crowd: list[SoluteBodies]
    inputs: list[np.ndarray]  # (bodies, inputs)
    level: float

    @property
    def amplitudes(self) -> list[np.ndarray]:
        return [inputs[:, :SINK] for inputs in self.inputs]

    def slips(self) -> list[np.ndarray]:
        """Return the slips (bodies, blobs, 3) in the lab frame, less those that the bodies have when they are alone."""
        slips = []
        for bodies, inputs in zip(self.crowd, self.inputs, strict=True):
            own = inputs[:, :EMISSION] @ bodies.response.slips.T / bodies.sizes
            own = own.reshape(len(bodies), own.shape[1] // 3, 3) @ bodies.swimmers.rotations[:, 0].swapaxes(1, 2)
            slips.append(bodies.swimmers.driven(own))
        return slips


class _Reflection:
    """The reflection of one configuration. All methods are collective.

    The unknowns are the amplitudes, each scaled to the gradient that it causes on the surface.
    """

    def __init__(self, comm: Comm, domain: Domain, crowd: list[SoluteBodies], ambient: Ambient) -> None:
        self._comm, self._domain, self._crowd, self._ambient = comm, domain, crowd, ambient
        self._weights = []
        for bodies in crowd:
            weights = np.append(bodies.response.level_gradient, np.ones(len(bodies.response.fine_points) - 1))
            self._weights.append(weights / bodies.sizes)
        # The net charge and the contents of all bodies, for a unit level and for a unit sink.
        units = [np.eye(bodies.response.charges.shape[1])[[0, SINK], None] for bodies in crowd]
        self._per_level = self._totals([own[0] * np.ones_like(b.sizes) for own, b in zip(units, crowd, strict=True)])
        self._per_sink = self._totals([own[1] * b.sizes**2 for own, b in zip(units, crowd, strict=True)])

    def _totals(self, inputs: list[np.ndarray]) -> np.ndarray:
        """Return the net charge of all bodies with these inputs, and the sum of their `contents`."""
        totals = np.zeros(2)
        for bodies, own in zip(self._crowd, inputs, strict=True):
            totals[0] += bodies.sizes[:, 0] @ own @ bodies.response.charges.sum(axis=0)
            totals[1] += bodies.sizes[:, 0] ** 3 @ own @ bodies.response.contents
        return self._comm.sum(totals)

    def unknowns(self, amplitudes: list[np.ndarray]) -> np.ndarray:
        return join([own * weights for own, weights in zip(amplitudes, self._weights, strict=True)])

    def inputs(self, unknowns: np.ndarray, is_forced: bool) -> tuple[list[np.ndarray], float]:
        """Return the inputs of these unknowns, and the sink that removes their net emission from a closed fluid."""
        inputs = []
        for bodies, own, weights in zip(self._crowd, split_like(unknowns, self._weights), self._weights, strict=True):
            amplitudes = np.divide(own, weights, out=np.zeros_like(own), where=weights > 0)
            inputs.append(np.hstack([amplitudes, bodies.sizes * [0, is_forced]]))
        sink = 0.0
        if math.isfinite(self._domain.volume):
            sink = self._totals(inputs)[0] / (self._domain.volume / (4 * math.pi) - self._per_sink[0])
            for bodies, own in zip(self._crowd, inputs, strict=True):
                own[:, SINK] = sink * bodies.sizes[:, 0] ** 2
        return inputs, sink

    def _level(self, inputs: list[np.ndarray], is_forced: bool) -> float:
        """Return the uniform concentration that must be added to these inputs."""
        if self._ambient.is_balanced:
            return -self._totals(inputs)[0] / self._per_level[0]
        if not math.isfinite(self._domain.volume):
            return 0.0
        # The field of the charges has no mean over the whole cell. The fluid lacks the share that is in the bodies.
        ambient = sum(b.response.volume * b.sizes[:, 0] ** 3 @ self._ambient.variation(b.centres) for b in self._crowd)
        contents = self._totals(inputs)[1] - is_forced * self._comm.sum(float(ambient))
        return contents / (self._domain.volume - self._per_level[1])

    def apply(self, unknowns: np.ndarray, body_sum: BodySum, is_forced: bool) -> SoluteField:
        """Reflect once. Unless `is_forced`, there is no emission and no ambient field, and the result is linear."""
        inputs, sink = self.inputs(unknowns, is_forced)
        charges = [b.sizes * own @ b.response.charges.T for b, own in zip(self._crowd, inputs, strict=True)]
        for bodies, own, incoming in zip(self._crowd, inputs, body_sum.apply(charges, sink), strict=True):
            if is_forced and (self._ambient.gradient.any() or self._ambient.hessian.any()):
                incoming += self._ambient.variation(bodies.place(bodies.response.fine_points))
            own[:, :SINK] = (incoming - incoming[:, :1]) @ bodies.response.to_amplitudes.T
            own[:, 0] += incoming[:, 0]
            own[:, SINK] *= not self._ambient.is_balanced
        level = self._level(inputs, is_forced)
        for own in inputs:
            own[:, 0] += level
        return SoluteField(self._crowd, inputs, level)


def _relaxed_tolerance(tolerance: float, reduction: float) -> float:
    """Return the tolerance of the sum for a correction, which must multiply the residual by `reduction`."""
    relaxed = min(_RELAXED_ERROR_SHARE * reduction, _LOOSEST_TOLERANCE)
    return relaxed if min(relaxed / tolerance, 1 / reduction) >= _LEAST_RELAXATION else tolerance


class SoluteSolver:
    """Solves for the solute of one configuration after another. All methods are collective."""

    def __init__(self, comm: Comm, ambient: Ambient, backend: str, most_iterations: int) -> None:
        self._comm, self._ambient, self._backend, self._most_iterations = comm, ambient, backend, most_iterations
        self._gmres = gmres_for(comm)
        self.reflections = 0
        """How many the last solve took."""

    def _own_gradients(self, crowd: list[SoluteBodies]) -> float:
        """Return the norm of the gradients that the bodies have when alone, in the unit of the unknowns."""
        squares = sum(len(b) * (b.response.lone_gradients**2) @ [1, _LEAST_GRADIENT_SHARE**2] for b in crowd)
        return math.sqrt(self._comm.sum(float(squares)))

    def solve(
        self,
        domain: Domain,
        swimmers: Sequence[PlacedSwimmers],
        guesses: list[np.ndarray],
        tolerance: float,
        with_level: bool = False,
    ) -> SoluteField:
        """Solve until the gradients on the surfaces have the relative error `tolerance`.

        Only the species with a response count. `guesses` are their amplitudes (bodies, m) to start from.
        The level takes one more reflection, and is zero unless `with_level`.
        """
        comm, tolerance = self._comm, max(tolerance, _LEAST_TOLERANCE)
        crowd = [SoluteBodies(own, own.species.solute) for own in swimmers if own.species.solute]
        body_sum = BodySum(comm, domain, crowd, tolerance, self._backend)
        reflection = _Reflection(comm, domain, crowd, self._ambient)
        self.reflections = 0

        def residual_of(unknowns: np.ndarray, own_sum: BodySum = body_sum, is_forced: bool = True) -> np.ndarray:
            self.reflections += 1
            return reflection.unknowns(reflection.apply(unknowns, own_sum, is_forced).amplitudes) - unknowns

        def correct(residual: np.ndarray, left: float, goal: float) -> tuple[np.ndarray, float]:
            """Return the step that removes a residual of norm `left`, and the norm of what remains."""
            if not math.isfinite(left) or (most := self._most_iterations - self.reflections) <= 0:
                return np.zeros_like(residual), left
            relaxed = _relaxed_tolerance(tolerance, goal / left)
            own_sum = body_sum.relaxed(relaxed) if relaxed > tolerance else body_sum
            step, norms = self._gmres.solve(lambda x: -residual_of(x, own_sum, False), np.copy, residual, goal, most)
            return step, norms[-1]

        own_scale, unknowns = self._own_gradients(crowd), reflection.unknowns(guesses)
        residual = residual_of(unknowns)
        scale = math.hypot(own_scale, comm.norm(unknowns + residual))
        while not (left := comm.norm(residual)) <= tolerance * scale:
            step, left = correct(residual, left, tolerance * scale)
            if not left <= tolerance * scale:
                raise RunError(
                    f"the solute did not converge: its relative residual is {left / scale:.3g} after "
                    f"{self.reflections} iterations, against a tolerance of {tolerance:g}. Bodies may overlap deeply "
                    "(reduce time.dt, or add [contacts]), or solver.max_iterations may be too low"
                )
            unknowns = unknowns + step
            # Bodies that consume the solute screen one another, and the solve must then go on.
            if _LARGEST_SCALE_RATIO * (found := math.hypot(own_scale, comm.norm(unknowns))) >= scale:
                break
            scale, residual = found, residual_of(unknowns)
        level = reflection.apply(unknowns, body_sum, True).level if with_level else 0.0
        return SoluteField(crowd, reflection.inputs(unknowns, True)[0], level)
