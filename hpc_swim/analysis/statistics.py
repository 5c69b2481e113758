"""Statistics of the swimmers in a run. Each reads a frame, or a block of swimmers, at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.spatial import cKDTree

from ..bodies.poses import matrices
from ..errors import InputError, check_integer, check_number
from ..solver.blocks import Block
from .trajectory import StoredSpecies, Trajectory

Columns = dict[str, np.ndarray]
_BLOCK_VALUES = 2**21


def swimming_axis(trajectory: Trajectory, species: StoredSpecies) -> np.ndarray:
    """In the body's frame: where its slip drives it in bulk, or else +z (-z for a bacterium)."""
    shape = species.shape
    if len(shape.parts) == 1 and shape.slip is not None and not species.fixed:
        block, slip = Block(shape.parts[0], shape.size, 1.0), shape.slip.mean(axis=0).ravel()
        velocity = np.linalg.lstsq(block.resistance, -block.tractions.T @ slip, rcond=1e-10)[0][:3]
        if np.linalg.norm(velocity) > 1e-8 * np.abs(slip).max():
            return velocity / np.linalg.norm(velocity)
    model = trajectory.case["species"][trajectory.species.index(species)]["model"]
    return np.array([0, 0, -1.0 if model == "bacterium" else 1.0])


@dataclass(frozen=True)
class Sample:
    """Some species in some frames. A swimmer is represented by its first part."""

    trajectory: Trajectory
    species: list[StoredSpecies]
    frames: range

    @staticmethod
    def of(trajectory: Trajectory, species: str | None, start: float, every: int) -> "Sample":
        first = int(np.searchsorted(trajectory.times, check_number("start", start) * (1 - 1e-12)))
        if first == len(trajectory):
            raise InputError(f"start = {start} is after the last frame, at t = {trajectory.times[-1]:g}")
        return Sample(
            trajectory,
            trajectory._select(species),
            range(first, len(trajectory), check_integer("every", every, least=1)),
        )

    def read(self, element: str, frame: int) -> np.ndarray:
        rows = getattr(self.trajectory, element)[frame]
        return np.vstack([rows[species.swimmers] for species in self.species])


def order(sample: Sample) -> Columns:
    """Polar order is |<e>|, and nematic order the largest eigenvalue of <3 e e - I> / 2, for swimming axes e."""
    axes = np.repeat(
        [swimming_axis(sample.trajectory, s) for s in sample.species], [s.count for s in sample.species], axis=0
    )
    rows = []
    for frame in sample.frames:
        directions = np.einsum("nij,nj->ni", matrices(sample.read("orientation", frame)), axes)
        nematic = np.linalg.eigvalsh(1.5 * directions.T @ directions / len(directions))[-1] - 0.5
        speed = np.linalg.norm(sample.read("velocity", frame), axis=1).mean()
        rows.append((sample.trajectory.times[frame], speed, np.linalg.norm(directions.mean(axis=0)), nematic))
    return dict(zip(("time", "mean_speed", "polar_order", "nematic_order"), np.array(rows).T, strict=True))


