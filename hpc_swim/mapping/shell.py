"""The grid on a sphere on which flows are compared."""

import numpy as np

from ..bodies import Body
from ..errors import InputError, check_integer, check_number, warn


def shell_grid(order: int, radius: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Points (2 (order + 1)², 3) about the origin, and weights that sum to the sphere's area.

    Rings lie at the Gauss-Legendre nodes in cos θ, from south to north, each with 2 (order + 1) equal azimuths.

    >>> shell_grid(16, 4.0)[0].shape
    (578, 3)
    """
    count = check_integer("order", order, least=1, most=128) + 1
    radius = check_number("radius", radius, above=0)
    z, weights = (np.repeat(values, 2 * count) for values in np.polynomial.legendre.leggauss(count))
    azimuths, across = np.tile(np.pi * np.arange(2 * count) / count, count), np.sqrt(1 - z**2)
    points = np.column_stack([across * np.cos(azimuths), across * np.sin(azimuths), z])
    return radius * points, weights * np.pi / count * radius**2


def net_loads(points: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Force and torque over viscosity, of whatever drives a flow. None unless the points are a `shell_grid`.

    By Faxén's laws these follow from the mean velocity and mean swirl on any enclosing sphere.
    """
    order = round(np.sqrt(len(points) / 2)) - 1
    radius = float(np.linalg.norm(points[0]))
    if not 1 <= order <= 128 or radius == 0:
        return None
    grid, weights = shell_grid(order, radius)
    if grid.shape != points.shape or np.abs(grid - points).max() > 1e-4 * radius:
        return None
    return 1.5 / radius * weights @ flow, 3 / radius * weights @ np.cross(points, flow)


def check_shell(points: np.ndarray, flow: np.ndarray, body: Body) -> None:
    distances = np.linalg.norm(points, axis=1)
    reach = (np.linalg.norm(body.blobs, axis=1) + body.radii).max()
    if distances.min() <= reach:
        raise InputError(
            f"the shell cuts the body: it comes within {distances.min():.4g} of the origin, and the blobs reach out to "
            f"{reach:.4g}. Sample the flow on a larger shell, centred on the body's tracking point"
        )
    loads = net_loads(points, flow)
    speed = np.sqrt((flow**2).sum(axis=1).mean())
    if loads is not None and speed > 0:
        stokeslet = np.linalg.norm(loads[0]) / (6 * np.pi * distances[0])
        rotlet = np.linalg.norm(loads[1]) / (8 * np.pi * distances[0] ** 2)
        if max(stokeslet, rotlet) > 1e-3 * speed:
            warn(
                "the flow is not force-free and torque-free: a net "
                f"{'force' if stokeslet > rotlet else 'torque'} drives "
                f"about {min(max(stokeslet, rotlet) / speed, 1):.1%} of it, which the map leaves out. "
                "The flow must be that of a free swimmer, with the fluid at rest far away"
            )
