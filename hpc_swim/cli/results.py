"""The commands that read a run: `flow`, `analyze`, `plot` and `export`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import analysis
from ..analysis import Trajectory, pictures
from ..analysis.exports import EXPORTS
from ..analysis.flow_field import Viewpoint, write_flow_table, write_vtk
from ..errors import InputError, check_array, check_integer, check_number
from ..io.blob_files import format_table, read_points
from ..io.disk import write_text, writing
from ..mapping import shell_grid
from ..parallel import Comm
from .check import prepared

_MOST_POINTS = 10**8


def _folder(arguments: Namespace, trajectory: Trajectory, default: str) -> Path:
    return prepared((arguments.output or trajectory.path.parent / default) / "file").parent


def _grid(ranges: list[list[float]]) -> np.ndarray:
    """Points (nx, ny, nz, 3) from rows of first, last and count."""
    counts = [check_integer("the number of grid points", row[2], least=1) for row in ranges]
    if np.prod(counts, dtype=float) > _MOST_POINTS or any(
        n > 1 and not row[0] < row[1] for row, n in zip(ranges, counts, strict=True)
    ):
        raise InputError(
            f"the grid {ranges} must run from low to high on each axis, and have at most {_MOST_POINTS:,} points"
        )
    return np.stack(
        np.meshgrid(*(np.linspace(row[0], row[1], n) for row, n in zip(ranges, counts, strict=True)), indexing="ij"),
        axis=-1,
    )


def _plane(arguments: Namespace, viewpoint: Viewpoint) -> np.ndarray:
    across, up, depth = pictures.VIEWS[arguments.plane or "xz"]
    trajectory, blobs = viewpoint.trajectory, viewpoint.blobs()
    if viewpoint.body is not None:
        species = next(species for species in trajectory.species if viewpoint.body < species.bodies.stop)
        blobs = blobs[np.abs(trajectory.blobs(viewpoint.frame)[2] - viewpoint.body) < len(species.shape.parts)]
    low, high = (blobs[:, :3] - blobs[:, 3:]).min(axis=0), (blobs[:, :3] + blobs[:, 3:]).max(axis=0)
    middle, size = (low + high) / 2, max(species.shape.size for species in trajectory.species)
    half = (high - low).max() / 2 + 2 * size
    low, high = middle - half, middle + half
    if viewpoint.body is not None:
        middle[depth] = 0
    elif trajectory.box is not None:
        low, high = np.zeros(3), trajectory.box
    elif trajectory.case["fluid"]["boundary"] == "wall":
        low[2] = max(low[2], 0)
    extent = check_array("--extent", arguments.extent or [low[across], high[across], low[up], high[up]], (4,)).tolist()
    at = middle[depth] if arguments.at is None else check_number("--at", arguments.at)
    ranges = {across: [*extent[:2], arguments.resolution], up: [*extent[2:], arguments.resolution], depth: [at, at, 1]}
    return _grid([ranges[axis] for axis in range(3)])


def _draw_flow(path: Path, viewpoint: Viewpoint, points: np.ndarray, velocities: np.ndarray) -> None:
    """A grid is shown by its middle slice."""
    if points.ndim == 4 and sorted(points.shape[:3])[1] > 1:
        depth = min((1, 2, 0), key=lambda axis: points.shape[axis])
        view = next(name for name, axes in pictures.VIEWS.items() if axes[2] == depth)
        middle = points.shape[depth] // 2
        pictures.draw_plane_flow(
            path, points.take(middle, depth), velocities.take(middle, depth), view, viewpoint.blobs()
        )
    else:
        pictures.draw_point_flow(path, points.reshape(-1, 3), velocities.reshape(-1, 3))


def flow(arguments: Namespace, comm: Comm) -> None:
    if arguments.comoving and arguments.body is None:
        raise InputError("--comoving needs --body")
    if arguments.output and arguments.output.suffix.lower() not in (".vtk", ".csv", ".dat", ".txt"):
        raise InputError(f"--output {arguments.output} must end in .vtk, .csv or .dat")
    with comm.agreeing():
        trajectory = Trajectory(arguments.run)
    with trajectory:
        viewpoint, weights = Viewpoint(trajectory, trajectory._frame(arguments.frame), arguments.body), None
        if arguments.shell is not None:
            points, weights = shell_grid(arguments.order, arguments.shell)
        elif arguments.grid:
            points = _grid(check_array("--grid", arguments.grid, (9,)).reshape(3, 3).tolist())
        else:
            points = comm.on_root(
                lambda: read_points(arguments.points) if arguments.points else _plane(arguments, viewpoint)
            )
        velocities = viewpoint.flow(points, arguments.comoving, comm)

        def save() -> None:
            path = prepared(arguments.output or trajectory.path.parent / "flow.vtk")
            if path.suffix.lower() == ".vtk":
                write_vtk(path, points, velocities)
            else:
                write_flow_table(path, points, velocities, weights)
            with writing(path.with_suffix(".png")):
                _draw_flow(path.with_suffix(".png"), viewpoint, points, velocities)
            print(f"Wrote {path} and {path.with_suffix('.png')}.")

        comm.on_root(save)


def analyze(arguments: Namespace) -> None:
    with Trajectory(arguments.run) as trajectory:
        options = {name: getattr(arguments, name) for name in ("species", "start", "every", "bins", "reach")}
        tables = analysis.analyze(trajectory, **options)
        folder = _folder(arguments, trajectory, "analysis")
    for name, columns in tables.items():
        rows = format_table(np.column_stack(list(columns.values())), counted=False)
        write_text(folder / f"{name}.csv", ",".join(columns) + "\n" + rows.replace(" ", ","))
    with writing(folder):
        pictures.draw_tables(tables, folder)
    for name in ("mean_speed", "polar_order", "nematic_order"):
        print(f"{name.replace('_', ' '):<15}{tables['order'][name].mean():.6g}")
    print(f"Wrote {', '.join(tables)} as .csv and .png in {folder}.")


def plot(arguments: Namespace) -> None:
    with Trajectory(arguments.run) as trajectory:
        frame, folder = trajectory._frame(arguments.frame), _folder(arguments, trajectory, "plots")
        for kind in arguments.kind:
            path = folder / f"{kind}.{arguments.movie_format if kind == 'movie' else 'png'}"
            with writing(path):
                if kind == "snapshot":
                    pictures.draw_snapshot(trajectory, path, frame, arguments.view)
                elif kind == "paths":
                    pictures.draw_paths(trajectory, path, arguments.view)
                else:
                    pictures.draw_movie(trajectory, path, arguments.view, arguments.movie_frames)
            print(f"Wrote {path}.")


def export(arguments: Namespace) -> None:
    with Trajectory(arguments.run) as trajectory:
        folder = _folder(arguments, trajectory, "export")
        for name in arguments.format or ["vtkhdf"]:
            with writing(folder):
                paths = EXPORTS[name](trajectory, folder, range(0, len(trajectory), arguments.every))
            print(
                "Wrote " + ", ".join(map(str, paths[:3])) + (f" and {len(paths) - 3} more." if len(paths) > 3 else ".")
            )
