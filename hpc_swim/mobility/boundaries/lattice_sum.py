"""M2L between the top cells of a periodic box, with the table that `lattice_table` makes."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ..._jit import jit_calling
from ..fmm import Basis, Grid
from ..lanes import LANES, load, store
from ..small_matrices import multiply
from .cell_waves import CellWaves
from .lattice_table import lattice_spectrum

_tables: WeakKeyDictionary[Basis, dict[tuple[int, ...], tuple[CellWaves, np.ndarray]]] = WeakKeyDictionary()


def _in_panels(spectrum: np.ndarray) -> np.ndarray:
    """Cut each wave's matrix into panels (waves, panels, modes, LANES), which a product then reads from end to end."""
    modes = spectrum.shape[-1]
    panels = np.zeros((math.prod(spectrum.shape[:3]), -(-modes // LANES), modes, LANES), spectrum.dtype)
    for panel, first in enumerate(range(0, modes, LANES)):
        panels[:, panel, :, : modes - first] = spectrum.reshape(-1, modes, modes)[..., first : first + LANES]
    return panels


@jit_calling(multiply, load)
def _multiply_waves(waves: np.ndarray, panels: np.ndarray) -> None:
    """Multiply each wave's sums (8, modes) by its matrix, in place."""
    _, count, modes = waves.shape
    found = np.empty((panels.shape[1], count, LANES), waves.dtype)
    for wave in range(len(waves)):
        for panel in range(len(found)):
            multiply(waves[wave], panels[wave, panel], found[panel], False)
        for panel in range(len(found)):
            for row in range(count):
                lanes = load(found, (panel * count + row) * LANES, LANES)
                store(waves, (wave * count + row) * modes + panel * LANES, modes - panel * LANES, lanes)


class LatticeSum:
    """A `TopSum` over all periodic images. It is a convolution over the top cells, done by Fourier transform."""

    fmm3d_cells = 0

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._shape, self._cells = tuple(grid.shape.tolist()), np.ravel_multi_index(tuple(cells.T), tuple(grid.shape))

    def apply(self, basis: Basis, multipoles: np.ndarray, relaxed: bool) -> np.ndarray:
        tables, shape = _tables.setdefault(basis, {}), self._shape
        if shape not in tables:
            tables[shape] = CellWaves(basis, shape), _in_panels(lattice_spectrum(basis, np.array(shape)))
        transform, panels = tables[shape]
        waves = transform.from_cells(self._cells, multipoles)
        _multiply_waves(waves, panels)
        return transform.to_cells(self._cells, waves)
