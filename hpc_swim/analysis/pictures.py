"""Snapshots, paths, movies and graphs. Figures are drawn without pyplot, so no display is needed."""

from pathlib import Path

import numpy as np
from matplotlib import animation, colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..bodies.poses import matrices
from ..errors import InputError
from .statistics import Columns, swimming_axis
from .trajectory import Trajectory

VIEWS = {"xy": (0, 1, 2), "xz": (0, 2, 1), "yz": (1, 2, 0)}  # across, up, depth
_MOST_BLOBS = 150_000  # beyond this, a body is drawn as one disc
_MOST_PATHS = 300


def _axes(view: str, wall: bool) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 5.6), dpi=130, layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlabel=view[0], ylabel=view[1])
    if wall and view[1] == "z":
        axes.axhline(0, color="0.2", linewidth=3)
    return figure, axes


def _has_wall(trajectory: Trajectory) -> bool:
    return bool(trajectory.case["fluid"]["boundary"] == "wall")


def discs(axes: Axes, centres: np.ndarray, radii: np.ndarray, colours: np.ndarray | str) -> EllipseCollection:
    collection = EllipseCollection(
        2 * radii,
        2 * radii,
        np.zeros(len(radii)),
        units="xy",
        offsets=centres,
        offset_transform=axes.transData,
        facecolors=colours,
        zorder=3,
    )
    axes.add_collection(collection, autolim=False)
    return collection


