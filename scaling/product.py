"""Speed of the mobility product and of a whole step on one core, against plain FMM3D timed in the same run.

    python scaling/product.py [memory direct fmm boundaries step sizes start]

All parts together take about 25 minutes, and `sizes` needs 3 GB. Run nothing else meanwhile.
"""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import workload as w  # first, as it limits BLAS to one thread

# isort: split
import numpy as np

import hpc_swim

ROUNDS = 5
Task = Callable[[], object]


def prepared(
    blobs: np.ndarray, boundary: str = "none", box: np.ndarray | None = None, **options: object
) -> tuple[Task, float]:
    """A call of `apply`, and its error."""
    forces = w.random_forces(blobs)
    mobility = hpc_swim.Mobility(blobs, w.BLOB_RADIUS, boundary=boundary, box=box, **options)
    return partial(mobility.apply, forces), w.sampled_error(blobs, forces, mobility.apply(forces), boundary, box)


def timed(blobs: np.ndarray, **options: object) -> tuple[float, float]:
    """Seconds of `apply` and its error."""
    task, error = prepared(blobs, **options)
    return w.best_time(task), error


def in_turn(tasks: Sequence[Task]) -> np.ndarray:
    """Seconds (rounds, tasks). Taking turns keeps a drift in the core's speed from favouring one task."""
    return np.array([[w.best_time(task, 1) for task in tasks] for _ in range(ROUNDS)])


def memory() -> None:
    """Must come first, as it reads the process's peak."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    blobs = w.blobs_of(w.lattice_poses((16, 16, 16)))
    timed(blobs, backend="fmm", tolerance=1e-4)
    growth = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    print(
        f"memory of fmm at 1e-4, {len(blobs):,} blobs: {growth / len(blobs):.0f} bytes per blob above the interpreter's"
    )


def direct() -> None:
    blobs = w.blobs_of(w.lattice_poses((10, 10, 10)))
    (seconds, _), plain = timed(blobs, backend="direct"), w.plain_fmm3d_seconds(blobs, 1e-3)
    print(f"direct, {len(blobs):,} blobs: {seconds:.2f} s, plain FMM3D {plain:.2f} s, ratio {plain / seconds:.2f}")


def fmm() -> None:
    for tolerance, eps in ((1e-4, 1e-3), (1e-6, 1e-4)):
        ratios = []
        for side in (16, 22):
            blobs = w.blobs_of(w.lattice_poses((side,) * 3))
            (seconds, error), plain = (
                timed(blobs, backend="fmm", tolerance=tolerance),
                w.plain_fmm3d_seconds(blobs, eps),
            )
            ratios.append(plain / seconds)
            print(
                f"fmm at {tolerance:g}, {len(blobs):,} blobs: {seconds:.2f} s, error {error:.1e}, plain FMM3D "
                f"{plain:.1f} s, ratio {ratios[-1]:.1f}"
            )
        print(f"  geometric mean of the ratios: {np.sqrt(np.prod(ratios)):.1f}")


def boundaries() -> None:
    for shape in ((16, 16, 16), (45, 45, 2)):
        blobs = w.blobs_of(w.lattice_poses(shape))
        boxes = {"none": None, "wall": None, "periodic": w.SPACING * np.array(shape)}
        for tolerance in (1e-4, 1e-6):
            products = [prepared(blobs, *boundary, backend="fmm", tolerance=tolerance) for boundary in boxes.items()]
            times = in_turn([task for task, _ in products]).mean(axis=0)
            for boundary, seconds, (_, error) in zip(boxes, times, products, strict=True):
                print(
                    f"{shape} spheres, {boundary} at {tolerance:g}: {seconds:.2f} s, error {error:.1e}, "
                    f"{seconds / times[0]:.2f} of unbounded"
                )


def step() -> None:
    poses = w.lattice_poses((10, 10, 10))
    case = w.squirmer_case(poses, 25, repulsion=hpc_swim.Repulsion(1.0, 0.1))
    simulation = hpc_swim.Simulation(case)
    simulation.step(5)
    with tempfile.TemporaryDirectory() as folder:
        report = simulation.run(folder)
    seconds, plain = report.stepping_seconds / report.steps_taken, w.plain_fmm3d_seconds(w.blobs_of(poses), 1e-3)
    error = w.velocity_error(case, simulation)
    print(
        f"step of 1,000 squirmers: {seconds:.2f} s, velocity error {error:.1e}, plain FMM3D {plain:.2f} s, ratio "
        f"{seconds / plain:.2f}"
    )
    print("  " + ", ".join(f"{name} {share / report.stepping_seconds:.0%}" for name, share in report.phases.items()))


def sizes() -> None:
    sides = (13, 15, 17, 20, 23, 27, 32, 38, 46)
    clouds = [w.blobs_of(w.lattice_poses((side, side, side + (side == 13)))) for side in sides]
    products = [prepared(blobs, backend="fmm", tolerance=1e-4) for blobs in clouds]
    rounds = 1e6 * in_turn([task for task, _ in products]) / [len(blobs) for blobs in clouds]
    costs = rounds.mean(axis=0)
    for blobs, cost, (_, error) in zip(clouds, costs, products, strict=True):
        print(f"{len(blobs):>9,} blobs: {cost:.2f} µs per blob, error {error:.1e}")
    by_round = (rounds.max(axis=1) / rounds.min(axis=1)).round(2).tolist()
    print(f"  largest over smallest: {costs.max() / costs.min():.2f}; by round {by_round}")


def start() -> None:
    case = Path(__file__).parents[1] / "examples" / "squirmers.toml"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hpc_swim", "run", case, "--output", folder, "--overwrite"]
        command += ["--set", "species.0.count=10", "time.steps=1"]
        seconds = w.best_time(lambda: subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT), 4)
    print(f"a whole run of 10 squirmers and one step, from start to exit: {seconds:.2f} s")


ENVIRONMENT = dict(os.environ)
PARTS = {part.__name__: part for part in (memory, direct, fmm, boundaries, step, sizes, start)}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    print(w.processor())
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
