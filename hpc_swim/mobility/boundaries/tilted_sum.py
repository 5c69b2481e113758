"""M2L between the top cells of a box whose images slide along x. `lees_edwards` explains its layer of copies."""

from weakref import WeakKeyDictionary

import numpy as np

from ..._jit import jit_calling
from ...parallel import add_to_columns
from ..fmm import Basis, Grid
from ..lanes import load
from ..small_matrices import multiply
from .cell_waves import CellWaves
from .lattice_table import transform_mirrored_table, wave_counts
from .plane_ewald import bulk_tensor
from .plane_waves import LayerSeries, PlaneWaves

_LAYER_ROWS = 4  # derived: a wave has a cosine and a sine sum along x and along y


@jit_calling(multiply, load)
def _add_to_modes(
    table: np.ndarray, modes: np.ndarray, signs: np.ndarray, multipoles: np.ndarray, locals_: np.ndarray
) -> None:
    """Add to these `modes` of the locals what their own layer and the adjacent ones cause. See `_AdjacentLayers`."""
    (_, rows, size), count = multipoles.shape, len(modes)
    sources, found = np.empty((rows, size + count), table.dtype), np.empty((rows, count), table.dtype)
    for wave in range(len(table)):
        for row in range(rows):
            # The last layer holds the copies, which feel only the layer below them.
            above, below = min(row + _LAYER_ROWS, rows - 1), max(row - _LAYER_ROWS, 0)
            in_box, has_below = table.dtype.type(row + _LAYER_ROWS < rows), table.dtype.type(row >= _LAYER_ROWS)
            upper, lower, source = multipoles[wave, above], multipoles[wave, below], sources[row]
            for mode in range(size):
                source[mode] = in_box * upper[mode] + has_below * signs[mode] * lower[mode]
            for k in range(count):
                source[np.uint64(size + k)] = in_box * multipoles[wave, row, modes[k]]
        multiply(sources, table[wave], found, False)
        for row in range(rows):
            for k in range(count):
                locals_[wave, row, modes[k]] += found[row, k]


class _AdjacentLayers:
    """M2L within a layer of `shape` cells and between adjacent layers, from all copies along x and y.

    The modes that are even in z and the odd ones each have a table. Within a layer, they feel only their own kind. The
    layer below acts as the mirror image of the one above, so both share their rows of the table, but for their signs.
    """

    def __init__(self, basis: Basis, shape: tuple[int, int]) -> None:
        table: np.ndarray = np.empty((*wave_counts(shape), 2, basis.size, basis.size), basis.tier.real)
        points, width = basis.proxies[0], 2 * basis.aspect
        for offset in np.ndindex(table.shape[:3]):
            tensor = bulk_tensor(points, width * offset, width, width * [*shape, 0], basis.tier.error / 10)
            table[offset] = basis.m2l_from_proxies(tensor.reshape(3 * len(points), -1))
        table = transform_mirrored_table(table, basis, shape).reshape(-1, 2 * basis.size, basis.size)
        self._kinds = []
        for sign in (1, -1):
            modes = np.flatnonzero(basis.signs[1] == sign)
            rows = np.append(basis.size + np.arange(basis.size), modes)  # from above, and then from within
            own = np.ascontiguousarray(table[:, rows[:, None], modes])
            self._kinds.append((own, modes.astype(np.uint32), (sign * basis.signs[1]).astype(table.dtype)))

    def add_m2l(self, multipoles: np.ndarray, locals_: np.ndarray) -> None:
        """Add the locals due to the multipoles, both as `CellWaves` gives them."""
        for kind in self._kinds:
            _add_to_modes(*kind, multipoles, locals_)


_tables: WeakKeyDictionary[Basis, dict[tuple[int, ...], tuple[CellWaves, _AdjacentLayers, PlaneWaves]]]
_tables = WeakKeyDictionary()


class TiltedLatticeSum:
    """A `TopSum` over all images, for a grid whose last layer holds copies. It is transformed along x and y."""

    fmm3d_cells = 0

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._shape, self._layers = tuple(grid.shape.tolist()), int(grid.shape[2]) - 1
        self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)
        self._layer_of = cells[:, 2]
        self._shift = (grid.copies_offset or 0.0) / grid.width[0]
        self._series: LayerSeries | None = None

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        tables, (nx, ny, nz) = _tables.setdefault(basis, {}), self._shape
        if self._shape not in tables:
            plane = nx, ny
            transform = CellWaves(basis, plane, nz)
            tables[self._shape] = transform, _AdjacentLayers(basis, plane), PlaneWaves(basis, plane)
        transform, adjacent, distant = tables[self._shape]
        self._series = self._series or distant.series(self._layers, self._shift)
        waves = transform.from_cells(self._cells, multipoles)
        found = distant.m2l(waves, self._series)
        adjacent.add_m2l(waves, found)
        totals = np.zeros((nz, basis.size))
        add_to_columns(multipoles, self._layer_of, totals.T)
        totals[:-1], totals[-1] = distant.mean_flow(totals[:-1]), 0
        return transform.to_cells(self._cells, found) + np.take(totals.astype(found.dtype), self._layer_of, axis=0)
