"""The slip that gives a rigid body another swimmer's velocity and flow."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, lstsq, null_space

from ..bodies import Body, rigid_motions
from ..errors import InputError, check_array, check_number
from ..mobility import dense_mobility
from .shell import check_shell
from .slip import SwimmerMap, finish_map, load_basis, without
from .stroke import Stroke

_NOISE = 1e-14  # singular values below this fraction of the largest carry rounding errors only
_SHELL_WEIGHT = 1e5  # in a near fit: a relative error of 1e-7 on the shell weighs as much as 1e-2 near the body
_RIDGE = 1e-3  # keeps forces small that neither surface can see
_SURFACE_WEIGHT, _POWER_WEIGHT = 10.0, 0.1  # in a snapshot; the latter keeps the forces near the real ones
_GROWTH = 3.0  # how much larger the slip may become for the sake of the flow's last digits


def _rank(residuals: np.ndarray, slips: np.ndarray) -> int:
    """How many singular vectors to keep, given the flow error and the slip with 0, 1, 2 ... of them."""
    rough = int(np.argmax(residuals <= max(1e-3 * residuals[0], 1.5 * residuals[-1])))
    return rough + int(np.argmax(np.append(slips[rough:], np.inf) > _GROWTH * slips[rough])) - 1


def _fit_forces(matrix: np.ndarray, flows: np.ndarray, slip_matrix: np.ndarray, rigid: np.ndarray) -> np.ndarray:
    """Truncated least squares for matrix @ x = flows (rows, phases), where slip = slip_matrix @ x - rigid."""
    left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
    usable = strengths > _NOISE * strengths[0]
    left, strengths, right = left[:, usable], strengths[usable], right[usable]
    parts = left.T @ flows
    squares = np.append((parts**2).sum(axis=1), ((flows - left @ parts) ** 2).sum())
    amplitudes, modes = parts / strengths[:, None], slip_matrix @ right.T
    slips = np.zeros(len(squares))
    for phase in range(flows.shape[1]):
        partial = np.cumsum(np.column_stack([-rigid[:, phase], modes * amplitudes[:, phase]]), axis=1)
        slips = np.maximum(slips, np.abs(partial).max(axis=0))
    rank = _rank(np.sqrt(np.cumsum(squares[::-1])[::-1]), slips)
    return right[:rank].T @ amplitudes[:rank]


def _fit_both(matrices: list[np.ndarray], flows: list[np.ndarray]) -> np.ndarray:
    """Least squares on the shell and near the body at once, with each flow's error relative to its size."""
    weights = [weight / (np.linalg.norm(flow) or 1.0) for weight, flow in zip((_SHELL_WEIGHT, 1.0), flows, strict=True)]
    count = matrices[0].shape[1]
    ridge = _RIDGE * weights[1] * np.abs(matrices[1]).max(initial=0.0) * np.eye(count)
    stacked = np.vstack([weights[0] * matrices[0], weights[1] * matrices[1], ridge])
    wanted = np.vstack([weights[0] * flows[0], weights[1] * flows[1], np.zeros((count, flows[0].shape[1]))])
    return lstsq(stacked, wanted, cond=_NOISE, lapack_driver="gelsy")[0]


