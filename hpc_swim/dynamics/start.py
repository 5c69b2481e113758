"""The first state: given poses dealt out, random ones drawn, and both checked."""

import numpy as np

from ..bodies import Species, chance
from ..bodies.contacts import OVERLAP, sum_contacts
from ..bodies.placement import Scatter, separate
from ..bodies.poses import compose, facing, inverse
from ..errors import InputError, RunError, warn
from ..parallel import Comm, Route
from .plan import Kind, Plan, crowding
from .state import Group, State, blob_spheres, first_body_below_wall, rebalanced

_DEEP_BLOBS = 0.7  # overlap, as a fraction of the sum of the radii
_DEEP_SPHERES = 0.25


def deal_out(comm: Comm, rows: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """Each rank's `share` of the rows that rank 0 has. Collective."""
    rows = np.zeros((0, *shape[1:])) if rows is None or not comm.is_root else rows.reshape(shape)
    return Route(comm, comm.share_owners(np.arange(len(rows)), shape[0])).forward(rows)


def _drawn(kind: Kind, region: np.ndarray, indices: np.ndarray) -> np.ndarray:
    positions = region[0] + chance.uniform(kind.key("position"), indices, 3) * (region[1] - region[0])
    if kind.population.direction is None:
        return np.hstack([positions, chance.orientations(kind.key("orientation"), indices)])
    return np.hstack([positions, np.tile(facing(kind.population.direction), (len(indices), 1))])


def _assembled(kind: Kind, indices: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """Poses (swimmers, parts, 7) with the joints closed, each swimmer at its phase."""
    species = kind.species
    if poses.shape[1] < len(species.parts):
        poses = compose(poses, species.rest_poses)
    if species.linkage is None or not len(poses):
        return poses
    try:
        gaps = species.linkage.widest_gaps(poses, np.zeros(len(poses)))
        if gaps.max() > 1e-3:
            warn(
                f"{kind.label}: the joints of swimmer {indices[gaps.argmax()]} are open by "
                f"{gaps.max() * species.size:.3g} at the start; its parts are moved to close them"
            )
        closed = species.linkage.followed(
            species.linkage.closed(poses, np.zeros(len(poses))), kind.clocks(indices, 0.0)
        )
    except RunError as error:
        raise InputError(f"{kind.label}: {error}") from None
    # Where a swimmer was placed as a whole, its first part stays there.
    return closed if species.rest is None else compose(compose(poses[:, :1], inverse(closed[:, :1])), closed)


def _refuse_overlap(
    comm: Comm, plan: Plan, spheres: np.ndarray, labels: np.ndarray, bodies: np.ndarray, limit: float
) -> None:
    found = sum_contacts(comm, spheres, labels, plan.case.fluid.lengths, OVERLAP, 1.0)
    deep = np.flatnonzero(found[:, 3] > limit)
    first = comm.min(int(bodies[deep].min(initial=plan.body_count)))
    with comm.agreeing():
        for row in deep[bodies[deep] == first][:1]:
            other = plan.name_body(int(found[row, 4])) if found[row, 4] >= 0 else "an obstacle"
            raise InputError(
                f"{plan.name_body(first)} and {other} overlap deeply, near {spheres[row, :3].round(4).tolist()}; move "
                "them apart in their poses"
            )


def _check_overlaps(comm: Comm, plan: Plan, indices: list[np.ndarray], poses: list[np.ndarray]) -> None:
    """Obstacles may cut one another, and the parts of a swimmer may too, as long as no two blobs coincide."""
    spheres, bodies = blob_spheres(plan, indices, poses)
    labels, cores, core_bodies = [], [np.zeros((0, 4))], [np.zeros(0, int)]
    for kind, which, rows in zip(plan.kinds, indices, poses, strict=True):
        species, firsts = kind.species, kind.bodies(which)[:, 0]
        labels.append(np.repeat(np.full(len(which), -1) if kind.population.fixed else firsts, len(species.radii)))
        if species.sphere_radius and not kind.population.fixed and kind.region is None:
            cores.append(
                np.column_stack([species.positions(rows).mean(axis=1), np.full(len(rows), species.sphere_radius)])
            )
            core_bodies.append(firsts)
    _refuse_overlap(
        comm, plan, np.vstack(cores), np.concatenate(core_bodies), np.concatenate(core_bodies), _DEEP_SPHERES
    )
    _refuse_overlap(comm, plan, spheres, np.concatenate(labels), bodies, _DEEP_BLOBS)
    if any(kind.population.fixed or len(kind.species.parts) > 1 for kind in plan.kinds):
        _refuse_overlap(comm, plan, spheres, bodies, bodies, 1 - 1e-6)


def state_from(comm: Comm, plan: Plan, poses: list[np.ndarray], step: int) -> State:
    """From each rank's `share` of each species. Velocities are not solved for yet. Collective."""
    shares = [np.arange(comm.share(kind.count).start, comm.share(kind.count).stop) for kind in plan.kinds]
    groups = tuple(Group.at_rest(*items) for items in zip(plan.kinds, shares, poses, strict=True))
    return rebalanced(comm, plan, State(step, step * plan.case.time.dt, groups))


def first_state(comm: Comm, plan: Plan, given: list[np.ndarray | None]) -> State:
    """`given` are the populations' poses, and count on rank 0 only. Collective."""
    indices, poses = [], []
    for kind, rows in zip(plan.kinds, given, strict=True):
        share = comm.share(kind.count)
        indices.append(np.arange(share.start, share.stop))
        if kind.region is None:
            poses.append(
                deal_out(comm, rows, (kind.count, len(kind.species.parts) if kind.species.rest is None else 1, 7))
            )
        else:
            poses.append(_drawn(kind, kind.region, indices[-1])[:, None])

    fluid = plan.case.fluid
    if any(kind.region is not None for kind in plan.kinds):
        scatters, owners = [], []
        for kind, which, rows in zip(plan.kinds, indices, poses, strict=True):
            fraction = crowding(plan.kinds, kind, fluid.box is not None)
            for part in range(rows.shape[1]):
                shape = kind.species if rows.shape[1] == 1 else Species(kind.species.parts[part : part + 1])
                scatters.append(Scatter(shape, kind.bodies(which)[:, 0], rows[:, part], kind.region, fraction))
                owners.append(kind)
        for kind, rows in zip(owners, separate(comm, scatters, fluid.boundary == "wall", fluid.lengths), strict=True):
            if kind.region is not None:
                poses[kind.number] = rows[:, None]
    with comm.agreeing():
        poses = [_assembled(*items) for items in zip(plan.kinds, indices, poses, strict=True)]

    below = first_body_below_wall(comm, plan, indices, poses)
    if below is not None:
        raise InputError(
            f"{plan.name_body(below)} has a blob below the wall; the fluid is z > 0, so raise it in its poses"
        )
    if any(kind.region is None for kind in plan.kinds):
        _check_overlaps(comm, plan, indices, poses)
    return state_from(comm, plan, poses, 0)
