"""What changes from step to step. It is never changed in place, so a failed step leaves the last state whole."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..parallel import Comm, Route, curve_owners
from .plan import Kind, Plan


@dataclass(frozen=True)
class Group:
    """This rank's swimmers of one species."""

    indices: np.ndarray  # (swimmers,) within the species
    poses: np.ndarray  # (swimmers, parts, 7)
    velocities: np.ndarray  # (swimmers, parts, 6) at these poses
    previous: np.ndarray  # the velocities one step earlier
    guesses: np.ndarray  # (swimmers, up to 3, 3 blobs) from the last solves

    @staticmethod
    def at_rest(kind: Kind, indices: np.ndarray, poses: np.ndarray) -> "Group":
        still = np.zeros((*poses.shape[:2], 6))
        return Group(indices, poses, still, still, np.zeros((len(indices), 0, kind.species.blobs.size)))

    def arrays(self) -> dict[str, np.ndarray]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


@dataclass(frozen=True)
class State:
    step: int
    time: float
    groups: tuple[Group, ...]
    last_dt: float = 0.0  # since the `previous` velocities; 0 if there are none
    guess_times: tuple[float, ...] = ()


def rebalanced(comm: Comm, plan: Plan, state: State) -> State:
    """Give each rank a compact region with an equal number of blobs. An assembly moves as one. Collective."""
    if comm.size == 1:
        return state
    counts = [len(group.indices) for group in state.groups]
    points, box = np.vstack([group.poses[:, 0, :3] for group in state.groups]), plan.case.fluid.lengths
    weights = np.repeat([float(len(kind.species.radii)) for kind in plan.kinds], counts)
    owners = curve_owners(comm, points if box is None else points % box, weights)
    groups = []
    for group, ranks in zip(state.groups, np.split(owners, np.cumsum(counts)[:-1]), strict=True):
        route = Route(comm, ranks)
        groups.append(Group(**{name: route.forward(array) for name, array in group.arrays().items()}))
    return replace(state, groups=tuple(groups))


def body_rows(plan: Plan, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Indices of this rank's bodies, and their poses and velocities (bodies, 13)."""
    bodies = [kind.bodies(group.indices).ravel() for kind, group in zip(plan.kinds, state.groups, strict=True)]
    rows = [np.concatenate([group.poses, group.velocities], axis=2).reshape(-1, 13) for group in state.groups]
    return np.concatenate(bodies), np.vstack(rows)


def blob_spheres(plan: Plan, indices: list[np.ndarray], poses: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii (n, 4) of this rank's blobs, and the index of each one's body."""
    spheres, bodies = [], []
    for kind, which, rows in zip(plan.kinds, indices, poses, strict=True):
        species = kind.species
        spheres.append(np.column_stack([species.positions(rows).reshape(-1, 3), np.tile(species.radii, len(rows))]))
        bodies.append(kind.bodies(which)[:, species.part_of].ravel())
    return np.vstack(spheres), np.concatenate(bodies)


def first_body_below_wall(comm: Comm, plan: Plan, indices: list[np.ndarray], poses: list[np.ndarray]) -> int | None:
    """Collective."""
    if plan.case.fluid.boundary != "wall":
        return None
    first = plan.body_count
    for kind, which, rows in zip(plan.kinds, indices, poses, strict=True):
        swimmers, blobs = np.nonzero(kind.species.positions(rows)[..., 2] < 0)
        if len(swimmers):
            first = min(first, int(kind.bodies(which)[swimmers, kind.species.part_of[blobs]].min()))
    first = comm.min(first)
    return first if first < plan.body_count else None
