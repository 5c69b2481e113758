"""The check of the fast sum: how it moves the tier, when it turns to the direct sum, and that it says so."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from clouds import cloud
from helpers import error

from hpc_swim import InputError, InputWarning, Mobility, RunError
from hpc_swim.geometry import make_domain
from hpc_swim.mobility import TIERS, ErrorController, Product, error_control, product
from hpc_swim.mobility.boundaries import boundary_of
from hpc_swim.mobility.cloud import Cloud
from hpc_swim.mobility.fmm import Fmm
from hpc_swim.mobility.fmm.expansions import Expansions
from hpc_swim.parallel import Comm, Timers

pytestmark = pytest.mark.filterwarnings("error::hpc_swim.InputWarning")


def new_controller(backend="fmm", boundary="none"):
    return ErrorController(Comm(), 1.0, make_domain(boundary), backend, Timers(Comm()))


def first_product(controller, points, radii, forces, tolerance):
    return controller.apply(controller.product_for(points, radii, tolerance), forces)


@pytest.fixture
def four_tiers(monkeypatch):
    """The last real tiers take a minute to build."""
    for module in (error_control, product):
        monkeypatch.setattr(module, "TIERS", TIERS[:4])


@pytest.mark.parametrize(("boundary", "lift"), [("none", 0), ("wall", 0), ("wall", 1), ("periodic", 0)])
def test_an_unchecked_product_with_every_pass_has_its_tiers_error(boundary, lift, monkeypatch):
    """A deep tree, whose leaves are as narrow beside the blobs as is allowed, so that Faxén's terms matter."""
    points, _, forces = cloud("uniform", 3000)
    points, radii = 3.6 * points + np.array([0, 0, 24 * lift]), np.where(np.arange(3000) % 2, 1.0, 0.5)
    domain, timers = make_domain(boundary, [72] * 3 if boundary == "periodic" else None), Timers(Comm())
    planned = type(boundary_of(domain)).plan_grid

    def three_levels(self, cloud, *rest):
        origin = np.where(np.isinf(domain.bounds[0]), (cloud.low + cloud.high) / 2 - 36, [0, 0, 24 * lift])
        cells = {"origin": origin, "width": np.full(3, 24.0), "shape": np.full(3, 3), "layers_below": lift, "depth": 2}
        return replace(
            planned(self, cloud, *rest), **cells, mirrored=(boundary, lift) == ("wall", 0), max_leaf_size=13.0
        )

    monkeypatch.setattr(type(boundary_of(domain)), "plan_grid", three_levels)
    fast = Product(Comm(), points, radii, 1.0, domain, "fmm", 1e-6, timers, tier=4)
    sample = np.arange(0, 3000, 10)
    found = error(fast.apply(forces)[sample], fast.exact_at(sample, forces))
    assert 1e-8 < found < 2 * TIERS[4].error
    assert len(fast.tree.levels) > 2
    assert timers.counts["transfers"] > 1000
    assert (timers.counts["FMM3D points"] > 0) == (boundary != "periodic")


def test_a_controller_lowers_its_tier_for_easy_forces_and_raises_it_for_hard_ones():
    points, radii, random_forces = cloud("uniform")
    falling = np.tile([0.0, 0, 1], (len(points), 1))
    controller, exact = new_controller(), Mobility(points, radii, backend="direct")
    tiers = []
    for _ in range(3):
        fast = controller.product_for(points, radii, 1e-3)
        assert error(controller.apply(fast, falling), exact.apply(falling)) < 1e-3
        tiers.append(fast.tier)
    assert tiers[0] > tiers[1] >= tiers[2]
    assert (fast.backend, 0 < controller.error < 5e-4) == ("fmm", True)

    for _ in range(10):  # within which it is checked again
        fast = controller.product_for(points, radii, 1e-3)
        velocities = controller.apply(fast, random_forces)
    assert fast.tier > tiers[2]
    assert error(velocities, exact.apply(random_forces)) < 1e-3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda velocities: 0 * velocities, "error stays at"),
        (lambda velocities: 1.2 * velocities, "error stays at"),
        (lambda velocities: np.vstack([velocities[1:], [np.nan] * 3]), "not finite"),
        (lambda velocities: np.vstack([velocities[:-1], [np.inf] * 3]), "not finite"),
    ],
)
@pytest.mark.parametrize("viscosity", [1.0, 1e12])
def test_a_broken_fast_sum_is_an_error(fault, message, viscosity, monkeypatch):
    working = Fmm.apply
    monkeypatch.setattr(Fmm, "apply", lambda *arguments: fault(working(*arguments)))
    points, radii, forces = cloud("uniform", 200)
    with pytest.raises(RunError, match=f"the fast sum is broken: .*{message}"):
        Mobility(points / 10, radii, viscosity, backend="fmm", tolerance=1e-2).apply(forces)