class _Scene:
    """Bodies seen from one side, coloured by their swimming direction, with x, y and z as red, green and blue."""

    def __init__(self, trajectory: Trajectory, view: str) -> None:
        self._trajectory, self._view = trajectory, VIEWS[view]
        counts = [species.bodies.stop - species.bodies.start for species in trajectory.species]
        self._axes = np.repeat([swimming_axis(trajectory, species) for species in trajectory.species], counts, axis=0)
        self._fixed = np.repeat([species.fixed for species in trajectory.species], counts)
        self._sizes = np.repeat(
            [species.shape.sphere_radius or species.shape.size for species in trajectory.species], counts
        )
        self._detailed = sum(species.count * len(species.shape.radii) for species in trajectory.species) <= _MOST_BLOBS
        self.figure, self.axes = _axes(view, _has_wall(trajectory))
        self._drawn: EllipseCollection | None = None

    def _spheres(self, frame: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        poses, box = self._trajectory.poses(frame), self._trajectory.box
        centres, radii, bodies = (
            self._trajectory.blobs(frame) if self._detailed else (poses[:, :3], self._sizes, np.arange(len(poses)))
        )
        light = 0.8 + 0.2 * np.clip((centres - poses[bodies, :3]) @ [-0.5, 0.5, 0.7] / self._sizes[bodies], -1, 1)
        colours = 0.55 + 0.45 * np.einsum("nij,nj->ni", matrices(poses[:, 3:]), self._axes) * ~self._fixed[:, None]
        if box is not None:
            centres = centres - poses[bodies, :3] // box * box
        return centres, radii, np.clip(colours[bodies] * light[:, None], 0, 1)

    def frame_all(self, frames: list[int]) -> None:
        ends = []
        for frame in frames:
            centres, radii = self._spheres(frame)[:2]
            ends += [centres.min(axis=0) - 2 * radii.max(), centres.max(axis=0) + 2 * radii.max()]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        low[2] = min(low[2], 0) if _has_wall(self._trajectory) else low[2]
        across, up, _ = self._view
        self.axes.set(xlim=(low[across], high[across]), ylim=(low[up], high[up]))

    def draw(self, frame: int) -> None:
        centres, radii, colours = self._spheres(frame)
        across, up, depth = self._view
        nearness = centres[:, depth] * (-1 if depth == 1 else 1)
        haze = 0.55 * (nearness.max() - nearness) / max(np.ptp(nearness), 10 * self._sizes.min())
        colours, order = colours + haze[:, None] * (1 - colours), np.argsort(nearness)
        if self._drawn is not None:
            self._drawn.remove()
        self._drawn = discs(self.axes, centres[order][:, [across, up]], radii[order], colours[order])
        self.axes.set_title(f"t = {self._trajectory.times[frame]:.5g}")


def draw_snapshot(trajectory: Trajectory, path: Path, frame: int, view: str) -> None:
    scene = _Scene(trajectory, view)
    scene.frame_all([frame])
    scene.draw(frame)
    scene.figure.savefig(path)


def draw_movie(trajectory: Trajectory, path: Path, view: str, most_frames: int) -> None:
    """A GIF needs nothing more; other formats need ffmpeg."""
    if path.suffix.lower() != ".gif" and not animation.FFMpegWriter.isAvailable():
        raise InputError(f"{path.name} needs ffmpeg, which was not found; install it, or name the movie .gif")
    writer = animation.PillowWriter(fps=15) if path.suffix.lower() == ".gif" else animation.FFMpegWriter(fps=15)
    frames = list(range(0, len(trajectory), -(-len(trajectory) // most_frames)))
    scene = _Scene(trajectory, view)
    scene.frame_all([*frames[:: max(1, len(frames) // 10)], frames[-1]])
    with writer.saving(scene.figure, path, dpi=80):
        for frame in frames:
            scene.draw(frame)
            writer.grab_frame()


def draw_paths(trajectory: Trajectory, path: Path, view: str) -> None:
    """Unwrapped, for up to 300 swimmers of each species; a dot marks where each ends."""
    figure, axes = _axes(view, _has_wall(trajectory))
    columns, stride = list(VIEWS[view][:2]), -(-len(trajectory) // 2000)
    for number, species in enumerate(trajectory.species):
        rows = slice(
            species.bodies.start, species.bodies.stop, len(species.shape.parts) * -(-species.count // _MOST_PATHS)
        )
        paths = np.concatenate([trajectory.position[::stride, rows], trajectory.position[-1:, rows]])[
            ..., columns
        ].swapaxes(0, 1)
        colour = colormaps["tab10"](number % 10)
        axes.add_collection(LineCollection(list(paths), colors=[colour], linewidths=0.7, alpha=0.7))
        axes.plot(*paths[:, -1].T, "o", color=colour, markersize=2.5, label=species.name.replace("$", r"\$"))
        if species.fixed and species.shape.sphere_radius:
            discs(axes, paths[:, -1], np.full(len(paths), species.shape.sphere_radius), "0.75").set_zorder(0)
            axes.update_datalim(np.vstack([paths[:, -1] + sign * species.shape.sphere_radius for sign in (-1, 1)]))
    axes.set_adjustable("datalim")
    axes.autoscale_view()
    axes.legend()
    figure.savefig(path)


def draw_tables(tables: dict[str, Columns], folder: Path) -> None:
    """One picture for each table, with a panel for each column."""
    for name, columns in tables.items():
        (label, x), *others = ((key, values) for key, values in columns.items() if key != "pairs")
        figure = Figure(figsize=(6, 1 + 2 * len(others)), dpi=130, layout="constrained")
        panels = figure.subplots(len(others), sharex=True, squeeze=False)[:, 0]
        for axes, (key, y) in zip(panels, others, strict=True):
            logarithmic = name == "msd" and len(x) > 2 and bool((y[1:] > 0).all())
            axes.plot(x[logarithmic:], y[logarithmic:], marker="." if len(x) < 60 else "")
            axes.set(ylabel=key.replace("_", " "), **({"xscale": "log", "yscale": "log"} if logarithmic else {}))
        panels[-1].set_xlabel(label)
        figure.savefig(folder / f"{name}.png")


def _speed_scale(speeds: np.ndarray) -> LogNorm:
    top = float(speeds.max()) or 1.0
    return LogNorm(min(max(float(np.quantile(speeds, 0.02)), 1e-4 * top), top / 2), top, clip=True)


def draw_plane_flow(path: Path, points: np.ndarray, flow: np.ndarray, view: str, blobs: np.ndarray) -> None:
    """Speed and streamlines on a grid (across, up, 3), and the blobs (n, 4) that the plane cuts."""
    across, up, depth = VIEWS[view]
    figure, axes = _axes(view, False)
    x, y, speeds = points[:, 0, across], points[0, :, up], np.linalg.norm(flow, axis=2)
    image = axes.pcolormesh(x, y, speeds.T, norm=_speed_scale(speeds), cmap="viridis", shading="gouraud")
    even = [np.linspace(values[0], values[-1], len(values)) for values in (x, y)]
    axes.streamplot(even[0], even[1], flow[..., across].T, flow[..., up].T, color="white", linewidth=0.6, arrowsize=0.7)
    cut = blobs[np.abs(blobs[:, depth] - points[0, 0, depth]) < 2 * blobs[:, 3]]
    discs(axes, cut[:, [across, up]], cut[:, 3], "0.85")
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    figure.colorbar(image, label="speed")
    figure.savefig(path)


def draw_point_flow(path: Path, points: np.ndarray, flow: np.ndarray) -> None:
    """Arrows of equal length, coloured by speed."""
    stride = -(-len(points) // 1500)
    points, flow = points[::stride], flow[::stride]
    speeds, figure = np.linalg.norm(flow, axis=1), Figure(figsize=(6.4, 5.6), dpi=130, layout="constrained")
    axes = figure.add_subplot(projection="3d", xlabel="x", ylabel="y", zlabel="z")
    dots = axes.scatter(*points.T, c=speeds, norm=_speed_scale(speeds), s=10)
    axes.quiver(
        *points.T,
        *flow.T,
        length=0.06 * (np.ptp(points, axis=0).max() or 1),
        normalize=True,
        color="0.3",
        linewidth=0.5,
    )
    figure.colorbar(dots, label="speed", shrink=0.7)
    figure.savefig(path)
