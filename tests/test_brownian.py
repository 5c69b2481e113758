"""Thermal motion against the mobility matrix, Stokes and Einstein, and Boltzmann.

The statistical tests are seeded. Their limits are four standard errors, or a significance of 0.001.
"""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same_run, at, error, frames, simulate, write
from scipy import stats
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import hpc_swim as hs
from hpc_swim.bodies import PlacedSwimmers
from hpc_swim.bodies.poses import displace_poses
from hpc_swim.dynamics.collisions import near_interactions
from hpc_swim.dynamics.physics.brownian import Brownian
from hpc_swim.parallel import Comm
from hpc_swim.solver import BodySolver, ThermalFlows
from hpc_swim.solver.preconditioners import coarse_grid
from hpc_swim.solver.thermal import random_slips

BALL, BLOB = hs.Sphere(blobs=12).species(), hs.Sphere(blobs=1).species()
ELL = hs.Blobs([[0, 0, 0], [0.6, 0, 0], [1.2, 0, 0], [0, 0.6, 0], [0, 0.6, 0.5]], 0.3)
TILTED = np.roll(Rotation.from_rotvec([0.3, 0.5, -0.2]).as_quat(), 1)
FLUIDS = {"none": None, "wall": None, "free-surface": None, "slit": [9, 9, 6], "periodic": [7, 7, 7]}


def copies(poses, count, apart=1e4):
    """So far from one another that each is an experiment of its own."""
    shifts = apart * np.pad(np.column_stack(np.divmod(np.arange(count), int(count**0.5))), ((0, 0), (0, 5)))
    return (shifts[:, None] + np.array(poses, float)).reshape(-1, 7)


def moves_of(simulation):
    """(bodies, 6): the translations and rotation vectors of one step."""
    before = simulation.poses()
    simulation.step()
    after = simulation.poses()
    first, second = (Rotation.from_quat(np.roll(poses[:, 3:], -1, axis=1)) for poses in (before, after))
    return np.hstack([after[:, :3] - before[:, :3], (second * first.inv()).as_rotvec()])


def leave_out_the_drift(monkeypatch):
    monkeypatch.setattr(Brownian, "_with_drift", lambda self, state, dt, problem: problem)


@pytest.mark.parametrize("boundary", FLUIDS)
def test_the_random_slips_have_the_mobility_as_their_covariance(boundary, monkeypatch):
    monkeypatch.setattr(coarse_grid, "_LEAST_DRAG_RATIO", 0.01)  # so that even two bodies get a grid
    monkeypatch.setattr(coarse_grid, "_MOST_NODES", 40)
    monkeypatch.setattr(random_slips, "DENSE_BLOBS", 4)
    monkeypatch.setattr("hpc_swim.solver.blocks._CORE_BLOBS", 3)
    fluid, species = hs.Fluid(0.7, boundary, FLUIDS[boundary]), ELL.species()
    poses = np.array([[[1, 1, 0.9, *TILTED]], [[3, 2, 2.2, 1, 0, 0, 0]]])
    crowd = [PlacedSwimmers(species, poses, np.arange(2)[:, None])]
    flows = ThermalFlows(BodySolver(Comm(), fluid, hs.Solver(1e-4)))
    root = np.array([flows.random_slips(crowd, [unit.reshape(2, 15)], 1e-4)[0].ravel() for unit in np.eye(30)])
    mobility = hs.Mobility(species.positions(poses).reshape(-1, 3), 0.3, 0.7, boundary, fluid.box, "direct", 1e-7)
    assert error(root.T @ root, [mobility.apply(unit.reshape(-1, 3)).ravel() for unit in np.eye(30)]) < 3e-4


def test_the_noise_of_a_large_crowd_takes_few_products():
    poses = simulate(hs.Population(BLOB, count=1500, volume_fraction=0.1)).poses()[:, None]
    solver, draws = BodySolver(Comm(), hs.Fluid(), hs.Solver(1e-3)), np.random.default_rng(0).normal(size=(1500, 3))
    ThermalFlows(solver).random_slips([PlacedSwimmers(BLOB, poses, np.arange(1500)[:, None])], [draws], 1e-3)
    assert solver.statistics.products <= 14


