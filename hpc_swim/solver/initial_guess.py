"""The first guess of a solve: the polynomial through the last few solutions, which are stored compactly.

A swimmer's *history* is rows of 16-bit integers, each with one power of two in its last column. The first two rows add
up to the newest solution, to nine digits. Each further row leads one solution back. Those changes are small, so their
four digits lose less than extrapolation does. A state holds them just as a checkpoint does, so resuming rounds nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._jit import jit

HISTORY_LENGTH = 3  # solutions that are kept
_LEAST_EXPONENT = -1023  # of two, whose inverse is still a double
_WIDE_ROW_TOLERANCE = 1e-6  # below this tolerance, 16 bits would cost products where steps are short, and rows have 32


@jit
def _round_rows(values: np.ndarray, bits: int, rows: np.ndarray) -> None:
    """Write each row of the values as integers of so many bits and a sign, and then their exponent."""
    most = 2.0**bits - 1
    for row in range(len(values)):
        largest = 0.0
        for k in range(values.shape[1]):
            largest = max(largest, abs(values[row, k]))
        power = max(math.frexp(largest)[1] - bits, _LEAST_EXPONENT)
        factor = math.ldexp(1.0, -power)
        for k in range(values.shape[1]):
            rows[row, k] = min(max(np.rint(values[row, k] * factor), -most), most)
        rows[row, -1] = power


def _pack_row(values: np.ndarray, integer: type) -> np.ndarray:
    """Round values (swimmers, n) to one row (swimmers, 1, n + 1) of integers, whose last is their exponent."""
    rows: np.ndarray = np.empty((len(values), values.shape[1] + 1), integer)
    _round_rows(np.ascontiguousarray(values), np.iinfo(integer).max.bit_length(), rows)
    return rows[:, None]


def _unpack_rows(rows: np.ndarray) -> np.ndarray:
    return rows[..., :-1] * np.ldexp(1.0, rows[..., -1:])


def empty_history(swimmers: int, size: int) -> np.ndarray:
    """The history before the first solve, for solutions of `size` numbers a swimmer."""
    return np.zeros((swimmers, 0, size + 1), np.int16)


def add_to_history(
    history: np.ndarray, solution: np.ndarray, tolerance: float, most: int = HISTORY_LENGTH
) -> np.ndarray:
    """Add a solution (swimmers, size) to the history, and drop the oldest if there are more than `most`."""
    integer = np.int32 if tolerance < _WIDE_ROW_TOLERANCE else np.int16
    if history.shape[1] and history.dtype != integer:  # the run was resumed with another tolerance
        history = pack_history(unpack_history(history), tolerance)
    leading = _pack_row(solution, integer)
    rows = [leading, _pack_row(solution - _unpack_rows(leading)[:, 0], integer)]
    if history.shape[1] and most > 1:
        newest = _unpack_rows(history[:, :2]).sum(axis=1)
        rows += [_pack_row(newest - solution, integer), history[:, 2:most]]
    return np.concatenate(rows, axis=1)


def unpack_history(history: np.ndarray) -> np.ndarray:
    """The solutions (swimmers, up to HISTORY_LENGTH, size), the oldest first."""
    values = _unpack_rows(history)
    for row in range(1, history.shape[1]):
        values[:, row] += values[:, row - 1]
    return values[:, :0:-1]


def lagrange_weights(time: float, times: Sequence[float]) -> np.ndarray:
    """The weights of the values at `times` in their polynomial at `time`. If they are large, only the last counts."""
    weights = [math.prod((time - other) / (node - other) for other in times if other != node) for node in times]
    return np.array(weights) if sum(map(abs, weights)) <= 20 else np.eye(len(times))[-1]


def extrapolate(history: np.ndarray, times: Sequence[float], time: float) -> np.ndarray:
    """The guess (swimmers, size) at `time`, from the history of the solutions at `times`."""
    if not len(history):
        return np.zeros((0, history.shape[2] - 1))
    shares = np.append(1.0, np.cumsum(lagrange_weights(time, times))[::-1])  # of all solutions that a row is part of
    return np.einsum("sr,srn->sn", np.ldexp(shares, history[..., -1]), history[..., :-1])


def pack_history(solutions: np.ndarray, tolerance: float) -> np.ndarray:
    """Make the history of these solutions (swimmers, count, size), the oldest first."""
    history = empty_history(len(solutions), solutions.shape[2])
    for solution in solutions.swapaxes(0, 1):
        history = add_to_history(history, solution, tolerance)
    return history
