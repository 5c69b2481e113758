"""The flow around the bacterium: instantaneous, averaged over a turn, mapped, and the map's error."""

import time

import numpy as np
from convergence import alone
from matplotlib.colors import LogNorm
from study import VISCOSITY, Study, panels, plane, relative_error

import hpc_swim as hs


def cylinder(radius: float) -> np.ndarray:
    """Around the axis, from before the head to behind the flagellum."""
    return np.array(
        [[radius * np.cos(t), radius * np.sin(t), z] for t in np.arange(7.0) for z in np.linspace(-2, 9, 23)]
    )


if __name__ == "__main__":
    study = Study(__doc__)
    stroke = hs.Bacterium().stroke(VISCOSITY)
    started = time.perf_counter()
    mapped = alone(hs.Bacterium().map(VISCOSITY))
    study.note(f"building and mapping took {time.perf_counter() - started:.1f} s")
    study.check("speed, resolved", -stroke.mean_velocity[2], 0.99 * 2.535, 1.01 * 2.535)
    study.check("speed, mapped", -mapped.velocities()[0, 2], 0.99 * 2.535, 1.01 * 2.535)
    for name, simulation, limits in (
        ("shell", mapped, (1e-3, 1e-6, 1e-9)),
        ("near", alone(hs.Bacterium(fit="near").map(VISCOSITY)), (1e-3, 1e-6, 1e-6)),
        ("helix", alone(hs.Bacterium(fit="helix").map(VISCOSITY)), (0.3, 1e-2, 1e-6)),
    ):
        for distance, limit in zip((3, 10, 100), limits, strict=True):
            exact, found = stroke.flows(cylinder(distance)).mean(axis=0), simulation.flow(cylinder(distance))
            study.check(
                f"{name} fit, relative flow error {distance} µm from the axis", relative_error(found, exact), 0, limit
            )
            study.note(
                f"       largest error there, over the speed: {np.linalg.norm(found - exact, axis=1).max() / 2.535:.1e}"
            )

    x = np.linspace(-16, 16, 40 if study.quick else 200)
    flows, found = stroke.flows(plane(x, x)), mapped.flow(plane(x, x))
    figure, axes = panels(1, 4, 3.9, 3.3)
    fields = {
        "instantaneous": flows[0],
        "averaged": flows.mean(axis=0),
        "mapped": found,
        "mapped - averaged": found - flows.mean(axis=0),
    }
    for panel, (title, field) in zip(axes, fields.items(), strict=True):
        scale = LogNorm(1e-12, 10) if "-" in title else LogNorm(1e-2, 30)
        figure.colorbar(
            panel.pcolormesh(x, x, np.linalg.norm(field, axis=1).reshape(len(x), -1), norm=scale), label="µm/s"
        )
        if "-" not in title:
            panel.streamplot(
                x, x, *(field[:, axis].reshape(len(x), -1) for axis in (0, 2)), color="w", linewidth=0.5, density=0.7
            )
        panel.set(title=title, aspect="equal", xlabel="x (µm)", ylabel="z (µm)", xlim=x[[0, -1]], ylim=x[[0, -1]])
    study.finish(figure)