def test_a_fast_sum_that_is_broken_at_the_last_tier_is_an_error_too(monkeypatch):
    zeros = SimpleNamespace(apply=lambda forces, _: 0 * forces, tier=TIERS[-1], tree=None)
    monkeypatch.setattr(product, "Fmm", lambda *_: zeros)
    with pytest.raises(RunError, match="the fast sum is broken"):
        Mobility([[0, 0, 0]], 1.0, backend="fmm", tolerance=2e-10).apply([[1, 0, 0]])


def test_climbing_to_the_direct_sum_warns_once_and_is_right(four_tiers):
    points, radii, forces = cloud("uniform", 1000)
    controller, exact = new_controller(), Mobility(points, radii, backend="direct").apply(forces)
    with pytest.warns(InputWarning, match=r"relative error is .* at best.* all 1,000 blobs .* 0.13 MB") as caught:
        for _ in range(12):
            fast = controller.product_for(points, radii, 1e-7)
            assert error(controller.apply(fast, forces), exact) < 1e-12
    assert (len(caught), fast.backend) == (1, "direct")


def test_flows_that_cancel_to_rounding_are_not_taken_for_a_broken_sum(four_tiers):
    points, radii, forces = cloud("uniform", 500)
    mobility = Mobility(np.vstack([points, points]), np.tile(radii, 2), backend="fmm", tolerance=2e-2)
    with pytest.warns(InputWarning, match="cancel"):
        assert np.abs(mobility.apply(np.vstack([forces, -forces]))).max() < 1e-13


def test_a_box_barely_wider_than_its_blobs_is_not_taken_for_a_broken_sum(monkeypatch):
    for module in (error_control, product):
        monkeypatch.setattr(module, "TIERS", TIERS[:6])
    points, _, forces = cloud("uniform", 5)
    fast, direct = (Mobility(points, 1.0, 1.0, "periodic", [2, 2.9, 2], backend, 1e-3) for backend in ("fmm", "direct"))
    with pytest.warns(InputWarning, match="only a few blobs wide"):
        assert error(fast.apply(forces), direct.apply(forces)) < 1e-12


@pytest.mark.parametrize("boundary", ["none", "wall"])
def test_a_tolerance_below_the_last_tier_warns_once(boundary):
    options = {"positions": [[0, 0, 2]], "radii": 1.0, "boundary": boundary, "backend": "fmm"}
    assert Mobility(**options, tolerance=1e-9).backend == "fmm"
    with pytest.warns(InputWarning, match="less than the fast sum reaches, so the direct sum is used") as caught:
        mobility = Mobility(**options, tolerance=TIERS[-1].error)
        mobility.flow([[0, 0, 5]], [[1, 0, 0]])
    assert (len(caught), mobility.backend) == (1, "direct")


@pytest.mark.parametrize("boundary", ["none", "wall"])
def test_a_run_turns_to_the_direct_sum_sooner_as_its_forces_cancel(boundary):
    blob, tolerance = (np.array([[0.0, 0, 2]]), np.ones(1)), 6 * TIERS[-1].error
    assert Mobility(*blob, boundary=boundary, backend="fmm", tolerance=tolerance).backend == "fmm"
    assert new_controller("fmm", boundary).product_for(*blob, 1e-9).backend == "fmm"
    with pytest.warns(InputWarning, match="direct sum"):
        assert new_controller("fmm", boundary).product_for(*blob, tolerance).backend == "direct"


