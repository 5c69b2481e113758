"""The product above a periodic wall, in a slit and at a free surface."""

import json

import numpy as np
import pytest
from helpers import TESTS, error
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_swim as hs

FLUIDS = {"wall": ("wall", [6.0, 6.0]), "slit": ("slit", [6.0, 6.0, 2.0]), "surface": ("free-surface", None)}


def supercell(name, copies):
    """A `Mobility`'s arguments, forces, and velocities from an independent Ewald sum, which its file describes."""
    data = json.loads((TESTS / f"data/{name}_a.json").read_text())
    box, count = np.array(data["box"]), copies**2
    shifts = np.pad(np.indices((copies, copies)).reshape(2, -1).T * box[:2], ((0, 0), (0, 1)))
    box[:2] *= copies
    positions, radii = (shifts[:, None] + data["positions"]).reshape(-1, 3), np.tile(data["radii"], count)
    arguments = positions, radii, data["viscosity"], name.split("_")[-1], box
    return arguments, np.tile(data["forces"], (count, 1)), np.tile(data["velocities"], (count, 1))


@pytest.mark.parametrize("name", ["periodic_wall", "slit"])
@pytest.mark.parametrize(("copies", "backend", "tolerance"), [(1, "direct", 1e-8), (1, "fmm", 3e-3), (20, "fmm", 3e-3)])
def test_exact_velocities(name, copies, backend, tolerance):
    arguments, forces, exact = supercell(name, copies)
    mobility = hs.Mobility(*arguments, backend, tolerance)
    assert np.abs(mobility.apply(forces) - exact).max() < tolerance * np.abs(exact).max()
    assert mobility.backend == backend
    if backend == "fmm":  # a wrong top sum would show as a climb to a higher tier
        assert mobility._product.tier <= 5
        assert (mobility._product.tree.grid.shape.prod() > 1) == (copies > 1)


def test_the_flow_of_many_blobs_by_fft_is_the_sum_of_the_flows_of_their_halves():
    rng = np.random.default_rng(0)
    positions, forces, points = rng.uniform(1, 6, (5000, 3)), rng.normal(size=(5000, 3)), rng.uniform(1, 6, (5, 3))

    def flow(rows):
        return hs.Mobility(positions[rows], 0.1, 1.0, *FLUIDS["wall"], "direct", 1e-4).flow(points, forces[rows])

    assert error(flow(slice(None)), flow(slice(2500)) + flow(slice(2500, None))) < 1e-5


def test_a_blob_midway_in_a_wide_slit_follows_faxens_series():
    t, mobility = 0.1, hs.Mobility([[0, 0, 10]], 1.0, 1 / (6 * np.pi), "slit", [400, 400, 20], "direct", 1e-6)
    mean_flow = 6 * np.pi * 20 * 3 / 32 / 400**2  # of the copies: half the Hele-Shaw flow, which meets no pressure
    along, _, across = mobility.apply([[1, 0, 1]])[0]
    assert along - mean_flow == pytest.approx(1 - 1.004121 * t + 0.417956 * t**3 - 0.169162 * t**5, abs=3e-6)
    assert across == pytest.approx(1 - 1.451568 * t + 0.790763 * t**3 - 0.220877 * t**5, abs=3e-6)


@pytest.mark.parametrize("h", [0.5, 1.0, 4.0])
def test_a_blob_at_a_free_surface_has_its_closed_form(h):
    along = 1 + 3 / (8 * h) + 1 / (16 * h**3) if h >= 1 else 2 - 9 * h / 16
    across = 1 - 3 / (4 * h) + 1 / (8 * h**3) if h >= 1 else 3 * h / 8
    mobility = hs.Mobility([[3, 4, h]], 1.0, 1 / (6 * np.pi), "free-surface")
    assert mobility.apply([[1, 0, 1]])[0] == pytest.approx([along, 0, across], abs=1e-12)


