"""Plans for exchanges, made once and used many times. On one rank they send nothing."""

import copy
from functools import cached_property

import numpy as np

from .backlog import Backlog
from .comm import Blocks, Comm, blocks_of
from .partition import Partition


def concatenated_ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate the ranges of `counts` consecutive indices from each of the `starts`."""
    ends = np.cumsum(counts)
    return np.repeat(starts + counts - ends, counts) + np.arange(ends[-1] if len(ends) else 0)


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    """Return the inverse of a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def undo_permutation(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Undo `rows[order]`. NumPy takes whole rows several times faster than it scatters them."""
    return np.take(rows, inverse_permutation(order), axis=0)


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """Return the order that sorts the keys. NumPy sorts those of 16 bits by radix, which is several times quicker."""
    is_narrow = len(keys) and keys.max() - keys.min() < 2**16
    return np.argsort((keys - keys.min()).astype(np.uint16) if is_narrow else keys, kind="stable")


def _taken(rows: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return np.ascontiguousarray(rows) if order is None else np.take(rows, order, axis=0)


def _blocks_by_rank(ranks: np.ndarray) -> Blocks:
    """Return the place of each rank's entries in a sorted array of ranks."""
    blocks, start = {}, 0
    while start < len(ranks):
        stop = int(ranks.searchsorted(ranks[start], "right"))
        blocks[int(ranks[start])] = slice(start, stop)
        start = stop
    return blocks


def _incoming_blocks(comm: Comm, sent: Blocks) -> Blocks:
    """Given the rows that this rank will send to each rank, return those that it will receive from each. Collective.

    The counts travel through the hypercube, as in a crystal router, and only for ranks that do exchange rows.
    """
    rows = [(target, comm.rank, block.stop - block.start) for target, block in sent.items()]
    notices = np.array(rows, np.int64).reshape(-1, 3)
    for bisection in comm.bisections:
        notices = comm.hand_over(bisection, notices, is_upper=notices[:, 0] >= bisection.middle)
    _, sources, counts = notices[np.argsort(notices[:, 1])].T.tolist()
    return blocks_of(sources, counts)


class Route:
    """Sends row i of an array straight to rank `destinations[i]`: for much data between few ranks. Collective.

    Rows arrive in order of the sending rank, and then in the sender's order. This is a sparse exchange: a rank keeps
    an entry for, and waits for, only the ranks that it shares rows with.
    """

    def __init__(self, comm: Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        if comm.size > 1:
            self._plan(destinations.astype(np.min_scalar_type(comm.size)))
            self._received = _incoming_blocks(comm, self._sent)

    def _plan(self, destinations: np.ndarray) -> None:
        """Count the rows for each rank, and find the order that sorts them. Rows in order already need no copy."""
        self._destinations = destinations
        in_order = (destinations[1:] >= destinations[:-1]).all()
        self._order = None if in_order else np.argsort(destinations, kind="stable")  # by radix
        self._places = None if self._order is None else inverse_permutation(self._order)
        self._sent = _blocks_by_rank(_taken(destinations, self._order))

    def forward(self, rows: np.ndarray, backlog: Backlog | None = None) -> np.ndarray:
        """Send a row to each destination, and return those that arrive."""
        if self._comm.size == 1:
            return rows
        return self._comm.exchange(_taken(rows, self._order), self._sent, self._received, backlog)

    def backward(self, rows: np.ndarray, backlog: Backlog | None = None) -> np.ndarray:
        """Return one row for each that arrived, to the place that it came from."""
        if self._comm.size == 1:
            return rows
        returned = self._comm.exchange(np.ascontiguousarray(rows), self._received, self._sent, backlog)
        return _taken(returned, self._places)

    def repeated(self, sent: np.ndarray, arrived: np.ndarray) -> "Route":
        """Return a route with `sent` rows in place of each, which the receivers count as `arrived`. Not collective."""
        route = copy.copy(self)
        if self._comm.size > 1:
            route._plan(np.repeat(self._destinations, sent))
            route._received = blocks_of(
                self._received, (int(arrived[block].sum()) for block in self._received.values())
            )
        return route


class DistributedSort:
    """Takes rows to the ranks that own their keys, and sorts them by key. Collective.

    Most rows are usually on the right rank, and take no part in a message.
    """

    def __init__(self, partition: Partition, keys: np.ndarray) -> None:
        self._count = len(keys)
        self._leaving = np.flatnonzero((keys < partition.low) | (keys >= partition.high))
        self._route = Route(partition.comm, partition.owners(keys[self._leaving]))
        pool = np.concatenate([keys, self._route.forward(keys[self._leaving])])
        own = np.flatnonzero((pool >= partition.low) & (pool < partition.high))
        self._order = own[_stable_order(pool[own])]
        self.keys = pool[self._order]

    @cached_property
    def _places(self) -> np.ndarray:
        """The places among the sorted rows of the caller's rows that stayed, and then of those that arrived."""
        places = np.zeros(len(self._order) + len(self._leaving), np.int64)
        places[self._order] = np.arange(len(self._order))
        return places

    def forward(self, rows: np.ndarray, backlog: Backlog | None = None) -> np.ndarray:
        """Turn a row for each of the caller's keys into a row for each of this rank's sorted keys."""
        arrived = self._route.forward(np.take(rows, self._leaving, axis=0), backlog)
        return np.take(np.concatenate([rows, arrived]) if len(arrived) else rows, self._order, axis=0)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """Undo `forward`."""
        returned = self._route.backward(np.take(rows, self._places[self._count :], axis=0))
        if not len(rows):
            return returned
        result = np.take(rows, self._places[: self._count], axis=0)
        result[self._leaving] = returned
        return result
