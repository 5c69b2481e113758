"""Plans for exchanges, made once and used many times. On one rank they send nothing."""

import copy
from collections.abc import Callable

import numpy as np

from .backlog import Backlog
from .comm import Comm


def unsorted(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Undo `rows[order]`. NumPy takes whole rows several times faster than it scatters them."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return np.take(rows, places, axis=0)


class Route:
    """Sends row i of an array straight to rank `destinations[i]`: for much data between few ranks. Collective.

    Rows arrive in order of the sending rank, and then in the sender's order.
    """

    def __init__(self, comm: Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        if comm.size > 1:
            self._order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")  # by radix
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = comm.swap_counts(self._sent)

    def forward(self, rows: np.ndarray, meanwhile: Backlog | None = None) -> np.ndarray:
        """Send a row to each destination, and return those that arrive."""
        if self._comm.size == 1:
            return rows
        return self._comm.exchange(np.take(rows, self._order, axis=0), self._sent, self._received, meanwhile)

    def backward(self, rows: np.ndarray, meanwhile: Backlog | None = None) -> np.ndarray:
        """Return one row for each that arrived, to the place that it came from."""
        if self._comm.size == 1:
            return rows
        returned = self._comm.exchange(np.ascontiguousarray(rows), self._received, self._sent, meanwhile)
        return unsorted(returned, self._order)

    def select(self, sent: np.ndarray, arrived: np.ndarray) -> "Route":
        """The route of some rows only, given a mask over them at either end. Not collective."""
        part, size = copy.copy(self), self._comm.size
        if size > 1:
            kept = sent[self._order]
            part._order = (np.cumsum(sent) - 1)[self._order[kept]]
            part._sent = np.bincount(np.repeat(np.arange(size), self._sent)[kept], minlength=size)
            part._received = np.bincount(np.repeat(np.arange(size), self._received)[arrived], minlength=size)
        return part


class Lookup:
    """Fetches a row for each key from the rank `holders(key)`: for little data between many ranks. Collective.

    Keys travel in hops of 1, 2, 4 ... ranks, and equal ones merge on the way. So a rank sends log2(size) messages,
    however many ranks it asks or is asked by.
    """

    def __init__(self, comm: Comm, keys: np.ndarray, holders: Callable[[np.ndarray], np.ndarray]) -> None:
        self._comm = comm
        self._hops = []
        for step in (1 << bit for bit in range((comm.size - 1).bit_length())):
            leaving = (holders(keys) - comm.rank) % comm.size & step > 0
            keys, places = np.unique(np.append(keys[~leaving], comm.shift(keys[leaving], step)), return_inverse=True)
            self._hops.append((step, leaving, *np.split(places, [np.count_nonzero(~leaving)])))
        self.asked = keys
        """The keys that this rank is asked for."""

    def answer(self, rows: np.ndarray, meanwhile: Backlog | None = None) -> np.ndarray:
        """From a row for each key in `asked`, to a row for each key that this rank asked for."""
        for step, leaving, stayed, arrived in reversed(self._hops):
            earlier = np.empty((len(leaving), *rows.shape[1:]), rows.dtype)
            earlier[~leaving], earlier[leaving] = rows[stayed], self._comm.shift(rows[arrived], -step, meanwhile)
            rows = earlier
        return rows
