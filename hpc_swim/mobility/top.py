"""The far field between top cells in open space and above a wall, by FMM3D."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import RunError
from .basis import Basis
from .grid import Grid


def _checked(result: Any) -> Any:
    if getattr(result, "ier", 0):
        raise RunError(f"FMM3D could not allocate its work space (its error {result.ier})")
    return result


def _stfmm3d(points: np.ndarray, forces: np.ndarray, eps: float) -> np.ndarray:
    import fmm3dpy

    return np.reshape(_checked(fmm3dpy.stfmm3d(eps=eps, sources=points.T, stoklet=forces.T, ifppreg=1)).pot, (3, -1)).T


@lru_cache(maxsize=1)
def fmm3d_scale() -> float:
    """What turns FMM3D's Stokeslet into (I + r̂ r̂) / r. Its releases differ, and misreport their versions."""
    measured = _stfmm3d(np.array([[0.0, 0, 0], [1, 0, 0]]), np.array([[1.0, 0, 0], [0, 0, 0]]), 1e-3)[1, 0]
    for scale in (2.0, 8 * math.pi):
        if math.isclose(measured * scale, 2.0, rel_tol=1e-3):
            return scale
    raise RunError(f"FMM3D gives {measured} for a unit Stokeslet, which fits no known release; install fmm3dpy 2.1")


def _fmm3d_flow(points: np.ndarray, forces: np.ndarray, wall: bool, eps: float) -> np.ndarray:
    """Velocities of point forces (n, 3) at one another's positions.

    The wall's image system (Gimbutas, Greengard and Veerapaneni 2015) is a mirrored Stokeslet and the flow
    2 (phi e_z - z grad phi), where phi is the potential of a charge and a dipole at the mirror point.
    """
    if not wall:
        return fmm3d_scale() * _stfmm3d(points, forces, eps)
    import fmm3dpy

    images, mirrored, heights = points * [1, 1, -1], forces * [1, 1, -1], points[:, 2:]
    flow = _stfmm3d(np.vstack([points, images]), np.vstack([forces, -mirrored]), eps)[: len(points)]
    phi = _checked(
        fmm3dpy.lfmm3d(
            eps=eps, sources=images.T, charges=mirrored[:, 2], dipvec=(heights * mirrored).T, targets=points.T, pgt=2
        )
    )
    flow -= heights * phi.gradtarg.T
    flow[:, 2] += phi.pottarg
    return fmm3d_scale() * flow


def _touching(cells: np.ndarray, floor: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs of cells are adjacent, and in which of those each touches the other's wall image too."""
    adjacent = np.abs(cells - cells[:, None]).max(axis=2) <= 1
    on_wall = (cells[:, 2] == 0) & (floor == 0)
    return adjacent, adjacent & on_wall & on_wall[:, None]


class TopLevel:
    """Locals of the occupied top cells, at the integer coordinates `cells`, from their multipoles. Not collective."""

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._wall = grid.floor is not None
        self._rows = np.flatnonzero(~_touching(cells, grid.floor)[self._wall].all(axis=1))  # those with far partners
        cells = cells[self._rows]
        self._centres = 2.0 * (cells + np.array([0, 0, grid.floor or 0])) + 1
        offsets = cells - cells[:, None]
        self._adjacent: list[tuple[Any, ...]] = [
            (tuple(offset.tolist()), image, *np.nonzero(chosen & (offsets == offset).all(axis=2)))
            for image, chosen in zip((False, True), _touching(cells, grid.floor), strict=True)
            for offset in np.unique(offsets[chosen], axis=0)
        ]
        self.fmm3d_cells = len(cells) * (1 + self._wall)

    def apply(self, basis: Basis, multipoles: np.ndarray) -> np.ndarray:
        """In the units of cells whose longest half-width is 1."""
        result = np.zeros_like(multipoles)
        if self.fmm3d_cells:
            (points, strengths), multipoles = basis.proxies, multipoles[self._rows]
            forces = (multipoles @ strengths.T).reshape(-1, 3)
            flow = _fmm3d_flow((self._centres[:, None] + points).reshape(-1, 3), forces, self._wall, basis.tier.eps)
            series = flow.reshape(len(multipoles), -1) @ strengths
            # FMM3D sums all pairs of proxies, so those of adjacent cells, which finer levels cover, are taken out.
            for offset, image, targets, sources in self._adjacent:
                series[targets] -= multipoles[sources] @ basis.proxy_transfer(offset, image)
            result[self._rows] = series
        return result
