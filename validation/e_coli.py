"""The preset "e-coli" against the cells that it describes, and against a boundary element computation of them.

The measurements are those of Darnton et al. (2007), and the computation is that of Das and Lauga (arXiv:1806.09694,
Table III), whose cell has a spheroidal body. So the preset's bundle is also put on such a body. Nothing was fitted to
either, and the limits of 10 % are chosen. The speed and the dipole miss the measurements, and are only reported.

Above a wall, the cell floats at the height and tilt at which it neither rises nor pitches. That pose is found from its
mean velocity over a turn, and each form is then run from its own: the map for 10 s, as its slow roll disturbs its
start. The map's poses and weights were chosen on the preset, after a look at the two other cells here. The limit of 10
% on the radius is what the manual promises of a light map.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import fsolve
from study import Study, panels

import hpc_swim as hs
from hpc_swim.bodies import rigid_motions
from hpc_swim.bodies.poses import matrices
from hpc_swim.mapping.planes import PoseAtPlane, roll_matrices
from hpc_swim.mapping.slip import blob_mobility

VISCOSITY = 0.93e-3  # pN s / µm², of the measurements' buffer
TURN = 1 / 154  # of the motor, in s
CELL = hs.Bacterium(preset="e-coli")
MEASURED = {"speed (µm/s)": 29.0, "spin of the body (Hz)": 23.0, "spin of the bundle (Hz)": 131.0}
COMPUTED = dict(zip([*MEASURED, "torque (pN µm)"], (20.6, 32.5, 121.5, 0.877), strict=True))
SHORT_BUNDLE = {"flagellum_length": 4.2, "amplitude": 0.33}  # fitted to the spins and to a dipole of 1 pN µm at most
GAPS = (0.02, 0.06, 0.11, 0.18, 0.26)  # under the body, in µm


def in_bulk(model: object) -> dict[str, float]:
    stroke = model.stroke(VISCOSITY, 8) if isinstance(model, hs.Bacterium) else model.stroke(VISCOSITY)
    head = stroke.species.parts[0]
    spins = np.abs(stroke.velocities[:, :, 5].mean(axis=0)) / (2 * np.pi)
    torque = np.cross(head.blobs, stroke.blob_forces[:, : len(head)].mean(axis=0)).sum(axis=0)[2]
    dipole = np.mean((stroke.blob_forces * stroke.blobs).sum(axis=1) @ [-0.5, -0.5, 1])
    values = abs(stroke.mean_velocity[2]), *spins, abs(torque)
    return dict(zip(COMPUTED, values, strict=True)) | {"dipole (pN µm)": dipole}


def with_spheroidal_body() -> hs.Articulated:
    cell = replace(CELL, resolved=True).species()
    parts = hs.Spheroid(0.44, 2.5).species().parts[0], cell.parts[1]
    rows = [np.column_stack([part.blobs, part.radii]) for part in parts]
    return hs.Articulated(rows, cell.joints, rest=cell.rest, period=cell.period, phases=8)


class AtWall:
    """The mean motion of one form of a cell, from the blobs and slip that it has at one instant."""

    def __init__(self, model: hs.Bacterium) -> None:
        if model.resolved:
            stroke = model.stroke(1.0, 8)
            self._body, self._rolls = hs.Body(stroke.blobs[0], stroke.species.radii), roll_matrices(5)
            advance = rigid_motions(self._body.blobs)[:, 2] * stroke.mean_velocity[2]
            self._slip = blob_mobility(self._body) @ stroke.blob_forces[0].ravel() - advance
            self.species = model.species()
        else:
            self.species = model.species()
            self._body, self._rolls, self._slip = self.species.parts[0], roll_matrices(11), self.species.slip.ravel()

    def motion(self, height: float, tilt: float) -> tuple[float, float, float]:
        """The speed of rising, the rate of pitching, and the radius of the path."""
        response = PoseAtPlane("wall", height, tilt).slip_to_velocity(self._body, self._rolls).mean(axis=0)
        down, sideways, along, turning, pitching, _ = response @ self._slip
        return along * np.sin(tilt) - down * np.cos(tilt), pitching, np.hypot(sideways, along) / turning

    def floating_pose(self) -> np.ndarray:
        return fsolve(lambda pose: self.motion(*pose)[:2], [0.85, -0.02], xtol=1e-3, epsfcn=1e-6)


def circle(cell: AtWall, pose: np.ndarray, steps_per_turn: float, turns: int) -> float:
    """The radius of the second half of a run's path, which is positive if it is clockwise as seen from the fluid."""
    height, tilt = pose
    swimmer = hs.Population(cell.species, poses=[[0, 0, height]], direction=[np.cos(tilt), 0, np.sin(tilt)])
    case = hs.Case([swimmer], hs.Time(TURN / steps_per_turn), hs.Fluid(VISCOSITY, "wall"))
    simulation, rows = hs.Simulation(case), []
    for _ in range(round(turns * steps_per_turn)):
        simulation.step()
        head = simulation.poses()[0]
        rows.append([*head[:2], *matrices(head[3:])[:2, 2]])
    rows = rows[:: max(round(steps_per_turn), 1)]  # once a turn, so that the wobble adds no length
    x, y, *axis = np.transpose(rows[len(rows) // 2 :])
    path = np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(y))))
    return float(-1 / np.polyfit(path, np.unwrap(np.arctan2(axis[1], axis[0])), 1)[0])


