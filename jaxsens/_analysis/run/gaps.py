"""How far a bound or a confidence limit is from the null, as a function of log Λ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsens.core import Bounds
from jaxsens.core._parts import low_quantile

_HUGE = 1e300


class Aim(NamedTuple):
    """The null that a search for a tipping point approaches, and from which side."""

    null: float
    above: bool  # whether the search starts above the null

    def gaps(self, ends: Any) -> np.ndarray:
        """How far the nearer end is from the null. A ratio of 0/0 has passed every null."""
        gaps = ends.lower - self.null if self.above else self.null - ends.upper
        return np.asarray(np.clip(np.nan_to_num(gaps, nan=-_HUGE), -_HUGE, _HUGE))


class Curve:
    """The gap from the null as a function of log Λ. What `compute` has given is remembered."""

    def __init__(
        self, lambdas: np.ndarray, gaps: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.gaps = dict(zip(np.log(lambdas), gaps, strict=True))
        self._compute = compute

    @classmethod
    def of(
        cls, aim: Aim, lambdas: np.ndarray, known: Any, ends: Callable[[np.ndarray], Any]
    ) -> "Curve":
        """Of a lower and an upper end, which are `known` at `lambdas`; `ends` takes other Λ."""
        return cls(lambdas, aim.gaps(known), lambda points: aim.gaps(ends(np.exp(points))))

    def gap(self, point: float) -> float:
        """The gap at one log Λ."""
        if point not in self.gaps:
            self.learn(np.array([point]))
        return float(self.gaps[point])

    def learn(self, points: np.ndarray) -> None:
        """Compute the gaps at these log Λ, in one pass."""
        self.gaps |= dict(zip(points, self._compute(points), strict=True))


class QuantileCurve(Curve):
    """A confidence limit that is the `tail` quantile of the resamples' bounds.

    If each resample's gap falls as Λ grows, its gaps at neighbouring Λ bracket it. Then only the
    resamples that could be next to the quantile need to be run again: few, after a first pass.
    `rerun` takes some Λ and the numbers of some resamples.
    """

    def __init__(
        self,
        aim: Aim,
        lambdas: np.ndarray,
        draws: Bounds,
        tail: float,
        rerun: Callable[[np.ndarray, np.ndarray], Bounds],
        *,
        widens: bool,
    ) -> None:
        self.aim, self.tail, self.rerun, self.widens = aim, tail, rerun, widens
        self.points = np.log(lambdas)
        self.numbers = np.flatnonzero(~np.isnan(draws.lower[:, np.argmin(lambdas)]))
        self.each = aim.gaps(draws)[self.numbers]  # NaN where not run
        super().__init__(lambdas, low_quantile(self.each, tail), self._quantiles)

    def _quantiles(self, points: np.ndarray) -> np.ndarray:
        most = np.fmin.reduce(self.each[:, self.points <= points.min()], axis=1, initial=_HUGE)
        least = np.fmax.reduce(self.each[:, self.points >= points.max()], axis=1, initial=-_HUGE)
        least = np.minimum(least, most)
        rank = int(self.tail * (len(most) - 1))
        near = (most >= np.sort(least)[rank]) & (least <= np.sort(most)[: rank + 2][-1])
        near |= not self.widens
        each = np.full((len(self.numbers), len(points)), np.nan)
        each[near] = self.aim.gaps(self.rerun(np.exp(points), self.numbers[near]))
        self.points, self.each = np.append(self.points, points), np.hstack([self.each, each])
        return np.asarray(low_quantile(np.where(near[:, None], each, most[:, None]), self.tail))
