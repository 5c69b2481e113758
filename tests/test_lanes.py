"""The SIMD type of the pair kernels, against NumPy; and the product with other widths, against the direct formula."""

import numba
import numpy as np
import pytest
from helpers import TESTS, python

from hpc_swim.mobility.lanes import LANES, as_lanes, choose, in_any_lane, inverse_root, load, store, total


@numba.njit
def worked(values, start, count, out):
    x = as_lanes(load(values, start, count), out) + 1
    store(out, 1, count, choose(x < 2.5, min(x, 2) * inverse_root(x), 3 / max(x, 3.0) - x))
    return total(x), in_any_lane(3.9 < x)  # noqa: SIM300  (lanes have no >)


@pytest.mark.parametrize(("real", "precision"), [(np.float32, 1e-6), (np.float64, 1e-15)])
def test_lanes_compute_as_numpy_does_and_touch_nothing_past_their_count(real, precision):
    rng = np.random.default_rng(0)
    for count in range(1, LANES + 3):
        values, out = np.append(rng.uniform(0, 3, count + 2), np.full(LANES, np.nan)), np.full(LANES + 4, 7, real)
        found, x = worked(values, 2, count, out), values[2 : 2 + min(count, LANES)] + 1
        expected = np.where(x < 2.5, np.minimum(x, 2) / np.sqrt(x), 3 / np.maximum(x, 3) - x)
        assert out == pytest.approx(np.concatenate([[7], expected, np.full(LANES + 3 - len(x), 7)]), rel=precision)
        assert found == (pytest.approx(x.sum() + LANES - len(x), rel=precision), (x > 3.9).any())


OTHER_WIDTH = """
import sys, numpy as np, oracles, hpc_swim as hs
from hpc_swim.mobility.lanes import LANES
rng = np.random.default_rng(0)
points, radii, forces = rng.uniform(0, 8, (21, 3)), rng.uniform(0.3, 1.5, 21), rng.normal(size=(21, 3))
exact = oracles.dense(points, radii, lambda x, y, a, b: oracles.rpy(x - y, a, b)) @ forces.ravel()
print(LANES, np.abs(hs.Mobility(points, radii, 1.0, backend="direct").apply(forces).ravel() - exact).max() < 1e-14)
"""


@pytest.mark.parametrize(
    ("lanes", "settings"),
    [(8, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}), (1, {"NUMBA_DISABLE_JIT": "1"})],
)
def test_the_product_is_the_same_without_wide_registers_and_without_a_compiler(lanes, settings):
    assert python("-c", OTHER_WIDTH, env=settings, cwd=TESTS).split() == [str(lanes), "True"]