def compare_at_wall(study: Study, name: str, model: hs.Bacterium, axes: object) -> None:
    radii, heights = {}, {}
    for form, keys, run in (("resolved", {"resolved": True}, (10, 60)), ("mapped", {"at_wall": True}, (0.4, 1500))):
        cell = AtWall(replace(model, **keys))
        pose = cell.floating_pose()
        heights[form], radii[form] = pose[0], circle(cell, pose, *run)
        what = f"{name}, {form}: floats at {pose[0]:.3f} µm and {np.degrees(pose[1]):.2f} degrees"
        study.check(f"{what}; radius of a run, positive if clockwise", radii[form], 0, np.inf)
        level = [cell.motion(model.head_radius + gap, 0.0)[2] for gap in GAPS]
        study.note(f"       {name}, {form}: radii when level at gaps {GAPS}: {np.round(level, 1).tolist()}")
        axes.plot(GAPS, level, "o-" if form == "resolved" else "x--", label=f"{name}, {form}")
    study.check(f"{name}: mapped height over the resolved one", heights["mapped"] / heights["resolved"], 0.95, 1.05)
    study.check(f"{name}: mapped radius over the resolved one", radii["mapped"] / radii["resolved"], 0.9, 1.1)


if __name__ == "__main__":
    study = Study(__doc__)
    found, spheroidal = in_bulk(CELL), in_bulk(with_spheroidal_body())
    study.note(f"       the preset: {', '.join(f'{name} {value:.3g}' for name, value in found.items())}")
    for name, value in COMPUTED.items():
        study.check(
            f"spheroidal body, {name}: {spheroidal[name]:.4g}, over {value}", spheroidal[name] / value, 0.9, 1.1
        )
    for name, value in list(MEASURED.items())[1:]:
        study.check(f"the preset, {name}, over the measured {value}", found[name] / value, 0.9, 1.1)

    shorter = in_bulk(replace(CELL, **SHORT_BUNDLE))
    study.note(f"       a short, wide bundle: {', '.join(f'{name} {value:.3g}' for name, value in shorter.items())}")

    figure, axes = panels(1, 1, 5.5, 4.2)
    if not study.quick:
        finer = in_bulk(replace(CELL, blobs=162))
        study.check("largest change with a finer body", max(abs(finer[key] / found[key] - 1) for key in found), 0, 0.05)
        compare_at_wall(study, "the preset", CELL, axes)
        compare_at_wall(study, "a wider bundle", replace(CELL, head_length=2.3, amplitude=0.23), axes)
        compare_at_wall(study, "a larger body", replace(CELL, head_radius=0.48, head_length=3.0), axes)
        axes.legend()
    axes.set(xlabel="gap under the level body (µm)", ylabel="radius of the path (µm)")
    study.finish(figure)