def test_a_sphere_diffuses_as_stokes_and_einstein_say():
    kT, viscosity, dt, sphere = 0.3, 0.7, 0.05, hs.Sphere(1.3, blobs=162).species(0.7)
    spheres = hs.Population(sphere, poses=copies([[0, 0, 0, *TILTED]], 100))
    simulation = simulate(spheres, dt=dt, tolerance=1e-2, fluid=hs.Fluid(viscosity, kT=kT), contacts=hs.Contacts(False))
    moves = np.vstack([moves_of(simulation) for _ in range(40)])
    exact = 2 * kT * dt / (np.pi * viscosity * np.array([6 * 1.3, 8 * 1.3**3]))
    assert (moves**2).reshape(-1, 2, 3).mean(axis=(0, 2)) == pytest.approx(exact, rel=4 * np.sqrt(2 / 12_000))
    assert abs(np.mean(moves[100:] * moves[:-100]) / np.mean(moves**2)) < 4 / np.sqrt(12_000)


@pytest.mark.parametrize(("gap", "lubrication"), [(0.3, False), (0.02, True)])
def test_the_steps_of_two_close_spheres_have_the_mobility_matrix_as_their_covariance(gap, lubrication):
    """The steps are so short that the gaps stay as they are."""
    pair, dt, contacts = [[0, 0, 0, *TILTED], [2 + gap, 0, 0, 1, 0, 0, 0]], 1e-8, hs.Contacts(False, None, lubrication)
    tables = {"fluid": hs.Fluid(kT=2.0), "contacts": contacts, "dt": dt, "tolerance": 1e-3}
    simulation = simulate(hs.Population(BALL, poses=copies(pair, 50)), **tables)
    moves = np.vstack([moves_of(simulation).reshape(-1, 12) for _ in range(60)])
    root = np.linalg.cholesky(2 * 2.0 * dt * simulate(hs.Population(BALL, poses=pair), **tables).mobility_matrix())
    whitened = np.linalg.solve(root, moves.T)
    assert np.abs(np.cov(whitened) - np.eye(12)).max() < 4 * np.sqrt(2 / 3000)


