"""Run on several ranks: the distributed product against this rank's own direct sum."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pytest
from clouds import cloud
from mpi4py import MPI

from hpc_swim import InputError, Mobility

comm = MPI.COMM_WORLD
for kind, boundary in [
    ("uniform", "none"),
    ("clustered", "wall"),
    ("two lumps", "none"),
    ("flat", "wall"),
    ("uniform", "periodic"),
]:
    points, radii, forces = cloud(kind, 600 if boundary == "periodic" else 6000)
    box, probes = [20, 20, 30] if boundary == "periodic" else None, points[:40] + 0.4
    alone = Mobility(points, radii, boundary=boundary, box=box, backend="direct")
    exact, exact_flow = alone.apply(forces), alone.flow(probes, forces)
    for backend, tolerance in (("direct", 1e-6), ("fmm", 1e-3)):
        own = np.arange(len(points)) % (comm.size - (kind != "uniform")) == comm.rank  # the last rank may have none
        mobility = Mobility(
            points[own], radii[own], boundary=boundary, box=box, backend=backend, tolerance=tolerance, comm=comm
        )
        missed = comm.allreduce(((mobility.apply(forces[own]) - exact[own]) ** 2).sum())
        assert missed**0.5 < tolerance * np.linalg.norm(exact), (kind, boundary, backend)
        assert mobility.backend == backend
        mine = slice(comm.rank, None, comm.size)
        missed = comm.allreduce(((mobility.flow(probes[mine], forces[own]) - exact_flow[mine]) ** 2).sum())
        assert missed**0.5 < tolerance * np.linalg.norm(exact_flow), (kind, boundary, backend)

with pytest.raises(InputError, match="radii must be positive"):
    Mobility([[0, 0, comm.rank]], 1.0 - 2 * (comm.rank == 1), comm=comm)
print("all checks passed")
