"""The flow of a saved frame, in the lab's frame or a body's, and its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..bodies.poses import IDENTITY, matrices
from ..errors import check_integer
from ..io.blob_files import format_table
from ..io.disk import write_text, writing
from ..parallel import Comm
from .trajectory import Trajectory


@dataclass(frozen=True)
class Viewpoint:
    """Origin and axes of the lab, or of one body in one frame."""

    trajectory: Trajectory
    frame: int
    body: int | None

    @property
    def _pose(self) -> np.ndarray:
        if self.body is None:
            return IDENTITY
        return self.trajectory.poses(self.frame)[
            check_integer("body", self.body, most=self.trajectory.position.shape[1] - 1)
        ]

    def blobs(self) -> np.ndarray:
        """Centres and radii (n, 4)."""
        (centres, radii, _), pose, box = self.trajectory.blobs(self.frame), self._pose, self.trajectory.box
        centres = centres - pose[:3]
        if box is not None:
            centres = centres % box if self.body is None else centres - box * np.rint(centres / box)
        return np.column_stack([centres @ matrices(pose[3:]), radii])

    def flow(self, points: np.ndarray, comoving: bool, comm: Comm) -> np.ndarray:
        """At points (..., 3). If `comoving`, less the body's own translation and rotation."""
        pose = self._pose
        arms = points.reshape(-1, 3) @ matrices(pose[3:]).T
        flow = self.trajectory.flow(pose[:3] + arms, self.frame, comm)
        if comoving:
            flow -= self.trajectory.velocity[self.frame, self.body] + np.cross(
                self.trajectory.angular_velocity[self.frame, self.body], arms
            )
        return (flow @ matrices(pose[3:])).reshape(points.shape)


def write_vtk(path: Path, points: np.ndarray, flow: np.ndarray) -> None:
    """Legacy VTK: a structured grid for points (nx, ny, nz, 3), and vertices for points (n, 3)."""
    count = points.size // 3

    def binary(rows: np.ndarray) -> bytes:
        return (rows.transpose(2, 1, 0, 3) if rows.ndim == 4 else rows).astype(">f8").tobytes() + b"\n"

    kind = "STRUCTURED_GRID\nDIMENSIONS {} {} {}".format(*points.shape) if points.ndim == 4 else "POLYDATA"
    with writing(path), path.open("wb") as file:
        file.write(
            f"# vtk DataFile Version 3.0\nhpc-swim flow\nBINARY\nDATASET {kind}\nPOINTS {count} double\n".encode()
            + binary(points)
        )
        if points.ndim == 2:
            cells = np.column_stack([np.ones(count), np.arange(count)]).astype(">i4")
            file.write(f"VERTICES {count} {2 * count}\n".encode() + cells.tobytes() + b"\n")
        file.write(f"POINT_DATA {count}\nVECTORS velocity double\n".encode() + binary(flow))


def write_flow_table(path: Path, points: np.ndarray, flow: np.ndarray, weights: np.ndarray | None) -> None:
    """CSV if the name says so. With weights, it is a shell flow file for `hpc-swim map`."""
    names = ["x", "y", "z", *["weight"] * (weights is not None), "vx", "vy", "vz"]
    columns = [points.reshape(-1, 3), *([] if weights is None else [weights]), flow.reshape(-1, 3)]
    text = " ".join(names) + "\n" + format_table(np.column_stack(columns), counted=False)
    write_text(path, text.replace(" ", ",") if path.suffix.lower() == ".csv" else "# " + text)