def map_swimmer(
    points: ArrayLike,
    flow: ArrayLike,
    velocity: ArrayLike,
    body: Body,
    period: float | None = None,
    near: tuple[ArrayLike, ArrayLike] | None = None,
) -> SwimmerMap:
    """Find the slip with which `body` swims at exactly `velocity`, and drives nearly `flow`.

    Args:
        points: (m, 3) on a shell around the body, usually a `shell_grid`.
        flow: (m, 3) there, with the fluid at rest far away.
        velocity: linear (3,), or linear and angular (6,), about the origin.
        period: makes the slip time-dependent. Then `flow` and `velocity` have a first axis of equally spaced phases.
        near: points that hug the swimmer, and the flow there. The freedom that the shell leaves is spent on these.
    """
    points = check_array("points", points, (None, 3))
    if not isinstance(body, Body):
        raise InputError(f"body = {body!r:.60} must be a Body(blobs, radii)")
    if period is None:
        flows, velocities = (
            check_array("flow", flow, points.shape)[None],
            check_array("velocity", velocity, (None,))[None],
        )
    else:
        period = check_number("period", period, above=0)
        flows = check_array("flow", flow, (None, *points.shape))
        velocities = check_array("velocity", velocity, (len(flows), None))
    if velocities.shape[1] not in (3, 6):
        raise InputError(f"velocity has {velocities.shape[1]} components; give 3 (linear) or 6 (linear and angular)")
    if len(points) < 8 or not len(flows):
        raise InputError(f"the shell has {len(points)} points; it needs at least 8, and usually 578 (order 16)")
    velocities = np.pad(velocities, ((0, 0), (0, 6 - velocities.shape[1])))
    check_shell(points, flows[np.linalg.norm(flows, axis=(1, 2)).argmax()], body)

    loaded, wanted = load_basis(body), flows.reshape(len(flows), -1).T
    to_shell = dense_mobility(points, 0.0, body.blobs, body.radii, 1.0)
    forces = np.zeros((len(loaded), len(flows)))
    if near is not None:
        near_points = check_array("the near points", near[0], (None, 3))
        near_flow = check_array("the near flow", near[1], (*flows.shape[: period is not None], *near_points.shape))
        to_near = dense_mobility(near_points, 0.0, body.blobs, body.radii, 1.0)
        matrices = [without(loaded, matrix.T).T for matrix in (to_shell, to_near)]
        forces = without(loaded, _fit_both(matrices, [wanted, near_flow.reshape(len(flows), -1).T]))
    elif len(body) > 1:
        on_body = without(loaded, dense_mobility(body.blobs, body.radii, body.blobs, body.radii, 1.0)).T
        rigid = rigid_motions(body.blobs) @ velocities.T
        forces = without(loaded, _fit_forces(without(loaded, to_shell.T).T, wanted, on_body, rigid))
    flow_error = float(np.linalg.norm(to_shell @ forces - wanted) / (np.linalg.norm(wanted) or 1.0))
    return finish_map(body, forces, velocities, period, flow_error)


def map_snapshot(stroke: Stroke, body: Body, velocity: np.ndarray, shell: np.ndarray, near: np.ndarray) -> SwimmerMap:
    """The slip that gives the stroke's mean flow on a distant shell, and its first phase's flow at the points `near`.

    `body` starts with the swimmer's own blobs at that phase. A boundary reflects the flow's swing about its mean onto
    parts that move in step with it, so a swimmer's mean motion there depends on more than its mean flow.
    """
    free, own = null_space(load_basis(body).T), np.zeros(3 * len(body))
    own[: stroke.blob_forces[0].size] = stroke.blob_forces[0].ravel() / stroke.viscosity
    far_mean, near_mean = (stroke.flows(points).mean(axis=0).ravel() for points in (shell, near))
    check_shell(shell, far_mean.reshape(-1, 3), body)
    to_shell, to_near = (dense_mobility(points, 0.0, body.blobs, body.radii, 1.0) for points in (shell, near))
    mobility = dense_mobility(body.blobs, body.radii, body.blobs, body.radii, 1.0)
    power = cholesky(mobility)  # |power @ forces|² is their dissipation
    # The first part's surface must not wobble: on a body that turns slowly, that would lift it off a wall.
    surface = rigid_motions(stroke.species.parts[0].blobs) @ stroke.mean_velocity
    swing = to_near @ own - near_mean

    # Two right-hand sides: everything but the swing, and the swing alone.
    blocks = [
        (_SHELL_WEIGHT, to_shell, far_mean, 0.0 * far_mean),
        (_SURFACE_WEIGHT, mobility[: len(surface)], surface, 0.0 * surface),
        (1.0, to_near, near_mean, swing),
        (_POWER_WEIGHT, power, power @ own, 0.0 * own),
    ]
    rows = np.vstack(
        [
            weight / np.linalg.norm(first + second) * np.c_[matrix, first, second]
            for weight, matrix, first, second in blocks
        ]
    )
    steady, swinging = (free @ lstsq(rows[:, :-2] @ free, rows[:, -2:], lapack_driver="gelsy")[0]).T
    # The shell forbids the swing's longest waves. Scale the others, so that the overlap with the real swing is kept.
    forces = steady + swinging * (swing @ (to_near @ (own - steady))) / (swing @ (to_near @ swinging))
    flow_error = float(np.linalg.norm(to_shell @ forces - far_mean) / np.linalg.norm(far_mean))
    return finish_map(body, forces[:, None], velocity[None], None, flow_error)
