"""Projected Gauss-Seidel sweeps over the constraints of one rank, and over other ranks' that are linked to them.

Each rank keeps only the changes of its own forces. This is a restricted additive Schwarz method (Cai and Sarkis 1999).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._jit import jit
from ...parallel import Comm, Route

_MOST_SWEEPS = 100  # chosen: where so many do not suffice, conjugate gradients do better
_OVERLAP_LAYERS = 2  # fitted on the `dense` crowd: a third saves about as much as it costs


@jit
def _sweep_until(
    rows: np.ndarray,
    gradient: np.ndarray,
    floor: np.ndarray,
    rtol: float,
    bodies: np.ndarray,
    jacobians: np.ndarray,
    responses: np.ndarray,
    compliances: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Sweep over these `rows` until the projected gradient has fallen by `rtol`, and return the change of the forces.

    Between sweeps the forces also move along a conjugate direction (Silcowitz-Hansen, Niebe and Erleben 2010).
    """
    count, entries = len(bodies), 0
    for row in rows:
        entries = max(entries, 6 * bodies[row, 0] + 6, 6 * bodies[row, 1] + 6)
    # Each of these holds the changes of the forces, and then the changes of the bodies' motions that they cause.
    now, before, direction = np.zeros(count + entries), np.zeros(count + entries), np.zeros(count + entries)
    first_square, last_square = 0.0, 0.0
    for sweep in range(_MOST_SWEEPS):
        square = 0.0
        for row in rows:
            one, other = np.uint64(count + 6 * bodies[row, 0]), np.uint64(count + 6 * bodies[row, 1])
            slope = gradient[row] + compliances[row] * now[row]
            for k in range(6):
                at = np.uint64(k)
                slope += jacobians[row, 0, k] * now[one + at] + jacobians[row, 1, k] * now[other + at]
            change = max(-slope / diagonal[row], floor[row] - now[row])
            if change != 0:
                now[row] += change
                square += (change * diagonal[row]) ** 2
                for k in range(6):
                    now[one + np.uint64(k)] += change * responses[row, 0, k]
                for k in range(6):
                    now[other + np.uint64(k)] += change * responses[row, 1, k]
        first_square = first_square or square
        if not square > rtol * rtol * first_square or sweep == _MOST_SWEEPS - 1:
            break
        momentum = square / last_square if square < last_square else 0.0
        last_square = square
        for entry in range(len(now)):
            push = momentum * direction[entry]
            direction[entry] = push + now[entry] - before[entry]
            now[entry] = before[entry] = now[entry] + push
    return now[:count]


def _other_holders(comm: Comm, bodies: np.ndarray) -> np.ndarray:
    """For each of the `bodies` (n,), return the first and the last (n, 2) of the ranks that name it. Collective."""
    route = Route(comm, bodies >> 32)
    arrived, holders = route.forward(np.column_stack([bodies, np.full(len(bodies), comm.rank)])).T  # ranks rising
    _, firsts, numbers = np.unique(arrived, return_index=True, return_inverse=True)
    lasts = len(arrived) - 1 - np.unique(arrived[::-1], return_index=True)[1]
    return route.backward(holders[np.column_stack([firsts, lasts])[numbers]])


class Overlap:
    """Gives each rank copies of others' constraints that are linked to its own. Collective.

    The first layer of copies shares a body with its own constraints, and each further layer with the one before.
    `bodies` (n, 2) are those of each constraint, as their rank << 32 | their slot. `moves` (n, 2) says whether they can
    move. Where over two ranks hold constraints of a body, two of them get the copies.
    """

    def __init__(self, comm: Comm, bodies: np.ndarray, moves: np.ndarray) -> None:
        held, copies = bodies, np.zeros(0, np.int64)
        for layer in range(_OVERLAP_LAYERS):
            named, numbers = np.unique(held, return_inverse=True)
            ranks = _other_holders(comm, named)[numbers.reshape(-1, 2)[: len(bodies)]]
            rows, sides, ends = np.nonzero((ranks != comm.rank) & moves[..., None])
            copies = np.union1d(copies, ranks[rows, sides, ends] << 32 | rows)
            self._rows, self._route = copies & (2**32 - 1), Route(comm, copies >> 32)
            if layer + 1 < _OVERLAP_LAYERS:
                held = self.extend(bodies)

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """Append the rows of the copies to those of this rank's constraints."""
        return np.concatenate([rows, self._route.forward(rows[self._rows])])


@dataclass(frozen=True)
class GaussSeidel:
    """The matrix J N Jᵀ + compliances of this rank's constraints, as each body's own mobility N gives it.

    What a joint passes on from one part to another is left out. With an `overlap`, `step` is collective.
    """

    bodies: np.ndarray  # (n, 2): any numbers that tell the sides' bodies apart, on all ranks
    jacobians: np.ndarray  # (n, 2, 6): J
    responses: np.ndarray  # (n, 2, 6): N Jᵀ
    compliances: np.ndarray
    diagonal: np.ndarray
    overlap: Overlap | None = None

    @cached_property
    def _matrix(self) -> tuple[np.ndarray, ...]:
        """The arrays that `_sweep_until` takes, with the copies of other ranks' constraints."""
        arrays = [self.bodies, self.jacobians, self.responses, self.compliances, self.diagonal]
        bodies, *others = map(self.overlap.extend, arrays) if self.overlap else arrays
        return np.unique(bodies, return_inverse=True)[1].reshape(-1, 2), *others

    def step(self, free: np.ndarray, gradient: np.ndarray, floor: np.ndarray, rtol: float) -> np.ndarray:
        """The change of the `free` forces, none below `floor`, that roughly minimises a quadratic of this gradient."""
        if self.overlap:
            free, gradient, floor = self.overlap.extend(np.column_stack([free, gradient, floor])).T.copy()
        return _sweep_until(np.flatnonzero(free), gradient, floor, rtol, *self._matrix)[: len(self.bodies)]
