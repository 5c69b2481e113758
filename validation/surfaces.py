"""Bacteria at a no-slip wall and at a free surface: which way they circle.

Each runs resolved and with the helix fit. Neither flagellum played any part in choosing that fit, and nor did free
surfaces. Contacts keep the head 0.13 µm from the plane.
"""

import numpy as np
from circling import radius_of
from study import TURN, VISCOSITY, Study, panels

import hpc_swim as hs

FLAGELLA = {
    "length 8.5, amplitude 0.4": {"flagellum_length": 8.5, "amplitude": 0.4},
    "length 11, amplitude 0.3": {"flagellum_length": 11.0, "amplitude": 0.3},
}
FORMS = {"resolved": {"resolved": True}, "helix fit": {"fit": "helix"}}
SETTINGS = {"wall": "wall", "free surface": "free-surface"}


def path_of(parameters: dict, boundary: str, shear_rate: float, turns: int) -> np.ndarray:
    """The head's position, averaged over each turn. It sets off along +y, across any flow."""
    model = hs.Bacterium(**parameters)
    height = max(model.head_radius, model.amplitude + model.flagellum()[1]) + 0.13
    steps, level = 12 if model.resolved else 2, [[0, 0, height, np.sqrt(0.5), np.sqrt(0.5), 0, 0]]
    fluid, time = hs.Fluid(VISCOSITY, boundary, shear_rate=shear_rate), hs.Time(TURN / steps, steps * turns)
    case = hs.Case(
        [hs.Population(model, poses=level)], time, fluid, hs.Solver(3e-4), contacts=hs.Contacts(clearance=0.13)
    )
    simulation, path = hs.Simulation(case), []
    for _ in range(turns * steps):
        simulation.step()
        path.append(simulation.poses()[0, :3])
    return np.reshape(path, (turns, steps, 3)).mean(axis=1)


if __name__ == "__main__":
    study = Study(__doc__)
    flagella, forms, turns = (list(FLAGELLA)[:1], ["helix fit"], 30) if study.quick else (list(FLAGELLA), FORMS, 240)
    settings = list(SETTINGS)[1:2] if study.quick else list(SETTINGS)
    keys = [(setting, flagellum, form) for setting in settings for flagellum in flagella for form in forms]
    runs = [(FLAGELLA[flagellum] | FORMS[form], SETTINGS[setting], 0.0, turns) for setting, flagellum, form in keys]
    figure, axes = panels(1, len(SETTINGS), 4.0, 3.8)
    for (setting, flagellum, form), path in zip(keys, study.each(path_of, runs), strict=True):
        panel, late, what = (
            axes[list(SETTINGS).index(setting)],
            path[2 * turns // 3 :],
            f"{setting}, {flagellum}, {form}",
        )
        style = f"C{list(FLAGELLA).index(flagellum)}{'-' if form == 'resolved' else '--'}"
        panel.plot(*path[:, :2].T, style, label=f"{flagellum}, {form}")
        panel.set(title=setting, xlabel="x (µm)", ylabel="y (µm)")
        panel.set_aspect("equal", "datalim")
        study.check(f"{what}: height in µm", late[:, 2].mean(), 1, 2)
        limits = (3, 100) if setting == "wall" else (-100, -3)
        study.check(f"{what}: radius in µm, positive if anticlockwise", radius_of(late), *limits)
    panel.legend(fontsize="x-small")
    study.finish(figure)