@pytest.mark.parametrize(("backend", "count", "warns"), [("auto", 25_000, 1), ("auto", 5000, 0), ("direct", 25_000, 0)])
def test_auto_warns_only_where_the_direct_sum_is_slow(backend, count, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert Mobility(*cloud("uniform", count)[:2], backend=backend, tolerance=1e-11).backend == "direct"
    assert len(caught) == warns


def test_a_direct_sum_that_cannot_fit_is_refused(four_tiers, monkeypatch):
    monkeypatch.setattr("hpc_swim.parallel.node.node_memory", lambda: 1e5)
    points, radii, forces = cloud("uniform", 1000)
    message = "cannot stand in: .* 0.13 MB on each, and there are 0.1 MB"
    with pytest.raises(InputError, match=message):
        Mobility(points, radii, backend="fmm", tolerance=1e-11)
    with pytest.raises(RunError, match=message):
        first_product(new_controller(), points, radii, forces, 1e-7)


def test_a_thin_box_starts_at_a_lower_tier_and_meets_the_tolerance_with_it():
    rng, box = np.random.default_rng(0), [400, 400, 20]
    points, forces = rng.uniform(0, box, (1500, 3)), rng.normal(size=(1500, 3))
    exact = Mobility(points, 1.0, 1.0, "periodic", box, "direct", 1e-3).apply(forces)
    domain = make_domain("periodic", box)
    fast = Product(Comm(), points, np.ones(1500), 1.0, domain, "fmm", 1e-3, Timers(Comm()))
    assert error(fast.apply(forces), exact) < 1e-3
    assert fast.tier < product.tier_for(1e-3, domain)


@pytest.mark.parametrize("boundary", ["none", "wall"])
def test_probes_meet_blobs_but_not_one_another(boundary):
    """Against the direct sum. Of all near pairs, 1 - (3/4)² hold a blob."""
    random, is_blob = np.random.default_rng(0), np.arange(4000) % 4 == 0
    points, forces = random.uniform(1, 60, (4000, 3)), random.normal(size=(4000, 3)) * is_blob[:, None]

    def product(radii, backend="fmm"):
        timers = Timers(Comm())
        velocities = Product(Comm(), points, radii, 1.0, make_domain(boundary), backend, 1e-4, timers).apply(forces)
        return velocities, timers.counts["pairs"]

    (found, pairs), exact = product(0.5 * is_blob), product(0.5 * is_blob, "direct")[0]
    assert np.linalg.norm(found - exact) < 1e-4 * np.linalg.norm(exact)
    assert 0.35 < pairs / product(np.full(4000, 0.5))[1] < 7 / 16 + 0.02


def unchecked_error(points, radii, domain, tier):
    """The product at that tier, and its error for random forces over the tier's."""
    forces, sample = np.random.default_rng(1).normal(size=points.shape), np.arange(0, len(points), 10)
    fast = Product(Comm(), points, radii, 1.0, domain, "fmm", TIERS[tier].error, Timers(Comm()), tier)
    return fast, error(fast.apply(forces)[sample], fast.exact_at(sample, forces)) / TIERS[tier].error


def force_grid(monkeypatch, domain, **changes):
    planned = type(boundary_of(domain)).plan_grid
    monkeypatch.setattr(type(boundary_of(domain)), "plan_grid", lambda *given: replace(planned(*given), **changes))


@pytest.mark.parametrize("shape", [(9, 8, 10), (2, 1, 13)])
def test_the_lattice_sum_of_many_top_cells_has_its_tiers_error(shape, monkeypatch):
    width = np.array([10.0, 9.0, 8.0])
    points, domain = np.random.default_rng(0).uniform(size=(2000, 3)), make_domain("periodic", width * shape)
    force_grid(monkeypatch, domain, width=width, shape=np.array(shape), depth=0, planned_depth=0)
    fast, found = unchecked_error(points * width * shape, np.ones(2000), domain, 3)
    assert tuple(fast.tree.grid.shape) == shape
    assert found < 1.5


def test_a_large_periodic_crowd_gets_more_top_cells_than_have_an_ewald_sum_each_but_fewer_on_many_ranks():
    domain = make_domain("periodic", [300.0] * 3)
    crowd, boundary = Cloud(200_000, np.zeros(3), np.full(3, 300.0), 1.0, 1.0, domain), boundary_of(domain)
    alone, shared = (boundary.plan_grid(crowd, ranks, boundary.costs(TIERS[1])).shape[0] for ranks in (1, 256))
    assert alone > 7 >= shared


@pytest.mark.parametrize("across", [1, 3])
def test_cells_at_a_periodic_wall_meet_each_other_and_their_images_in_one_transfer(across, monkeypatch):
    points, domain = np.random.default_rng(0).uniform([0, 0, 1], [96, 96, 30], (2000, 3)), make_domain("wall", [96, 96])
    cells = {"width": np.full(3, 96 / across), "shape": np.array([across, across, 1]), "depth": 4 - across // 2}
    force_grid(monkeypatch, domain, **cells, max_leaf_size=5.0)
    fast, found = unchecked_error(points, np.ones(2000), domain, 3)
    assert len(fast.tree.levels) > 2
    assert found < 2 * boundary_of(domain).error_factor


@pytest.mark.parametrize(("width", "tier", "is_factored"), [(8.5, 3, True), (22.5, 6, True), (8.5, 4, False)])
def test_faxens_operator_is_factored_only_where_that_is_far_within_the_error(width, tier, is_factored, monkeypatch):
    """The cells are the narrowest that allow it."""
    points, domain = np.random.default_rng(0).uniform(0, 4 * width, (500, 3)), make_domain("periodic", [4 * width] * 3)
    force_grid(monkeypatch, domain, width=np.full(3, width), shape=np.full(3, 4), depth=0, planned_depth=0)
    fast, forces = (
        unchecked_error(points, np.ones(500), domain, tier)[0],
        np.random.default_rng(2).normal(size=(500, 3)),
    )
    found = fast.apply(forces)
    fast._fast_sum._expansions = Expansions(fast.tree, 1.0, 0.0)
    change = error(found, fast.apply(forces)) / TIERS[tier].error
    assert (change > 0) == is_factored and change < 0.2
