"""The square root of a symmetric positive operator times a vector, by Lanczos's method (Chow and Saad 2014)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...errors import RunError
from ...parallel import Comm

_NEGATIVE_EIGENVALUE = 0.02  # the operator is near the identity, so an eigenvalue so far below 0 is no rounding error


def _root_column(diagonal: list[float], off_diagonal: list[float]) -> np.ndarray:
    """The first column of a tridiagonal matrix's square root."""
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
    if values[0] < -_NEGATIVE_EIGENVALUE:
        raise RunError(
            f"the mobility product is not positive (it has the eigenvalue {values[0]:.2g}), so it has no thermal "
            "noise; lower solver.tolerance"
        )
    return vectors @ (np.sqrt(values.clip(0)) * vectors[0])


def _combine(weights: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    return sum((weight * own for weight, own in zip(weights, vectors, strict=True)), 0 * vectors[0])


def _share(comm: Comm, vectors: list[np.ndarray], change: np.ndarray, whole: np.ndarray) -> float:
    """The norm of one combination of the vectors, over that of another. Collective."""
    return comm.norm(_combine(change, vectors)) / (comm.norm(_combine(whole, vectors)) or 1.0)


def square_root_times(
    comm: Comm,
    operator: Callable[[np.ndarray], np.ndarray],
    vector: np.ndarray,
    tolerance: float,
    most: int,
    part: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Iterate until a product changes the result by less than the relative `tolerance`. Collective.

    The same must hold for the `part` of the result that matters most, which is a linear function of it.
    Raises a RunError after `most` products.
    """
    size = comm.norm(vector)
    basis = [vector / size]
    parts = [part(basis[0])]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    last = np.zeros(0)
    for _ in range(most):
        image = operator(basis[-1]) - (off_diagonal[-1] * basis[-2] if off_diagonal else 0)
        diagonal.append(comm.sum(float(image @ basis[-1])))
        if not np.isfinite(diagonal[-1]):
            raise RunError("the thermal noise is not finite; choose other units")
        image -= diagonal[-1] * basis[-1]
        column = _root_column(diagonal, off_diagonal)
        rest = comm.norm(image)
        change, allowed = column - np.append(last, 0), tolerance * np.linalg.norm(column)
        is_exhausted = rest**0.5 <= allowed or rest < 1e-13
        if is_exhausted or (np.linalg.norm(change) <= allowed and _share(comm, parts, change, column) <= tolerance):
            return size * _combine(column, basis)
        basis.append(image / rest)
        parts.append(part(basis[-1]))
        off_diagonal.append(rest)
        last = column
    raise RunError(
        f"the thermal noise did not converge in {most} products. Bodies may overlap deeply (reduce time.dt, or add "
        "[contacts]), or solver.max_iterations may be too low"
    )
