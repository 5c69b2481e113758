"""The body system, its preconditioner, GMRES and the initial guess. The only package that imports PETSc."""

from .blocks import DENSE_BLOBS
from .deforming import shape_count
from .krylov import petsc_library, set_petsc_options
from .settings import Fluid, Solver
from .solve import Blocks, BodySolver, Couplings, Solution, least_moves
from .system import Batch
from .thermal import ThermalFlows
from .two_rounds import TwoRoundSolver

__all__ = [
    "DENSE_BLOBS",
    "Batch",
    "Blocks",
    "BodySolver",
    "Couplings",
    "Fluid",
    "Solution",
    "Solver",
    "ThermalFlows",
    "TwoRoundSolver",
    "least_moves",
    "petsc_library",
    "set_petsc_options",
    "shape_count",
]
