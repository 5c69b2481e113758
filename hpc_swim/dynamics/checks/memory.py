"""How much memory a run needs, and how much there is.

The constants marked *fitted* come from the peak resident memory that scaling/production.py prints for the runs named
beside them; docs/reference/performance.md has the comparison. The others count arrays.
"""

import resource

import numpy as np

from ...errors import InputError, warn
from ...mobility import TIERS, tier_for
from ...mobility.boundaries import boundary_of
from ...mobility.boundaries.periodic import MAX_TABLE_BYTES
from ...mobility.direct import BYTES_PER_BLOB
from ...mobility.fmm3d import cost_and_bytes_per_blob
from ...parallel import Comm, memory_per_rank, node_memory
from ...solver import DENSE_BLOBS, shape_count
from ...solver.krylov import RESTART
from ...solver.petsc import index_overflow, petsc_for
from ..setup.containers import wall_blob_count
from ..setup.plan import Plan, SpeciesSetup
from .pair_memory import stencil_blobs, wave_bytes

_INTERPRETER_BYTES = 235e6  # on each rank for Python, Numba, MPI, PETSc and HDF5; fitted, `small`
_BLOB_BYTES = 1100.0  # of state, guesses, tree and Krylov vectors; fitted, `largest`
_USUAL_BASIS_SIZE = 10  # Krylov vectors within that: PETSc adds them ten at a time, and those runs needed no more
_VECTOR_BYTES = 24  # for each blob
_TABLE_BYTES = 650.0  # on each rank for each squared mode, for the M2L tables; fitted, `squirmers` and `bacteria`
_FMM3D_BYTES = 2.1e5  # on one rank for each mode, for FMM3D's work space; fitted, `small` and `squirmers`
_LATTICE_BLOB_BYTES = 1000.0  # on one rank, for a periodic box's table; fitted, scaling/at_size.py
_LATTICE_TABLES = 3  # that a run has at its peak: of its first tier, of its usual one, and a copy while one is built
_WALL_SHARE = 0.5  # the share that a wall's images add to the M2L tables and to FMM3D; fitted, `bacteria`
_FEWEST_FOR_FMM = 20_000  # blobs from which `auto` takes the fast sum, and a tenth of that if periodic; `small`
_DENSE_PAIR_BYTES = 72  # for each pair of a body's blobs: 3 x 3 doubles
_PATCH_BYTES = 9500  # for each blob of a larger body: 3 x 384 doubles, and the patch's indices
_WALL_BLOB_BYTES = 6700  # for each blob of a container's wall: 3 x 192 singles, and its share of the rest
_MAP_BLOB_BYTES, _MAP_PAIR_BYTES = 2e5, 220.0  # on rank 0 for the dense least squares that make a map

# What counts against a process's limits without being resident: libraries, stacks and reserved buffers. These are
# VmPeak and VmData less VmHWM in /proc/self/status, after a run of ten swimmers with Debian's Open MPI and PETSc.
_PROCESS_LIMITS = {"ulimit -v": (resource.RLIMIT_AS, 740e6), "ulimit -d": (resource.RLIMIT_DATA, 60e6)}


def _product_bytes(plan: Plan, ranks: int) -> tuple[float, float]:
    """The bytes that the product needs on every rank, and on one only, at the tier that a run usually takes."""
    domain, solver = plan.domain, plan.case.solver
    lattice_bytes = boundary_of(domain).table_bytes(domain)
    slips = [kind.species.slip for kind in plan.kinds if kind.species.slip is not None and kind.species.slip.any()]
    # The faster the slip beside the speed that it gives, the more accurate the product must be.
    ratios = [np.linalg.norm(slip.mean(axis=1)) / np.linalg.norm(slip) * np.sqrt(slip.shape[1]) for slip in slips]
    speed_ratio = min(ratios, default=1)
    if solver.backend == "fmm3d":  # elsewhere it only stands in if there is room
        _, per_blob = cost_and_bytes_per_blob(solver.least_tolerance * max(speed_ratio, 0.01), boundary_of(domain))
        return plan.blob_count / ranks * per_blob, 0.0
    tier = tier_for(solver.least_tolerance * max(speed_ratio, 0.03) / 20, domain)
    are_few = plan.blob_count < _FEWEST_FOR_FMM / (10 if domain.is_periodic else 1) * max(1, (tier / 6) ** 2)
    if solver.backend == "direct" or tier == len(TIERS) or (are_few and solver.backend == "auto"):
        return plan.blob_count * BYTES_PER_BLOB + lattice_bytes, 0.0
    modes = TIERS[tier].modes
    images = 1 + _WALL_SHARE * len(domain.walls)
    on_one = 0.0 if domain.is_periodic else images * _FMM3D_BYTES * modes
    if domain.periods.all():
        on_one = _LATTICE_TABLES * min(_LATTICE_BLOB_BYTES * plan.blob_count, MAX_TABLE_BYTES)
    return images * _TABLE_BYTES * modes**2 + lattice_bytes, on_one


