"""The integrators: from one state, with its velocities, to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ..bodies.poses import displaced
from ..errors import LARGEST, InputError, RunError
from ..mobility import Tally
from ..parallel import Comm
from ..solver import Batch, BodySolver, Solution, extrapolate
from .forces import body_loads
from .noise import reoriented
from .plan import Plan
from .state import State, first_body_below_wall, rebalanced

MOST_HALVINGS = 6  # of a step that would put a blob below the wall
_REBALANCE_EVERY = 10
_GUESSES = 3


@dataclass
class Effort:
    """What the last step took."""

    products: int = 0
    residual: float = 0.0
    solves: int = 0


class _BelowWall(Exception):
    def __init__(self, body: int) -> None:
        self.body = body


class Stepper:
    """All methods are collective."""

    def __init__(self, comm: Comm, plan: Plan, tally: Tally) -> None:
        self._comm, self._plan, self._tally = comm, plan, tally
        self.solver = BodySolver(comm, plan.case.fluid, plan.case.solver, tally)
        self.effort = Effort()

    def solution(self, state: State) -> Solution:
        plan, groups = self._plan, state.groups
        with self._tally.timing("forces"):
            loads = body_loads(self._comm, plan, [group.indices for group in groups], [group.poses for group in groups])
        batches = [
            Batch(kind.species, group.poses, rows, kind.clocks(group.indices, state.time), kind.population.fixed)
            for kind, group, rows in zip(plan.kinds, groups, loads, strict=True)
        ]
        guesses = (
            [extrapolate(state.guess_times, group.guesses, state.time) for group in groups]
            if state.guess_times
            else None
        )
        solution = self.solver.solve(batches, guesses)
        self.effort = Effort(
            self.effort.products + solution.products,
            max(self.effort.residual, solution.residual),
            self.effort.solves + 1,
        )
        return solution

    def solved(self, state: State) -> State:
        """With the velocities of its poses."""
        solution = self.solution(state)
        groups = tuple(
            replace(
                group,
                velocities=velocities,
                guesses=np.concatenate([group.guesses[:, 1 - _GUESSES :], guess[:, None]], axis=1),
            )
            for group, velocities, guess in zip(state.groups, solution.velocities, solution.guesses, strict=True)
        )
        return replace(state, groups=groups, guess_times=(*state.guess_times[1 - _GUESSES :], state.time))

    def _moved(self, state: State, velocities: list[np.ndarray], time: float) -> list[np.ndarray]:
        poses = []
        with self._comm.agreeing():
            for kind, group, rows in zip(self._plan.kinds, state.groups, velocities, strict=True):
                if kind.population.fixed or not len(rows):
                    poses.append(group.poses)
                    continue
                moved = displaced(group.poses, (time - state.time) * rows)
                if not np.abs(moved).max() < LARGEST:
                    body = kind.bodies(group.indices)[~(np.abs(moved).max(axis=2) < LARGEST)].min()
                    raise RunError(
                        f"the pose of {self._plan.name_body(body)} is no longer finite; reduce time.dt or the loads"
                    )
                linkage = kind.species.linkage
                poses.append(linkage.closed(moved, kind.clocks(group.indices, time)) if linkage else moved)
        body = first_body_below_wall(self._comm, self._plan, [group.indices for group in state.groups], poses)
        if body is not None:
            raise _BelowWall(body)
        return poses

    def _attempt(self, state: State, time: float) -> State:
        """The state at `time`, with the old velocities still in it."""
        dt, scheme = time - state.time, self._plan.case.time.scheme
        velocities, carried = [group.velocities for group in state.groups], state
        if scheme == "midpoint":
            halfway = self._moved(state, velocities, state.time + dt / 2)
            groups = tuple(replace(group, poses=poses) for group, poses in zip(state.groups, halfway, strict=True))
            carried = self.solved(replace(state, time=state.time + dt / 2, groups=groups))
            velocities = [group.velocities for group in carried.groups]
        elif scheme == "adams-bashforth" and dt < 2.5 * state.last_dt:
            lead = dt / (2 * state.last_dt)
            velocities = [(1 + lead) * group.velocities - lead * group.previous for group in state.groups]
        groups = tuple(
            replace(latest, poses=poses, previous=group.velocities)
            for latest, group, poses in zip(
                carried.groups, state.groups, self._moved(state, velocities, time), strict=True
            )
        )
        return replace(carried, time=time, groups=groups, last_dt=dt)

    def _reach(self, state: State, time: float, halvings: int) -> State:
        try:
            return self._attempt(state, time)
        except _BelowWall as crossing:
            if halvings == MOST_HALVINGS:
                raise RunError(
                    f"{self._plan.name_body(crossing.body)} would pass through the wall at t = "
                    f"{state.time:.6g}, even with "
                    f"time.dt divided by {2**halvings}. Add or strengthen [wall_repulsion], or reduce time.dt"
                ) from None
        middle = self.solved(self._reach(state, (state.time + time) / 2, halvings + 1))
        return self._reach(middle, time, halvings + 1)

    def advance(self, state: State) -> State:
        """One step."""
        self.effort = Effort()
        case, step = self._plan.case, state.step + 1
        with self._tally.timing("time stepping"):
            if step % _REBALANCE_EVERY == 0:
                state = rebalanced(self._comm, self._plan, state)
            try:
                state = self._reach(state, step * case.time.dt, 0)
                groups, tumbles = [], []
                for kind, group in zip(self._plan.kinds, state.groups, strict=True):
                    wall = case.fluid.boundary == "wall"
                    poses, previous, tumbled = reoriented(
                        kind, group.indices, group.poses, group.previous, step, case.time.dt, wall
                    )
                    groups.append(replace(group, poses=poses, previous=previous))
                    tumbles.append(tumbled[:, None, None])
                state = self.solved(replace(state, step=step, groups=tuple(groups)))
            except InputError as error:
                raise RunError(f"at step {step}, {error}") from None
            # After a tumble the old velocity says nothing about the new one.
            groups = [
                replace(g, previous=np.where(tumbled, g.velocities, g.previous))
                for g, tumbled in zip(state.groups, tumbles, strict=True)
            ]
        return replace(state, groups=tuple(groups))
