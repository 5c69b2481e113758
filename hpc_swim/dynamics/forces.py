"""External and steric loads on the bodies."""

import math

import numpy as np

from ..bodies.contacts import EXPONENTIAL, YUKAWA, sum_contacts
from ..parallel import Comm
from .plan import Plan
from .state import blob_spheres


def _reach(plan: Plan, length: float) -> float:
    """The gap at which an exponential force has fallen to a hundredth of the tolerance."""
    return length * min(30.0, math.log(100 / plan.case.solver.tolerance))


def _blob_forces(comm: Comm, plan: Plan, indices: list[np.ndarray], poses: list[np.ndarray]) -> np.ndarray:
    case = plan.case
    spheres, bodies = blob_spheres(plan, indices, poses)
    forces = np.zeros((len(spheres), 3))
    if case.gravity:
        forces[:, 2] -= case.gravity.blob_weight
    if law := case.wall_repulsion:
        gaps = spheres[:, 2] - (law.blob_radius or spheres[:, 3])
        forces[:, 2] += law.strength / law.length * np.exp(-np.maximum(gaps, 0) / law.length)
    if (law := case.repulsion) and law.strength:
        spheres[:, 3] = law.blob_radius or spheres[:, 3]
        forces += law.strength * sum_contacts(
            comm, spheres, bodies, case.fluid.lengths, EXPONENTIAL, law.length, _reach(plan, law.length)
        )
    return forces


def body_loads(comm: Comm, plan: Plan, indices: list[np.ndarray], poses: list[np.ndarray]) -> list[np.ndarray]:
    """Lab-frame force and torque (swimmers, parts, 6) for each species, about the tracking points. Collective."""
    case = plan.case
    loads = [np.zeros((*rows.shape[:2], 6)) for rows in poses]
    for kind, rows in zip(plan.kinds, loads, strict=True):
        rows[:, 0, :3], rows[:, 0, 3:] = kind.population.force, kind.population.torque

    if case.gravity or case.wall_repulsion or case.repulsion:
        forces, start = _blob_forces(comm, plan, indices, poses), 0
        for kind, rows, total in zip(plan.kinds, poses, loads, strict=True):
            arms = kind.species.arms(rows)
            own = forces[start : start + arms.size // 3].reshape(arms.shape)
            start += arms.size // 3
            total[..., :3] += np.add.reduceat(own, kind.species.starts, axis=1)
            total[..., 3:] += np.add.reduceat(np.cross(arms, own), kind.species.starts, axis=1)

    if law := case.body_repulsion:
        points = np.vstack([rows.reshape(-1, 7)[:, :4] * [1, 1, 1, 0] for rows in poses])
        bodies = np.concatenate([kind.bodies(which).ravel() for kind, which in zip(plan.kinds, indices, strict=True)])
        reach = _reach(plan, law.length) + 2 * max(kind.species.size for kind in plan.kinds)
        forces = law.strength * sum_contacts(comm, points, bodies, case.fluid.lengths, YUKAWA, law.length, reach)
        for total, own in zip(loads, np.split(forces, np.cumsum([rows.size // 7 for rows in poses])[:-1]), strict=True):
            total[..., :3] += own.reshape(*total.shape[:2], 3)
    return loads
