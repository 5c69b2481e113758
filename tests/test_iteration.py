"""The solver's short cuts: each saves products, and the result is that of a tight solve without it."""

import numpy as np
import pytest
from helpers import TESTS, error, python

import hpc_swim as hs
from hpc_swim.parallel import Comm
from hpc_swim.solver import cycles, iteration, touching
from hpc_swim.solver.krylov import gmres_for, least_residual


@pytest.mark.parametrize("seed", range(5))
def test_the_products_of_gmres_give_its_residual(seed):
    rng, images = np.random.default_rng(seed), []
    matrix, rhs = np.eye(50) + rng.normal(size=(50, 50)) / 20, rng.normal(size=50)

    def operator(vector):
        images.append((matrix @ vector).astype(np.float32))
        return matrix @ vector

    outcome = gmres_for(Comm()).solve(operator, lambda vector: vector / 2, rhs, 1e-9, seed + 1)
    assert error(least_residual(Comm(), rhs, images, outcome.residual), rhs - matrix @ outcome.solution) < 1e-4
    assert least_residual(Comm(), rhs, images[:-1], outcome.residual) is None


def stepped(case, steps):
    simulation, products = hs.Simulation(case), []
    for _ in range(steps):
        simulation.step()
        products.append(simulation._stepper.effort.products)
    return simulation.velocities(), products


def squirmers(tolerance):
    swimmers = hs.Population(hs.Squirmer(b2=-1), count=60, volume_fraction=0.1, seed=1)
    return hs.Case([swimmers], hs.Time(0.02, 20), solver=hs.Solver(tolerance))


def test_solves_that_are_nearly_done_are_finished_with_fewer_products(monkeypatch):
    velocities, products = stepped(squirmers(1e-4), 14)
    monkeypatch.setattr(cycles, "_NEARLY_DONE", 0)
    monkeypatch.setattr(iteration, "_POLISH", 0)
    assert error(velocities, stepped(squirmers(1e-8), 14)[0]) < 1e-4
    assert sum(products[3:]) < 0.8 * sum(stepped(squirmers(1e-4), 14)[1][3:])


def pressed(tolerance):
    """Among 100 idle spheres, one is pushed into the wall and another into a third."""
    places = [[6 * x, 6 * y, 5] for x in range(10) for y in range(10)]
    places[:3] = [[0, 0, 1.02], [0, 6, 5], [0, 8.02, 5]]
    poses, forces = np.column_stack([places, np.tile([0.9, 0.3, 0.3, 0.1], (100, 1))]), [(1, 0, -9), (1, 9, 0)]
    crowd = [hs.Population(hs.Sphere(), f"pushed {n}", poses=poses[n : n + 1], force=forces[n]) for n in range(2)]
    crowd.append(hs.Population(hs.Sphere(), "idle", poses=poses[2:]))
    return hs.Case(crowd, hs.Time(0.02, 2), hs.Fluid(boundary="wall"), hs.Solver(tolerance))


def first_solve(case):
    simulation = hs.Simulation(case)
    return simulation.velocities(), simulation._stepper.effort.products


def test_few_contacts_and_a_wall_are_solved_in_fewer_products(monkeypatch):
    velocities, products = first_solve(pressed(1e-4))
    monkeypatch.setattr(iteration, "_FEW_HELD", 0)
    without_own_solve = first_solve(pressed(1e-4))[1]
    monkeypatch.setattr(touching, "_LOW", 0)
    assert error(velocities, first_solve(pressed(1e-8))[0]) < 1e-4
    assert products < without_own_solve < first_solve(pressed(1e-4))[1]


ON_RANKS = """
import sys, numpy as np
from test_iteration import *
cycles.MANY_BLOBS = 0
found = [stepped(case(1e-5), 2)[0] for case in (squirmers, pressed)]
if found[0] is not None:
    np.save(f"{sys.argv[1]}/{hs.parallel.world().rank}", np.vstack(found))
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_short_cycles_and_the_contacts_own_solve_are_right_on_ranks(ranks, tmp_path):
    python("-m", "mpi4py", "-c", ON_RANKS, tmp_path, ranks=ranks, cwd=TESTS)
    found = np.split(np.load(tmp_path / "0.npy"), [60])
    for velocities, case in zip(found, (squirmers, pressed), strict=True):
        assert error(velocities, stepped(case(1e-8), 2)[0]) < 1e-5


def test_only_the_bodies_in_contact_weigh_double(monkeypatch):
    found, weights = [], iteration._weights

    def spy(residuals, yardstick):
        found.append(weights(residuals, yardstick)[:: 3 * 42] / yardstick.weights)
        return weights(residuals, yardstick)

    monkeypatch.setattr(iteration, "_weights", spy)
    first_solve(pressed(1e-3))
    assert found[0].tolist() == [2.0] * 3 + [1.0] * 97
