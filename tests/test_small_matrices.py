"""The compiled products and inverses of small matrices, against NumPy."""

import numpy as np
import pytest
from helpers import TESTS, error, python
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_swim.mobility import dense_mobility, near
from hpc_swim.mobility.small_matrices import matmul, multiply, multiply_columns, multiply_stacks

SIZES = st.integers(0, 40)
REALS = st.sampled_from([np.float32, np.float64])


def whole_numbers(rng, real, *shape):
    """Their products are exact in either precision, whatever the order of the sums."""
    return rng.integers(-9, 10, shape).astype(real)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(SIZES, SIZES, SIZES, REALS, st.booleans(), st.booleans())
def test_a_product_is_numpys_and_touches_nothing_beside_it(height, depth, width, real, adds, is_transposed):
    rng = np.random.default_rng(0)
    left, right = whole_numbers(rng, real, height, depth), whole_numbers(rng, real, depth + 2, width)
    right[depth:] = np.nan
    room = whole_numbers(rng, real, height + 2, width)
    expected = room.copy()
    expected[1:-1] = left @ right[:depth] + adds * room[1:-1]
    multiply(np.asfortranarray(left) if is_transposed else left, right, room[1:-1], adds)
    assert np.array_equal(room, expected)


@pytest.mark.parametrize("count", [1, 3])
def test_stacks_are_multiplied_matrix_by_matrix(count):
    rng = np.random.default_rng(0)
    left, right = whole_numbers(rng, float, count, 9, 5), whole_numbers(rng, float, 3, 5, 17)
    assert np.array_equal(multiply_stacks(left, right), left @ right)


@pytest.mark.parametrize("size", [5, 400])
def test_matmul_takes_any_layout_and_size(size):
    rng = np.random.default_rng(0)
    left, right = whole_numbers(rng, float, 11, 2 * size)[:, ::2], whole_numbers(rng, float, size + 1, size).T
    assert np.array_equal(matmul(left, right), left @ right)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(SIZES, SIZES, SIZES)
def test_a_product_of_chosen_columns_fills_only_its_own(height, depth, width):
    rng = np.random.default_rng(0)
    values, matrix, out = (whole_numbers(rng, np.float32, *s) for s in ((height, 40), (depth, width), (height, 40)))
    columns, out_columns = (rng.permutation(40)[:count].astype(np.uint32) for count in (depth, width))
    expected = out.copy()
    expected[:, out_columns] = values[:, columns] @ matrix
    multiply_columns(values, columns, matrix, out, out_columns)
    assert np.array_equal(out, expected)


def resistance_error(count, half, unit):
    """The error of the forces for so many unlike groups of twice `half` blobs, in this unit of length."""
    rng = np.random.default_rng(count)
    places = 1.7 * np.indices((2, half, 1)).reshape(3, -1).T + rng.uniform(0, 0.5, (count, 2 * half, 3))
    groups, velocities = (
        unit * np.dstack([places, rng.uniform(0.5, 1, (count, 2 * half))]),
        rng.normal(size=places.shape),
    )
    expected = []
    for blobs, velocity in zip(groups, velocities, strict=True):
        together = dense_mobility(blobs[:, :3], blobs[:, 3], blobs[:, :3], blobs[:, 3], 0.7)
        together += near._RIDGE * np.diag(together.diagonal())
        apart = together * np.kron(np.eye(2), np.ones((3 * half, 3 * half)))
        expected.append((np.linalg.inv(together) - np.linalg.inv(apart)) @ velocity.ravel())
    return error(near.resistance_of_pairs(groups, 0.7).forces(velocities).ravel(), np.ravel(expected))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 8), st.sampled_from([1e-50, 1.0, 1e50]))
def test_each_group_of_blobs_gets_its_own_resistance(count, half, unit):
    assert resistance_error(count, half, unit) < 1e-4


def test_the_resistances_are_linear_to_double_precision():
    rng = np.random.default_rng(0)
    resistances = near.resistance_of_pairs(rng.uniform(0.5, 3, (3, 4, 4)), 1.0)
    one, other = rng.normal(size=(2, 3, 4, 3))
    assert error(resistances.forces(one + other), resistances.forces(one) + resistances.forces(other)) < 1e-14


OTHER_WIDTH = """
import numpy as np, test_particle_mesh as meshes, test_small_matrices as matrices
from hpc_swim.mobility.lanes import LANES
left, right, out = np.arange(99.0).reshape(9, 11), np.arange(209.0).reshape(11, 19), np.ones((9, 19))
matrices.multiply(left, right, out, True)
print(LANES, np.array_equal(out, left @ right + 1), matrices.resistance_error(9, 2, 1.0) < 1e-4)
print(max(meshes.plane_errors(6, 3, np.float64)) < 1e-4, meshes.volume_error((9, 10, 12), 9) < 1e-4)
"""


@pytest.mark.parametrize(
    ("lanes", "variables"),
    [(8, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}), (1, {"NUMBA_DISABLE_JIT": "1"})],
)
def test_matrices_and_meshes_work_without_wide_registers_and_without_a_compiler(lanes, variables):
    assert python("-c", OTHER_WIDTH, env=variables, cwd=TESTS).split() == [str(lanes), *["True"] * 4]
