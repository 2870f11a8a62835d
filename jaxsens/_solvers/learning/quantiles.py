"""Exact linear quantile regressions on many rows, by the band of Portnoy and Koenker.

A quick fit shows which rows are sure to lie above the solution, and which below. Each of those sets
becomes one row, its weighted mean. That can only lower the loss, and leaves it alone where the sets
are on their sides. So if they are at the small problem's solution, it solves the whole problem.
"""

import functools
import math

import numpy as np

from jaxsens._runtime.arrays import padding
from jaxsens._solvers.learning.linear import LinearArm
from jaxsens.core._parts import Rows, folds, power_of_two

_LEAST_BAND = 2048
_SMOOTHING = 0.05  # of the residuals' spread


class Quantiles:
    """The linear quantile regressions of one arm. The outcome is centred and scaled."""

    def __init__(self, arm: LinearArm) -> None:
        self.arm, self.folded, task = arm, arm.folded, arm.task
        y, self.weights, self.fold = (v[arm.rows] for v in (task.y, task.weights, task.fold))
        self.centre = float(np.median(y))
        self.spread = float(np.abs(y - self.centre).mean()) or 1.0
        self.y, self.z = (y - self.centre) / self.spread, np.asarray(arm.part.z)[: len(y)]

    def fitted(self, tau: float) -> np.ndarray:
        """Each fold's fit, in all the arm's rows: `(folds, len(rows))`."""
        places, width = self.arm.part.z.shape
        size = _band_size(int(self.folded.rows.count), width)
        pending = np.array(self.arm.task.folds)
        fitted = np.zeros((len(pending), len(self.y)))
        guess = fitted if len(self.y) <= size else self._guess(tau) @ self.z.T
        while len(pending):
            bands = [self._band(fold, self.y - guess[fold], size) for fold in pending]
            *problem, sides = map(np.stack, zip(*bands, strict=True))
            shared = tau, Rows.single(size, cpu=self.folded.rows.cpu)
            coef = self.folded.each(folds.exact_quantile, shared, *problem, heavy=True)
            fitted[pending] = coef @ self.z.T
            wrong = (sides * (self.y - fitted[pending]) < -1e-9).any(axis=1)
            pending, size = pending[wrong], min(4 * size, places)
        return self.centre + self.spread * fitted

    @functools.cached_property
    def _least_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients in each fold, and some residuals. Outliers are pulled in first."""
        tame = np.clip(self.y, *np.quantile(self.y, [0.01, 0.99]))
        coef = self.arm.coefficients(np.tile(tame, (len(self.folded.numbers), 1)))
        some = slice(None, None, -(-len(tame) // 5000))
        return coef, self.y[some] - self.z[some] @ coef[0]

    def _guess(self, tau: float) -> np.ndarray:
        coef, residuals = self._least_squares
        low, middle, high = np.quantile(residuals, [0.25, tau, 0.75])
        start = coef + middle / self.z[0, 0] * (np.arange(coef.shape[1]) == 0)
        shared = self.arm.part, self.folded.pad(self.y), tau, _SMOOTHING * max(high - low, 1e-6)
        own = self.folded.numbers, self.arm.inverted, start
        found = self.folded.each(folds.near_quantile, shared, *own, heavy=True)
        return np.where(np.isfinite(found), found, start)

    def _band(self, fold: int, residual: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
        """A fold's small problem, and the side that each row is taken to be on, if any."""
        rows, sides = np.flatnonzero(self.fold != fold), np.zeros(len(self.y), np.int8)
        z, y, weights = np.zeros((size, self.z.shape[1])), np.zeros(size), np.zeros(size)
        if len(rows) > size:
            values = residual[rows]
            rank = int((values < 0).sum())
            first = int(np.clip(rank - size // 2 + 1, 1, len(rows) - size + 1))
            order = rows[np.argpartition(values, [first, first + size - 3])]
            rows = order[first : first + size - 2]
            sides[order[:first]], sides[order[first + size - 2 :]] = -1, 1
            shares = np.stack([self.weights * (sides == side) for side in (-1, 1)])
            weights[-2:] = shares.sum(axis=1)
            z[-2:], y[-2:] = shares @ self.z / weights[-2:, None], shares @ self.y / weights[-2:]
        z[: len(rows)], y[: len(rows)] = self.z[rows], self.y[rows]
        weights[: len(rows)] = self.weights[rows]
        return z, y, weights, sides


def _band_size(n: int, width: int) -> int:
    """It follows the padded table, so that similar tables share the program."""
    capacity = padding.capacity(n, skips=True)
    return min(max(_LEAST_BAND, 2 * power_of_two(math.isqrt(capacity * width))), capacity)
