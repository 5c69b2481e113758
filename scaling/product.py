"""Speed of the mobility product and of a whole step on one core, against plain FMM3D timed in the same run.

    python scaling/product.py [memory direct fmm boundaries step sizes start]

All parts together take about a quarter of an hour. Run nothing else meanwhile.
"""

import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import workload as w  # first, as it limits BLAS to one thread

# isort: split
import numpy as np

import hpc_swim


def timed(
    blobs: np.ndarray, boundary: str = "none", box: np.ndarray | None = None, **options: object
) -> tuple[float, float]:
    """Seconds of `apply` and its error."""
    forces = w.random_forces(blobs)
    mobility = hpc_swim.Mobility(blobs, w.BLOB_RADIUS, boundary=boundary, box=box, **options)
    error = w.sampled_error(blobs, forces, mobility.apply(forces), boundary, box)
    return w.best_time(lambda: mobility.apply(forces), 3 if len(blobs) < 1e6 else 2), error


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
        for tolerance in (1e-4, 1e-6):
            unbounded = 0.0
            for boundary in ("none", "wall", "periodic"):
                box = w.SPACING * np.array(shape) if boundary == "periodic" else None
                seconds, error = timed(blobs, boundary, box, backend="fmm", tolerance=tolerance)
                unbounded = unbounded or seconds
                print(
                    f"{shape} spheres, {boundary} at {tolerance:g}: {seconds:.2f} s, error {error:.1e}, "
                    f"{seconds / unbounded:.2f} of unbounded"
                )


def step() -> None:
    poses = w.lattice_poses((10, 10, 10))
    case = w.squirmer_case(poses, 25, repulsion=hpc_swim.Repulsion(1.0, 0.1))
    simulation = hpc_swim.Simulation(case)
    simulation.step(5)
    with tempfile.TemporaryDirectory() as folder:
        report = simulation.run(folder)
    seconds, plain = report.stepping_seconds / report.steps_taken, w.plain_fmm3d_seconds(w.blobs_of(poses), 1e-3)
    last = replace(case.species[0], poses=simulation.poses())
    exact = hpc_swim.Simulation(replace(case, species=[last], solver=hpc_swim.Solver(1e-6))).velocities()
    error = np.linalg.norm(simulation.velocities() - exact) / np.linalg.norm(exact)
    print(
        f"step of 1,000 squirmers: {seconds:.2f} s, velocity error {error:.1e}, plain FMM3D {plain:.2f} s, ratio "
        f"{seconds / plain:.2f}"
    )
    print("  " + ", ".join(f"{name} {share / report.stepping_seconds:.0%}" for name, share in report.phases.items()))


def sizes() -> None:
    costs = []
    for side in (13, 15, 17, 20, 23, 27, 32, 38, 46):
        blobs = w.blobs_of(w.lattice_poses((side, side, side + (side == 13))))
        seconds, error = timed(blobs, backend="fmm", tolerance=1e-4)
        costs.append(1e6 * seconds / len(blobs))
        print(f"{len(blobs):>9,} blobs: {costs[-1]:.2f} µs per blob, error {error:.1e}")
    print(f"  largest over smallest: {max(costs) / min(costs):.2f}")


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
