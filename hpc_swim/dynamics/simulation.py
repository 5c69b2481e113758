"""A simulation as users call it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_array, check_integer, check_number
from ..mobility import Mobility, Tally
from ..parallel import Comm, as_comm, world
from .case import Case
from .loop import Loop, Progress
from .memory import check_memory
from .plan import Plan, make_plan
from .recorder import Recorder
from .start import first_state
from .state import State, blob_spheres, body_rows
from .stepper import Stepper


@dataclass(frozen=True)
class Report:
    """How a call of `Simulation.run` ended."""

    step: int
    steps_taken: int
    stopped: str | None
    """Why it stopped early, or None if the run is finished."""
    setup_seconds: float
    stepping_seconds: float
    phases: dict[str, float]
    """Seconds of stepping by phase, averaged over the ranks."""


def flow_of(comm: Comm, plan: Plan, stepper: Stepper, state: State, points: np.ndarray) -> np.ndarray:
    """Fluid velocity at points that all ranks have, for all ranks. Collective."""
    forces = np.vstack([rows.reshape(-1, 3) for rows in stepper.solution(state).blob_forces])
    spheres = blob_spheres(plan, [group.indices for group in state.groups], [group.poses for group in state.groups])[0]
    fluid, solver = plan.case.fluid, plan.case.solver
    mobility = Mobility(
        spheres[:, :3],
        spheres[:, 3],
        fluid.viscosity,
        fluid.boundary,
        fluid.box,
        solver.backend,
        solver.tolerance,
        comm,
    )
    return comm.concatenate(mobility.flow(points[comm.share(len(points))], forces))


class Simulation:
    """A case on all ranks that were launched, or on the mpi4py communicator `comm`. Rank 0's case counts.

    Every method is collective, and gives all ranks the same result.

    >>> from hpc_swim import Case, Population, Squirmer, Time
    >>> simulation = Simulation(Case([Population(Squirmer(b1=1.5), poses=[[0, 0, 0, 1, 0, 0, 0]])], Time(dt=0.1)))
    >>> simulation.step(20)
    >>> print(simulation.poses()[0, 2].round(9))
    2.0
    """

    def __init__(self, case: Case, comm: Any = None) -> None:
        self._created = time.monotonic()
        self._comm = world() if comm is None else as_comm(comm)

        def planned() -> Plan:
            if not isinstance(case, Case):
                raise InputError(f"case = {case!r:.60} must be a Case; load_case reads one from a file")
            return make_plan(case)

        with self._comm.one_thread():
            self._plan: Plan = self._comm.on_root(planned)
        check_memory(self._comm, self._plan)
        self._given = [population.poses for population in (case if self._comm.is_root else self._plan.case).species]
        self._tally = Tally(self._comm)
        self._stepper = Stepper(self._comm, self._plan, self._tally)
        self._state: State | None = None

    def __repr__(self) -> str:
        plan = self._plan
        kinds = ", ".join(f"{kind.count:,} {kind.name}" for kind in plan.kinds)
        return f"Simulation({kinds}; {plan.blob_count:,} blobs on {self._comm.size} rank(s), t = {self.time:g})"

    def _current(self, solved: bool = True) -> State:
        with self._comm.one_thread():
            if self._state is None:
                self._state, self._given = first_state(self._comm, self._plan, self._given), []
            if solved and not self._state.guess_times:
                self._state = self._stepper.solved(self._state)
        return self._state

    @property
    def time(self) -> float:
        return 0.0 if self._state is None else self._state.time

    def step(self, count: int = 1) -> None:
        """Advance without writing anything."""
        count, self._state = check_integer("count", count), self._current()
        with self._comm.one_thread():
            for _ in range(count):
                self._state = self._stepper.advance(self._state)

    def _gathered(self, solved: bool) -> np.ndarray:
        bodies, rows = body_rows(self._plan, self._current(solved))
        return self._comm.concatenate(rows)[np.argsort(self._comm.concatenate(bodies))]

    def poses(self) -> np.ndarray:
        """(bodies, 7) in input order: position, then quaternion with the scalar first. Every rank gets all rows."""
        return self._gathered(solved=False)[:, :7]

    def velocities(self) -> np.ndarray:
        """(bodies, 6) in input order: linear, then angular, in the lab frame."""
        return self._gathered(solved=True)[:, 7:]

    def flow(self, points: ArrayLike) -> np.ndarray:
        """Fluid velocity (n, 3) at points (n, 3), which must be the same on all ranks."""
        with self._comm.agreeing():
            points = check_array("points", points, (None, 3))
        with self._comm.one_thread():
            return flow_of(self._comm, self._plan, self._stepper, self._current(), points)

    def run(
        self,
        output: str | PathLike[str],
        *,
        resume: bool = False,
        overwrite: bool = False,
        walltime: float | None = None,
        stop: Callable[[], str | None] | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Report:
        """Step from the present state up to `time.steps`, and write the results into the folder `output`.

        Args:
            resume: go on from the folder's last checkpoint, if it has one.
            walltime: seconds from now within which to stop at a checkpoint.
            stop: asked often; once it returns a reason on any rank, all stop at a checkpoint.
            progress: called on every rank after each step.
        """
        comm = self._comm
        deadline = math.inf if walltime is None else time.monotonic() + check_number("walltime", walltime)
        recorder = Recorder(comm, self._plan, Path(output), resume, overwrite)
        try:
            with self._comm.one_thread():
                saving = time.monotonic()
                restored = recorder.restore()
                state, complete = restored or (self._current(), False)
                if not restored:
                    saving = time.monotonic()
                    recorder.begin(state)
                started = time.monotonic()
                self._tally.seconds.clear()
                loop = Loop(comm, self._plan, self._stepper, recorder, self._tally, state)
                first_step, self._state = state.step, None
                del state, restored
                try:
                    stopped = (
                        None
                        if complete
                        else loop.run(deadline, stop or (lambda: None), progress or (lambda _: None), started - saving)
                    )
                finally:
                    self._state = loop.state
        finally:
            recorder.close()
        names = comm.broadcast(sorted(set(self._tally.seconds) | {"FMM3D", "lattice"}))
        seconds = comm.sum(np.array([self._tally.seconds[name] for name in names])) / comm.size
        phases = {name: float(value) for name, value in zip(names, seconds, strict=True) if value > 0}
        setup, stepping = comm.max(np.array([started - self._created, time.monotonic() - started])).tolist()
        return Report(loop.state.step, loop.state.step - first_step, stopped, setup, stepping, phases)
