"""One solve. GMRES must know which contacts are closed, so if there are any, Anderson's method finds that first."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .anderson import DEPTH, Estimate, Mixer
from .cycles import Cycles
from .krylov import Gmres
from .residuals import LINK_SHARE, RESIDUAL_SHARE, Residuals, Result, Task
from .touching import ROUGH
from .yardstick import Yardstick

_ROUNDING = 1e-13  # relative to the blobs' velocities, no smaller residual can be reached
_STANDSTILL = 1e-3  # of their speeds if alone: bodies that balance at a wall must not demand a zero residual
_JUMP = 0.5  # of the goal: a new choice of contacts that changes the motions by less is as good as the old
_HAND_OVER = 0.01  # of the first residual, from where GMRES may go on
_FEW_HELD = 0.15  # of all blobs: if bodies in contact have fewer, their own solve costs less than a product
_SWEEP_OVERHEAD = 300  # what its calls cost, in blobs
_HELD_WEIGHT = 2.0  # of those few bodies' residual, as the error gathers in them; tuned on compare.py's wall
_POLISH = 0.75  # of a whole step, which extrapolation would make unstable; tuned on the squirmers of scaling/compare.py


def _few_in_contact(residuals: Residuals) -> np.ndarray | None:
    """Whether each body is held by a link; None if those bodies are many. Collective."""
    constraints, counts = residuals.constraints, residuals.equations.blob_counts
    held = np.broadcast_to(constraints.loose_motions(), 6 * len(counts))[::6] == 0
    are_few = residuals.comm.sum(int(counts @ held)) + _SWEEP_OVERHEAD < _FEW_HELD * residuals.blobs
    return held if are_few else None


def _weights(residuals: Residuals, yardstick: Yardstick) -> np.ndarray:
    """Of the residual's entries. If all are 1, they take no memory. Collective."""
    weights, counts = yardstick.weights, residuals.equations.blob_counts
    if residuals.constraints.contact_count and (held := _few_in_contact(residuals)) is not None:
        weights = weights * np.where(held, _HELD_WEIGHT, 1)
    return np.repeat(weights, 3 * counts) if (weights != 1).any() else np.broadcast_to(1.0, 3 * counts.sum())


@dataclass(frozen=True)
class _Iteration:
    """Towards one goal. All methods are collective."""

    residuals: Residuals
    gmres: Gmres
    task: Task

    def _size(self, estimate: Estimate) -> float:
        return self.residuals.size(self.task, estimate)

    def _check_effort(self, estimate: Estimate) -> None:
        if self.residuals.is_exhausted:
            raise self.residuals.failure(self._size(estimate) / self.task.goal)

    @property
    def _link_precision(self) -> float:
        return LINK_SHARE * self.task.goal / (self.residuals.flowing or 1.0)

    def _settled(self, trial: np.ndarray) -> np.ndarray:
        equations = self.residuals.equations
        return self.residuals.constraints.settled(equations.driven + equations.response(trial), self._link_precision)

    def _jump(self, motions: np.ndarray, others: np.ndarray) -> float:
        return self.residuals.comm.norm(self.task.weights * self.residuals.equations.rigid_velocities(motions - others))

    def _agree(self, motions: np.ndarray, others: np.ndarray) -> bool:
        return self._jump(motions, others) <= _JUMP * self.task.goal

    def _next_trial(self, known: Estimate) -> np.ndarray:
        """Bodies in contact converge most slowly. Where they are few, they get a small solve of their own.

        That is not linear, and so may stall Anderson's method. A long solve therefore goes on without it.
        """
        residuals, held = self.residuals, _few_in_contact(self.residuals)
        trial = known.trial + residuals.precondition(known.residual, ROUGH)
        if residuals.touching and held is not None and residuals.products <= DEPTH:
            settled = partial(residuals.constraints.settled, precision=self._link_precision)
            residuals.touching.around(held).solve(residuals.comm, known, trial, settled)
        return trial

    def _with_contacts_chosen(self, estimate: Estimate) -> Estimate:
        """A better estimate, whose closed contacts are nearly those of the solution. Each product chooses them anew."""
        mixer, aim = (
            Mixer(self.residuals.comm, self.task.weights),
            max(self.task.goal, _HAND_OVER * self._size(estimate)),
        )
        while True:
            mixture = mixer.mixed_with(estimate)
            size = self._size(mixture)
            if size <= aim and self._agree(self._settled(mixture.trial), mixture.motions):
                return mixture
            self._check_effort(estimate)
            trial = self._next_trial(mixture)
            motions = self._settled(trial)
            estimate = self.residuals.corrected(
                mixture, max(size, self._jump(motions, mixture.motions)), trial, motions
            )

    def result(self) -> Result:
        """By GMRES with the contacts held, until its result leaves them as they were."""
        estimate, constraints = self.task.first, self.residuals.constraints
        while True:
            if constraints.contact_count:
                estimate = self._with_contacts_chosen(estimate)
            found = Cycles(self.residuals, self.gmres, self.task).result_from(estimate)
            motions = self._settled(found.trial)
            if not constraints.has_links or self._agree(motions, found.motions):
                return found._replace(motions=motions)
            size = max(self._size(estimate), self._jump(motions, estimate.motions))
            estimate = self.residuals.corrected(estimate, size, found.trial, motions)
            self._check_effort(estimate)


def converged(
    residuals: Residuals, gmres: Gmres, trial: np.ndarray, motions: np.ndarray, scale: float, looseness: float
) -> Result:
    """From a first trial and its motions to the solution's. Its `size` is that of the relative residual. Collective.

    `scale` is that of a `Yardstick` for bodies that nothing holds back.
    """
    comm, equations, share = (
        residuals.comm,
        residuals.equations,
        RESIDUAL_SHARE * looseness * residuals.settings.tolerance,
    )
    while True:
        first = residuals.carried(Estimate(trial, motions, equations.slip - residuals.mismatch(trial, motions)))
        yardstick = Yardstick.of(comm, equations, first.motions, _STANDSTILL * scale)
        weights = _weights(residuals, yardstick)
        size = comm.norm(weights * first.residual)
        goal = max(share * yardstick.scale, _ROUNDING * max(residuals.flowing, size))
        found = _Iteration(residuals, gmres, Task(first, weights, goal)).result()
        trial, motions = found.trial, found.motions
        # Near a wall or an obstacle, bodies may turn out far slower than was estimated.
        if not yardstick.is_looser_than(Yardstick.of(comm, equations, motions, _STANDSTILL * scale), comm):
            return found._replace(size=found.size / (yardstick.scale or 1.0))


def guess_from(residuals: Residuals, result: Result) -> np.ndarray:
    """Its trial after one more step, unchecked. Extrapolation would magnify what the solve has left fourfold."""
    return result.trial if result.left is None else result.trial + _POLISH * residuals.precondition(result.left, ROUGH)
