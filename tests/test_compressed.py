"""The product of compressed shapes against the direct sum over their blobs, and how a run controls its error."""

from types import SimpleNamespace

import numpy as np
import pytest
from clouds import as_blobs, crowd

import hpc_swim as hs
from hpc_swim.geometry import make_domain
from hpc_swim.mobility import ErrorController, Product
from hpc_swim.mobility.compressed import levels
from hpc_swim.mobility.product import MobilityCache
from hpc_swim.parallel import Comm, Timers

POSITIONS, RADII, COPIES = as_blobs(*crowd())
FORCES, OTHERS = np.random.default_rng(1).normal(size=(2, *POSITIONS.shape))
SAMPLE = np.arange(0, len(RADII), 23)
SHAPES = {}  # skeletons are fitted once for all tests


def new_product(boundary, tolerance):
    domain = make_domain(boundary, [30, 30, 30] if boundary == "periodic" else None)
    settings = 1.0, domain, "fmm", tolerance, Timers(Comm())
    return Product(Comm(), POSITIONS, RADII, *settings, cache=MobilityCache(shapes=SHAPES), copies=COPIES)


def error(fast, velocities, sample=SAMPLE):
    exact = fast.exact_at(sample, FORCES)
    return np.linalg.norm(velocities[sample] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("boundary", "tolerance"), [("none", 1e-3), ("none", 1e-5), ("wall", 1e-3), ("periodic", 1e-3)]
)
def test_an_unchecked_product_of_compressed_shapes_is_within_its_tolerance_and_symmetric(
    boundary, tolerance, monkeypatch
):
    monkeypatch.setattr(levels, "NEAR_PAIR_COST", levels.NEAR_PAIR_COST / 4)  # as if four products shared the lists
    fast = new_product(boundary, tolerance)
    velocities = fast.apply(FORCES)
    assert fast.is_compressed
    assert fast.timers.counts["blobs"] < 0.6 * len(RADII)
    assert error(fast, velocities) < tolerance / 2
    if boundary == "wall":
        assert error(fast, velocities, np.flatnonzero(POSITIONS[:, 2] < 1)) < tolerance  # where the flow is weak
    asymmetry = np.vdot(OTHERS, velocities) - np.vdot(FORCES, fast.apply(OTHERS))
    assert abs(asymmetry) < 0.01 * tolerance * np.vdot(FORCES, velocities)


@pytest.mark.parametrize("boundary", ["none", "wall"])
def test_fmm3d_serves_a_full_product_and_the_pair_kernels_give_the_same_to_an_inner_one(boundary, monkeypatch):
    fast = new_product(boundary, 1e-3)
    inner = fast.apply(FORCES, 1.01)
    assert fast.timers.counts["FMM3D points"] == 0
    full = fast.apply(FORCES)
    assert fast.timers.counts["FMM3D points"] > 0
    assert np.linalg.norm(inner - full) < 1e-4 * np.linalg.norm(full)  # half the tier's error
    monkeypatch.setattr("fmm3dpy.stfmm3d", lambda sources, **_: SimpleNamespace(pot=0 * sources))
    assert np.linalg.norm(fast.apply(FORCES) - full) > 1e-3 * np.linalg.norm(full)


def test_skeletons_that_fail_the_check_are_refined_and_the_tier_is_kept():
    cache = MobilityCache(shapes=SHAPES, skeleton_share=300.0)
    controller = ErrorController(Comm(), 1.0, make_domain("none"), "fmm", Timers(Comm()), cache)
    fast = controller.product_for(POSITIONS, RADII, 1e-4, COPIES)
    tier = fast.tier
    assert error(fast, fast.apply(FORCES)) > 2e-4
    assert error(fast, controller.apply(fast, FORCES)) < 1e-4
    assert (fast.tier, cache.skeleton_share < 100) == (tier, True)


@pytest.mark.parametrize("of_tree", [0.0, np.inf])
def test_skeletons_are_refined_until_they_pass_whatever_the_trees_error_is_taken_for(of_tree, monkeypatch):
    """In a dilute periodic box the first refinements gain nothing, and in a slit the tree's share is overrated."""
    monkeypatch.setattr(Product, "tree_error", lambda *_: of_tree)
    cache = MobilityCache(shapes=SHAPES, skeleton_share=1e6)
    controller = ErrorController(Comm(), 1.0, make_domain("none"), "fmm", Timers(Comm()), cache)
    fast = controller.product_for(POSITIONS, RADII, 1e-4, COPIES)
    assert error(fast, controller.apply(fast, FORCES)) < 1e-4
    assert (fast.backend, fast.is_compressed) == ("fmm", True)


def test_auto_sums_a_few_skeletons_without_a_tree(tmp_path):
    crowd = hs.Population(hs.Sphere(blobs=162), count=120, volume_fraction=0.01, force=[0, 0, -1])
    fast, tree = (
        hs.Simulation(hs.Case([crowd], hs.Time(1, 1), solver=hs.Solver(1e-3, own))) for own in ("auto", "fmm")
    )
    fast_phases, tree_phases = fast.run(tmp_path / "auto").phases, tree.run(tmp_path / "fmm").phases
    assert np.linalg.norm(fast.velocities() - tree.velocities()) < 1e-3 * np.linalg.norm(tree.velocities())
    assert {"skeletons", "direct sum"} <= set(fast_phases)
    assert "FMM3D" in set(tree_phases) - set(fast_phases)


def test_a_solve_with_compressed_bodies_gives_the_direct_sums_velocities():
    species = [
        hs.Population(hs.Squirmer(b2=-1.0), "pushers", count=70, region=[[0, 0, 0], [20, 20, 20]]),
        hs.Population(hs.Sphere(0.7), "sinking", count=30, region=[[0, 0, 0], [20, 20, 20]], force=[0, 0, -5]),
    ]
    fast, direct = (
        hs.Simulation(hs.Case(species, hs.Time(0.05), solver=hs.Solver(tolerance, backend=backend)))
        for tolerance, backend in ((1e-3, "fmm"), (1e-6, "direct"))
    )
    assert np.linalg.norm(fast.velocities() - direct.velocities()) < 1e-3 * np.linalg.norm(direct.velocities())
    assert fast._timers.seconds["near pairs"] > 0


def test_skeletons_in_a_small_box_are_chosen_with_its_images_in_mind():
    swimmers = hs.Population(hs.Squirmer(b2=-1), count=32, seed=0)
    fluid = hs.Fluid(boundary="periodic", box=[7.65] * 3)
    simulation = hs.Simulation(hs.Case([swimmers], hs.Time(0.1, 1), fluid, hs.Solver(1e-3, "fmm")))
    simulation.velocities()
    assert 0 < simulation._timers.counts["pairs"] / simulation.last_solve.products < 27 * (32 * 42) ** 2
