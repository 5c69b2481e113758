"""Multiplying small matrices, in SIMD lanes.

BLAS first copies both factors into a layout of its own. For the matrices of one cell or one body, that copy can take
longer than the multiplication does. Here the factors are read where they lie.
"""

from typing import Any

import numpy as np

from .._jit import jit_calling, jit_inline
from .lanes import LANES, as_lanes, load, prefetch, store

_MAX_BYTES = 2**20  # of the right factor; chosen to fit a second-level cache, beyond which BLAS's copies repay


@jit_inline
def _four_rows(first: int, last: int) -> tuple[Any, Any, Any, Any]:
    """Rows past the `last` repeat that one. Unsigned indices spare the compiled code a test for negative ones."""
    rows = min(first, last), min(first + 1, last), min(first + 2, last), min(first + 3, last)
    return np.uint64(rows[0]), np.uint64(rows[1]), np.uint64(rows[2]), np.uint64(rows[3])


@jit_inline
def _add_to_four(sums: Any, left: np.ndarray, rows: Any, k: int, lanes: Any) -> tuple[Any, Any, Any, Any]:
    return (
        sums[0] + left[rows[0], k] * lanes,
        sums[1] + left[rows[1], k] * lanes,
        sums[2] + left[rows[2], k] * lanes,
        sums[3] + left[rows[3], k] * lanes,
    )


@jit_calling(load)
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, adds: bool) -> None:
    """Write `left @ right` into `out`, or add it. `right` and `out` must be C-contiguous, and all of one precision.

    The first rows of `right` are used, as many as `left` has columns. Eight rows of the result are summed at a time,
    which keeps two arithmetic units busy although each sum takes four cycles.
    """
    zero, (height, depth), width = as_lanes(0.0, out), left.shape, right.shape[1]
    ahead = LANES if width > LANES else depth * width  # the next columns, or the next matrix in a stack of narrow ones
    for column in range(0, width, LANES):
        count = width - column
        for first in range(0, height, 8):
            upper_rows, lower_rows = _four_rows(first, height - 1), _four_rows(first + 4, height - 1)
            upper = lower = (zero, zero, zero, zero)
            for k in range(depth):
                prefetch(right, k * width + column + ahead)
                lanes = load(right, k * width + column, count)
                upper = _add_to_four(upper, left, upper_rows, k, lanes)
                lower = _add_to_four(lower, left, lower_rows, k, lanes)
            for row, sums in enumerate(upper + lower):
                if first + row < height:
                    at = (first + row) * width + column
                    store(out, at, count, load(out, at, count) + sums if adds else sums)


@jit_calling(load)
def multiply_columns(
    values: np.ndarray, columns: np.ndarray, matrix: np.ndarray, out: np.ndarray, out_columns: np.ndarray
) -> None:
    """Set `out[:, out_columns] = values[:, columns] @ matrix`, in the matrix's precision. The indices are unsigned."""
    chosen, found = np.empty((8, len(columns)), matrix.dtype), np.empty((8, len(out_columns)), matrix.dtype)
    for first in range(0, len(values), 8):
        count = min(8, len(values) - first)
        for row in range(count):
            for k in range(len(columns)):
                chosen[row, k] = values[np.uint64(first + row), columns[k]]
        multiply(chosen[:count], matrix, found, False)
        for row in range(count):
            for k in range(len(out_columns)):
                out[np.uint64(first + row), out_columns[k]] = found[row, k]


@jit_calling(load)
def multiply_stacks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right` for two C-contiguous stacks of matrices. The left one may hold one matrix for all."""
    products = np.empty((len(right), left.shape[1], right.shape[2]), right.dtype)
    for number in range(len(right)):
        multiply(left[min(number, len(left) - 1)], right[number], products[number], False)
    return products


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right` for two matrices, by `multiply` if they suit it and else by BLAS."""
    are_alike = left.dtype == right.dtype and left.shape[1:] == right.shape[:1]
    if LANES == 1 or right.nbytes > _MAX_BYTES or not are_alike:
        return left @ right
    out = np.empty((len(left), right.shape[1]), right.dtype)
    multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out, False)
    return out
