"""Brownian spheres against Stokes and Einstein, against Boltzmann at one wall and between two, and as hard spheres.

kT and the radius are 1. The hard spheres' reference is sampled here by Metropolis's method, with no hydrodynamics.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from study import MOST_STANDARD_ERRORS, Study, panels

import hpc_swim as hs

CLEAR = 1.02  # the least height of a centre
DEPTH, DECAY = 5.0, 0.6  # the slit's height, and that of the layer on the wall
SIDE = (64 * np.pi / 6 * 2.02**3 / 0.3) ** (1 / 3)  # 64 spheres with their clearance fill 30 %
SHELLS = np.linspace(2.02, 4.42, 21)
LONE_SPHERES = 100  # whose diffusion is measured in one run
CROWD_STEP = 0.09  # the rms move of a hard sphere along each axis
# A step rounds off the edge of g(r) at contact, so the relative error there is of first order in the step's length.
# These are the limits on that error, and on the rms error of all 20 shells. For plain spheres, the first was chosen a
# little below that length, and the second allows as much again for sampling. With lubrication, they followed a run.
LIMITS = {False: (0.08, 0.06), True: (0.14, 0.08)}


def frames(spheres: hs.Population, fluid: hs.Fluid, step: float, steps: int, **tables: hs.Contacts) -> np.ndarray:
    """Poses (steps + 1, spheres, 7). In bulk a sphere would move by `step` along each axis, in the rms."""
    simulation = hs.Simulation(hs.Case([spheres], hs.Time(3 * np.pi * step**2), fluid, hs.Solver(1e-2), **tables))
    found = [simulation.poses()]
    simulation.add_observer(lambda simulation: found.append(simulation.poses()))
    simulation.step(steps)
    return np.array(found)


def on_grid(heights: np.ndarray, spacing: float) -> np.ndarray:
    places = spacing * np.column_stack(np.divmod(np.arange(len(heights)), round(len(heights) ** 0.5)))
    return np.column_stack([places, heights, Rotation.random(len(heights), 0).as_quat()])


def diffusion(sphere: hs.Sphere, steps: int) -> np.ndarray:
    """Return the diffusivities of lone spheres' translation and rotation, over Stokes and Einstein's."""
    poses = frames(hs.Population(sphere, poses=on_grid(np.zeros(LONE_SPHERES), 1e4)), hs.Fluid(kT=1), 0.1, steps)
    before, after = (Rotation.from_quat(rows.reshape(-1, 7)[:, [4, 5, 6, 3]]) for rows in (poses[:-1], poses[1:]))
    turns = (after * before.inv()).as_rotvec()
    return np.array([np.mean(np.diff(poses[..., :3], axis=0) ** 2), np.mean(turns**2) * 4 / 3]) / 0.1**2


def heights(boundary: str, steps: int) -> np.ndarray:
    """Return the heights (steps, spheres) of spheres that start in equilibrium, far enough apart to seldom meet."""
    count, in_slit = 36, boundary == "slit"
    shares = (np.arange(count) + 0.5) / count
    poses = on_grid(
        CLEAR + (shares * (DEPTH - 2 * CLEAR) if in_slit else -DECAY * np.log(shares)), 8 if in_slit else 100
    )
    spheres = hs.Population(hs.Sphere(blobs=12), poses=poses, force=[0, 0, 0 if in_slit else -1 / DECAY])
    fluid = hs.Fluid(boundary=boundary, box=[48, 48, DEPTH] if in_slit else None, kT=1)
    return frames(spheres, fluid, 0.25 if in_slit else 0.15, steps)[..., 2]


def pair_distributions(centres: np.ndarray) -> np.ndarray:
    """Return g(r) of each frame in each shell."""
    trees = [cKDTree(rows % SIDE, boxsize=SIDE) for rows in centres]
    ideal = 64 * 63 * 4 / 3 * np.pi * np.diff(SHELLS**3) / SIDE**3
    return np.array([np.diff(tree.count_neighbors(tree, np.append(1, SHELLS[1:]))) for tree in trees]) / ideal


def hard_spheres(blobs: int, lubrication: bool, steps: int) -> np.ndarray:
    """Return g(r) of each frame of a run, leaving out the first tenth."""
    spheres, fluid = (
        hs.Population(hs.Sphere(blobs=blobs), count=64),
        hs.Fluid(boundary="periodic", box=[SIDE] * 3, kT=1),
    )
    poses = frames(spheres, fluid, CROWD_STEP, steps, contacts=hs.Contacts(lubrication=lubrication))
    return pair_distributions(poses[steps // 10 :, :, :3])


def metropolis(sweeps: int) -> np.ndarray:
    rng, centres, kept = np.random.default_rng(0), SIDE / 4 * np.array(list(np.ndindex(4, 4, 4)), float), []
    for _ in range(sweeps):
        for n, trial in enumerate(centres + rng.uniform(-0.3, 0.3, centres.shape)):
            apart = (np.delete(centres, n, axis=0) - trial + SIDE / 2) % SIDE - SIDE / 2
            centres[n] = trial if (apart**2).sum(axis=1).min() > 2.02**2 else centres[n]
        kept.append(centres.copy())
    return pair_distributions(np.array(kept[sweeps // 10 :]))


def mean_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error, from twelve blocks along the first axis."""
    blocks = np.array([block.mean(axis=0) for block in np.array_split(rows, 12)])
    return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(12)


