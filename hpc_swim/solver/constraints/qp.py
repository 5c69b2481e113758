"""Minimising ½ xᵀ A x - bᵀ x, for a sparse positive semi-definite A, where some entries of x must not be negative.

The vector x is spread over the ranks. PETSc's TAO could do this too, but a lone process must manage without PETSc.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...parallel import Comm
from .gauss_seidel import GaussSeidel

# All are chosen.
_STALL_ITERATIONS = 25  # the projected gradient must halve within so many
_MOST_ITERATIONS = 200  # of conjugate gradients at a time
_SWEEP_REDUCTION = 0.03  # of the gradient, at most, by one rank's sweeps before it learns what the others have done
_SLOW_REDUCTION = 0.4  # where an iteration leaves more of the gradient than this, conjugate gradients help the next
_FIRM_BOUND_RATIO = 10.0  # a bound holds firmly if its gradient is so many times the rms projected gradient


@dataclass(frozen=True)
class BoundConstrainedQP:
    """Only the entries `in_use` are solved for. `apply` multiplies by A, which `sweeps` approximates. Collective."""

    comm: Comm
    apply: Callable[[np.ndarray], np.ndarray]
    sweeps: GaussSeidel
    in_use: np.ndarray

    def _dots(self, *pairs: tuple[np.ndarray, np.ndarray]) -> list[float]:
        return self.comm.sum(np.array([a @ b for a, b in pairs])).tolist()

    def _conjugate_gradients(self, free: np.ndarray, rhs: np.ndarray, damping: float, rtol: float) -> np.ndarray:
        """Solve (A + damping diag A) x = rhs for the `free` entries, to the relative residual `rtol`."""
        diagonal = self.sweeps.diagonal
        x, residual, direction = np.zeros_like(rhs), rhs * free, np.zeros_like(rhs)
        first_square, last_weighted = 0.0, np.inf
        for _ in range(_MOST_ITERATIONS):
            scaled = residual / diagonal
            square, weighted = self._dots((residual, residual), (residual, scaled))
            first_square = first_square or square
            if not square > rtol**2 * first_square:
                break
            direction = scaled + weighted / last_weighted * direction
            last_weighted = weighted
            image = (self.apply(direction) + damping * diagonal * direction) * free
            (curvature,) = self._dots((direction, image))
            if not curvature > 0:  # only rounding is left
                break
            step = weighted / curvature
            x, residual = x + step * direction, residual - step * image
        return x

    def _line_search(
        self, x: np.ndarray, gradient: np.ndarray, direction: np.ndarray, floor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return x and its gradient after a step along `direction`, projected onto the bounds, by Armijo's rule."""
        for halvings in range(40):
            step = np.maximum(direction / 2**halvings, floor - x)
            image = self.apply(step) * self.in_use
            linear, curved = self._dots((gradient, step), (step, image))
            if linear + curved / 2 <= 0.1 * linear <= 0:
                return x + step, gradient + image
        return x, gradient

    def minimise(
        self, rhs: np.ndarray, floor: np.ndarray, x: np.ndarray, scale: float, precision: float
    ) -> tuple[np.ndarray, float]:
        """Return the minimum, starting from x, and its projected gradient's norm over `scale`. It aims at `precision`.

        `floor` is 0 for the bounded entries, and minus infinity for the others. Projected Gauss-Seidel sweeps find
        which bounds hold, and usually the minimum too. Where they are slow, conjugate gradients follow them (Moré and
        Toraldo 1991). As A may be singular, these are damped in the way of Levenberg and Marquardt.
        """
        count, has_start = self.comm.sum(np.array([np.count_nonzero(self.in_use), x.any()])).tolist()
        gradient = ((self.apply(x) if has_start else 0.0) - rhs) * self.in_use
        errors: list[float] = []
        while True:
            was_free = (x > floor) | (gradient < 0)
            error = self.comm.norm(gradient * was_free) / scale
            errors.append(error)
            if not error > precision or min(errors) > min(errors[:-_STALL_ITERATIONS], default=np.inf) / 2:
                return x, error
            rtol = 0.5 * precision / error
            # Sweeps leave out the bounds that hold firmly, and aim no further than the last iteration got on all ranks.
            may_move = self.in_use & (was_free | (gradient < _FIRM_BOUND_RATIO * error * scale / math.sqrt(count)))
            last_reduction = min(error / errors[-2], _SLOW_REDUCTION) if len(errors) > 1 else 0.0
            direction = self.sweeps.step(may_move, gradient, floor - x, max(rtol, _SWEEP_REDUCTION, last_reduction / 2))
            x, gradient = self._line_search(x, gradient, direction, floor)
            if len(errors) > 1 and error > _SLOW_REDUCTION * errors[-2]:
                free = x > floor
                is_steady = not self.comm.any((was_free != free).any() or (gradient[~free] < 0).any())
                rtol = max(rtol, 1e-3 if is_steady else 0.1)
                direction = self._conjugate_gradients(free & self.in_use, -gradient, 0.01 * min(error, 1.0), rtol)
                x, gradient = self._line_search(x, gradient, direction, floor)
