"""Polar order in periodic suspensions of pushers, neutral squirmers and pullers at 10 % volume fraction.

Each run has 500 swimmers of 42 blobs, which start aligned and swim 60 radii; the pushers, whose order is still
falling then, swim 160. Runs are kept in the output folder, and an interrupted study goes on from their checkpoints.
"""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree
from study import Study, panels

import hpc_swim as hs

KINDS = {"pushers": -1.0, "neutral": 0.0, "pullers": 1.0}  # b2 / b1


def run(folder: Path, name: str, count: int, steps: int) -> dict[str, np.ndarray]:
    """The order table, and the least distance between two centres in each frame."""
    side = (count * 4 / 3 * np.pi / 0.1) ** (1 / 3)
    swimmers = hs.Population(hs.Squirmer(b1=1.5, b2=1.5 * KINDS[name]), name, count=count, direction=[0, 0, 1], seed=1)
    fluid = hs.Fluid(boundary="periodic", box=[side] * 3)
    case = hs.Case(
        [swimmers], hs.Time(0.1, steps, checkpoint_minutes=1), fluid, hs.Solver(1e-2), hs.Repulsion(1.5, 0.1)
    )
    hs.Simulation(case).run(folder / name, resume=True)
    with hs.Trajectory(folder / name) as trajectory:
        trees = (cKDTree(centres % side, boxsize=side) for centres in trajectory.position)
        closest = np.array([tree.query(tree.data, 2)[0][:, 1].min() for tree in trees])
        return hs.analyze(trajectory, every=5)["order"] | {"closest": closest}


if __name__ == "__main__":
    study = Study(__doc__)
    count, steps = (12, [10, 10, 10]) if study.quick else (500, [1600, 600, 600])
    runs = [(study.output / f"suspensions-{count}", name, count, n) for name, n in zip(KINDS, steps, strict=True)]
    results = dict(zip(KINDS, study.each(run, runs), strict=True))

    figure, (left, right) = panels(1, 2, 5.2, 4.0)
    late = {}
    for name, table in results.items():
        left.plot(table["time"], table["polar_order"], label=f"{name}, b2/b1 = {KINDS[name]:g}")
        right.plot(0.1 * np.arange(len(table["closest"])), table["closest"])
        late[name] = table["polar_order"][-len(table["time"]) // 4 :].mean()
        study.note(
            f"{name}: polar order {late[name]:.3f} over the last quarter, mean speed {table['mean_speed'].mean():.3f}"
        )
        # The shells of blob centres would meet at 1.78.
        study.check(f"{name}: least distance between centres", table["closest"].min(), 1.9, np.inf)
    study.check("neutral squirmers stay ordered", late["neutral"], 0.7, 1)
    if not study.quick:
        study.check("pushers lose their order", late["pushers"], 0, 0.3)
        study.check("pullers keep more order than pushers", late["pullers"] - late["pushers"], 0.1, 1)
    left.axhline(count**-0.5, color="0.5", linestyle=":", label="random directions")
    left.set(xlabel="time (radii swum)", ylabel="polar order", ylim=(0, 1.02))
    right.set(xlabel="time (radii swum)", ylabel="least distance between centres")
    left.legend()
    study.finish(figure)
