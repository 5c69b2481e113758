"""Kinematic reorientation: swimmers are turned about their first part, and the fluid takes no notice."""

import math

import numpy as np

from ..bodies import chance
from ..bodies.poses import compose, matrices, rotation, times
from .plan import Kind


def reoriented(
    kind: Kind, indices: np.ndarray, poses: np.ndarray, velocities: np.ndarray, step: int, dt: float, wall: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Poses after the noise of one step, the velocities turned with them, and which swimmers tumbled.

    A turn that would put a blob below the wall is left out.
    """
    population = kind.population
    tumbled = np.zeros(len(indices), bool)
    if not (population.rotational_diffusion or population.tumble_rate):
        return poses, velocities, tumbled
    turns = rotation(
        math.sqrt(2 * population.rotational_diffusion * dt) * chance.normal(kind.key("diffusion", step), indices, 3)
    )
    tumbled = chance.uniform(kind.key("tumble", step), indices, 1)[:, 0] < -math.expm1(-population.tumble_rate * dt)
    turns[tumbled] = chance.orientations(kind.key("tumble to", step), indices[tumbled])

    pivots = poses[:, 0, :3]
    turned = compose(np.hstack([pivots, turns])[:, None], poses - np.pad(pivots, ((0, 0), (0, 4)))[:, None])
    if wall:
        blocked = (kind.species.positions(turned)[..., 2] < 0).any(axis=1)
        turned[blocked], turns[blocked] = poses[blocked], [1, 0, 0, 0]
    halves = velocities.reshape(*velocities.shape[:2], 2, 3)
    return turned, times(matrices(turns)[:, None, None], halves).reshape(velocities.shape), tumbled