def _block_bytes(kind: SpeciesSetup) -> float:
    """The bytes of a species' preconditioner while it is factored, on each rank that has one of its swimmers."""
    sizes = [len(part) for part in set(kind.species.parts)]
    one = sum(_DENSE_PAIR_BYTES * size**2 if size <= DENSE_BLOBS else _PATCH_BYTES * size for size in sizes)
    return (1.0 + shape_count(kind.species)) * one


def _joint_bytes(kind: SpeciesSetup) -> float:
    """The bytes of the dense matrices that eliminate each swimmer's joints."""
    parts, joints = len(kind.species.parts), len(kind.species.joints or ())
    return kind.count * 8.0 * (6 * (6 * parts) ** 2 + 4 * (3 * joints) ** 2) if joints else 0.0


def _peak_bytes(plan: Plan, ranks: int) -> tuple[float, float]:
    """Peak bytes of all ranks together, and of the rank that needs most."""
    on_each, on_one = _product_bytes(plan, ranks)
    on_each += wave_bytes(plan, ranks)
    shared = (plan.blob_count + stencil_blobs(plan)) * _BLOB_BYTES + sum(map(_joint_bytes, plan.kinds))
    shared += wall_blob_count(plan.case.fluid) * _WALL_BLOB_BYTES
    total = shared + ranks * on_each + on_one + sum(_block_bytes(kind) * min(kind.count, ranks) for kind in plan.kinds)
    largest = shared / ranks + on_each + on_one + sum(map(_block_bytes, plan.kinds))
    mapped = max((len(kind.species.radii) for kind in plan.kinds if kind.species.map_errors), default=0)
    mapping = _MAP_BLOB_BYTES * mapped + _MAP_PAIR_BYTES * mapped**2
    return ranks * _INTERPRETER_BYTES + max(total, mapping), _INTERPRETER_BYTES + max(largest, mapping)


def estimate_memory(plan: Plan, ranks: int) -> float:
    """Peak bytes of all ranks together, once the kernels are compiled, in solves of about ten iterations."""
    return _peak_bytes(plan, ranks)[0]


def hard_solve_bytes(plan: Plan) -> float:
    """The bytes that all ranks need beyond the estimate if GMRES fills its whole basis."""
    vectors = min(RESTART, plan.case.solver.max_iterations)
    return plan.blob_count * _VECTOR_BYTES * max(0, vectors - _USUAL_BASIS_SIZE)


def in_units(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:.1f} GB"


def over_process_limit(plan: Plan, ranks: int, more: float = 0.0) -> str | None:
    """Why a rank cannot fit under this process's ulimits, or None if it can. All ranks share `more` bytes."""
    for name, (which, reserved) in _PROCESS_LIMITS.items():
        limit = resource.getrlimit(which)[0]
        needed = _peak_bytes(plan, ranks)[1] + more / ranks + reserved
        if limit != resource.RLIM_INFINITY and needed > limit:
            return (
                f"the case cannot fit in memory: a rank needs an estimated {in_units(needed)} of address space, and "
                f"`{name}` allows {in_units(limit)}. Raise that limit, or use more ranks or a lower count"
            )
    return None


def fits_one_process(plan: Plan) -> bool:
    """Whether this process is likely to hold the start of the case, which needs much less memory than its solves."""
    return estimate_memory(plan, 1) < 2 * node_memory() and not over_process_limit(plan, 1)


def memory_shortage(plan: Plan, ranks: int, available: float, more: float = 0.0) -> str | None:
    """Why the case, and `more` bytes, cannot fit in `available` bytes or under the ulimits; None if it can."""
    needed = estimate_memory(plan, ranks) + more
    if needed > available:
        return (
            f"the case cannot fit in memory: its {plan.blob_count:,} blobs need an estimated {in_units(needed)}, and "
            f"there is {in_units(available)}. Use more nodes, a lower count, or fewer blobs for each swimmer"
        )
    return over_process_limit(plan, ranks, more)


def check_memory(comm: Comm, plan: Plan) -> None:
    """Refuse a case that is too large for the memory or for PETSc's indices, and warn of a tight fit. Collective."""
    available = comm.size * memory_per_rank(comm)
    overflow = petsc_for(comm) and index_overflow(3 * plan.blob_count)
    with comm.collective_errors():
        causes = [cause for cause in (overflow, memory_shortage(plan, comm.size, available)) if cause]
        if causes:
            raise InputError(". Also, ".join(causes))
    more = hard_solve_bytes(plan)
    if comm.is_root and memory_shortage(plan, comm.size, available, more):
        warn(
            f"memory is tight: a solve of many more than {_USUAL_BASIS_SIZE} iterations needs up to {in_units(more)} "
            "beyond the estimate, which is not there. Use more nodes if bodies will come close"
        )
