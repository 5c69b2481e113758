"""M2L below the top level: transfers from cells' multipoles to the locals of cells that are two or three cells away.

All pairs with one offset, or a mirror image of it, share a matrix, and are done together.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._jit import jit_calling
from ...parallel import Task, Timers
from ..lanes import load
from ..small_matrices import multiply
from .basis import Basis
from .let import EssentialTree

_BATCH_SIZE = 64  # pairs of cells in one matrix product; chosen to suit the cache


@jit_calling(multiply, load)
def add_transfers(
    matrix: np.ndarray,
    signs: np.ndarray,
    multipoles: np.ndarray,
    out: np.ndarray,
    pairs: np.ndarray,
    second: Any = None,
) -> None:
    """For each row (target, source, reflection) of `pairs`, add the source's multipole times the reflected matrix.

    If `second` is given and not empty, the transfer is the product of `matrix` and `second`.
    """
    modes = len(matrix)
    batch, results = np.empty((_BATCH_SIZE, modes), matrix.dtype), np.empty((_BATCH_SIZE, modes), matrix.dtype)
    between = np.empty((_BATCH_SIZE, matrix.shape[1]), matrix.dtype)
    for start in range(0, len(pairs), _BATCH_SIZE):
        count = min(_BATCH_SIZE, len(pairs) - start)
        for row in range(count):
            source, flip = pairs[start + row, 1], pairs[start + row, 2]
            for mode in range(modes):
                batch[row, mode] = multipoles[source, mode] * signs[flip, mode]
        if second is not None and len(second):
            multiply(batch[:count], matrix, between, False)
            multiply(between[:count], second, results, False)
        else:
            multiply(batch[:count], matrix, results, False)
        for row in range(count):
            target, flip = pairs[start + row, 0], pairs[start + row, 2]
            for mode in range(modes):
                out[target, mode] += results[row, mode] * signs[flip, mode]


def by_offset(targets: np.ndarray, sources: np.ndarray, offsets: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """Group pairs of cells into rows for `add_transfers`, by the absolute value of their offsets (n, 3)."""
    if not len(targets):
        return {}
    sizes = np.abs(offsets)
    shape = (int(sizes.max()) + 1,) * 3
    codes = np.ravel_multi_index(tuple(sizes.T), shape).astype(np.min_scalar_type(shape[0] ** 3))
    order = np.argsort(codes, kind="stable")
    flips = (offsets[:, 0] < 0) * np.int8(4) + (offsets[:, 1] < 0) * np.int8(2) + (offsets[:, 2] < 0)
    pairs = np.stack([column[order].astype(np.int32) for column in (targets, sources, flips)], axis=1)
    firsts = np.concatenate([[0], np.flatnonzero(np.diff(codes[order])) + 1])
    return dict(zip(map(tuple, sizes[order[firsts]].tolist()), np.split(pairs, firsts[1:]), strict=True))


class M2lLists:
    """The M2L lists of one level, for each of the boundary's `terms` kernels."""

    def __init__(self, tree: EssentialTree, level: int, terms: int, timers: Timers) -> None:
        self._cells = len(tree.levels[level].keys)
        lists = [by_offset(*tree.levels[level].far_pairs(tree.grid, term)) for term in range(terms) if level]
        self._groups = [(offset, term, pairs) for term, own in enumerate(lists) for offset, pairs in own.items()]
        self._cell_periods, self._timers = tree.grid.cell_periods(level), timers
        self.count = sum(len(pairs) for _, _, pairs in self._groups)

    def m2l(self, basis: Basis, multipoles: np.ndarray) -> tuple[Iterator[Task], np.ndarray]:
        """Return the queued transfers from the known cells' multipoles, and the array that they will add to."""
        sums = np.zeros((self._cells, basis.size), multipoles.dtype)
        signs = basis.signs.astype(multipoles.dtype)

        def add(offset: tuple[int, ...], term: int, pairs: np.ndarray) -> None:
            with self._timers.timing("transfers"):
                matrix, *more = basis.transfer(offset, self._cell_periods, term)
                add_transfers(matrix, signs, multipoles, sums, pairs, more[0] if more else matrix[:0])

        return (partial(add, *group) for group in self._groups), sums
