"""Signals that ask a run to stop at a checkpoint. Imports nothing heavy, so that the hooks are there from the start."""

import os
import signal
import time
from types import FrameType


class StopRequests:
    def __init__(self) -> None:
        self.started = time.monotonic()
        self.has_advanced = False
        """SIGUSR1 announces a time limit, and waits for one step, so that a chain of requeued jobs always gets on."""
        self._received: set[int] = set()
        self._interrupted = 0.0

    def listen(self) -> None:
        """May be called again, as some MPIs install handlers of their own when they start."""
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._handle)
            signal.siginterrupt(number, False)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            if self._interrupted and time.monotonic() - self._interrupted > 0.3:  # a second Ctrl-C ends it at once
                os._exit(128 + number)
            self._interrupted = time.monotonic()
        self._received.add(number)

    def reason(self) -> str | None:
        due = [number for number in sorted(self._received) if number != signal.SIGUSR1 or self.has_advanced]
        return f"{signal.Signals(due[-1]).name} was received" if due else None
