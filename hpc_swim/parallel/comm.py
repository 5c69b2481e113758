"""Collective operations on NumPy arrays. Every one of them also works in a lone process without MPI."""

import atexit
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..errors import InputError, RunError
from .backlog import Backlog

Result = TypeVar("Result")
TAG = 30577  # unlikely to be one that the caller uses on the same communicator


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Comm:
    """An mpi4py communicator, or this process alone. All methods are collective.

    `messages` and `bytes` count what this rank has sent, a reduction as one message for each of its log2(size) rounds.
    `seconds` is the time spent inside MPI, waiting included.

    A method that is given a backlog as `meanwhile` does its chores for as long as it would otherwise wait. Either all
    ranks give one, or none. No other call does any work but its own.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.messages = 0
        self.bytes = 0
        self.seconds = 0.0

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @contextmanager
    def _traffic(self, messages: int, size: int) -> Iterator[Any]:
        from mpi4py import MPI

        self.messages += messages
        self.bytes += size
        started = time.perf_counter()
        yield MPI
        self.seconds += time.perf_counter() - started

    def _work_until(self, done: Callable[[], bool], backlog: Backlog | None) -> None:
        """Returns early if the chores run out. Their time does not count as MPI's."""
        while backlog and not done() and (chore := backlog.take()):
            started = time.perf_counter()
            chore()
            self.seconds -= time.perf_counter() - started

    def _wait(self, request: Any, meanwhile: Backlog | None) -> None:
        self._work_until(request.Test, meanwhile)
        request.Wait()

    def _collective(self, name: str, meanwhile: Backlog | None, *arguments: Any) -> None:
        """MPI libraries tune their blocking collectives best, so those serve wherever there is no backlog."""
        if meanwhile:
            self._wait(getattr(self.mpi, "I" + name.lower())(*arguments), meanwhile)
        else:
            getattr(self.mpi, name)(*arguments)

    def _reduce(self, value: Any, operation: str, meanwhile: Backlog | None = None) -> Any:
        if self.size == 1:
            return value
        result = np.array(value, order="C")
        with self._traffic(math.ceil(math.log2(self.size)), 2 * result.nbytes) as MPI:
            self._collective("Allreduce", meanwhile, MPI.IN_PLACE, result, getattr(MPI, operation))
        return result if result.ndim else result.item()

    def sum(self, value: Any, meanwhile: Backlog | None = None) -> Any:
        """Elementwise over ranks, as are `min` and `max`. All ranks must pass the same type."""
        return self._reduce(value, "SUM", meanwhile)

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def any(self, flag: Any) -> bool:
        return bool(self.max(int(bool(flag))))

    def norm(self, array: np.ndarray) -> float:
        return math.sqrt(self.sum(float(np.vdot(array, array))))

    def bounds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lowest and highest corner of all ranks' points (n, 3)."""
        low = [points[:, axis].min(initial=np.inf) for axis in range(3)]
        high = [-points[:, axis].max(initial=-np.inf) for axis in range(3)]
        both = self.min(np.array(low + high))
        return both[:3], -both[3:]

    def offsets(self, count: int) -> np.ndarray:
        """Where each rank's rows start if all are put end to end, and the total last: shape (size + 1,)."""
        counts = np.zeros(self.size + 1, np.int64)
        counts[self.rank + 1] = count
        return np.cumsum(self.sum(counts))

    def share(self, count: int) -> slice:
        """This rank's part of range(count), dealt out in even blocks. Not collective."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def share_owners(self, indices: np.ndarray, count: int) -> np.ndarray:
        """The rank whose `share` holds each index. Not collective."""
        return ((indices + 1) * self.size - 1) // max(count, 1)

    def collect(self, item: Result) -> list[Result]:
        """One small Python object from each rank."""
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """All ranks' rows on every rank."""
        if self.size == 1:
            return rows
        offsets = self.offsets(len(rows))
        result = np.empty((offsets[-1], *rows.shape[1:]), rows.dtype)
        row = _row_type(result)
        with self._traffic(self.size - 1, result.nbytes):
            self.mpi.Allgatherv(
                [np.ascontiguousarray(rows), len(rows), row], [result, np.diff(offsets), offsets[:-1], row]
            )
        return result

    def swap_counts(self, sent: np.ndarray) -> np.ndarray:
        """From how many rows go to each rank, to how many come from it."""
        received = np.empty_like(sent)
        with self._traffic(math.ceil(math.log2(self.size)), sent.nbytes):
            self.mpi.Alltoall(sent, received)
        return received

    def exchange(
        self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray, meanwhile: Backlog | None = None
    ) -> np.ndarray:
        """Send runs of contiguous rows to the ranks in turn, given the counts both ways."""
        ends, their_ends = sent.cumsum(), received.cumsum()
        result = np.empty((their_ends[-1], *rows.shape[1:]), rows.dtype)
        if size := _row_size(rows):
            row, staying = _row_type(rows), int(sent[self.rank])
            given, taken = [rows, sent, ends - sent, row], [result, received, their_ends - received, row]
            with self._traffic(np.count_nonzero(sent) - bool(staying), (len(rows) - staying) * size):
                self._collective("Alltoallv", meanwhile, given, taken)
        return result

    def shift(self, rows: np.ndarray, step: int, meanwhile: Backlog | None = None) -> np.ndarray:
        """Pass contiguous rows `step` ranks on round the ring, and return those that arrive."""
        return self._pass(rows, (self.rank + step) % self.size, (self.rank - step) % self.size, meanwhile)

    def trade(self, rows: np.ndarray, partner: int) -> np.ndarray:
        """Swap contiguous rows with one rank. Collective over those two."""
        return self._pass(rows, partner, partner)

    def _pass(self, rows: np.ndarray, target: int, source: int, meanwhile: Backlog | None = None) -> np.ndarray:
        row = _row_type(rows)
        with self._traffic(1, rows.nbytes) as MPI:
            sending = self.mpi.Isend([rows, len(rows), row], target, TAG)
            status = MPI.Status()
            self._work_until(lambda: self.mpi.Iprobe(source, TAG), meanwhile)
            self.mpi.Probe(source, TAG, status)
            result = np.empty((status.Get_count(row), *rows.shape[1:]), rows.dtype)
            self._wait(self.mpi.Irecv([result, len(result), row], source, TAG), meanwhile)
            self._wait(sending, meanwhile)
        return result

    def broadcast(self, item: Any) -> Any:
        return item if self.size == 1 else self.mpi.bcast(item)

    @contextmanager
    def agreeing(self, meanwhile: Backlog | None = None) -> Iterator[None]:
        """If the block raises InputError or RunError on any rank, raise it on all. The block must not communicate."""
        error = None
        try:
            yield
        except (InputError, RunError) as caught:
            error = caught
        first = self._reduce(self.size if error is None else self.rank, "MIN", meanwhile)
        if first < self.size:
            shared: Any = error if self.size == 1 else self.mpi.bcast(error, root=first)
            raise error if self.rank == first and error else shared

    def on_root(self, task: Callable[[], Result]) -> Result:
        """Do a task on rank 0 alone. All ranks get its result or its error."""
        result = None
        with self.agreeing():
            if self.is_root:
                result = task()
        return self.broadcast(result)

    def one_thread(self) -> AbstractContextManager[Any]:
        """Within this, BLAS does not start a thread for each core in every rank. Not collective."""
        return _thread_pools().limit(limits=1) if self.size > 1 else nullcontext()

    def ranks_on_node(self) -> int:
        if self.size == 1:
            return 1
        from mpi4py import MPI

        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        count = node.Get_size()
        node.Free()
        return count

    def abort(self, status: int) -> None:
        """End all ranks at once. Not collective."""
        self.mpi.Abort(status)


def as_comm(comm: Any) -> Comm:
    if isinstance(comm, Comm):
        return comm
    if comm is not None and not hasattr(comm, "Get_rank"):
        raise InputError(f"comm = {comm!r} must be an mpi4py communicator or None")
    return Comm(comm)


@cache
def _bytes_type(size: int) -> Any:
    from mpi4py import MPI

    kind = MPI.BYTE.Create_contiguous(size).Commit()
    atexit.register(lambda: None if MPI.Is_finalized() else kind.Free())  # or MPICH reports a leak
    return kind


def _row_size(rows: np.ndarray) -> int:
    return rows.itemsize * math.prod(rows.shape[1:])


def _row_type(rows: np.ndarray) -> Any:
    """An MPI type for one row, so that counts stay far below the limit of a C int."""
    return _bytes_type(_row_size(rows))
