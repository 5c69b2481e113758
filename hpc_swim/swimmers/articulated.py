"""Users' own swimmers of several rigid parts, simulated in full or mapped to one rigid body."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bodies import Body, Joint, Species
from ..bodies.poses import check_poses, compose, inverse
from ..errors import InputError, check_array, check_choice, check_flag, check_integer, warn
from ..mapping import Stroke, SwimmerMap, follow_stroke, map_swimmer, shell_grid
from .model import settle, settle_positive
from .rigid import body_from, checked_slip

MOST_PARTS = 500


@dataclass(frozen=True, eq=False)
class Articulated:
    """Rigid parts linked by joints.

    Args:
        parts: for each part, rows (x, y, z) or (x, y, z, radius).
        rest: the parts' poses (parts, 7) at t = 0. Needed unless the population gives a pose for every part.
        slip: (blobs of all parts, 3), each in its part's frame.
        motor_torques: (parts, 3), each in its part's frame.
        period: of the joints' formulas. Needed for a map, and for phases.
        resolved: False replaces the swimmer by one rigid body with slip. The fields below are for that map.
        envelope: that body's blobs, in the first part's frame. By default the swimmer's own blobs at t = 0.
        average: "body-frame" for the mean velocity in the first part's frame; "net" for the steady motion with the same
            net displacement; "none" for a time-dependent slip that replays the stroke.
        phases: samples of a stroke.
        shell_radius: by default 1.5 times the swimmer's reach.
    """

    parts: Sequence[Any]
    joints: Sequence[Joint]
    blob_radius: float | None = None
    rest: Any = None
    slip: Any = None
    motor_torques: Any = None
    period: float | None = None
    resolved: bool = True
    envelope: Any = None
    average: str = "body-frame"
    phases: int = 32
    shell_radius: float | None = None
    shell_order: int = 16

    def __post_init__(self) -> None:
        settle_positive(self, "blob_radius", "period", "shell_radius")
        check_choice("average", self.average, ("body-frame", "net", "none"))
        settle(
            self,
            resolved=check_flag("resolved", self.resolved),
            phases=check_integer("phases", self.phases, least=8, most=4096),
            shell_order=check_integer("shell_order", self.shell_order, least=1, most=48),
        )
        if not isinstance(self.parts, list | tuple | np.ndarray) or not 0 < len(self.parts) <= MOST_PARTS:
            raise InputError(f"parts must be a list of 1 to {MOST_PARTS} sets of blobs")
        if not isinstance(self.joints, list | tuple) or not all(isinstance(joint, Joint) for joint in self.joints):
            raise InputError("joints must be a list of Joint")
        for number, joint in enumerate(self.joints, 1):
            if max(joint.first, joint.second) >= len(self.parts):
                raise InputError(
                    f"joint {number} ties parts {joint.first} and {joint.second}, but parts count from 0 to "
                    f"{len(self.parts) - 1}"
                )
        if self.rest is not None:
            settle(self, rest=check_poses("rest", check_array("rest", self.rest, (len(self.parts), 7))))
        if self.motor_torques is not None:
            settle(self, motor_torques=check_array("motor_torques", self.motor_torques, (len(self.parts), 3)))
        if self.envelope is not None:
            body_from("envelope", self.envelope, self.blob_radius)
            settle(self, envelope=np.array(self.envelope, float))
        slip = self._resolved().slip
        settle(self, parts=tuple(np.array(part, float) for part in self.parts), joints=tuple(self.joints), slip=slip)
        if not self.resolved:
            self._check_stroke()

    def __repr__(self) -> str:
        return f"Articulated({len(self.parts)} parts, {len(self.joints)} joints, resolved={self.resolved})"

    def _check_stroke(self) -> float:
        if self.period is None or self.rest is None:
            raise InputError(
                f"{'period' if self.period is None else 'rest'} is missing; a stroke cannot be followed without it"
            )
        return self.period

    def _resolved(self) -> Species:
        shared: dict[bytes, Body] = {}  # equal parts share one factored block
        bodies = [body_from(f"parts[{number}]", part, self.blob_radius) for number, part in enumerate(self.parts)]
        bodies = [shared.setdefault(body.blobs.tobytes() + body.radii.tobytes(), body) for body in bodies]
        slip = checked_slip(self.slip, sum(map(len, bodies)), self.period)
        rest = None if self.rest is None else compose(inverse(self.rest[0]), self.rest)
        return Species(tuple(bodies), slip, self.period, tuple(self.joints), rest, self.motor_torques)

    def stroke(self, viscosity: float = 1.0) -> Stroke:
        return follow_stroke(self._resolved(), self._check_stroke(), self.phases, viscosity)

    def map(self, viscosity: float = 1.0) -> SwimmerMap:
        stroke = self.stroke(viscosity)
        blobs = stroke.species.positions(stroke.poses)
        if self.envelope is None:
            body = Body(blobs[0], stroke.species.radii)
        else:
            body = body_from("envelope", self.envelope, self.blob_radius)
        reach = max(np.linalg.norm(rows, axis=-1).max() for rows in (blobs, body.blobs)) + stroke.species.radii.max()
        if self.shell_radius is not None and self.shell_radius <= reach:
            raise InputError(f"shell_radius = {self.shell_radius:g} cuts the swimmer, which reaches out to {reach:.4g}")
        points = shell_grid(self.shell_order, self.shell_radius or 1.5 * reach)[0]
        flows = stroke.flows(points)
        if self.average == "none":
            return map_swimmer(points, flows, stroke.velocities[:, 0], body, stroke.period)
        mean, net = stroke.mean_velocity, stroke.net_velocity
        speeds = [np.linalg.norm(velocity[:3]) for velocity in (mean, net)]
        if self.average != "net" and abs(speeds[0] - speeds[1]) > 0.1 * max(speeds) + 1e-6 * reach / stroke.period:
            warn(
                f"the swimmer rocks, so its mean speed in its own frame ({speeds[0]:.4g}) is not its net speed "
                f'({speeds[1]:.4g}); average = "net" maps the latter'
            )
        return map_swimmer(points, flows.mean(axis=0), net if self.average == "net" else mean, body)

    def species(self, viscosity: float = 1.0) -> Species:
        return self._resolved() if self.resolved else self.map(viscosity).species()
