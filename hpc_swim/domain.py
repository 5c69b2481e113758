"""The fluid's geometry: which axes are periodic, where the walls are, and so where bodies may be.

Other code asks a `Domain` about geometry, never about its kind. A new boundary is one more class here, and one module
in `mobility/boundaries/` for its hydrodynamics.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .errors import InputError, check_array, check_choice


@dataclass(frozen=True)
class Wall:
    """The plane z = `height`. The fluid is above it if `normal` is 1, and below it if that is -1."""

    height: float
    normal: float
    no_slip: bool = True
    """If not, it is free of shear stress."""

    @property
    def name(self) -> str:
        """For messages."""
        return "the wall" if self.no_slip else "the free surface"

    @property
    def behind(self) -> str:
        """For messages about a point outside the fluid."""
        side, fluid = ("below", ">") if self.normal > 0 else ("above", "<")
        return f"{side} {self.name}; the fluid is z {fluid} {self.height:g}"

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Of points (..., 3); negative behind the wall."""
        return self.normal * (points[..., 2] - self.height)


@dataclass(frozen=True)
class Domain:
    """Fluid without bounds. The other domains change `periods` and `walls`, from which the rest follows."""

    name: ClassVar[str] = "none"
    box_sides: ClassVar[tuple[str, ...]] = ()
    """What the key `box` must list."""
    most_cubes: ClassVar[int] = 1000
    """Of its shortest side that may fit in the box, as the lattice sums grow with that number."""
    flows: ClassVar[tuple[str, ...]] = ("shear_rate", "flow")
    """The keys of [fluid] for the background flows that it admits."""

    box: tuple[float, ...] | None = None

    @property
    def periods(self) -> np.ndarray:
        """(3,): the length after which each axis repeats, or 0 if it does not."""
        return np.zeros(3)

    @property
    def walls(self) -> tuple[Wall, ...]:
        return ()

    @property
    def is_periodic(self) -> bool:
        """Along any axis."""
        return bool(self.periods.any())

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3): the lowest and highest corner of the fluid, or of its periodic cell; infinite where it is open."""
        corners = np.where(self.periods > 0, [np.zeros(3), self.periods], [[-math.inf], [math.inf]])
        for wall in self.walls:
            corners[int(wall.normal < 0), 2] = wall.height
        return corners

    @property
    def volume(self) -> float:
        return float(np.diff(self.bounds, axis=0).prod())

    @property
    def depth(self) -> float:
        """The distance between its two walls, or infinity."""
        return math.inf if self.periods[2] else float(np.ptp(self.bounds[:, 2]))

    def whole_periods(self, points: np.ndarray) -> np.ndarray:
        """The lattice vector that leads from the periodic cell to each point (..., 3)."""
        return points // np.where(self.periods > 0, self.periods, 1) * self.periods

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Points (..., 3), moved into the periodic cell."""
        if not self.is_periodic:
            return points
        return np.where(self.periods > 0, points % np.where(self.periods > 0, self.periods, 1), points)

    def nearest(self, separations: np.ndarray) -> np.ndarray:
        """The shortest of the periodic images of each vector (..., 3)."""
        if not self.is_periodic:
            return separations
        return separations - self.periods * np.rint(separations / np.where(self.periods > 0, self.periods, 1))

    def lattice(self, reach: float | np.ndarray) -> np.ndarray:
        """All lattice vectors (n, 3) that are no longer than `reach` along any axis, the zero vector included."""
        most = (reach // np.where(self.periods > 0, self.periods, math.inf)).astype(int)
        return np.array(list(itertools.product(*(range(-n, n + 1) for n in most)))) * self.periods

    def wall_distance(self, points: np.ndarray) -> np.ndarray:
        """From each point (..., 3) to the nearest wall: negative behind one, and infinite if there is none."""
        return np.min([np.full(points.shape[:-1], math.inf), *(wall.distances(points) for wall in self.walls)], axis=0)


class HalfSpace(Domain):
    """Fluid above a no-slip wall at z = 0."""

    name = "wall"

    @property
    def walls(self) -> tuple[Wall, ...]:
        return (Wall(0.0, 1.0),)


class PeriodicBox(Domain):
    """Fluid that repeats along all three axes, with zero mean flow."""

    name = "periodic"
    box_sides = ("Lx", "Ly", "Lz")

    @property
    def periods(self) -> np.ndarray:
        return np.array(self.box)


class FreeSurface(Domain):
    """Fluid on the side z > 0 of a flat surface that is free of shear stress."""

    name = "free-surface"
    flows = ("flow",)

    @property
    def walls(self) -> tuple[Wall, ...]:
        return (Wall(0.0, 1.0, no_slip=False),)


class PeriodicHalfSpace(HalfSpace):
    """Fluid above a no-slip wall at z = 0 that repeats along x and y, with no mean pressure gradient."""

    box_sides: ClassVar[tuple[str, ...]] = ("Lx", "Ly")

    @property
    def periods(self) -> np.ndarray:
        return np.append(np.array(self.box)[:2], 0.0)


class Slit(PeriodicHalfSpace):
    """As above, up to a second no-slip wall at z = H."""

    name = "slit"
    box_sides = ("Lx", "Ly", "H")
    most_cubes = 100_000
    flows = ("shear_rate", "pressure_gradient", "flow")

    @property
    def walls(self) -> tuple[Wall, ...]:
        return Wall(0.0, 1.0), Wall(float(np.array(self.box)[2]), -1.0)


DOMAINS = (Domain, HalfSpace, PeriodicHalfSpace, Slit, FreeSurface, PeriodicBox)


def make_domain(boundary: Any, box: Any = None) -> Domain:
    """From a user's `boundary` and `box`, which are checked."""
    check_choice("boundary", boundary, dict.fromkeys(kind.name for kind in DOMAINS))
    kinds = {bool(kind.box_sides): kind for kind in DOMAINS if kind.name == boundary}
    if box is None and False not in kinds:
        raise InputError(f'boundary = "{boundary}" needs box = [{", ".join(kinds[True].box_sides)}]')
    if box is not None and True not in kinds:
        boxed = " or ".join(f'"{kind.name}"' for kind in DOMAINS if kind.box_sides)
        raise InputError(f'box is given, but boundary = "{boundary}" cannot repeat; remove it, or use {boxed}')
    kind = kinds[box is not None]
    if box is None:
        return kind()
    if np.shape(np.asarray(box, object)) != (len(kind.box_sides),):
        raise InputError(f'box = {box!r} must be [{", ".join(kind.box_sides)}] for boundary = "{boundary}"')
    lengths = check_array("box", box, (len(kind.box_sides),))
    if lengths.min() <= 0:
        raise InputError(f"box = {lengths.tolist()} must have positive lengths")
    domain = kind(tuple(lengths.tolist()))
    periods = domain.periods[domain.periods > 0]
    for sides, most in ((periods, Domain.most_cubes), (lengths, kind.most_cubes)):
        if (sides / sides.min()).prod() > most:
            raise InputError(
                f"box = {lengths.tolist()} is too slender: at most {most} cubes of side {sides.min():g} may fit in it"
            )
    return domain
