"""What a run leaves in its folder, and how a later run takes it up."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..errors import InputError, RunError, warn
from ..io.checkpoint import Table, find_checkpoint, read_facts, read_tables, retire_damaged, write_checkpoint
from ..io.folder import Folder
from ..io.frames import FrameWriter, plain_frames
from ..io.h5md import Entry, Header
from ..io.hdf5 import has_parallel_hdf5
from ..parallel import Comm
from .description import changed_physics
from .plan import Plan
from .state import Group, State, body_rows, rebalanced
from .stepper import Effort
from .versions import versions


def _header(comm: Comm, plan: Plan) -> Header:
    entries = tuple(
        Entry(
            kind.name,
            kind.species,
            kind.count,
            phase if isinstance(phase := kind.population.phase, np.ndarray) else None,
        )
        for kind in plan.kinds
    )
    return Header(tomli_w.dumps(plan.description), versions(comm), entries, plan.case.time.dt, plan.case.fluid.lengths)


class Recorder:
    """Holds the folder's lock until it is closed. All methods but `close` are collective.

    Frames and steps always reach the disk before the checkpoint that counts on them.
    """

    def __init__(self, comm: Comm, plan: Plan, path: Path, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise InputError("resume and overwrite rule each other out; choose one")
        if comm.size > 1 and comm.any(not has_parallel_hdf5()):
            raise InputError(
                f"launched on {comm.size} ranks, but parallel h5py is missing: this one was built without MPI. See "
                "`hpc-swim doctor`, or run one process"
            )
        self._comm, self._plan, self._path, self._resume = comm, plan, path, resume
        self._frames = FrameWriter(comm, path, _header(comm, plan))
        self._folder: Folder | None = None
        self.checkpoint_step = -1
        with comm.agreeing():
            if comm.is_root:
                self._folder = Folder(path)
                if self._folder.results() and not (resume or overwrite):
                    self.close()
                    raise InputError(
                        f"{path} already holds a run. Add --resume to go on with it or --overwrite to replace it, or "
                        "choose another --output"
                    )

    def _on_folder(self, task: Callable[[Folder], Any]) -> None:
        with self._comm.agreeing():
            if self._folder is not None:
                task(self._folder)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.release()
            self._folder = None

    def restore(self) -> tuple[State, bool] | None:
        """The state of the last checkpoint, and whether the run is complete. If not, the folder is cut back to it."""
        comm, plan, time = self._comm, self._plan, self._plan.case.time
        source = find_checkpoint(comm, self._path) if self._resume else None
        if source is None:
            return None
        facts = comm.on_root(lambda: read_facts(source))
        if changes := changed_physics(facts["case"], plan.description):
            raise InputError(
                f"cannot resume {self._path}, as the physics has changed: {'; '.join(changes[:3])}. Undo that, or "
                "start a new run in another --output"
            )
        groups = tuple(Group(table.indices, **table.arrays) for table in read_tables(comm, source))
        step, frames = facts["step"], facts["frames"]
        state = rebalanced(
            comm, plan, State(step, step * time.dt, groups, facts["last_dt"], tuple(facts["guess_times"]))
        )
        self.checkpoint_step = step
        if (
            step >= time.steps
            and facts["last_frame"] == step
            and comm.on_root(lambda: plain_frames(self._path)) == frames
        ):
            return state, True

        self._on_folder(Folder.remove_partial_files)
        self._on_folder(lambda folder: retire_damaged(folder.path, source))
        # A frame that was saved only for being the last does not belong in an extended run.
        extra = frames > 1 and facts["last_frame"] == step and step % facts["case"]["time"]["save_every"] != 0
        self._frames.reopen(frames - extra)
        self._on_folder(lambda folder: folder.start_steps(step))
        if self._frames.steps[-1] != step and (step >= time.steps or step % time.save_every == 0):
            self._frames.record(step, *body_rows(plan, state))
            self.checkpoint_step = -1
        return state, False

    def begin(self, state: State) -> None:
        """Start afresh."""
        self._on_folder(Folder.remove_partial_files)
        self._on_folder(Folder.set_aside if self._resume else Folder.clear)
        self._on_folder(lambda folder: folder.start_steps(0))
        self._frames.record(state.step, *body_rows(self._plan, state))
        self.checkpoint(state)

    def add_step(self, state: State, seconds: float, effort: Effort) -> None:
        time = self._plan.case.time
        self._on_folder(
            lambda folder: folder.add_step(
                state.step, state.time, seconds, effort.products, effort.residual, effort.solves
            )
        )
        if state.step % time.save_every == 0 or state.step == time.steps:
            self._frames.record(state.step, *body_rows(self._plan, state))

    def checkpoint(self, state: State) -> None:
        if state.step == self.checkpoint_step:
            return
        self._frames.flush()
        self._on_folder(Folder.sync_steps)
        facts = {
            "step": state.step,
            "last_dt": state.last_dt,
            "guess_times": state.guess_times,
            "frames": len(self._frames.steps),
            "last_frame": self._frames.steps[-1],
            "case": self._plan.description,
        }
        tables = []
        for kind, group in zip(self._plan.kinds, state.groups, strict=True):
            arrays = group.arrays()
            tables.append(Table(kind.count, arrays.pop("indices"), arrays))
        write_checkpoint(self._comm, self._path, facts, tables)
        self.checkpoint_step = state.step

    def finish(self, state: State) -> None:
        self.checkpoint(state)
        try:
            self._frames.finish()
        except RunError as error:
            if self._comm.is_root:
                warn(f"{error}. The trajectory is complete, but needs its folder `segments` until --resume joins them")

    def set_status(self, text: str) -> None:
        with suppress(RunError):  # on a full disk, the exit status and the message must do
            self._on_folder(lambda folder: folder.write_status(text))
