"""Right-preconditioned GMRES: PETSc's on any number of ranks, or SciPy's in a lone process without PETSc."""

import atexit
import inspect
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..parallel import Comm
from ..parallel.failure import require_all_failed
from .petsc import index_overflow, options_prefix, petsc, petsc_for, petsc_library, set_petsc_options

__all__ = ["RESTART", "Gmres", "Outcome", "gmres_for", "least_residual", "petsc_library", "set_petsc_options"]

Operator = Callable[[np.ndarray], np.ndarray]
RESTART = 60  # vectors of the Krylov basis, which dynamics/memory.py counts


@dataclass(frozen=True)
class Outcome:
    """This rank's part of the solution, and the norm of the residual over all ranks."""

    solution: np.ndarray
    residual: float
    iterations: int


def least_residual(comm: Comm, rhs: np.ndarray, images: list[np.ndarray], norm: float) -> np.ndarray | None:
    """GMRES's residual, from the `images` of its operator, in any scale: the least that they leave of `rhs`.

    None if that lacks the `norm` that GMRES found, as after a restart or with another method. Collective.
    """
    gram, dots = np.zeros((len(images), len(images))), np.zeros(len(images))
    for row, image in enumerate(images):
        wide = image.astype(float)
        gram[row], dots[row] = [wide @ other for other in images], wide @ rhs
    left, shares = rhs.copy(), comm.broadcast(np.linalg.lstsq(comm.sum(gram), comm.sum(dots), rcond=None)[0])
    for share, image in zip(shares, images, strict=True):
        left -= np.multiply(share, image, dtype=float)
    return left if math.isclose(comm.norm(left), norm, rel_tol=1e-4) else None


class _Shell:
    """Serves PETSc as a matrix and as a preconditioner. A RunError is kept, as it could not pass through C whole."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.function: Operator | None = None
        self.error: Exception | None = None

    def mult(self, _owner: Any, source: Any, target: Any) -> None:
        try:
            assert self.function is not None
            target.array[:] = np.nan if self.error else self.function(source.array_r)
        except RunError as error:
            require_all_failed(self._comm, error, "product")
            # Its traceback would keep this frame's PETSc objects alive past Python's end, which crashes PETSc's.
            self.error, error.__context__ = error.with_traceback(None), None
            target.array[:] = np.nan  # ends the solve

    apply = mult


def _destroy(objects: list[Any]) -> None:
    while objects:
        objects.pop().destroy()


class _PetscGmres:
    """Keeps PETSc's objects from solve to solve, until a rank's number of unknowns or of iterations changes."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._sizes = comm, (-1, 0)
        self._matrix, self._preconditioner = _Shell(comm), _Shell(comm)
        self._objects: list[Any] = []
        # PETSc crashes if these outlive Python. Destruction is collective, so on several ranks it cannot be left
        # to the garbage collector.
        if comm.size == 1:
            weakref.finalize(self, _destroy, self._objects)
        else:
            atexit.register(_destroy, self._objects)

    def _build(self, size: int, most: int) -> None:
        self.close()
        module = petsc()
        comm = module.COMM_SELF if self._comm.size == 1 else self._comm.mpi
        sizes = (size, self._comm.sum(size))
        if overflow := index_overflow(sizes[1]):
            raise InputError(overflow)
        matrix = module.Mat().createPython((sizes, sizes), self._matrix, comm)
        matrix.setOptionsPrefix(options_prefix())
        matrix.setUp()
        ksp = module.KSP().create(comm)
        self._objects += [matrix, *matrix.createVecs(), ksp]
        ksp.setOptionsPrefix(options_prefix())
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(min(RESTART, most))
        ksp.setPCSide(module.PC.Side.RIGHT)
        preconditioner = ksp.getPC()
        self._objects.append(preconditioner)
        preconditioner.setType("python")
        preconditioner.setPythonContext(self._preconditioner)
        self._sizes = size, most

    def solve(self, operator: Operator, precondition: Operator, rhs: np.ndarray, goal: float, most: int) -> Outcome:
        """Start from zero, and stop at a residual of norm `goal` or after `most` iterations. Collective."""
        module = petsc()
        fresh = self._comm.any((len(rhs), most) != self._sizes)
        if fresh:
            self._build(len(rhs), most)
        _, solution, right, ksp, _ = self._objects
        self._matrix.function, self._preconditioner.function = operator, precondition
        right.array[:] = rhs / goal  # so that tolerances, and those set by options, stay the same from solve to solve
        del rhs  # as large as a Krylov vector
        try:
            if fresh:
                ksp.setTolerances(rtol=0.0, atol=1.0, max_it=most)
                ksp.setFromOptions()
            ksp.solve(right, solution)
        except module.Error as error:
            if error.__cause__ is not None:
                raise error.__cause__ from None
            raise InputError(f"PETSc cannot solve with the options given to it: {error}") from None
        finally:
            self._matrix.function = self._preconditioner.function = None
        if self._matrix.error:
            failure, self._matrix.error = self._matrix.error, None
            raise failure
        result, residual = solution.array_r * goal, ksp.getResidualNorm() * goal
        if ksp.getType() != "gmres" or ksp.getNormType() != module.KSP.NormType.UNPRECONDITIONED:
            # Options have chosen a method that measures something else.
            residual = self._comm.norm(right.array_r * goal - operator(result))
        elif ksp.getConvergedReason() < 0 and residual <= goal:  # a breakdown, after which the estimate means nothing
            residual = np.nan
        return Outcome(result, residual, ksp.getIterationNumber())

    def close(self) -> None:
        _destroy(self._objects)
        self._sizes = -1, 0


class _ScipyGmres:
    """The same for one process."""

    def solve(self, operator: Operator, precondition: Operator, rhs: np.ndarray, goal: float, most: int) -> Outcome:
        from scipy.sparse.linalg import LinearOperator, gmres

        residuals = [1.0]
        size = float(np.linalg.norm(rhs))
        product = LinearOperator((len(rhs), len(rhs)), lambda vector: operator(precondition(vector)), dtype=float)
        relative: dict[str, Any] = {"rtol" if "rtol" in inspect.signature(gmres).parameters else "tol": 0.0}
        restart = min(RESTART, most)
        solution, failed = gmres(
            product,
            rhs / size,
            atol=goal / size,
            restart=restart,
            maxiter=-(-most // restart),
            callback=residuals.append,
            callback_type="pr_norm",
            **relative,
        )
        residual = float(np.linalg.norm(rhs / size - product @ solution)) if failed else min(residuals[-1], goal / size)
        return Outcome(precondition(solution) * size, residual * size, len(residuals) - 1)

    def close(self) -> None:
        """Holds nothing between solves."""


Gmres = _PetscGmres | _ScipyGmres


def gmres_for(comm: Comm) -> Gmres:
    """The best GMRES that there is for these ranks. Collective."""
    if not comm.any(petsc_for(comm) is None):
        return _PetscGmres(comm)
    if comm.size > 1:
        raise InputError(
            f"launched on {comm.size} ranks, but petsc4py (real, double precision) is missing. "
            "See `hpc-swim doctor`, or run one process"
        )
    return _ScipyGmres()
