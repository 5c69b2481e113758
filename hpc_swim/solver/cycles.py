"""GMRES with the closed contacts held closed: short cycles while they gain fast, and then a long one."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from .anderson import Estimate
from .krylov import Gmres, least_residual
from .residuals import LINK_SHARE, Residuals, Result, Task

MANY_BLOBS = 40_000  # from which coarser products save more than a few extra ones cost
_CYCLE, _CYCLE_GAIN = 3, 12.0  # a short cycle ends after so many products, or at this fall of the residual
_QUICK = 0.7  # of the residual: a product that leaves more is slow
_NEARLY_DONE = 8.0  # goals: from such a residual GMRES takes so few products that it pays to keep them
_CARRY_GAIN = 1.5  # by which `Residuals.carried` usually lowers a residual that GMRES has left


@dataclass(frozen=True)
class Cycles:
    """Methods are collective."""

    residuals: Residuals
    gmres: Gmres
    task: Task

    @property
    def _is_large(self) -> bool:
        return self.residuals.blobs >= MANY_BLOBS

    def _cycle(self, estimate: Estimate, size: float, goal: float, short: bool) -> Result:
        """From an estimate whose weighted residual has that norm.

        A `short` one may stop above the goal, and keeps its products so as to know its residual.
        """
        residuals, weights, precision, images = (
            self.residuals,
            self.task.weights,
            LINK_SHARE * self.task.goal / size,
            [],
        )

        def operator(vector: np.ndarray) -> np.ndarray:
            image = residuals.mismatch(vector, residuals.response(vector, precision), residuals.slack(size))
            image *= weights
            if short:
                images.append((image / size).astype(np.float32))
            return image

        most = int(min(_CYCLE if short and self._is_large else math.inf, residuals.settings.max_iterations))
        outcome = self.gmres.solve(
            operator, lambda v: residuals.precondition(v / weights, precision), weights * estimate.residual, goal, most
        )
        if not outcome.residual <= (math.inf if short else goal * (1 + 1e-9)):
            raise residuals.failure(outcome.residual / self.task.goal)
        motions, left = estimate.motions + residuals.response(outcome.solution, precision), None
        if short:
            left = least_residual(residuals.comm, weights * estimate.residual, images, outcome.residual)
        return Result(
            estimate.trial + outcome.solution, motions, outcome.residual, left if left is None else left / weights
        )

    def result_from(self, estimate: Estimate) -> Result:
        """After each short cycle the bodies are carried, which often saves a product, and the next may be coarser.

        A restart costs small systems more than that, unless they are nearly done.
        """
        residuals, goal, size_of = self.residuals, self.task.goal, partial(self.residuals.size, self.task)
        size, quick = size_of(estimate), True
        while quick and goal < size and (self._is_large or size < _NEARLY_DONE * goal):
            aim, before = min(max(size / _CYCLE_GAIN, _CARRY_GAIN * goal), 0.99 * size), residuals.products
            found = self._cycle(estimate, size, aim, short=True)
            if found.left is None:  # without its residual, nothing can build on this cycle
                if found.size <= goal:
                    return found
                break
            estimate = Estimate(found.trial, found.motions, found.left)
            estimate = min(estimate, residuals.carried(estimate), key=size_of)
            size, expected = size_of(estimate), size * _QUICK ** (residuals.products - before)
            quick = size < expected
        if size <= goal:
            return Result(estimate.trial, estimate.motions, size, estimate.residual)
        return self._cycle(estimate, size, goal, short=False)