def _paths(sample: Sample, frames: range) -> Iterator[np.ndarray]:
    for species in sample.species:
        parts = len(species.shape.parts)
        block = parts * max(1, _BLOCK_VALUES // (3 * len(frames) * parts))
        for start in range(species.bodies.start, species.bodies.stop, block):
            bodies = slice(start, min(start + block, species.bodies.stop))
            yield sample.trajectory.position[frames.start : frames.stop : frames.step, bodies][:, ::parts]


def mean_squared_displacement(sample: Sample) -> Columns:
    """Over all swimmers and all time origins. Frames after a change of the saving interval are left out."""
    gaps = np.diff(sample.trajectory.steps[sample.frames])
    frames = sample.frames[: 1 + int(np.argmax(np.append(gaps != gaps[:1], True)))]
    count, total = len(frames), np.zeros(len(frames))
    padded = next_fast_len(2 * count)
    for paths in _paths(sample, frames):
        paths = paths - paths.mean(axis=0)
        products = irfft((np.abs(rfft(paths, padded, axis=0)) ** 2).sum(axis=(1, 2)), padded)[:count]
        squares = (paths**2).sum(axis=(1, 2))
        total += np.cumsum(squares)[::-1] + np.cumsum(squares[::-1])[::-1] - 2 * products
    total[0] = 0
    times = sample.trajectory.times[frames]
    return {
        "lag": times - times[0],
        "msd": total / np.arange(count, 0, -1) / sum(species.count for species in sample.species),
    }


def _pairs(points: np.ndarray, box: np.ndarray | None, reach: float) -> Iterator[np.ndarray]:
    tree = cKDTree(points, boxsize=box)
    for start in range(0, len(points), 1000):
        chosen = tree.indices[start : start + 1000]
        pairs = cKDTree(points[chosen], boxsize=box).sparse_distance_matrix(tree, reach, output_type="ndarray")
        pairs["i"] = chosen[pairs["i"]]
        yield pairs[pairs["i"] != pairs["j"]]


def pair_statistics(sample: Sample, bins: int, reach: float | None) -> Columns:
    """The pair distribution g(r), and the velocity correlation <v_i . v_j> / <v²> of swimmers r apart.

    In open space, g is relative to a uniform filling of each frame's bounding box.
    """
    box, first = sample.trajectory.box, sample.read("position", sample.frames[0])
    extent = np.ptp(first, axis=0) if box is None else box
    if reach is None:
        spacing = max(extent.max() / len(first) ** (1 / 3), max(species.shape.size for species in sample.species))
        reach = 5 * spacing if box is None else min(5 * spacing, box.min() / 2)
        if box is None and extent.min() > 2 * spacing:
            reach = min(reach, extent.min() / 2)
    if box is not None and reach > box.min() / 2:
        raise InputError(f"reach = {reach} must be at most half the box, {box.min() / 2:g}")
    edges = np.linspace(0, check_number("reach", reach, above=0), bins + 1)
    counts, weighted, products, squares = np.zeros(bins), np.zeros(bins), np.zeros(bins), 0.0
    for frame in sample.frames:
        points, velocities = sample.read("position", frame), sample.read("velocity", frame)
        if box is None:
            extent = np.ptp(points, axis=0)
        else:
            points = points % box % box  # a tiny negative coordinate wraps to the box length itself
        squares += (velocities**2).sum(axis=1).mean() / len(sample.frames)
        for pairs in _pairs(points, box, reach):
            where = np.minimum((pairs["v"] / reach * bins).astype(int), bins - 1)
            # Of all pairs with one separation, this share fits inside the bounding box.
            inside = (
                np.ones(len(pairs))
                if box is not None
                else (1 - np.abs(points[pairs["i"]] - points[pairs["j"]]) / np.maximum(extent, reach * 1.001)).prod(
                    axis=1
                )
            )
            counts += np.bincount(where, minlength=bins)
            weighted += np.bincount(where, extent.prod() / inside, bins) if extent.min() > reach else np.nan
            products += np.bincount(where, (velocities[pairs["i"]] * velocities[pairs["j"]]).sum(axis=1), bins)
    shells = 4 / 3 * np.pi * np.diff(edges**3) * len(sample.frames) * len(first) * (len(first) - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "r": (edges[1:] + edges[:-1]) / 2,
            "g": weighted / shells,
            "velocity_correlation": products / counts / squares,
            "pairs": counts / 2,
        }


def height_profile(sample: Sample, bins: int) -> Columns:
    """The probability density of z."""
    box = sample.trajectory.box

    def heights() -> Iterator[np.ndarray]:
        for frame in sample.frames:
            z = sample.read("position", frame)[:, 2]
            yield z if box is None else z % box[2]

    if box is None:
        ends = np.array([(z.min(), z.max()) for z in heights()])
        edges = np.histogram_bin_edges(
            np.append(ends, [0.0] * (sample.trajectory.case["fluid"]["boundary"] == "wall")), bins
        )
    else:
        edges = np.linspace(0, box[2], bins + 1)
    counts = np.zeros(bins)
    for z in heights():
        counts += np.histogram(z, edges)[0]
    return {"z": (edges[1:] + edges[:-1]) / 2, "density": counts / counts.sum() / np.diff(edges)}


def analyze(
    trajectory: Trajectory,
    *,
    species: str | None = None,
    start: float = 0.0,
    every: int = 1,
    bins: int = 50,
    reach: float | None = None,
) -> dict[str, Columns]:
    """The tables "order", "msd", "pairs" and "heights", each as named columns.

    Args:
        species: a name; by default all species that are not fixed.
        start: the time from which frames count.
        every: takes each so-manyth frame.
        reach: the largest distance of a pair.
    """
    sample, bins = Sample.of(trajectory, species, start, every), check_integer("bins", bins, least=1, most=10**6)
    return {
        "order": order(sample),
        "msd": mean_squared_displacement(sample),
        "pairs": pair_statistics(sample, bins, reach),
        "heights": height_profile(sample, bins),
    }