@pytest.mark.filterwarnings("ignore::hpc_swim.InputWarning")
@pytest.mark.parametrize(
    ("model", "poses", "boundary", "lubrication"),
    [
        (ELL, [[0, 0, 1.1, *TILTED]], "wall", False),
        (hs.Rod(0.3, 2.4), [[0, 0, 1.6, *TILTED]], "wall", False),
        (ELL, [[0, 0, 1.1, *TILTED]], "free-surface", False),
        (BALL, [[0, 0, 0, *TILTED], [2.1, 0, 0, 1, 0, 0, 0]], "none", True),
        (hs.Rod(0.3, 2.4), [[0, 0, 0.42, 1, 0, 0.95, 0]], "wall", True),
    ],
)
def test_the_mean_drift_is_the_divergence_of_the_mobility(model, poses, boundary, lubrication, monkeypatch):
    tables = {"fluid": hs.Fluid(boundary=boundary, kT=1.0), "contacts": hs.Contacts(False, None, lubrication)}
    poses, species, size = np.array(poses, float), model.species(), 6 * len(poses)

    def column(unit, shift):
        """Of the mobility matrix, with the bodies shifted along that column's own coordinate."""
        bodies = hs.Population(species, poses=displace_poses(poses, shift * unit))
        if isinstance(model, hs.Rod):  # a row of blobs can carry no torque about its axis
            return simulate(bodies, **tables).mobility_matrix() @ unit.ravel()
        return simulate(replace(bodies, force=unit[:, :3], torque=unit[:, 3:]), **tables).velocities().ravel()

    units = np.eye(size).reshape(size, -1, 6)
    exact = sum(column(unit, 1e-4) - column(unit, -1e-4) for unit in units) / 2e-4
    monkeypatch.setattr(ThermalFlows, "random_slips", lambda *_: [0])
    monkeypatch.setattr(near_interactions, "film_noise", lambda *arguments: np.zeros((len(arguments[-1]), 2, 6)))
    count = 50 if lubrication else 100  # as a product's cost goes with the square of the number of blobs
    simulation = simulate(hs.Population(species, poses=copies(poses, count)), dt=1e-6, tolerance=1e-5, **tables)
    drifts = np.vstack([moves_of(simulation).reshape(-1, size) for _ in range(2500 // count)])
    doubts = drifts.std(axis=0) / np.sqrt(2500) / 1e-6
    assert (np.abs(drifts.mean(axis=0) / 1e-6 - exact) < 4 * doubts + 1e-6).all()
    assert np.abs(exact / (doubts + 1e-6)).max() > 7


@pytest.mark.parametrize("with_drift", [True, False])
def test_heights_above_a_wall_keep_boltzmanns_law_only_with_the_drift(with_drift, monkeypatch):
    if not with_drift:
        leave_out_the_drift(monkeypatch)
    law, poses = stats.expon(1.02, 0.5), copies([[0, 0, 0, 1, 0, 0, 0]], 400, 100)
    poses[:, 2] = law.ppf((np.arange(400) + 0.5) / 400)
    spheres = hs.Population(BLOB, poses=poses, force=[0, 0, -2.0])
    simulation, heights = simulate(spheres, dt=0.3, tolerance=1e-2, fluid=hs.Fluid(boundary="wall", kT=1.0)), []
    for _ in range(4 if with_drift else 2):  # half the sample is enough to see the fault
        simulation.step(100)  # about as long as a height is remembered
        heights += simulation.poses()[:, 2].tolist()
    assert (stats.kstest(heights, law.cdf).pvalue > 1e-3) == with_drift


@pytest.mark.parametrize("with_drift", [True, False])
def test_a_slit_keeps_a_uniform_density_only_with_the_drift(with_drift, monkeypatch):
    if not with_drift:
        leave_out_the_drift(monkeypatch)
    poses = copies([[0, 0, 0, 1, 0, 0, 0]], 144, 6)
    poses[:, 2] = np.random.default_rng(0).uniform(1.02, 4.98, 144)
    fluid, distances = hs.Fluid(boundary="slit", box=[72, 72, 6], kT=1.0), []
    simulation = simulate(hs.Population(BLOB, poses=poses), dt=0.8, tolerance=3e-2, fluid=fluid)
    for _ in range(8 if with_drift else 5):
        simulation.step(15)
        distances += np.abs(simulation.poses()[:, 2] - 3).tolist()
    assert (stats.kstest(distances, stats.uniform(0, 1.98).cdf).pvalue > 1e-3) == with_drift


def test_hard_spheres_have_carnahan_and_starlings_density_at_contact():
    """Within 0.1 of contact, where g(r) falls by 8 % of its value there (Percus and Yevick)."""
    side, counts = (100 * np.pi / 6 * 2.02**3 / 0.3) ** (1 / 3), []
    fluid = hs.Fluid(boundary="periodic", box=[side] * 3, kT=1.0)
    simulation = simulate(hs.Population(BLOB, count=100), dt=0.06, tolerance=3e-2, fluid=fluid)
    simulation.step(40)
    for _ in range(30):
        simulation.step(5)
        tree = cKDTree(simulation.poses()[:, :3] % side, boxsize=side)
        assert not tree.query_pairs(2.0)
        counts.append(len(tree.query_pairs(2.12)))
    ideal = 100 * 99 / 2 * 4 / 3 * np.pi * (2.12**3 - 2.02**3) / side**3
    assert np.mean(counts) / ideal == pytest.approx(0.93 * 0.85 / 0.7**3, rel=4 / np.sqrt(sum(counts)))


def test_the_halves_of_a_step_add_up_to_its_noise():
    def move(halvings):
        simulation = simulate(at(BALL, (0, 0, 0)), dt=1e-6, fluid=hs.Fluid(kT=1.0))
        stepper, state = simulation._stepper, simulation._current(stepping=True)
        for time in 1e-6 * np.arange(1, 2**halvings + 1) / 2**halvings:
            state = stepper._move_to(stepper.start(state, 1e-6 / 2**halvings), time)
        return state.groups[0].poses[0, 0, :3]

    assert error(move(2), move(0)) < 0.01


CASE = """
[fluid]
kT = 0.5
{fluid}
[time]
dt = 0.05
steps = 5
[solver]
tolerance = 1e-4
[contacts]
lubrication = true
[[species]]
model = "squirmer"
blobs = 12
poses = [[2, 2, 1.1, 1, 0, 0, 0], [4.05, 2, 1.2, 0, 1, 0, 0]]
[[species]]
model = "sphere"
blobs = 12
fixed = true
poses = [[3, 3.9, 1.7, 1, 0, 0, 0]]
"""


@pytest.mark.filterwarnings("ignore::hpc_swim.InputWarning")
@pytest.mark.parametrize(("fluid", "count"), [('boundary = "wall"', 3), ('boundary = "periodic"\nbox = [7, 7, 7]', 2)])
def test_a_seed_gives_the_same_paths_on_any_ranks_and_across_a_resume(cli, ranks, tmp_path, fluid, count):
    case, (whole, parts, other) = write(tmp_path / "case.toml", CASE.format(fluid=fluid)), map(tmp_path.joinpath, "abc")
    assert cli("run", case, "--output", whole)[0] == 0
    assert cli("run", case, "--output", parts, "--set", "time.steps=3")[0] == 0
    ranks(count).swim("run", case, "--output", parts, "--resume")
    assert_same_run(whole, parts, 1e-3)
    assert cli("run", case, "--output", other, "--set", "species.0.seed=1")[0] == 0
    assert np.abs(frames(other)[1] - frames(whole)[1])[-1, :2, :3].min() > 1e-3
    assert not frames(whole)[1][:, 2, 7:].any()
    assert np.genfromtxt(whole / "steps.csv", delimiter=",", names=True)["least_gap"].min() > 0


def test_without_steps_the_velocities_have_no_noise():
    swimmers = at(hs.Squirmer(blobs=12), (0, 0, 0), (3, 0, 0))
    assert error(simulate(swimmers, fluid=hs.Fluid(kT=1.0)).velocities(), simulate(swimmers).velocities()) < 1e-12


@pytest.mark.parametrize(
    ("model", "time", "message"),
    [
        (hs.Bacterium(resolved=True, blobs=12), hs.Time(1e-3), "is articulated"),
        (hs.Tracer(), hs.Time(0.1), "tracers have no size"),
        (BALL, hs.Time(0.1, scheme="midpoint"), "no Brownian form"),
        (BALL, hs.Time(0.1, save_stress=True), "Brownian stress"),
    ],
)
def test_what_cannot_be_brownian_is_refused_by_name(model, time, message):
    with pytest.raises(hs.InputError, match=message):
        hs.Simulation(hs.Case([at(model, (0, 0, 0))], time, hs.Fluid(kT=1.0)))


def test_a_step_that_is_too_long_for_the_noise_gets_a_warning():
    with pytest.warns(hs.InputWarning, match="moves by 0.46.*Reduce time.dt"):
        simulate(at(BALL, (0, 0, 0), (9, 0, 0)), dt=2.0, fluid=hs.Fluid(kT=1.0)).step()


@pytest.mark.filterwarnings("ignore::hpc_swim.InputWarning")
def test_a_loose_tolerance_does_not_speed_up_a_crowds_diffusion():
    """Both runs draw the same numbers. Translations are a small part of the noise, but the slowest to converge."""
    fluid, squares = hs.Fluid(1, "periodic", [11.2] * 3, kT=1), []
    for tolerance in (1e-2, 3e-4):
        spheres, time = hs.Population(hs.Sphere(), count=100), hs.Time(0.003)
        simulation = hs.Simulation(hs.Case([spheres], time, fluid, hs.Solver(tolerance)))
        squares.append(sum((moves_of(simulation)[:, :3] ** 2).sum() for _ in range(2)))
    assert squares[0] == pytest.approx(squares[1], rel=0.015)
