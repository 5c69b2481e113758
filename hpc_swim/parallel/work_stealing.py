"""Work stealing within pairs of ranks. It evens out the differences in speed that no count of work foresees."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from .backlog import Backlog, Task
from .comm import MESSAGE_TAG, Comm

_CLAIM_TAG = MESSAGE_TAG + 1
_CLAIM_DIVISOR = 16  # chosen: a claim takes one in so many of the tasks left, so the last claims are small


class _Claims:
    """How many tasks each partner has taken from its end. Neither waits for an answer, as the other may be busy."""

    def __init__(self, comm: Comm, partner: int, count: int) -> None:
        self._comm, self._partner, self._count = comm, partner, count
        self._own, self._theirs = 0, np.zeros(1, np.int64)
        self._sent: list[tuple[Any, np.ndarray]] = []
        self._received = 0

    def _receive(self) -> None:
        self._comm.mpi.Recv(self._theirs, self._partner, _CLAIM_TAG)
        self._received += 1

    def _left(self) -> int:
        return self._count - self._own - int(self._theirs[0])

    def __iter__(self) -> Iterator[int]:
        while self._left() > 0:
            first, self._own = self._own, self._own + max(self._left() // _CLAIM_DIVISOR, 1)
            claim = np.array([self._own], np.int64)
            self._sent.append((self._comm.mpi.Isend(claim, self._partner, _CLAIM_TAG), claim))
            self._comm.messages += 1
            yield from range(first, self._own)
            # In Open MPI, a probe looks only at the messages that were fetched before it, and then fetches more.
            while any(self._comm.mpi.Iprobe(self._partner, _CLAIM_TAG) for _ in range(2)):
                self._receive()

    def reconcile(self) -> range:
        """Receive all outstanding claims, and return the tasks that both ranks took because their claims crossed."""
        expected = self._comm.trade(np.array([len(self._sent)]), [self._partner], [self._partner])[0].item()
        while self._received < expected:
            self._receive()
        for request, _ in self._sent:
            request.Wait()
        return range(self._own + self._left(), self._own)


class WorkStealing:
    """Pairs each rank with another, from the last down. Of an odd number, rank 0 is alone. All is collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm, last = comm, comm.size - 1
        self._partner = last - (last - comm.rank ^ 1)

    def trade(self, rows: np.ndarray) -> np.ndarray:
        """Send these rows to the partner, and return the partner's. A lone rank gets none."""
        partner = self._partner
        return rows[:0] if partner < 0 else self._comm.trade(rows, [partner], [partner])[0]

    def swap(self, values: np.ndarray, count: int, meanwhile: Backlog) -> np.ndarray:
        """As `trade`, for a flat array, if the partner is known to send `count` values."""
        if self._partner < 0:
            return values[:0]
        sent, received = ({self._partner: slice(0, length)} for length in (len(values), count))
        return self._comm.exchange(values, sent, received, meanwhile)

    @contextmanager
    def sharing(self, count: int, do: Callable[[int], None], undo: Callable[[int], None]) -> Iterator[Iterator[Task]]:
        """Yield a queue of tasks that either partner can do. The block must finish it.

        Task i of one rank is task count - 1 - i of the other, and each starts at its own task 0. Where they meet, a
        task may be done by both, and is then undone by one.
        """
        claims = None if self._partner < 0 else _Claims(self._comm, self._partner, count)
        tasks: Iterator[Task] = (partial(do, task) for task in claims or range(count))
        try:
            yield tasks
        except (InputError, RunError):  # raised on all ranks, which may go on to other work
            if claims:
                claims.reconcile()
            raise
        assert next(tasks, None) is None, "the block left shared tasks undone"
        for task in claims.reconcile() if claims else ():
            if self._comm.rank < self._partner:
                undo(task)
