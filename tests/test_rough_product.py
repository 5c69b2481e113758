"""The parts that make a crowd's solve fast never make it wrong: the rough product, the subdomains and the sweeps."""

import numpy as np
import pytest
from helpers import error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from test_tolerance import jammed, solved, squirmers

import hpc_swim as hs
from hpc_swim.geometry import make_domain
from hpc_swim.mobility import Product
from hpc_swim.mobility.near import resistance_of_pairs, resistance_of_wall
from hpc_swim.parallel import Comm
from hpc_swim.solver.constraints.gauss_seidel import GaussSeidel
from hpc_swim.solver.constraints.qp import BoundConstrainedQP


def by_fmm(case):
    return hs.Case(case.species, case.time, case.fluid, hs.Solver(case.solver.tolerance, "fmm"))


@pytest.fixture(scope="module", params=[(jammed, 27), (squirmers, 40)], ids=["contacts", "none"])
def crowd(request):
    make, count = request.param
    exact = hs.Simulation(make(1e-8, count))
    exact.step(2)
    return by_fmm(make(1e-4, count)), exact.velocities()


def after_two_steps(case):
    simulation = hs.Simulation(case)
    simulation.step(2)
    return simulation.velocities(), simulation.last_solve


def test_most_products_are_rough_and_the_tolerance_is_met(crowd):
    case, exact = crowd
    velocities, record = after_two_steps(case)
    assert error(velocities, exact) < 1.5e-4
    assert record.products - record.rough_products <= min(6, record.rough_products)


@pytest.mark.parametrize("fault", [lambda flow: -flow, lambda flow: 0.4 * flow, lambda flow: np.roll(flow, 1, axis=0)])
def test_a_rough_product_that_leads_astray_is_given_up(crowd, fault, monkeypatch):
    case, exact = crowd
    apply_rough = Product.apply_rough
    monkeypatch.setattr(Product, "apply_rough", lambda *arguments: fault(apply_rough(*arguments)))
    velocities, record = after_two_steps(case)
    assert error(velocities, exact) < 1.5e-4
    assert record.rough_products == 0


def test_contacts_take_few_products_with_their_subdomains():
    assert solved(jammed(1e-6, 8))[1].products <= 30


def inverse_mobility(blobs, boundary="none"):
    mobility = hs.Mobility(blobs[:, :3], blobs[:, 3], 0.7, boundary, backend="direct")
    return np.linalg.inv([mobility.apply(unit.reshape(-1, 3)).ravel() for unit in np.eye(3 * len(blobs))])


def test_subdomains_hold_what_a_partner_or_a_wall_adds_to_the_inverse_mobility():
    blobs = np.array([[0, 0, 0.2, 0.3], [0.7, 0, 0.5, 0.3], [0.1, 0.5, 0.6, 0.2], [0.6, 0.6, 0.9, 0.4]])
    apart = np.zeros((12, 12))
    apart[:6, :6], apart[6:, 6:] = inverse_mobility(blobs[:2]), inverse_mobility(blobs[2:])
    units = np.eye(12).reshape(12, 4, 3)

    def twelve(group):
        return np.repeat(group[None], 12, axis=0)

    pair = resistance_of_pairs(twelve(blobs), 0.7).forces(units).reshape(12, 12)
    assert error(pair, inverse_mobility(blobs) - apart) < 0.02
    wall = inverse_mobility(blobs, "wall") - inverse_mobility(blobs)
    both = np.vstack([twelve(blobs), twelve(blobs * [1, 1, -1, 1])])
    at_walls = resistance_of_wall(both, 0.7, make_domain("wall"), np.repeat([1, -1], 12))
    above, below = at_walls.forces(np.vstack([units, units])).reshape(2, 12, 12)
    signs = np.tile([1, 1, -1], 4)
    assert error(above, wall) < 0.02 and error(below, signs[:, None] * wall * signs) < 0.02


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 30))
def test_the_contact_forces_give_the_motions_of_non_negative_least_squares(seed, body_count, count):
    rng = np.random.default_rng(seed)
    bodies = np.array([rng.choice(body_count, 2, replace=False) for _ in range(count)])
    jacobians, free = rng.normal(size=(count, 2, 6)), rng.normal(size=6 * body_count)
    dense = np.zeros((count, body_count, 6))
    dense[np.arange(count)[:, None], bodies] = jacobians
    dense = dense.reshape(count, -1)
    sweeps = GaussSeidel(bodies, jacobians, jacobians, np.zeros(count), (dense**2).sum(axis=1))
    problem = BoundConstrainedQP(Comm(), lambda forces: dense @ (forces @ dense), sweeps, np.ones(count, bool))
    forces, _ = problem.minimise(-dense @ free, np.zeros(count), np.zeros(count), 1.0, 1e-9)
    assert forces.min() >= 0
    assert forces @ dense == pytest.approx(nnls(dense.T, -free)[0] @ dense, abs=1e-6)
