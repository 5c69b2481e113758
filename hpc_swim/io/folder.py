"""The output folder: who may use it, its status, and the table of steps."""

import errno
import fcntl
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, warn
from .checkpoint import NEWEST, PREVIOUS
from .disk import PARTIAL, sync, write_text, writing
from .frames import SEGMENTS, TRAJECTORY

STEPS, STATUS, LOCK = "steps.csv", "status.txt", ".lock"
STEP_COLUMNS = ("step", "time", "seconds", "products", "residual", "solves")
_RESULTS = (NEWEST, PREVIOUS, TRAJECTORY, SEGMENTS, STEPS, STATUS)
_LOCK_PATIENCE = 2.0  # seconds: the ranks of a killed job may outlive their launcher by a moment


class Folder:
    """Held by rank 0 alone. The lock is the kernel's, so it ends with the process, however that ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._made = not path.exists()
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot use {path} as the output folder: {error.strerror}. Choose another with --output"
            ) from None
        deadline = time.monotonic() + _LOCK_PATIENCE
        while not self._try_lock():
            if time.monotonic() > deadline:
                os.close(self._lock)
                raise InputError(f"{path} is in use by another running job. Wait for it, or choose another --output")
            time.sleep(0.1)

    def _try_lock(self) -> bool:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            warn(
                f"{self.path} is on a file system without locks ({error.strerror}); start only one job at a time on it"
            )
        return True

    def release(self) -> None:
        if self._made and [path.name for path in self.path.iterdir()] == [LOCK]:
            with suppress(OSError):
                (self.path / LOCK).unlink()
                self.path.rmdir()
        os.close(self._lock)

    def results(self) -> list[Path]:
        return [self.path / name for name in _RESULTS if (self.path / name).exists()]

    def remove_partial_files(self) -> None:
        for path in self.path.glob(f".*{PARTIAL}*"):
            with suppress(OSError):
                path.unlink()

    def clear(self) -> None:
        """Remove an earlier run's files, and nothing else."""
        with writing(self.path):
            for path in self.results():
                shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()

    def set_aside(self) -> None:
        """Keep the results of a run that left no checkpoint, unless they are just its first frame."""
        steps = self.path / STEPS
        if (self.path / TRAJECTORY).exists() and not (
            steps.exists() and steps.stat().st_size <= len(",".join(STEP_COLUMNS)) + 1
        ):
            with writing(self.path):
                aside = next(
                    path for number in range(1, 10**6) if not (path := self.path / f"earlier-{number}").exists()
                )
                aside.mkdir()
                for path in self.results():
                    path.replace(aside / path.name)
            warn(f"{self.path} has results but no checkpoint; they are now in {aside}, and the run starts afresh")
        self.clear()

    def write_status(self, text: str) -> None:
        write_text(self.path / STATUS, text + "\n")

    def start_steps(self, last_step: int) -> None:
        """Begin the table, or cut it back to a checkpoint."""
        path = self.path / STEPS
        if not last_step or not path.exists():
            write_text(path, ",".join(STEP_COLUMNS) + "\n")
            return
        with writing(path), path.open("r+b") as file:
            end = len(file.readline())
            for line in file:
                step = line.split(b",")[0]
                if not line.endswith(b"\n") or not step.isdigit() or int(step) > last_step:
                    break
                end += len(line)
            file.truncate(end)

    def add_step(self, step: int, now: float, seconds: float, products: int, residual: float, solves: int) -> None:
        with writing(self.path / STEPS), (self.path / STEPS).open("a") as file:
            file.write(f"{step},{now:.15g},{seconds:.6g},{products},{residual:.3e},{solves}\n")

    def sync_steps(self) -> None:
        with writing(self.path / STEPS):
            sync(self.path / STEPS)
