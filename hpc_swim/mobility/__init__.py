"""Blob forces to velocities. Knows no bodies.

From the top: `operator` is what users call. `error_control` checks a `product`, which chooses between the `direct`
sum, the `fmm` and `fmm3d`. All get their hydrodynamics from the `boundaries`, which build on `kernels` and `tiles`.
"""

from .compressed import Copies
from .error_control import ErrorController
from .fmm import TIERS
from .fmm3d_library import fmm3d_scale
from .kernels import dense_mobility
from .operator import Mobility, check_tolerance
from .product import BACKENDS, Product, check_backend, tier_for
from .small_matrices import matmul