@pytest.mark.parametrize("name", FLUIDS)
def test_the_flow_obeys_each_wall(name):
    rng = np.random.default_rng(1)
    positions, forces = rng.uniform([0, 0, 0.05], [6, 6, 1.95], (20, 3)), rng.normal(size=(20, 3))
    mobility = hs.Mobility(positions, rng.uniform(0.2, 0.4, 20), 1.0, *FLUIDS[name], tolerance=1e-8)
    feet = rng.uniform(0, 6, (10, 3)) * [1, 1, 0]
    for height, normal in [(0, 1), (2, -1)][: 1 + (name == "slit")]:
        near, farther, behind = (
            mobility.flow(np.add(feet, [0, 0, height + normal * z]), forces) for z in (1e-7, 1e-4, -1)
        )
        assert not behind.any()
        if name == "surface":
            assert np.abs(near[:, 2]).max() < 1e-6 < 1e-2 < np.abs(near).max()
            assert np.abs(farther - near)[:, :2].max() < 1e-7  # no shear
        else:
            assert np.abs(near).max() < 1e-6 < np.abs(farther).max()


@pytest.mark.parametrize("name", FLUIDS)
def test_the_mobility_is_symmetric_and_positive_where_blobs_cut_walls_and_one_another(name):
    positions = [[1, 1, 0.1], [1.2, 1, 0.3], [5.9, 1, 1.9], [0.1, 1.1, 1.5]]
    mobility = hs.Mobility(positions, [0.5, 0.3, 0.9, 0.4], 1.0, *FLUIDS[name], tolerance=1e-6)
    matrix = np.array([mobility.apply(unit.reshape(4, 3)).ravel() for unit in np.eye(12)])
    assert np.abs(matrix - matrix.T).max() < 1e-7 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix).min() > 0


@settings(max_examples=8)
@given(st.sampled_from(list(FLUIDS)), st.sampled_from([1, 3]), st.floats(2, 150), st.integers(0, 99))
def test_the_fast_sum_agrees_with_the_direct_one_in_thin_and_tall_clouds(name, length, height, seed):
    rng, sides = np.random.default_rng(seed), [8.0 * length, 8.0, height]
    lowest = 0.9 * height * (seed % 3 == 0)
    positions, forces = rng.uniform([0, 0, lowest], sides, (300, 3)), rng.normal(0.3, 1, (300, 3))
    fluid = FLUIDS[name][0], FLUIDS[name][1] and sides[: len(FLUIDS[name][1])]
    arguments = positions, rng.uniform(0.1, 0.3, 300), 1.0, *fluid
    fast = hs.Mobility(*arguments, "fmm", 3e-3)
    assert error(fast.apply(forces), hs.Mobility(*arguments, "direct", 1e-4).apply(forces)) < 3e-3
    assert fast._product.tier <= 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": "slit"}, r"needs box = \[Lx, Ly, H\]"),
        ({"boundary": "wall", "box": [4, 4, 4]}, r"must be \[Lx, Ly\]"),
        ({"boundary": "free-surface", "box": [4, 4]}, '"free-surface" cannot repeat'),
        ({"boundary": "slit", "box": [4, 4, 1.5]}, "blob 0, at z = 2.0, is above the wall"),
        ({"boundary": "slit", "box": [4, 4, 0.9]}, "does not fit"),
        ({"boundary": "slit", "box": [4000, 4000, 3]}, "too slender"),
        ({"boundary": "slit", "box": [4, 4, 3], "backend": "fmm3d"}, 'cannot serve boundary = "slit"'),
        ({"boundary": "wall", "box": [4, 4], "backend": "fmm3d"}, 'cannot serve boundary = "wall" with a box'),
    ],
)
def test_what_cannot_be_is_refused_by_name(arguments, message):
    with pytest.raises(hs.InputError, match=message):
        hs.Mobility([[0, 0, 2]], 0.5, **arguments)
