"""A bacterium with a spherical head and one rigid helical flagellum."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import cKDTree

from ..bodies import Body, Joint, Species, shapes, solids
from ..errors import InputError, check_choice, check_flag, check_integer, check_number
from ..mapping import SolvedStroke, SwimmerMap, follow_stroke, map_known_flow, map_snapshot, shell_grid
from .model import settle, settle_positive

_DEFAULT_SPEED = 100.0
_FINE = 0.015
_SLOW_SPIN = 1 / 25  # of the flagellum's: about one turn for every five head radii swum
_MOST_FLAGELLUM_BLOBS = 500
_ADVICE = "Raise the bacterium's shell_order, shell_radius or blobs"
_SHELLS = {"shell": 1.47, "near": 1.47, "helix": 12.0}  # by fit: the shell's radius over the body's reach


@dataclass(frozen=True)
class Bacterium:
    """A spherical head that turns a helical flagellum.

    Any consistent units will do. The defaults, in µm and s, are those of Gidituri, Kabacaoğlu, Ellero and Balboa
    Usabiaga.

    The flagellum trails along the head's +z, so the bacterium swims along its -z.

    Args:
        flagellum_length: along the curve amplitude (1 - exp(-(kz)²)) (cos kz, sin kz).
        wavenumber: that k; 1 / amplitude by default, and negative for the other handedness.
        blobs: of the head. Their radius, unless `blob_radius` is given, is the flagellum's too.
        motor_speed: of the flagellum relative to the head, in radians per time; 100 by default.
        motor_torque: drives the motor instead of a speed.
        resolved: True simulates head and flagellum. False maps the mean over a turn to one rigid body with slip.
        carry_spin: leaves the mapped body's spin about its axis to the slip, which allows far longer time steps.
        fit: "shell" is the paper's map. "near" has the real swimmer's resistance, and its mean flow also close to it.
            "helix" has the same body and is made for walls: it keeps the flagellum's sideways forces, so that its flow
            is the mean one only far away, and it turns slowly about its axis to average them out.
        shell_radius: of the map; by default 1.47 times the distance from the head's centre to the flagellum's tip,
            and 12 times for "helix".
        shell_order: of the map's `shell_grid`.

    >>> Bacterium(resolved=True).species()
    Species(2 rigid part(s), 200 blobs, 3 joints)
    """

    head_radius: float = 1.0
    flagellum_length: float = 10.0
    amplitude: float = 0.35
    wavenumber: float | None = None
    blobs: int = 162
    blob_radius: float | None = None
    motor_speed: float | None = None
    motor_torque: float | None = None
    resolved: bool = False
    carry_spin: bool = True
    fit: str = "shell"
    shell_radius: float | None = None
    shell_order: int = 16

    def __post_init__(self) -> None:
        settle_positive(self, "head_radius", "flagellum_length", "amplitude", "blob_radius", "shell_radius")
        for name in ("wavenumber", "motor_speed", "motor_torque"):
            if getattr(self, name) is not None:
                settle(self, **{name: check_number(name, getattr(self, name))})
                if abs(getattr(self, name)) < 1e-30:
                    raise InputError(
                        f"{name} = {getattr(self, name)} makes a bacterium that cannot swim; give another value"
                    )
        if self.motor_speed is not None and self.motor_torque is not None:
            raise InputError("motor_speed and motor_torque are both given, but each fixes the other; remove one")
        check_choice("fit", self.fit, tuple(_SHELLS))
        settle(
            self,
            blobs=check_integer("blobs", self.blobs, least=12, most=2562),
            shell_order=check_integer("shell_order", self.shell_order, least=1, most=48),
            resolved=check_flag("resolved", self.resolved),
            carry_spin=check_flag("carry_spin", self.carry_spin),
        )

    @property
    def _wavenumber(self) -> float:
        return self.wavenumber or 1 / self.amplitude

    def _width(self, heights: np.ndarray) -> np.ndarray:
        return self.amplitude * -np.expm1(-((self._wavenumber * heights) ** 2))

    def _curve(self, heights: np.ndarray) -> np.ndarray:
        angles, widths = self._wavenumber * heights, self._width(heights)
        return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])

    def _parts(self) -> tuple[Body, Body, float]:
        """Head, flagellum, and the height of the flagellum's first blob above the head's centre."""
        head = shapes.sphere(self.head_radius, self.blobs)
        radius = self.blob_radius or float(head.radii[0])
        count = math.floor(self.flagellum_length / (2 * radius))
        if not 3 <= count <= _MOST_FLAGELLUM_BLOBS:
            raise InputError(
                f"flagellum_length = {self.flagellum_length:g} holds {count} blobs of radius {radius:.3g}; "
                "it must hold "
                f"from 3 to {_MOST_FLAGELLUM_BLOBS}. Change it, or blobs or blob_radius"
            )
        heights = np.linspace(0, self.flagellum_length, 200 * count)
        k, widths = self._wavenumber, self._width(heights)
        slopes = 2 * k**2 * heights * (self.amplitude - widths)
        arc = cumulative_trapezoid(np.sqrt(1 + slopes**2 + (k * widths) ** 2), heights, initial=0)
        flagellum = self._curve(np.interp(2 * radius * np.arange(count), arc, heights))
        if cKDTree(flagellum).query(flagellum, 2)[0][:, 1].min() < radius:
            raise InputError(
                f"the flagellum's coils run into one another; reduce wavenumber = {k:g}, or the blobs' size"
            )
        return head, Body(flagellum, radius), self.head_radius + 2 * radius

    def flagellum(self, count: int = 100) -> tuple[np.ndarray, float]:
        """Points (count, 3) along the flagellum at time 0, in the head's frame, and its blobs' radius: all lengths.

        >>> points, radius = Bacterium().flagellum(50)
        >>> points.shape, round(float(np.hypot(*points[-1, :2])), 6)
        ((50, 3), 0.35)
        """
        _, flagellum, base = self._parts()
        curve = self._curve(np.linspace(0, flagellum.blobs[-1, 2], check_integer("count", count, least=2)))
        return curve + np.array([0, 0, base]), float(flagellum.radii[0])

    def _assembly(self, speed: float | None) -> Species:
        """A hinge about z; with a speed, a third joint turns it."""
        head, flagellum, base = self._parts()
        gap, arm = float(flagellum.radii[0]), self.head_radius
        joints = [Joint(0, 1, (0, 0, base - gap + z), (0, 0, z - gap)) for z in (0, arm)]
        rest = np.array([[0, 0, 0, 1, 0, 0, 0], [0, 0, base, 1, 0, 0, 0]], float)
        volume = 4 / 3 * math.pi * arm**3 + math.pi * self.amplitude**2 * float(flagellum.blobs[-1, 2])
        if speed is None:
            torques = np.outer([1, -1], [0, 0, self.motor_torque])
            return Species(
                (head, flagellum), joints=tuple(joints), rest=rest, motor_torques=torques, nominal_volume=volume
            )
        joints.append(
            Joint(0, 1, (arm, 0, base - gap), (f"{arm!r}*cos({speed!r}*t)", f"{arm!r}*sin({speed!r}*t)", -gap))
        )
        return Species((head, flagellum), None, 2 * math.pi / abs(speed), tuple(joints), rest, nominal_volume=volume)

    def stroke(self, viscosity: float = 1.0, phases: int = 32) -> SolvedStroke:
        """One turn in the head's frame. A motor torque is replaced by the speed at which it is the mean torque.

        >>> stroke = Bacterium(blobs=12, amplitude=1.0).stroke(phases=8)
        >>> stroke.velocities.shape, bool(stroke.mean_velocity[2] < 0)
        ((8, 2, 6), True)
        """
        speed = self.motor_speed or _DEFAULT_SPEED
        stroke = follow_stroke(self._assembly(speed), 2 * math.pi / abs(speed), phases, viscosity)
        if self.motor_torque is None:
            return stroke
        head = stroke.species.parts[0]
        torque = np.cross(head.blobs, stroke.blob_forces[:, : len(head)].mean(axis=0)).sum(axis=0)[2]
        return replace(self, motor_torque=None, motor_speed=speed * self.motor_torque / torque).stroke(
            viscosity, phases
        )

    def envelope(self) -> Body:
        """The head, and rings of blobs on the surface that the flagellum sweeps.

        >>> Bacterium().envelope().blobs.shape
        (358, 3)
        """
        head, flagellum, base = self._parts()
        radius, tip = float(flagellum.radii[0]), flagellum.blobs[-1, 2]
        heights = np.linspace(0, tip, max(math.floor(tip / (2 * radius)), 2))[1:]
        tube = shapes.rings(self._width(heights), heights + base, radius)
        return Body(np.vstack([head.blobs, tube]), np.append(head.radii, np.full(len(tube), radius)))

    def _hugging_points(self) -> np.ndarray:
        """About a blob's radius outside the head, and a blob's diameter outside what the flagellum sweeps."""
        head, flagellum, base = self._parts()
        radius, tip = float(flagellum.radii[0]), base + flagellum.blobs[-1, 2]
        around, outside = self.amplitude + 3 * radius, self.head_radius + 1.5 * float(head.radii[0])
        ball = shell_grid(math.isqrt(self.blobs) + 1, outside)[0]
        heights = np.arange(0, tip + around, 1.5 * radius)
        widths = np.sqrt(around**2 - np.maximum(heights - tip, 0) ** 2)
        tube = shapes.rings(widths, heights, 1.2 * radius)
        ball = ball[(ball[:, 2] < 0) | (np.hypot(ball[:, 0], ball[:, 1]) > around)]
        return np.vstack([ball, tube[np.linalg.norm(tube, axis=1) > outside]])

    def _frozen(self, stroke: SolvedStroke) -> Body:
        """The flagellum itself, held still, answers a wall's flow as the real one does, handedness included.

        The envelope's rings become too fine to drag fluid along; they only spread forces around the axis.
        """
        envelope, rings = self.envelope(), slice(self.blobs, None)
        return Body(
            np.vstack([stroke.species.positions(stroke.poses)[0], envelope.blobs[rings]]),
            np.append(stroke.species.radii, _FINE * envelope.radii[rings]),
        )

    def map(self, viscosity: float = 1.0) -> SwimmerMap:
        """The rigid body with slip that stands in for the mean over a turn. The viscosity matters for a motor torque.

        >>> Bacterium(blobs=12, amplitude=1.0, shell_order=8).map().velocity.shape
        (1, 6)
        """
        stroke = self.stroke(viscosity)
        body = self.envelope() if self.fit == "shell" else self._frozen(stroke)
        reach = float(np.linalg.norm(body.blobs, axis=1).max())
        shell = shell_grid(self.shell_order, self.shell_radius or _SHELLS[self.fit] * reach)[0]
        velocity = stroke.mean_velocity * [1, 1, 1, 1, 1, not self.carry_spin]
        if self.carry_spin:  # sideways drift, a trace of the head's blobs, averages out as the real head spins
            velocity[[0, 1, 3, 4]] = 0
        if self.fit == "helix":
            if self.carry_spin:  # its sideways forces must not keep pointing one way while it passes an obstacle
                velocity[5] = _SLOW_SPIN * stroke.velocities[:, 1, 5].mean()
            fitted = map_snapshot(stroke, shell, velocity, body, _ADVICE, self._hugging_points())
        else:
            near = self._hugging_points() if self.fit == "near" else None
            fitted = map_known_flow(stroke.mean_flow, shell, velocity, body, _ADVICE, near=near)
        return replace(fitted, volume=stroke.species.volume)

    def species(self, viscosity: float = 1.0) -> Species:
        """Head, flagellum and motor if `resolved`, or else the map, as the solver takes them.

        >>> len(Bacterium(resolved=True, motor_torque=0.5).species().joints)
        2
        """
        _, flagellum, base = self._parts()
        tip, radius = flagellum.blobs[-1, 2], self.amplitude + float(flagellum.radii[0])
        head = solids.spheres([[0, 0, 0]], self.head_radius)
        if self.resolved:  # the capsule is the room that the flagellum sweeps
            assembly = self._assembly(None if self.motor_torque else self.motor_speed or _DEFAULT_SPEED)
            return replace(assembly, shape=(head, solids.capsule([0, 0, 0], [0, 0, tip], radius)))
        tail = solids.capsule([0, 0, base], [0, 0, base + tip], radius)
        return replace(self.map(viscosity).species(), shape=(np.vstack([head, tail]),))
