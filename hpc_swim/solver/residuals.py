"""What every method of one solve works with: residuals, their norms, the preconditioner, and the count of products."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import RunError
from ..parallel import Comm
from .anderson import Estimate
from .constraints import Unconstrained
from .equations import Equations
from .settings import Solver
from .touching import Touching

RESIDUAL_SHARE = 0.6  # of the tolerance: the velocities' error is about 1.2 residuals, and the product adds its own
LINK_SHARE = 0.02  # of an error that is allowed, for the links' forces
_CORRECTION_SHARE = 0.2  # of the first product's error, for the product of each correction


@dataclass(frozen=True)
class Task:
    """To bring the norm of the weighted residual down to `goal`, from that of an estimate by a full product."""

    first: Estimate
    weights: np.ndarray
    goal: float


class Result(NamedTuple):
    """`left` is the residual itself, where that is known without a further product."""

    trial: np.ndarray
    motions: np.ndarray
    size: float
    left: np.ndarray | None = None


@dataclass
class Residuals:
    """Of one configuration's equations. Methods are collective."""

    comm: Comm
    settings: Solver
    equations: Equations
    constraints: Unconstrained
    touching: Touching | None
    product: Callable[[np.ndarray, float], np.ndarray]
    """Of blob forces, with an error that may be so many times the usual one."""
    flowing: float
    """The norm of the fluid's velocity at the blobs, to which the product's error is relative."""
    products: int = 0

    def __post_init__(self) -> None:
        self.blobs = self.comm.sum(int(self.equations.blob_counts.sum()))
        """On all ranks."""

    def _counted(self, forces: np.ndarray, slack: float) -> np.ndarray:
        self.products += 1
        return self.product(forces, slack)

    def mismatch(self, trial: np.ndarray, motions: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """The fluid's velocity at the blobs less the blobs' own, which should equal the slip. It is linear."""
        trial = self.constraints.relieved(trial, motions)
        flow = self.equations.flow(partial(self._counted, slack=slack), trial, motions)
        return flow - self.equations.rigid_velocities(motions)

    def response(self, trial: np.ndarray, precision: float) -> np.ndarray:
        """What a change of the trial does to the motions, with the closed contacts held closed."""
        return self.constraints.held(self.equations.response(trial), precision)

    def precondition(self, velocities: np.ndarray, precision: float) -> np.ndarray:
        if self.touching:
            return self.touching.precondition(velocities, precision, self.response)
        return self.equations.precondition(velocities, precision)

    def carried(self, estimate: Estimate) -> Estimate:
        """With each loose swimmer also carried along by the residual flow on it, as by Faxén's laws.

        No blob force changes, so this takes no product. However slow a body is, it thus follows the flow.
        """
        equations = self.equations
        drift = equations.drift(estimate.residual) * self.constraints.loose_motions()
        residual = estimate.residual + equations.rigid_velocities(drift)
        return Estimate(estimate.trial - equations.tractions(drift), estimate.motions + drift, residual)

    def slack(self, size: float) -> float:
        """A correction to a residual of that norm is small, so its product may be so much less accurate."""
        return _CORRECTION_SHARE * self.flowing / (size or 1.0)

    def corrected(self, known: Estimate, size: float, trial: np.ndarray, motions: np.ndarray) -> Estimate:
        """The estimate of a trial, by a correction to a `known` one whose residual has that norm."""
        change = self.mismatch(trial - known.trial, motions - known.motions, self.slack(size))
        return Estimate(trial, motions, known.residual - change)

    def failure(self, excess: float) -> RunError:
        """For a residual of so many times the goal."""
        tolerance = self.settings.tolerance
        return RunError(
            f"the solve did not converge: its relative residual is {excess * RESIDUAL_SHARE * tolerance:.3g} after "
            f"{self.products} products, against a tolerance of {tolerance:g}. Bodies may overlap deeply (reduce "
            "time.dt, or add [contacts]), or solver.max_iterations may be too low"
        )

    @property
    def is_exhausted(self) -> bool:
        return self.products > self.settings.max_iterations

    def size(self, task: Task, estimate: Estimate) -> float:
        """The norm of its weighted residual. This is where a solve that gets nowhere ends."""
        size = self.comm.norm(task.weights * estimate.residual)
        if not math.isfinite(size) or (size > task.goal and self.is_exhausted):
            raise self.failure(size / task.goal)
        return size
