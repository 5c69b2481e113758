"""What changes from step to step. It is never changed in place, so a failed step leaves the last state whole."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..bodies import Swimmers
from ..bodies.poses import compose, displaced, inverse
from ..errors import LARGEST, RunError
from ..interactions.steric import Placed
from ..parallel import Comm, Route, curve_owners
from ..solver import Batch
from .guesses import no_history
from .plan import Kind, Plan


@dataclass(frozen=True)
class Group:
    """This rank's swimmers of one species. Velocities are (u, ω) in the lab frame."""

    indices: np.ndarray  # (swimmers,) within the species
    poses: np.ndarray  # (swimmers, parts, 7)
    velocities: np.ndarray  # (swimmers, parts, 6) at these poses
    previous: np.ndarray  # the velocities one step earlier
    guesses: np.ndarray  # the history of the last solves, as guesses.py packs it
    head_starts: np.ndarray  # (swimmers,): the time by which each one's stroke is ahead of the run's clock
    measures: np.ndarray  # (swimmers, parts, columns) as stress.py has them, with no columns unless they are saved

    @staticmethod
    def at_rest(kind: Kind, indices: np.ndarray, poses: np.ndarray, head_starts: np.ndarray) -> "Group":
        still = np.zeros((len(indices), len(kind.species.parts), 6))
        history = no_history(len(indices), kind.species.blobs.size)
        return Group(indices, poses, still, still, history, head_starts, still[..., :0])

    def arrays(self) -> dict[str, np.ndarray]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


@dataclass(frozen=True)
class State:
    """This rank's share of a run at one time. It has a group for each species."""

    step: int
    time: float
    groups: tuple[Group, ...]
    last_dt: float = 0.0  # since the `previous` velocities; 0 if there are none
    guess_times: tuple[float, ...] = ()
    lineage: tuple[int, ...] = ()
    """The steps at which this run's forebears were left, if it was started from a saved frame."""
    planned_dt: float = 0.0
    """The length of the coming move, for which the velocities obey the contacts; 0 if they ignore them."""

    @property
    def velocities(self) -> list[np.ndarray]:
        return [group.velocities for group in self.groups]

    @property
    def noise_counter(self) -> tuple[int, ...]:
        """Differs for every step of a run and of the runs that go on from it, so that none repeats another's noise."""
        return (*self.lineage, self.step)

    def clocks(self, group: Group) -> np.ndarray:
        """(swimmers,): the time as each one's stroke counts it."""
        return self.time + group.head_starts

    def with_arrays(self, **arrays: Sequence[np.ndarray]) -> "State":
        """With the named fields of the groups replaced, each from a list with an array for each species."""
        changes = [{name: rows[number] for name, rows in arrays.items()} for number in range(len(self.groups))]
        return replace(self, groups=tuple(replace(g, **new) for g, new in zip(self.groups, changes, strict=True)))

    def with_guesses_of(self, other: "State") -> "State":
        return replace(self.with_arrays(guesses=[g.guesses for g in other.groups]), guess_times=other.guess_times)

    def batches(self, plan: Plan, loads: Sequence[np.ndarray]) -> list[Batch]:
        """As the solver takes them, in a fluid at rest and with zero for any velocity that is prescribed."""
        batches = []
        for kind, group, rows in zip(plan.kinds, self.groups, loads, strict=True):
            linear, angular = (
                None if value is None else np.zeros((len(rows), 3)) for value in kind.population.prescribed.values()
            )
            clocks, fixed = self.clocks(group), kind.population.fixed
            batches.append(Batch(kind.species, group.poses, rows, clocks, fixed, prescribed=(linear, angular)))
        return batches

    def swimmers(self, kind: Kind) -> Swimmers:
        """This rank's of one species, as copies for a user's formulas and functions."""
        group = self.groups[kind.number]
        return Swimmers(self.time, group.indices.copy(), group.poses[:, 0].copy())


