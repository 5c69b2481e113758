"""The last few solutions, from which the solver's next guess is extrapolated, in a third of the bytes of doubles.

A swimmer's *history* is rows of 16-bit integers, each with one power of two in its last column. The first two rows add
up to the newest solution, to nine digits. Each further row leads one solution back. Those changes are small, so their
four digits lose less than extrapolation does. A state holds them just as a checkpoint does, so resuming rounds nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

GUESSES = 3  # solutions that are kept
_LEAST_POWER = -1023  # of two, whose inverse is still a double
_TIGHT = 1e-6  # below this tolerance, 16 bits would cost products where steps are short, and rows have 32


def _packed(values: np.ndarray, integer: type) -> np.ndarray:
    """From (swimmers, n) to one row (swimmers, 1, n + 1)."""
    most = np.iinfo(integer).max
    powers = np.frexp(np.abs(values).max(axis=1, keepdims=True, initial=0.0))[1] - most.bit_length()
    powers = np.maximum(powers, _LEAST_POWER)
    row: np.ndarray = np.empty((len(values), 1, values.shape[1] + 1), integer)
    digits = values * np.ldexp(1.0, -powers)
    row[:, 0, :-1], row[:, 0, -1:] = np.rint(digits, out=digits).clip(-most, most, out=digits), powers
    return row


def _unpacked(rows: np.ndarray) -> np.ndarray:
    return rows[..., :-1] * np.ldexp(1.0, rows[..., -1:])


def no_history(swimmers: int, size: int) -> np.ndarray:
    """For solutions of `size` numbers a swimmer."""
    return np.zeros((swimmers, 0, size + 1), np.int16)


def remembered(history: np.ndarray, solution: np.ndarray, tolerance: float, most: int = GUESSES) -> np.ndarray:
    """The history with a new solution (swimmers, size), and without the oldest if there are more than `most`."""
    integer = np.int32 if tolerance < _TIGHT else np.int16
    if history.shape[1] and history.dtype != integer:  # the run was resumed with another tolerance
        history = history_of(recalled(history), tolerance)
    leading = _packed(solution, integer)
    rows = [leading, _packed(solution - _unpacked(leading)[:, 0], integer)]
    if history.shape[1] and most > 1:
        rows += [_packed(guess_at(0.0, [0.0], history[:, :2]) - solution, integer), history[:, 2:most]]
    return np.concatenate(rows, axis=1)


def recalled(history: np.ndarray) -> np.ndarray:
    """The solutions (swimmers, up to GUESSES, size), the oldest first."""
    values = _unpacked(history)
    for row in range(1, history.shape[1]):
        values[:, row] += values[:, row - 1]
    return values[:, :0:-1]


def lagrange_weights(time: float, times: Sequence[float]) -> np.ndarray:
    """Of the solutions at those times, for the polynomial through them. After uneven steps only the newest counts."""
    weights = [math.prod((time - other) / (node - other) for other in times if other != node) for node in times]
    return np.array(weights) if sum(map(abs, weights)) <= 20 else np.eye(len(times))[-1]


def guess_at(time: float, times: Sequence[float], history: np.ndarray) -> np.ndarray:
    """(swimmers, size), extrapolated from the solutions at those times, without unpacking each."""
    shares = np.append(1.0, np.cumsum(lagrange_weights(time, times))[::-1])  # of all solutions that a row is part of
    return np.einsum("sr,srn->sn", np.ldexp(shares, history[..., -1]), history[..., :-1])


def history_of(solutions: np.ndarray, tolerance: float) -> np.ndarray:
    """The inverse of `recalled`."""
    history = no_history(len(solutions), solutions.shape[2])
    for solution in solutions.swapaxes(0, 1):
        history = remembered(history, solution, tolerance)
    return history
