"""The run loop, and when it stops."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..errors import RunError
from ..mobility import Tally
from ..parallel import Comm
from .plan import Plan
from .recorder import Recorder
from .state import State
from .stepper import Stepper


@dataclass(frozen=True)
class Progress:
    """One completed step. The first report of a run has no products: it tells where the run starts."""

    step: int
    steps: int
    time: float
    seconds: float
    products: int
    residual: float


class _Stop(RunError):
    """Abandons the step under way."""


class _Watch:
    """Asked before every product, so that even a step of many minutes gives way in time."""

    def __init__(self, comm: Comm, deadline: float, stop: Callable[[], str | None]) -> None:
        self._comm, self._deadline, self._stop = comm, deadline, stop
        self._asked = time.monotonic()
        self._longest_wait = 0.0
        self.saving_seconds = 0.0
        self.has_advanced = False
        """A time limit waits for one step, so that a chain of short jobs always gets on."""

    def check(self) -> None:
        now = time.monotonic()
        self._longest_wait, self._asked = max(0.9 * self._longest_wait, now - self._asked), now
        reason = self._stop()
        if (
            not reason
            and self.has_advanced
            and now + 1.5 * self._longest_wait + 2 * self.saving_seconds > self._deadline
        ):
            reason = "the walltime is nearly used up"
        if self._comm.any(reason):
            raise _Stop(next(filter(None, self._comm.collect(reason))))


class Loop:
    """Steps and records. `state` is always the last whole one."""

    def __init__(
        self, comm: Comm, plan: Plan, stepper: Stepper, recorder: Recorder, tally: Tally, state: State
    ) -> None:
        self._comm, self._time, self._stepper, self._recorder, self._tally = (
            comm,
            plan.case.time,
            stepper,
            recorder,
            tally,
        )
        self.state = state

    def _checkpoint(self) -> float:
        started = time.monotonic()
        with self._tally.timing("output"):
            self._recorder.checkpoint(self.state)
        return time.monotonic() - started

    def _status(self, word: str, detail: str = "") -> None:
        self._recorder.set_status(
            f"{word} at step {self._recorder.checkpoint_step} of {self._time.steps}" + f": {detail}" * bool(detail)
        )

    def _step_to_end(self, watch: _Watch, progress: Callable[[Progress], None]) -> None:
        settings, saved = self._time, time.monotonic()
        while self.state.step < settings.steps:
            started = time.monotonic()
            try:
                self.state = self._stepper.advance(self.state)
            except RunError:
                self._checkpoint()
                raise
            seconds, effort = time.monotonic() - started, self._stepper.effort
            watch.has_advanced = True
            with self._tally.timing("output"):
                self._recorder.add_step(self.state, seconds, effort)
            overdue = self._comm.any(time.monotonic() - saved > 60 * settings.checkpoint_minutes)
            if overdue or self.state.step % (settings.checkpoint_every or math.inf) == 0:
                watch.saving_seconds = self._checkpoint()
                saved = time.monotonic()
            progress(
                Progress(self.state.step, settings.steps, self.state.time, seconds, effort.products, effort.residual)
            )

    def run(
        self,
        deadline: float,
        stop: Callable[[], str | None],
        progress: Callable[[Progress], None],
        saving_seconds: float,
    ) -> str | None:
        """Why it stopped early, or None if it finished. A failure is raised, after a checkpoint if possible."""
        watch = _Watch(self._comm, deadline, stop)
        watch.saving_seconds = saving_seconds
        self._recorder.set_status(f"running from step {self.state.step} of {self._time.steps}")
        progress(Progress(self.state.step, self._time.steps, self.state.time, 0.0, 0, 0.0))
        self._stepper.solver.before_product = watch.check
        try:
            self._step_to_end(watch, progress)
            with self._tally.timing("output"):
                self._recorder.finish(self.state)
        except _Stop as reason:
            self._status("stopped", str(reason))
            return str(reason)
        except RunError as error:
            self._status("failed", str(error))
            raise RunError(f"{error}. The last checkpoint is at step {self._recorder.checkpoint_step}") from None
        finally:
            self._stepper.solver.before_product = lambda: None
        self._status("finished")
        return None
