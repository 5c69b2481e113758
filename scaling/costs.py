"""The costs that the product's fitted constants stand for, each beside the value that the code assumes.

    python scaling/costs.py

It takes about a minute on one core. The unit is one pair of blobs, both ways, in single precision.
The constants are in hpc_swim/mobility: in fmm/cost.py, direct.py and the modules of boundaries/.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import workload as w  # first, as it limits BLAS to one thread

# isort: split
import numpy as np

from hpc_swim.geometry import make_domain
from hpc_swim.mobility import TIERS, Product
from hpc_swim.mobility.boundaries.lattice_table import wave_counts
from hpc_swim.mobility.boundaries.open import RPY
from hpc_swim.mobility.boundaries.periodic import EWALD_COST, LATTICE_COST
from hpc_swim.mobility.boundaries.wall import BLAKE, NoSlipWall, _flow_with_images
from hpc_swim.mobility.direct import BYTES_PER_BLOB
from hpc_swim.mobility.fmm import DOUBLE_PRECISION_COST, CostModel
from hpc_swim.mobility.fmm.basis import basis_for
from hpc_swim.mobility.fmm3d_library import stokeslet_flow
from hpc_swim.mobility.tiles import PairKernel, new_tile, pair_counts
from hpc_swim.parallel import Comm, Timers


def show(name: str, measured: float, assumed: float) -> None:
    print(f"{name:<58}{measured:10.3g}{assumed:10.3g}", flush=True)


def seconds_of(task: Callable[[], object], repeats: int = 3) -> float:
    task()  # compiles, and builds tables
    return w.best_time(task, repeats)


def suspension(side: int, boundary: str, backend: str, tier: int = 0) -> tuple[Product, np.ndarray]:
    """The product of a lattice of spheres, and forces for it."""
    blobs, comm = w.blobs_of(w.lattice_poses((side,) * 3)), Comm()
    domain = make_domain(boundary, np.full(3, side * w.SPACING) if boundary == "periodic" else None)
    product = Product(comm, blobs, np.full(len(blobs), w.BLOB_RADIUS), 1.0, domain, backend, 1e-4, Timers(comm), tier)
    return product, w.random_forces(blobs)


def phases(product: Product, forces: np.ndarray) -> dict[str, float]:
    """The least seconds of each phase in a few products. The tally is left with the counts of one."""
    rounds = []
    for _ in range(4):
        product.timers.seconds.clear()
        product.timers.counts.clear()
        product.apply(forces)
        rounds.append(dict(product.timers.seconds))
    return {name: min(seconds[name] for seconds in rounds) for name in rounds[-1]}


def pair_seconds(kernel: PairKernel, real: type) -> float:
    """Of one pair, between a leaf of 300 blobs and 13 others."""
    blobs = w.blobs_of(w.lattice_poses((5, 5, 4)))
    columns = np.ascontiguousarray(np.vstack([blobs.T / w.BLOB_RADIUS, np.ones(len(blobs))]))
    forces, pairs, tile = np.ones((3, len(blobs))), np.array([[0, 300, 300, 4200, 1]]), new_tile(real)
    velocities, shifts = np.zeros_like(forces), np.zeros((1, 3))
    return seconds_of(lambda: kernel.add(columns, forces, velocities, pairs, shifts, tile), 50) / pair_counts(pairs)[0]


def direct_sums(unit: float) -> None:
    show("a pair in double precision", pair_seconds(RPY, np.float64) / unit, DOUBLE_PRECISION_COST)
    show("a pair's wall images", pair_seconds(BLAKE, np.float32) / unit, BLAKE.cost)
    product, forces = suspension(4, "periodic", "direct")
    ewald = seconds_of(lambda: product.apply(forces)) / len(forces) ** 2
    show("the Ewald sum, for each target and source", ewald / unit, EWALD_COST)
    tracemalloc.start()
    product, forces = suspension(7, "none", "direct")
    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    product.apply(forces)
    show(
        "bytes of the direct sum, for each blob",
        (tracemalloc.get_traced_memory()[1] - before) / len(forces),
        BYTES_PER_BLOB,
    )
    tracemalloc.stop()


def fast_sum(unit: float, number: int) -> None:
    tier, costs = TIERS[number], CostModel.of(TIERS[number])
    product, forces = suspension(14, "none", "fmm", number)
    seconds, counts, fast = phases(product, forces), product.timers.counts, product._fast_sum
    show(f"tier {number}: a pair in P2P", seconds["near field"] / counts["pairs"] / unit, costs.pair)
    show("  a transfer in M2L", seconds["transfers"] / counts["transfers"] / unit, costs.transfer)

    basis, columns = basis_for(Comm(), tier, fast.tree.grid.aspect, (RPY,)), np.ones((3, len(forces)))
    leaves = sum(np.count_nonzero(~level.split) for level in fast.tree.levels)
    in_leaves = seconds_of(lambda: fast._expansions.l2p(basis, fast._expansions.p2m(basis, columns), columns.copy()))
    show("  P2M and L2P, for each blob", in_leaves / len(forces) / unit, costs.blob)
    show("  the other expansions, for each leaf", (seconds["expansions"] - in_leaves) / leaves / unit, costs.cell)
    show("  FMM3D, for each of its cells", seconds["FMM3D"] / fast._top.fmm3d_cells / unit, costs.fmm3d_cell)


def top_sums(unit: float, number: int) -> None:
    points, eps = np.random.default_rng(0).uniform(1, 2, (600, 3)), TIERS[number].eps
    free, wall = (seconds_of(partial(flow, points, points, eps)) for flow in (stokeslet_flow, _flow_with_images))
    show(f"tier {number}: FMM3D above a wall, over open fluid", wall / free, NoSlipWall.fmm3d_factor)

    forces = suspension(8, "periodic", "fmm", number)[1]
    suspension(2, "periodic", "fmm", 0)[0].apply(forces[:336])  # compiles
    product, transfer = suspension(8, "periodic", "fmm", number)[0], CostModel.of(TIERS[number]).transfer
    product.apply(forces)
    first, later = product.timers.seconds["lattice"], phases(product, forces)["lattice"]
    shared = (later + first / 1000) / np.prod(wave_counts(product.tree.grid.shape)) / unit / transfer
    show("  a wave of the lattice, in transfers, over 1,000 products", shared, LATTICE_COST)


if __name__ == "__main__":
    time.perf_counter = time.process_time  # for the tally too: it leaves out the time that other jobs take
    pair = pair_seconds(RPY, np.float32)
    print(f"{w.processor()}: the unit is {1e9 * pair:.2f} ns\n{'measured':>68}{'assumed':>10}")
    direct_sums(pair)
    for tier_number in (1, 4, 6):
        fast_sum(pair, tier_number)
    top_sums(pair, 4)
