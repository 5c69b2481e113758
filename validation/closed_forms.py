"""Convergence with the number of blobs to exact solutions of the Stokes equations."""

import numpy as np
from study import Study, panels, relative_error

import hpc_swim as hs

N = np.arange(1, 60)


def faxen(height: float) -> float:
    """Drag of a sphere that moves along a wall without turning, over Stokes's (Faxén 1923), to order 1/h^5."""
    return 1 / np.polyval([-1 / 16, -45 / 256, 1 / 8, 0, -9 / 16, 1], 1 / height)


def brenner(height: float) -> float:
    """Normal to a wall (Brenner 1961)."""
    a, m = np.arccosh(height), 2 * N + 1
    ratio = (2 * np.sinh(m * a) + m * np.sinh(2 * a)) / (4 * np.sinh(m * a / 2) ** 2 - (m * np.sinh(a)) ** 2)
    return 4 / 3 * np.sinh(a) * (N * (N + 1) / ((2 * N - 1) * (2 * N + 3)) * (ratio - 1)).sum()


def stimson_jeffery(distance: float) -> float:
    """Each of two spheres that move together along their line of centres (Stimson and Jeffery 1926)."""
    a, m = np.arccosh(distance / 2), 2 * N + 1
    ratio = (4 * np.sinh(m * a / 2) ** 2 - (m * np.sinh(a)) ** 2) / (2 * np.sinh(m * a) + m * np.sinh(2 * a))
    return 4 / 3 * np.sinh(a) * (N * (N + 1) / ((2 * N - 1) * (2 * N + 3)) * (1 - ratio)).sum()


def simulation(model: object, centres: list, fluid: hs.Fluid, **loads: list) -> hs.Simulation:
    population = hs.Population(model, poses=[[*centre, 1, 0, 0, 0] for centre in centres], **loads)
    return hs.Simulation(hs.Case([population], hs.Time(1.0), fluid, hs.Solver(1e-6)))


def drags(blobs: int) -> dict[str, tuple[float, float]]:
    """Found and exact, over Stokes's drag."""
    sphere, wall, stokes = hs.Sphere(1.0, blobs), hs.Fluid(boundary="wall"), 6 * np.pi
    loads = ({"force": [stokes, 0, 0]}, {"torque": [0, stokes, 0]})
    along = np.array([simulation(sphere, [[0, 0, 3]], wall, **load).velocities()[0, [0, 4]] for load in loads])
    box = hs.Fluid(boundary="periodic", box=[(4 / 3 * np.pi / 0.125) ** (1 / 3)] * 3)

    def falling(centres: list, fluid: hs.Fluid) -> float:
        return 1 / simulation(sphere, centres, fluid, force=[0, 0, stokes]).velocities()[0, 2]

    return {
        "Faxén, height 3": (np.linalg.inv(along)[0, 0], faxen(3.0)),
        "Brenner, height 1.5": (falling([[0, 0, 1.5]], wall), brenner(1.5)),
        "Stimson and Jeffery, 2.5 apart": (falling([[0, 0, 0], [0, 0, 2.5]], hs.Fluid()), stimson_jeffery(2.5)),
        "Zick and Homsy, 12.5 %": (falling([[0, 0, 0]], box), 4.292),
    }


if __name__ == "__main__":
    study = Study(__doc__)
    counts = [12, 42, 162] if study.quick else [12, 42, 162, 642, 2562, 10242]
    results = [drags(blobs) for blobs in counts]
    figure, (left, right) = panels(1, 2, 5.2, 4.2)
    for name in results[0]:
        errors = [abs(result[name][0] / result[name][1] - 1) for result in results]
        left.loglog(counts, errors, "o-", label=name)
        found, exact = results[-1][name]
        study.check(f"{name}: {found:.5f} against {exact:.5f}, relative error", errors[-1], 0, 1e-2)
        if not study.quick:  # shells of blobs leak, at first order in the blob radius
            limit = np.polyfit(np.power(counts[-3:], -0.5), [result[name][0] for result in results[-3:]], 2)[-1]
            study.check(f"{name}: extrapolated to {limit:.5f}, relative error", abs(limit / exact - 1), 0, 5e-4)
    left.set(xlabel="blobs", ylabel="relative error of the drag")

    for radius in (1.5, 4.0):
        points, models = hs.shell_grid(20, radius)[0], [hs.Squirmer(blobs=blobs, b2=1.0) for blobs in counts[:4]]
        errors = [
            relative_error(simulation(model, [[0, 0, 0]], hs.Fluid()).flow(points), model.flow(points))
            for model in models
        ]
        right.loglog(counts[:4], errors, "o-", label=f"r = {radius}")
        study.check(f"Blake's flow at r = {radius}, relative error", errors[-1], 0, 1e-3 if radius < 2 else 1e-8)
    right.set(xlabel="blobs", ylabel="relative error of the squirmer's flow")
    left.legend()
    right.legend()
    study.finish(figure)
