"""The forces of contacts and lubrication, eliminated from the flow's equations.

In a given flow, a body answers a load with its own mobility N. So the constraints' forces γ follow from a sparse
complementarity problem with the matrix J N Jᵀ, which takes no mobility product. The flow solve sees only the motions
that result. `PairConstraints` defines J and γ.
"""

import math
from dataclasses import replace

import numpy as np

from ..._jit import jit
from ...bodies.poses import matvec
from ...errors import RunError
from ...interactions.pair_constraints import PairConstraints
from ...parallel import Comm, Route, Timers
from ..equations import Equations
from .gauss_seidel import GaussSeidel, Overlap
from .qp import BoundConstrainedQP

_JAM_COMPLIANCE = 1e-3  # chosen: in a jam, a contact yields by this share of the speed that its force gives in bulk
_ROUNDING_ERROR = 1e-12


@jit
def _rates_of_sides(jacobians: np.ndarray, slots: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """J U, for each side of a constraint: its row (sides, 6) of J times the motion of the body in its slot."""
    rates = np.zeros(len(slots))
    for side in range(len(slots)):
        for k in range(6):
            rates[side] += jacobians[side, k] * motions[6 * slots[side] + k]
    return rates


@jit
def _loads_of_sides(jacobians: np.ndarray, slots: np.ndarray, forces: np.ndarray, size: int) -> np.ndarray:
    """Jᵀ γ, the transpose of `_rates_of_sides`, as a vector of that `size`."""
    loads = np.zeros(size)
    for side in range(len(slots)):
        if forces[side] != 0:
            for k in range(6):
                loads[6 * slots[side] + k] += jacobians[side, k] * forces[side]
    return loads


class NoConstraints:
    """The constraints of bodies that have neither contacts nor lubrication. All methods are collective."""

    exist = False
    contact_count = 0
    """The number of contacts that bear a force, on all ranks."""
    solves_since_change = math.inf
    """How often `solve_complementarity` has found the same active set again. At first, no contact is closed."""

    def solve_complementarity(self, free: np.ndarray, precision: float) -> np.ndarray:
        """Add the constraints' share to the `free` motions. This decides which contacts are closed."""
        return free

    def solve_on_active_set(self, change: np.ndarray, precision: float) -> np.ndarray:
        """Add the constraints' share to a change of the motions, with the closed contacts kept closed. It is linear."""
        return change

    def with_negative_lubrication(self, trial: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """Add to the trial forces the blob forces due to lubrication terms of negative resistance.

        In the contact problem such terms could make the matrix indefinite, so the flow solve handles them.
        """
        return trial

    def unconstrained_motions(self) -> np.ndarray | float:
        """A mask for motions: 1 for the swimmers on which no constraint puts a force, and 0 for the others."""
        return 1.0

    def forces(self, motions: np.ndarray) -> np.ndarray:
        """γ of each constraint that this rank lists, given the motions of the last `solve_complementarity`."""
        return np.zeros(0)


class Constraints(NoConstraints):
    """Contacts and lubrication films. Each solve for their forces starts from those of the last one."""

    exist = True

    def __init__(self, comm: Comm, equations: Equations, pairs: PairConstraints, timers: Timers | None = None) -> None:
        self._comm, self._equations, self._timers = comm, equations, timers or Timers(comm)
        self._route = Route(comm, pairs.ranks.ravel())
        self._slots = self._route.forward(pairs.slots.ravel())
        lab_jacobians = self._route.forward(pairs.jacobians.reshape(-1, 6))
        references = (lab_jacobians * equations.reference_velocity.reshape(-1, 6)[self._slots]).sum(axis=1)
        self._targets = pairs.targets - self._sum_over_sides(references)
        jacobians = matvec(equations.lab_velocity_matrices()[self._slots].swapaxes(1, 2), lab_jacobians)
        self._jacobians = jacobians
        """J, with a row for each side of a constraint that is a body of this rank."""
        self._own_mobility = equations.own_mobility()
        responses = matvec(equations.body_mobilities()[self._slots], jacobians)
        jacobians, responses = (self._route.backward(rows).reshape(-1, 2, 6) for rows in (jacobians, responses))
        with_image = (pairs.ranks[:, 0] == pairs.ranks[:, 1]) & (pairs.slots[:, 0] == pairs.slots[:, 1])
        jacobians, responses = jacobians.copy(), responses.copy()
        for rows in (jacobians, responses):  # a body that meets its own periodic image feels both sides' loads
            rows[with_image] = rows[with_image].sum(axis=1, keepdims=True) * [[1], [0]]
        self._mobilities = np.einsum("nsk,nsk->n", jacobians, responses)
        """The diagonal of J N Jᵀ."""

        self._resistances = pairs.resistances
        self._is_contact = np.isinf(pairs.resistances)
        self._is_negative = pairs.resistances < 0
        # A contact between bodies that cannot move along it has no answer, and is left out.
        usual = max((system.least_mobility for system in equations.systems), default=0.0)
        can_move = self._mobilities > _ROUNDING_ERROR * comm.max(float(self._mobilities.max(initial=usual)))
        self._in_use = can_move & ~self._is_negative
        diagonal = np.where(self._in_use, self._mobilities + 1 / pairs.resistances, 1.0)
        bodies = pairs.ranks << 32 | pairs.slots
        overlap = Overlap(comm, bodies, responses.any(axis=2)) if comm.size > 1 else None
        self._sweeps = GaussSeidel(bodies, jacobians, responses, 1 / pairs.resistances, diagonal, overlap)
        self._forces = np.zeros(len(pairs))

        self._has_negative = comm.any(self._is_negative.any())
        constant_forces = self._resistances.clip(max=0) * self._targets
        self._constant_motions = self._motions(constant_forces) if self._has_negative else 0.0
        """The motions due to that part of the negative resistances' forces which is independent of the velocities."""

    def _sum_over_sides(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row of J to the sum for each constraint that this rank lists."""
        returned = self._route.backward(values)
        return returned[::2] + returned[1::2]

    def _rates(self, motions: np.ndarray) -> np.ndarray:
        """J U."""
        return self._sum_over_sides(_rates_of_sides(self._jacobians, self._slots, motions))

    def _motions(self, forces: np.ndarray) -> np.ndarray:
        """N Jᵀ γ."""
        forces, size = self._route.forward(np.repeat(forces, 2)), self._own_mobility.shape[0]
        return self._own_mobility @ _loads_of_sides(self._jacobians, self._slots, forces, size)

    def _apply(self, forces: np.ndarray) -> np.ndarray:
        return self._rates(self._motions(forces)) + self._sweeps.compliances * forces

    def _qp(self, in_use: np.ndarray) -> BoundConstrainedQP:
        """It is made anew each time, since a stored one would form a reference cycle that holds large arrays."""
        return BoundConstrainedQP(self._comm, self._apply, self._sweeps, in_use)

    @property
    def active_set(self) -> np.ndarray:
        """Whether each constraint is a closed contact, or a film of positive resistance."""
        return self._in_use & (~self._is_contact | (self._forces > 0))

    def soften(self) -> None:
        """Let the contacts yield a little, which gives an answer also where there is no room for the clearance."""
        compliances = np.where(self._is_contact, _JAM_COMPLIANCE * self._mobilities, self._sweeps.compliances)
        self._sweeps = replace(self._sweeps, compliances=compliances)
        self._forces = np.zeros_like(self._forces)

    def try_complementarity(self, free: np.ndarray, precision: float) -> tuple[np.ndarray, float]:
        """As `solve_complementarity`, but returns the precision that was reached instead of raising an error."""
        free = free + self._constant_motions
        shortfall = (self._targets - self._rates(free)) * self._in_use
        was_open = self._is_contact & (self._forces == 0)
        scale = self._comm.norm(np.where(was_open, np.maximum(shortfall, 0), shortfall))
        start = self._forces * (scale > 0)
        precision = max(precision, _ROUNDING_ERROR)
        floor = np.where(self._is_contact, 0.0, -np.inf)
        self._forces, reached = self._qp(self._in_use).minimise(shortfall, floor, start, scale or 1.0, precision)
        is_closed = self._is_contact & (self._forces != 0)
        has_changed = self._is_contact & (is_closed == was_open)
        self.contact_count, changes = self._comm.sum(np.array([is_closed.sum(), has_changed.sum()])).tolist()
        self.solves_since_change = 0 if changes else self.solves_since_change + 1
        return free + self._motions(self._forces), reached

    def solve_complementarity(self, free: np.ndarray, precision: float) -> np.ndarray:
        acceptable = 10 * max(precision, _ROUNDING_ERROR)
        with self._timers.timing("contacts"):
            motions, reached = self.try_complementarity(free, precision)
            if not reached <= acceptable:
                self.soften()
                motions, reached = self.try_complementarity(free, precision)
        if not reached <= acceptable:
            raise RunError(
                f"the contact forces did not converge: their relative residual is {reached:.3g}, against "
                f"{precision:.3g}. The bodies may be jammed: lower the volume fraction or contacts.clearance"
            )
        return motions

    def solve_on_active_set(self, change: np.ndarray, precision: float) -> np.ndarray:
        with self._timers.timing("contacts"):
            active = self.active_set
            rates, floor = -self._rates(change) * active, np.full(len(active), -np.inf)
            scale, precision = self._comm.norm(rates) or 1.0, max(precision, _ROUNDING_ERROR)
            forces, _ = self._qp(active).minimise(rates, floor, np.zeros_like(rates), scale, precision)
            return change + self._motions(forces)

    def with_negative_lubrication(self, trial: np.ndarray, motions: np.ndarray) -> np.ndarray:
        if not self._has_negative:
            return trial
        forces = -self._resistances.clip(max=0) * self._rates(motions)
        return trial + self._equations.rigid_forces(self._motions(forces))

    def unconstrained_motions(self) -> np.ndarray:
        constrained = self._slots[self._route.forward(np.repeat(self.active_set | self._is_negative, 2))]
        swimmers = self._equations.swimmer_of
        return np.repeat(~np.isin(swimmers, swimmers[constrained]), 6)

    def forces(self, motions: np.ndarray) -> np.ndarray:
        others = np.where(self._is_contact, 0, self._resistances) * (self._targets - self._rates(motions))
        return np.where(self._in_use, self._forces, others)
