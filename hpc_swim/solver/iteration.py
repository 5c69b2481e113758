"""One solve. GMRES must know which contacts are closed, so if there are any, Anderson's method finds that first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import RunError
from ..parallel import Comm
from .anderson import DEPTH, Estimate, Mixer
from .constraints import Unconstrained
from .equations import Equations
from .krylov import Gmres, least_residual
from .settings import Solver
from .touching import Touching
from .yardstick import Yardstick

_RESIDUAL_SHARE = 0.6  # of the tolerance: the velocities' error is about 1.2 residuals, and the product adds its own
_ROUNDING = 1e-13  # relative to the blobs' velocities, no smaller residual can be reached
_STANDSTILL = 1e-3  # of their speeds if alone: bodies that balance at a wall must not demand a zero residual
LINK_SHARE = 0.02  # of an error that is allowed, for the links' forces
_CORRECTION_SHARE = 0.2  # of the first product's error, for the product of each correction
_JUMP = 0.5  # of the goal: a new choice of contacts that changes the motions by less is as good as the old
_HAND_OVER = 0.01  # of the first residual, from where GMRES may go on
_FEW_HELD = 0.15  # of all blobs: if bodies in contact have fewer, their own solve costs less than a product
_SWEEP_OVERHEAD = 300  # what its calls cost, in blobs
MANY_BLOBS = 40_000  # from which coarser products save more than a few extra ones cost
_CYCLE, _CYCLE_GAIN = 3, 12.0  # a short cycle ends after so many products, or at this fall of the residual
_QUICK = 0.7  # of the residual: a product that leaves more is slow
_NEARLY_DONE = 8.0  # goals: from such a residual GMRES takes so few products that it pays to keep them
_POLISH = 0.75  # of a whole step, which extrapolation would make unstable; tuned on the squirmers of scaling/compare.py
_CARRY_GAIN = 1.5  # by which `_carried` usually lowers a residual that GMRES has left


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
class Iteration:
    """All methods are collective."""

    comm: Comm
    settings: Solver
    gmres: Gmres
    equations: Equations
    constraints: Unconstrained
    touching: Touching | None
    product: Callable[[np.ndarray, float], np.ndarray]
    """Of blob forces, with an error that may be so many times the usual one."""
    flowing: float
    """The norm of the fluid's velocity at the blobs, to which the product's error is relative."""
    products: int = 0

    def __post_init__(self) -> None:
        self._blobs = self.comm.sum(int(self.equations.blob_counts.sum()))
        self._is_large = self._blobs >= MANY_BLOBS

    def _counted(self, forces: np.ndarray, slack: float) -> np.ndarray:
        self.products += 1
        return self.product(forces, slack)

    def _mismatch(self, trial: np.ndarray, motions: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """The fluid's velocity at the blobs less the blobs' own, which should equal the slip. It is linear."""
        trial = self.constraints.relieved(trial, motions)
        flow = self.equations.flow(partial(self._counted, slack=slack), trial, motions)
        return flow - self.equations.rigid_velocities(motions)

    def _response(self, trial: np.ndarray, precision: float) -> np.ndarray:
        return self.constraints.held(self.equations.response(trial), precision)

    def _precondition(self, velocities: np.ndarray, precision: float) -> np.ndarray:
        if self.touching:
            return self.touching.precondition(velocities, precision, self._response)
        return self.equations.precondition(velocities, precision)

    def _carried(self, estimate: Estimate) -> Estimate:
        """With each loose swimmer also carried along by the residual flow on it, as by Faxén's laws.

        No blob force changes, so this takes no product. However slow a body is, it thus follows the flow.
        """
        equations = self.equations
        drift = equations.drift(estimate.residual) * self.constraints.loose_motions()
        residual = estimate.residual + equations.rigid_velocities(drift)
        return Estimate(estimate.trial - equations.tractions(drift), estimate.motions + drift, residual)

    def _failure(self, excess: float) -> RunError:
        tolerance = self.settings.tolerance
        return RunError(
            f"the solve did not converge: its relative residual is {excess * _RESIDUAL_SHARE * tolerance:.3g} after "
            f"{self.products} products, against a tolerance of {tolerance:g}. Bodies may overlap deeply (reduce "
            "time.dt, or add [contacts]), or solver.max_iterations may be too low"
        )

    def _size(self, task: Task, estimate: Estimate) -> float:
        """The norm of its weighted residual. This is where a solve that gets nowhere ends."""
        size = self.comm.norm(task.weights * estimate.residual)
        if not math.isfinite(size) or (size > task.goal and self.products > self.settings.max_iterations):
            raise self._failure(size / task.goal)
        return size

    def _link_precision(self, task: Task) -> float:
        return LINK_SHARE * task.goal / (self.flowing or 1.0)

    def _settled(self, task: Task, trial: np.ndarray) -> np.ndarray:
        free = self.equations.driven + self.equations.response(trial)
        return self.constraints.settled(free, self._link_precision(task))

    def _slack(self, size: float) -> float:
        """A correction to a residual of that norm is small, so its product may be so much less accurate."""
        return _CORRECTION_SHARE * self.flowing / (size or 1.0)

    def _estimate(self, known: Estimate, size: float, trial: np.ndarray, motions: np.ndarray) -> Estimate:
        """By a correction to a `known` one, whose residual has that norm."""
        change = self._mismatch(trial - known.trial, motions - known.motions, self._slack(size))
        return Estimate(trial, motions, known.residual - change)

    def _jump(self, task: Task, motions: np.ndarray, others: np.ndarray) -> float:
        return self.comm.norm(task.weights * self.equations.rigid_velocities(motions - others))

    def _agree(self, task: Task, motions: np.ndarray, others: np.ndarray) -> bool:
        return self._jump(task, motions, others) <= _JUMP * task.goal

    def _next_trial(self, task: Task, known: Estimate) -> np.ndarray:
        """Bodies in contact converge most slowly. Where they are few, they get a small solve of their own.

        That is not linear, and so may stall Anderson's method. A long solve therefore goes on without it.
        """
        trial, counts = known.trial + self._precondition(known.residual, 0.01), self.equations.blob_counts
        held = np.broadcast_to(self.constraints.loose_motions(), 6 * len(counts))[::6] == 0
        in_contact = self.comm.sum(int(counts @ held))
        if self.touching and in_contact + _SWEEP_OVERHEAD < _FEW_HELD * self._blobs and self.products <= DEPTH:
            settled = partial(self.constraints.settled, precision=self._link_precision(task))
            self.touching.around(held).solve(self.comm, known, trial, settled)
        return trial

    def _with_contacts_chosen(self, task: Task, estimate: Estimate) -> Estimate:
        """A better estimate, whose closed contacts are nearly those of the solution. Each product chooses them anew."""
        mixer, aim = Mixer(self.comm, task.weights), max(task.goal, _HAND_OVER * self._size(task, estimate))
        while True:
            mixture = mixer.mixed_with(estimate)
            size = self._size(task, mixture)
            if size <= aim and self._agree(task, self._settled(task, mixture.trial), mixture.motions):
                return mixture
            if self.products > self.settings.max_iterations:
                raise self._failure(self._size(task, estimate) / task.goal)
            trial = self._next_trial(task, mixture)
            motions = self._settled(task, trial)
            estimate = self._estimate(mixture, max(size, self._jump(task, motions, mixture.motions)), trial, motions)

    def _by_gmres(self, task: Task, estimate: Estimate, size: float, goal: float, short: bool) -> Result:
        """From an estimate whose weighted residual has that norm, with the closed contacts held closed.

        A `short` one may stop above the goal, and keeps its products so as to know its residual.
        """
        weights, precision, images = task.weights, LINK_SHARE * task.goal / size, []

        def operator(vector: np.ndarray) -> np.ndarray:
            image = self._mismatch(vector, self._response(vector, precision), self._slack(size))
            image *= weights
            if short:
                images.append((image / size).astype(np.float32))
            return image

        most = min(_CYCLE, self.settings.max_iterations) if short and self._is_large else self.settings.max_iterations
        outcome = self.gmres.solve(
            operator, lambda v: self._precondition(v / weights, precision), weights * estimate.residual, goal, most
        )
        if not outcome.residual <= (math.inf if short else goal * (1 + 1e-9)):
            raise self._failure(outcome.residual / task.goal)
        motions, left = estimate.motions + self._response(outcome.solution, precision), None
        if short:
            left = least_residual(self.comm, weights * estimate.residual, images, outcome.residual)
        return Result(
            estimate.trial + outcome.solution, motions, outcome.residual, left if left is None else left / weights
        )

    def _with_contacts_held(self, task: Task, estimate: Estimate) -> Result:
        """By short cycles of GMRES while they gain fast, and then by a long one.

        After each cycle the bodies are carried, which often saves a product, and the next one's may be coarser.
        A restart costs small systems more than that, unless they are nearly done.
        """
        size, quick = self._size(task, estimate), True
        while quick and task.goal < size and (self._is_large or size < _NEARLY_DONE * task.goal):
            goal, before = min(max(size / _CYCLE_GAIN, _CARRY_GAIN * task.goal), 0.99 * size), self.products
            found = self._by_gmres(task, estimate, size, goal, short=True)
            if found.left is None:
                return (
                    found if found.size <= task.goal else self._by_gmres(task, estimate, size, task.goal, short=False)
                )
            estimate = Estimate(found.trial, found.motions, found.left)
            estimate = min(estimate, self._carried(estimate), key=partial(self._size, task))
            size, expected = self._size(task, estimate), size * _QUICK ** (self.products - before)
            quick = size < expected
        if size <= task.goal:
            return Result(estimate.trial, estimate.motions, size, estimate.residual)
        return self._by_gmres(task, estimate, size, task.goal, short=False)

    def _done(self, task: Task) -> Result:
        """As `_with_contacts_held`, until the result leaves the contacts as they were."""
        estimate = task.first
        while True:
            if self.constraints.contact_count:
                estimate = self._with_contacts_chosen(task, estimate)
            found = self._with_contacts_held(task, estimate)
            motions = self._settled(task, found.trial)
            if not self.constraints.has_links or self._agree(task, motions, found.motions):
                return found._replace(motions=motions)
            size = max(self._size(task, estimate), self._jump(task, motions, estimate.motions))
            estimate = self._estimate(estimate, size, found.trial, motions)
            if self.products > self.settings.max_iterations:
                raise self._failure(self._size(task, estimate) / task.goal)

    def guess_from(self, result: Result) -> np.ndarray:
        """Its trial after one more step, unchecked. Extrapolation would magnify what the solve has left fourfold."""
        return result.trial if result.left is None else result.trial + _POLISH * self._precondition(result.left, 0.01)

    def converged(self, trial: np.ndarray, motions: np.ndarray, scale: float, looseness: float) -> Result:
        """From a first trial and its motions to the solution's. Its `size` is that of the relative residual.

        `scale` is that of a `Yardstick` for bodies that nothing holds back.
        """
        comm, equations, share = self.comm, self.equations, _RESIDUAL_SHARE * looseness * self.settings.tolerance
        while True:
            first = self._carried(Estimate(trial, motions, equations.slip - self._mismatch(trial, motions)))
            yardstick = Yardstick.of(comm, equations, first.motions, _STANDSTILL * scale)
            weights = np.broadcast_to(1.0, trial.shape)  # takes no memory
            if (yardstick.weights != 1).any():
                weights = np.repeat(yardstick.weights, 3 * equations.blob_counts)
            size = comm.norm(weights * first.residual)
            goal = max(share * yardstick.scale, _ROUNDING * max(self.flowing, size))
            found = self._done(Task(first, weights, goal))
            trial, motions = found.trial, found.motions
            # Near a wall or an obstacle, bodies may turn out far slower than was estimated.
            if not yardstick.is_looser_than(Yardstick.of(comm, equations, motions, _STANDSTILL * scale), comm):
                return found._replace(size=found.size / (yardstick.scale or 1.0))