def crowd_of(plan: Plan, state: State) -> list[Placed]:
    """As the interactions take them."""
    return [
        Placed(kind.species, group.poses, kind.bodies(group.indices), kind.population.fixed, state.clocks(group))
        for kind, group in zip(plan.kinds, state.groups, strict=True)
    ]


def by_body(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """From (swimmers, parts, columns) for each species to a row for each of this rank's bodies."""
    return np.vstack([rows.reshape(-1, rows.shape[2]) for rows in arrays])


def displaced_state(comm: Comm, plan: Plan, state: State, moves: Sequence[np.ndarray], time: float) -> State:
    """At `time`, after translations and rotations (swimmers, parts, 6). Joints are closed again. Collective."""
    groups = list(state.groups)
    with comm.agreeing():
        for kind, group, rows in zip(plan.kinds, state.groups, moves, strict=True):
            if kind.population.fixed or not len(rows):
                continue
            poses = displaced(group.poses, rows)
            for body in np.sort(kind.bodies(group.indices)[~(np.abs(poses).max(axis=2) < LARGEST)])[:1]:
                raise RunError(f"the pose of {plan.name_body(body)} is no longer finite; reduce time.dt or the loads")
            if linkage := kind.species.linkage:
                firsts, poses = poses[:, :1], linkage.closed(poses, time + group.head_starts)
                if kind.population.is_driven:  # the first part must stay on its path
                    poses = compose(compose(firsts, inverse(poses[:, :1])), poses)
            groups[kind.number] = replace(group, poses=poses)
    return replace(state, time=time, groups=tuple(groups))


def rebalanced(comm: Comm, plan: Plan, state: State, share: float = 1.0) -> State:
    """Give each rank a compact region, with blobs in proportion to its `share`. Assemblies stay whole. Collective."""
    if comm.size == 1:
        return state
    counts = [len(group.indices) for group in state.groups]
    points = plan.domain.wrapped(np.vstack([group.poses[:, 0, :3] for group in state.groups]))
    blobs = np.repeat([float(len(kind.species.radii)) for kind in plan.kinds], counts)
    owners = curve_owners(comm, points, blobs, share)
    groups = []
    for group, ranks in zip(state.groups, np.split(owners, np.cumsum(counts)[:-1]), strict=True):
        route = Route(comm, ranks)
        groups.append(Group(**{name: route.forward(array) for name, array in group.arrays().items()}))
    return replace(state, groups=tuple(groups))


def body_rows(plan: Plan, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Indices of this rank's bodies, and their poses, velocities and saved measures (bodies, 13 or more)."""
    bodies = [kind.bodies(group.indices).ravel() for kind, group in zip(plan.kinds, state.groups, strict=True)]
    return np.concatenate(bodies), by_body([np.dstack([g.poses, g.velocities, g.measures]) for g in state.groups])


def in_input_order(comm: Comm, plan: Plan, state: State, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """From this rank's (swimmers, parts, columns) for each species to all bodies' rows, on all ranks. Collective."""
    bodies = [kind.bodies(group.indices).ravel() for kind, group in zip(plan.kinds, state.groups, strict=True)]
    return comm.concatenate(by_body(arrays))[np.argsort(comm.concatenate(np.concatenate(bodies)))]


def first_body(comm: Comm, plan: Plan, state: State, flags: Sequence[np.ndarray]) -> int | None:
    """The lowest-numbered body on any rank whose flag (swimmers, parts) is set. Collective."""
    rows = zip(plan.kinds, state.groups, flags, strict=True)
    first = comm.min(min(int(kind.bodies(g.indices)[own].min(initial=plan.body_count)) for kind, g, own in rows))
    return first if first < plan.body_count else None


def first_body_behind_wall(comm: Comm, plan: Plan, state: State) -> int | None:
    """The first with a blob's centre behind a wall. Collective."""
    pairs = zip(plan.kinds, state.groups, strict=True)
    flags = [kind.behind_wall(plan.domain, group.poses, state.clocks(group)) for kind, group in pairs]
    return first_body(comm, plan, state, flags)
