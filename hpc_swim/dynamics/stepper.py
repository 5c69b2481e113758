"""One step: move the bodies by the case's scheme, let the operations act, and solve for the new velocities."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError, RunError
from ..mobility import Tally
from ..parallel import Comm
from ..solver import Solution
from .contacts import Stride
from .integrators import INTEGRATORS
from .motion import Effort, Motion, StepTooLong
from .operations import operations_of
from .plan import Plan
from .state import State
from .stress import Problem
from .tracers import without_tracers

MOST_HALVINGS = 10  # of a step that is too long


class Stepper:
    """All methods are collective."""

    def __init__(self, comm: Comm, plan: Plan, tally: Tally) -> None:
        self._plan, self._time, self._tally = plan, plan.case.time, tally
        self._motion = Motion(comm, plan, tally)
        self._integrator = INTEGRATORS[self._time.scheme]
        self._operations = operations_of(comm, plan, self._motion, tally)
        self.solver, self.soundness, self.closeness = (
            self._motion.solver,
            self._motion.soundness,
            self._motion.closeness,
        )

    @property
    def effort(self) -> Effort:
        """Of the last step."""
        return self._motion.effort

    def _problem(self, state: State) -> Problem:
        """That of a solved state. Its contacts let each gap change as its velocities say.

        A Brownian state's is that without thermal motion, and so without contact forces.
        """
        as_before = Stride(state.planned_dt, math.inf, state.velocities)
        return self._motion.problem(state, as_before if state.planned_dt and not self._plan.case.fluid.kT else None)

    def solution(self, state: State) -> Solution:
        """That of a solved state, found again."""
        return self._motion.solution(state, self._problem(state))

    def measures(self, state: State) -> list[np.ndarray]:
        """Those of a solved state: the saved ones, or from its solution found again."""
        if state.groups[0].measures.shape[2]:
            return [group.measures for group in state.groups]
        problem = self._problem(state)
        return self._motion.measures(state, problem, self._motion.solution(state, problem))

    def solved(self, state: State, dt: float) -> State:
        """With the velocities for a move of `dt`. If that is 0, contacts are ignored."""
        state = self._motion.eased(state, dt)
        return self._motion.solved(state, self._integrator.stride(state, dt) if dt else None)

    def _reach(self, state: State, time: float, halvings: int = 0) -> State:
        """The poses at `time`, in one move or, if that is too long, in two halves."""
        dt = time - state.time
        depends_on_dt = self.closeness.contacts.are_on or self._plan.case.fluid.kT
        if depends_on_dt and not math.isclose(dt, state.planned_dt, rel_tol=1e-4):
            state = self.solved(state, dt)
        try:
            stride = self._integrator.stride(state, dt)
            self._motion.check_stride(state, stride)
            moved = self._integrator.move(self._motion, state, stride, time)
            return replace(moved.with_arrays(previous=state.velocities), last_dt=dt)
        except StepTooLong as failure:
            if halvings == MOST_HALVINGS:
                what, advice = failure.args
                raise RunError(
                    f"{what} at t = {state.time:.6g}, even with time.dt divided by {2**halvings}. {advice} time.dt"
                ) from None
        middle = self.solved(self._reach(state, state.time + dt / 2, halvings + 1), dt / 2)
        return self._reach(middle, time, halvings + 1)

    def advance(self, state: State) -> State:
        """From a solved state to the next."""
        self._motion.effort, step = Effort(), state.step + 1
        try:
            with self._tally.timing("time stepping"):
                self.soundness.check_step(state)
                state = replace(self._reach(state, step * self._time.dt), step=step)
                for operation in self._operations:
                    if step % operation.period == 0:
                        state = operation.act(state)
                return self.solved(state, self._time.dt)
        except InputError as error:
            raise RunError(f"at step {step}, {error}") from None

    def least_gap(self, state: State) -> float:
        with self._tally.timing("contacts"):
            return self.closeness.surroundings.least_gap(without_tracers(self._plan, state))
