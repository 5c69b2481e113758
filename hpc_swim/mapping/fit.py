"""The slip that gives a rigid body another swimmer's velocity and flow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lstsq, orth, solve

from ..bodies import Body, Species, rigid_motions
from ..errors import InputError, check_array, check_number, warn
from ..mobility import dense_mobility
from .shell import net_loads

MOST_MAPPED_BLOBS = 3000
_NOISE = 1e-14  # singular values below this fraction of the largest carry rounding errors only
_SHELL_WEIGHT = 1e5  # in a near fit: a relative error of 1e-7 on the shell weighs as much as 1e-2 near the body
_RIDGE = 1e-3  # keeps forces small that neither surface can see
_GROWTH = 3.0  # how much larger the slip may become for the sake of the flow's last digits


@dataclass(frozen=True, eq=False)
class SwimmerMap:
    """A rigid body with slip. Arrays have one row for each phase of the stroke, and are in the body's frame."""

    body: Body
    slip: np.ndarray  # (phases, blobs, 3)
    velocity: np.ndarray  # (phases, 6)
    period: float | None
    velocity_error: float
    """Relative difference between the velocity that the slip gives in bulk and the one asked for."""
    flow_error: float
    """Relative 2-norm error of the flow at the fitted points."""
    volume: float | None = None
    """Of the original swimmer, for volume fractions."""

    @property
    def largest_slip(self) -> float:
        return float(np.linalg.norm(self.slip, axis=2).max())

    def __repr__(self) -> str:
        return (
            f"SwimmerMap({len(self.body)} blobs, {len(self.slip)} phase(s), velocity error {self.velocity_error:.1e}, "
            f"flow error {self.flow_error:.1e}, largest slip {self.largest_slip:.4g})"
        )

    def species(self, viscosity: float = 1.0) -> Species:
        """Slip does not depend on the viscosity."""
        errors = {
            "velocity error": self.velocity_error,
            "flow error": self.flow_error,
            "largest slip": self.largest_slip,
        }
        return Species((self.body,), self.slip, self.period, nominal_volume=self.volume, map_errors=errors)


def _check_shell(points: np.ndarray, flow: np.ndarray, body: Body) -> None:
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


def _finish_map(
    body: Body, forces: np.ndarray, velocity: np.ndarray, period: float | None, flow_error: float
) -> SwimmerMap:
    """From force- and torque-free blob forces (3 blobs, phases) at unit viscosity."""
    mobility, motions = dense_mobility(body.blobs, body.radii, body.blobs, body.radii, 1.0), rigid_motions(body.blobs)
    slip = mobility @ forces - motions @ velocity.T

    tractions = solve(mobility, motions, assume_a="pos")
    found = np.linalg.lstsq(motions.T @ tractions, -tractions.T @ slip, rcond=1e-12)[0]
    scale = np.linalg.norm(motions @ velocity.T) or np.linalg.norm(slip) or 1.0
    velocity_error = float(np.linalg.norm(motions @ (found - velocity.T)) / scale)
    return SwimmerMap(body, slip.T.reshape(len(velocity), -1, 3), velocity, period, velocity_error, flow_error)


def _load_basis(body: Body) -> np.ndarray:
    """Orthonormal columns. Blob forces orthogonal to them have no net force and no net torque."""
    if len(body) > MOST_MAPPED_BLOBS:
        raise InputError(f"the body has {len(body)} blobs; a map may have at most {MOST_MAPPED_BLOBS}")
    return orth(rigid_motions((body.blobs - body.centroid) / body.radii.max()), rcond=1e-10)


def _without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T @ columns)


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
    _check_shell(points, flows[np.linalg.norm(flows, axis=(1, 2)).argmax()], body)

    loaded, wanted = _load_basis(body), flows.reshape(len(flows), -1).T
    to_shell = dense_mobility(points, 0.0, body.blobs, body.radii, 1.0)
    forces = np.zeros((len(loaded), len(flows)))
    if near is not None:
        near_points = check_array("the near points", near[0], (None, 3))
        near_flow = check_array("the near flow", near[1], (*flows.shape[: period is not None], *near_points.shape))
        to_near = dense_mobility(near_points, 0.0, body.blobs, body.radii, 1.0)
        matrices = [_without(loaded, matrix.T).T for matrix in (to_shell, to_near)]
        forces = _without(loaded, _fit_both(matrices, [wanted, near_flow.reshape(len(flows), -1).T]))
    elif len(body) > 1:
        on_body = _without(loaded, dense_mobility(body.blobs, body.radii, body.blobs, body.radii, 1.0)).T
        rigid = rigid_motions(body.blobs) @ velocities.T
        forces = _without(loaded, _fit_forces(_without(loaded, to_shell.T).T, wanted, on_body, rigid))
    flow_error = float(np.linalg.norm(to_shell @ forces - wanted) / (np.linalg.norm(wanted) or 1.0))
    return _finish_map(body, forces, velocities, period, flow_error)
