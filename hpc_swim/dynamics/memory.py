"""How much memory a run needs, and how much there is. scaling/memory.py compares the estimate with measurements."""

import os
from pathlib import Path

from ..errors import InputError
from ..parallel import Comm
from ..solver import DENSE_BLOBS
from .plan import Plan

_INTERPRETER = 290e6  # bytes on each rank: Python, Numba, MPI, PETSc and HDF5
_PER_BLOB = 1100.0


def estimate_memory(plan: Plan, ranks: int) -> float:
    """Peak bytes of all ranks together."""
    total = ranks * _INTERPRETER + plan.blob_count * _PER_BLOB
    if plan.case.solver.backend == "direct":
        total += plan.blob_count * 130 * ranks
    for kind in plan.kinds:
        species = kind.species
        blocks = sum(
            72 * len(part) ** 2 if len(part) <= DENSE_BLOBS else 9500 * len(part) for part in set(species.parts)
        )
        total += 2 * blocks * min(kind.count, ranks)
        if species.joints:
            total += kind.count * 8 * (6 * (6 * len(species.parts)) ** 2 + 4 * (3 * len(species.joints)) ** 2)
    return total


def _cgroup_limits() -> list[float]:
    """Of this process's control group and those above it, which is how SLURM and containers limit memory."""
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (Path(group), *Path(group).parents):
                    path = Path("/sys/fs/cgroup", controllers, str(folder).lstrip("/"), name)
                    if path.exists() and (text := path.read_text().strip()).isdigit():
                        limits.append(float(text))
    except (OSError, ValueError):
        pass
    return limits


def node_memory() -> float:
    return min([float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), *_cgroup_limits()])


def in_units(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:.1f} GB"


def check_memory(comm: Comm, plan: Plan) -> None:
    """Collective."""
    needed = estimate_memory(plan, comm.size)
    available = comm.size * comm.min(node_memory() / comm.ranks_on_node())
    if needed > available:
        raise InputError(
            f"the case cannot fit in memory: its {plan.blob_count:,} blobs need an estimated "
            f"{in_units(needed)}, and there "
            f"is {in_units(available)}. Use more nodes, a lower count, or fewer blobs for each swimmer"
        )
