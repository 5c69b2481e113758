"""Velocities of all bodies in one configuration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..bodies import Body, Species
from ..bodies.poses import matrices
from ..errors import RunError
from ..interactions.links import Links
from ..mobility import Copies, Product, ProductSeries, Tally
from ..parallel import Comm
from .blocks import Block
from .constraints import Constraints, Unconstrained
from .deforming import DeformingBlock
from .equations import Equations
from .iteration import converged, guess_from
from .krylov import gmres_for
from .residuals import LINK_SHARE, Residuals
from .settings import Fluid, Solver
from .system import Batch, BatchSystem
from .touching import Touching
from .yardstick import Yardstick


@dataclass(frozen=True)
class Couplings:
    """What ties close bodies to one another, besides the flow."""

    links: Links
    touching: np.ndarray  # (n, 2): this rank's bodies that nearly touch, for the preconditioner


@dataclass(frozen=True)
class Solution:
    """Lists have an entry for each batch."""

    velocities: list[np.ndarray]  # (swimmers, parts, 6), lab frame
    blob_forces: list[np.ndarray]  # (swimmers, blobs, 3) on the fluid, lab frame
    guesses: list[np.ndarray]  # (swimmers, 3 blobs): varies smoothly in time, and can start a later solve
    products: int
    residual: float  # relative to the bodies' velocities
    contacts: int  # that bear a force
    link_forces: np.ndarray  # (links,): γ of this rank's


class Blocks:
    """The factored block of each rigid part, made when it is first needed."""

    def __init__(self, viscosity: float) -> None:
        self._viscosity = viscosity
        self._blocks: dict[tuple[Body, float], Block] = {}

    def of(self, species: Species) -> list[Block]:
        for part in species.parts:
            if (part, species.size) not in self._blocks:
                self._blocks[part, species.size] = (
                    DeformingBlock(species, self._viscosity)
                    if species.deforms
                    else Block(part, species.size, self._viscosity)
                )
        return [self._blocks[part, species.size] for part in species.parts]

    def drag(self, species: Species) -> float:
        """Force over speed of a whole swimmer in bulk, roughly: the mean over directions, summed over its parts."""
        return float(sum(np.trace(block.resistance.reshape(6, 6)[:3, :3]) for block in self.of(species)) / 3)

    def velocities_if_alone(self, batch: Batch) -> np.ndarray:
        """(swimmers, parts, 6) in the lab frame, if each body felt no flow but its own. Not collective."""
        if not len(batch.poses):
            return np.zeros_like(batch.loads)
        system = BatchSystem(batch, self.of(batch.species))
        return system.carried + system.lab_velocities(system.driven + system.motion(system.trial_if_alone))


def equations_of(blocks: Blocks, batches: Sequence[Batch]) -> Equations:
    return Equations([BatchSystem(batch, blocks.of(batch.species)) for batch in batches if len(batch.poses)])


def rigid_copies(batches: Sequence[Batch]) -> list[Copies]:
    """Of each rigid part of each species, for the product to compress. Its blobs are those of the batches, in turn."""
    found, first = [], 0
    for batch in batches:
        species, count = batch.species, len(batch.poses)
        turns, firsts = matrices(batch.poses[..., 3:]), first + len(species.radii) * np.arange(count)
        for number, (part, start) in enumerate(zip(species.parts, species.starts, strict=True)):
            if not species.deforms:
                found.append(Copies(part, batch.poses[:, number, :3], turns[:, number], firsts + start))
        first += len(species.radii) * count
    return found


def least_moves(comm: Comm, blocks: Blocks, batches: Sequence[Batch], contacts: Links) -> np.ndarray:
    """The moves (bodies, 6) that widen gaps by the contacts' targets with the least friction, roughly. Collective.

    Joints are kept, and targets that contradict one another are met halfway.
    """
    with comm.agreeing():
        equations = equations_of(blocks, batches)
    constraints = Constraints(comm, equations, contacts)
    constraints.soften()
    motions = constraints.nearly_settled(0 * equations.driven, 1e-3)[0]
    return equations.join(equations.lab_velocities(motions)).reshape(-1, 6)


class BodySolver:
    """Keeps what outlasts a solve: the factored blocks, PETSc's objects and the product's tier. All is collective."""

    def __init__(self, comm: Comm, fluid: Fluid, settings: Solver, tally: Tally | None = None) -> None:
        self._comm, self._fluid, self._settings, self._tally = comm, fluid, settings, tally or Tally(comm)
        self._gmres = gmres_for(comm)
        self._series = ProductSeries(comm, fluid.viscosity, fluid.domain, settings.backend, self._tally)
        self.blocks = Blocks(fluid.viscosity)
        self.backend = settings.backend
        """The method of the last solve."""
        self.before_product: Callable[[], None] = lambda: None
        """May raise a RunError, on all ranks, to give up a solve."""

    def solve(
        self,
        batches: Sequence[Batch],
        guesses: Sequence[np.ndarray] | None = None,
        couplings: Couplings | None = None,
        looseness: float = 1.0,
    ) -> Solution:
        """`guesses` are as in a `Solution`. `looseness` multiplies the residual's tolerance, but not the product's."""
        here = [number for number, batch in enumerate(batches) if len(batch.poses)]
        with self._comm.agreeing(), self._tally.timing("preconditioner"):
            equations = equations_of(self.blocks, batches)
            trial = equations.trial_if_alone() + (equations.join([guesses[n] for n in here]) if guesses else 0)
        with self._tally.timing("GMRES"):
            free = equations.driven + equations.response(trial)
            yardstick = Yardstick.of(self._comm, equations, free)
            residuals = self._residuals(equations, rigid_copies(batches), couplings, free, yardstick)
            constraints = residuals.constraints
            motions = constraints.settled(free, LINK_SHARE * self._settings.tolerance)
            result = converged(residuals, self._gmres, trial, motions, yardstick.scale, looseness)
            trial, motions, guess = result.trial, result.motions, guess_from(residuals, result)

        def for_all(found: list[np.ndarray], shape: Callable[[Species], tuple[int, ...]]) -> list[np.ndarray]:
            known = dict(zip(here, found, strict=True))
            return [known[n] if n in known else np.zeros((0, *shape(batch.species))) for n, batch in enumerate(batches)]

        forces = equations.lab_forces(constraints.relieved(trial, motions), motions)
        relative = zip(equations.systems, equations.lab_velocities(motions), strict=True)
        return Solution(
            for_all([system.carried + rows for system, rows in relative], lambda species: (len(species.parts), 6)),
            for_all(forces, lambda species: species.blobs.shape),
            for_all(equations.split(guess - equations.trial_if_alone()), lambda species: (species.blobs.size,)),
            residuals.products,
            result.size,
            constraints.contact_count,
            constraints.forces(motions),
        )

    def _product_for(self, equations: Equations, copies: list[Copies], yardstick: Yardstick, flowing: float) -> Product:
        """Its error is relative to the norm `flowing` of the fluid's velocity, which may far exceed the bodies'."""
        if not math.isfinite(yardstick.scale):
            raise RunError("the forces or velocities are not finite; reduce the loads, or choose other units")
        share = min(1.0, max(yardstick.evenness * yardstick.scale / (flowing or 1.0), 0.01))
        return self._series.at(equations.positions, equations.radii, share * self._settings.tolerance, copies)

    def _residuals(
        self,
        equations: Equations,
        copies: list[Copies],
        couplings: Couplings | None,
        free: np.ndarray,
        yardstick: Yardstick,
    ) -> Residuals:
        """`free` estimates the motions that the bodies would have without their links."""
        comm, is_first = self._comm, True
        # Single blobs that slip exert no force, so the fluid may stand still until they meet.
        flowing = max(comm.norm(equations.slip + equations.rigid_velocities(free)), yardstick.scale)
        product = self._product_for(equations, copies, yardstick, flowing)

        def apply(forces: np.ndarray, slack: float) -> np.ndarray:
            nonlocal is_first
            self.before_product()
            velocities = self._series.apply_first(product, forces) if is_first else product.apply(forces, slack)
            is_first, self.backend = False, product.backend
            return velocities

        constraints, touching = Unconstrained(), None
        if couplings is not None:
            with self._tally.timing("contacts"):
                if comm.any(len(couplings.links)):
                    constraints = Constraints(comm, equations, couplings.links, self._tally)
                product.bodies_touch = comm.any(len(couplings.touching))
                if product.bodies_touch or constraints.has_links:
                    touching = Touching(equations, self._fluid, couplings.touching)
        return Residuals(comm, self._settings, equations, constraints, touching, apply, flowing)

    def set_tolerance(self, tolerance: float) -> None:
        """For all later solves. The product's tier is chosen anew."""
        self._settings, fluid = replace(self._settings, tolerance=tolerance), self._fluid
        self._series = ProductSeries(self._comm, fluid.viscosity, fluid.domain, self._settings.backend, self._tally)

    def close(self) -> None:
        """Free PETSc's objects."""
        self._gmres.close()