def call(task: Callable[[], np.ndarray]) -> np.ndarray:
    return task()


def check_mean(study: Study, what: str, samples: np.ndarray, exact: float) -> None:
    """Check the mean of samples (steps, spheres). The spheres are independent, and the steps are not."""
    means = samples.mean(axis=0)
    error = means.std(ddof=1) / np.sqrt(len(means))
    what = f"{what}: {means.mean():.3f} against {exact:.3f}, in standard errors of {error:.3f}"
    study.check(what, (means.mean() - exact) / error, -MOST_STANDARD_ERRORS, MOST_STANDARD_ERRORS)


def check_diffusion(study: Study, sphere: hs.Sphere, steps: int, found: np.ndarray) -> None:
    """The blobs are sized to give the drag exactly. They turn too easily, by less than the square of their radius."""
    error = np.sqrt(2 / (3 * LONE_SPHERES * steps))  # of the mean square of that many normal numbers
    spread = MOST_STANDARD_ERRORS * error
    for name, ratio, bias in zip(("translation", "rotation"), found, (0, sphere.species().radii[0] ** 2), strict=True):
        what = f"{name} of {sphere.blobs} blobs over Stokes and Einstein's (± {error:.3f})"
        study.check(what, ratio, 1 - spread, 1 + bias + spread)


if __name__ == "__main__":
    study = Study(__doc__)
    crowds = {"12 blobs": (12, False), "12 blobs, lubrication": (12, True)}
    tasks = {name: partial(hard_spheres, *keys, 700) for name, keys in crowds.items()}
    tasks |= {"slit": partial(heights, "slit", 700), "wall": partial(heights, "wall", 3000)}
    if study.quick:  # too short to show a missing drift, which tests/test_brownian.py does
        tasks = {"wall": partial(heights, "wall", 30)}
    sphere, steps = (hs.Sphere(blobs=42), 4) if study.quick else (hs.Sphere(blobs=162), 360)
    tasks["bulk"] = partial(diffusion, sphere, steps)
    found = dict(zip(tasks, study.each(call, [(task,) for task in tasks.values()]), strict=True))
    figure, (left, middle, right) = panels(1, 3, 4.2, 3.7)

    check_diffusion(study, sphere, steps, found["bulk"])
    check_mean(study, "mean height above a wall", found["wall"], CLEAR + DECAY)
    left.hist(found["wall"].ravel(), np.linspace(CLEAR, 4, 25), density=True, histtype="step", log=True)
    left.plot(fine := np.linspace(CLEAR, 4), np.exp((CLEAR - fine) / DECAY) / DECAY, "k", linewidth=0.7)
    left.set(title="above a wall", xlabel="height", ylabel="probability density")
    if not study.quick:
        outer = np.abs(found["slit"] - DEPTH / 2) > (DEPTH / 2 - CLEAR) / 2
        check_mean(study, "share in the outer half of a slit", outer, 0.5)
        middle.hist(found["slit"].ravel(), np.linspace(CLEAR, DEPTH - CLEAR, 11), density=True, histtype="step")
        middle.axhline(1 / (DEPTH - 2 * CLEAR), color="k", linewidth=0.7)
        middle.set(title="in a slit", xlabel="height")
        exact, distances = mean_of(metropolis(8000))[0], (SHELLS[1:] + SHELLS[:-1]) / 2
        right.plot(distances, exact, "k", linewidth=0.7, label="Metropolis")
        for name, (_, is_lubricated) in crowds.items():
            contact_error, rms_error = LIMITS[is_lubricated]
            means, errors = mean_of(found[name])
            what = f"{name}: g(r) within 0.12 of contact is {means[0]:.2f} ± {errors[0]:.2f}, over {exact[0]:.2f}"
            study.check(what, means[0] / exact[0], 1 - contact_error, 1 + contact_error)
            study.check(f"{name}: rms error of g(r)", np.sqrt(np.mean((means - exact) ** 2)), 0, rms_error)
            right.errorbar(distances, means, errors, fmt=".", label=name)
        right.set(title="hard spheres at 30 %", xlabel="distance", ylabel="g(r)")
        right.legend()
    study.finish(figure)
