"""A case with its species built and its swimmers counted. Rank 0 makes it, and all ranks get a copy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bodies import Species, chance
from ..errors import InputError, warn
from .case import DENSEST, Case, Population
from .description import describe


@dataclass(frozen=True)
class Kind:
    """`population` has no poses here, as those are dealt out to the ranks."""

    number: int
    name: str
    species: Species
    population: Population
    count: int
    first_body: int
    region: np.ndarray | None  # of random placement

    @property
    def label(self) -> str:
        return f"species {self.name!r}"

    def bodies(self, indices: np.ndarray) -> np.ndarray:
        """(swimmers, parts): their rows in the trajectory."""
        parts = len(self.species.parts)
        return self.first_body + parts * indices[:, None] + np.arange(parts)

    def key(self, *purpose: int | str) -> tuple[int | str, ...]:
        return (self.population.seed, self.number, *purpose)

    def clocks(self, indices: np.ndarray, time: float) -> np.ndarray:
        """The time as each swimmer's stroke counts it."""
        phase = self.population.phase
        if isinstance(phase, str):
            phase = chance.uniform(self.key("phase"), indices, 1)[:, 0]
        elif isinstance(phase, np.ndarray):
            phase = phase[indices]
        return time + np.broadcast_to(phase, len(indices)) * (self.species.period or 0.0)


@dataclass(frozen=True)
class Plan:
    case: Case
    kinds: tuple[Kind, ...]
    description: dict[str, Any]

    @property
    def body_count(self) -> int:
        return sum(kind.count * len(kind.species.parts) for kind in self.kinds)

    @property
    def blob_count(self) -> int:
        return sum(kind.count * len(kind.species.radii) for kind in self.kinds)

    def name_body(self, body: int) -> str:
        kind = [kind for kind in self.kinds if kind.first_body <= body][-1]
        return f"body {body} (number {(body - kind.first_body) // len(kind.species.parts)} of {kind.label})"


def poses_are_per_part(species: Species, population: Population) -> bool:
    """Given poses are one for each swimmer if the species knows how its parts lie, else one for each part."""
    return population.poses is not None and species.rest is None


def _count_and_region(case: Case, population: Population, species: Species) -> tuple[int, np.ndarray | None]:
    parts = len(species.parts)
    if population.poses is not None:
        rows = parts if poses_are_per_part(species, population) else 1
        if len(population.poses) % rows:
            raise InputError(
                f"poses has {len(population.poses)} rows, which is no multiple of the swimmer's {parts} parts"
            )
        return len(population.poses) // rows, None
    if parts > 1 and species.rest is None:
        raise InputError("rest is missing; random placement needs the poses of a swimmer's parts")
    count, fraction, region, box = population.count, population.volume_fraction, population.region, case.fluid.lengths
    if region is None and box is not None:
        region = np.array([np.zeros(3), box])
    if region is None:
        if count is None or fraction is None:
            raise InputError(
                f"{'count' if count is None else 'volume_fraction'} is missing; random placement needs count, and "
                "volume_fraction or region"
            )
        side = (count * species.volume / fraction) ** (1 / 3)
        return count, side * (np.array([[-0.5], [0.5]]) + np.array([0, 0, 0.5 * (case.fluid.boundary == "wall")]))
    if case.fluid.boundary == "wall" and region[1, 2] <= 0:
        raise InputError(f"region = {region.tolist()} lies below the wall; the fluid is z > 0")
    fitting = (fraction or 0) * float(np.prod(region[1] - region[0])) / species.volume
    if count is None and not 1 <= round(fitting) <= 2**40:
        raise InputError(
            f"volume_fraction = {fraction} means {fitting:.3g} swimmers in this region or box; change it, or give count"
        )
    if count and fraction and abs(count - fitting) > 1 + 0.02 * count:
        warn(
            f"count = {count} in this region or box gives a volume fraction of "
            f"{fraction * count / (fitting or np.nan):.3g}, not {fraction}; count is used"
        )
    return count or round(fitting), region


def _check_kind(case: Case, kind: Kind) -> None:
    population, species, box = kind.population, kind.species, case.fluid.lengths
    if isinstance(population.phase, np.ndarray) and len(population.phase) != kind.count:
        raise InputError(f"phase has {len(population.phase)} entries for {kind.count} swimmers; give one for each")
    if species.period is None and (isinstance(population.phase, str) or np.any(population.phase)):
        raise InputError("phase is given, but this swimmer has no stroke with a period; remove it")
    if box is not None:
        blobs = species.positions(species.rest_poses[None])[0]
        if (np.ptp(blobs, axis=0).max() > box.max()) or 2 * species.radii.max() > box.min():
            raise InputError(f"the body is larger than fluid.box = {box.tolist()}; enlarge the box")


def crowding(kinds: tuple[Kind, ...], kind: Kind, periodic: bool) -> float:
    """The volume fraction where a randomly placed species lies, with those that share its region."""
    total = 0.0
    for other in kinds:
        if (
            kind.region is not None
            and other.region is not None
            and (np.minimum(kind.region[1], other.region[1]) >= np.maximum(kind.region[0], other.region[0])).all()
        ):
            least = 0.0 if periodic and other.population.region is None else 1.2 * other.species.volume ** (1 / 3)
            total += (
                other.count * other.species.volume / float(np.maximum(other.region[1] - other.region[0], least).prod())
            )
    return total


def make_plan(case: Case) -> Plan:
    kinds: list[Kind] = []
    built: dict[int, Species] = {}
    first_body = 0
    for number, population in enumerate(case.species):
        name = population.name or f"species-{number}"
        try:
            if id(population.model) not in built:
                built[id(population.model)] = population.model.species(case.fluid.viscosity)
            species = built[id(population.model)]
            count, region = _count_and_region(case, population, species)
            light = replace(population, model=species, poses=None, count=count)
            kinds.append(Kind(number, name, species, light, count, first_body, region))
            _check_kind(case, kinds[-1])
        except InputError as error:
            raise InputError(f"species {name!r}: {error}") from None
        first_body += count * len(species.parts)

    box = case.fluid.lengths
    if box is not None:
        fraction = sum(kind.count * kind.species.volume for kind in kinds if kind.region is not None) / box.prod()
        if fraction > DENSEST:
            raise InputError(
                f"the volume fraction {fraction:.3g} in fluid.box is unreachable by random placement; use at "
                f"most {DENSEST}"
            )
    if case.wall_repulsion and case.wall_repulsion.strength and case.fluid.boundary != "wall" and box is not None:
        raise InputError('[wall_repulsion] needs a wall, but fluid.boundary = "periodic"; remove it')
    return Plan(replace(case, species=[kind.population for kind in kinds]), tuple(kinds), describe(case))
