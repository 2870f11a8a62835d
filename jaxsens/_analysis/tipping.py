"""The least Λ at which the bounds, or the confidence interval, reach the null."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsens._analysis.job import Job, low_quantile
from jaxsens._execution.engine import LAMBDA_GROUP, Engine, Solution
from jaxsens.core._status import Status

# The search goes no further. Beyond it, the null counts as never reached.
MAX_TIPPING_POINT = 1e6
_LADDER = np.append([0.125, 0.25, 0.5, 1, 2, 4, 8], np.log(MAX_TIPPING_POINT))
_HUGE = 1e300


@dataclasses.dataclass(frozen=True)
class TippingPoint:
    """How much hidden confounding would overturn the result.

    Each value is 1 if the null is inside already, and infinite if no Λ up to 10⁶ reaches it.

    Attributes:
        estimate: The least Λ at which the bounds on the estimate contain the null.
        ci: The least Λ at which the confidence interval does. NaN if there is no interval.
        null: The value that was tested.
    """

    estimate: float
    ci: float
    null: float


class Evidence(NamedTuple):
    """What an analysis has computed already. One Λ is 1."""

    lambdas: np.ndarray
    bounds: Solution
    draws: Solution


def find_tipping_point(job: Job, evidence: Evidence, null: float) -> TippingPoint:
    """Search over log Λ, starting from what is known."""
    # Often one process of a cluster asks for this alone, so it must not wait for the others.
    mesh, progress = job.resources.mesh, job.resources.progress
    local = None if mesh is None or mesh.is_multi_process else mesh
    # The search makes several short runs, which would each leave a forced bar behind.
    resources = dataclasses.replace(
        job.resources, mesh=local, progress=None if progress else progress
    )
    engine = dataclasses.replace(job, resources=resources).engine()
    start = int(np.argmin(evidence.lambdas))
    ci_lower, ci_upper = (limit[start] for limit in job.interval(evidence.draws))

    def full_curve(above: bool) -> _Curve:
        bounds = Solution(*(field[None] for field in evidence.bounds))
        return _Curve(engine, evidence.lambdas, bounds, null, above=above, tail=None)

    above = bool(evidence.bounds.lower[start] > null)
    full = full_curve(above)
    # A difference below the outcomes' rounding is no difference.
    rounding = 1e-14 * (np.nanmax(np.abs(job.sample.y)) if job.method.scale == "difference" else 1)
    estimate = 0.0 if full.gap(0.0) <= rounding else _first_crossing(full, 1e-11)
    if np.isnan(ci_lower):
        ci = np.nan
    elif ci_lower - rounding <= null <= ci_upper + rounding:
        ci = 0.0
    else:
        if above != (ci_lower > null):
            above = not above
            full = full_curve(above)
        limit = _Curve(
            engine, evidence.lambdas, evidence.draws, null, above=above, tail=job.alpha / 2
        )
        limit.learn(_likely_points(full, limit, engine))
        ci = _first_crossing(limit, 1e-5)
    return TippingPoint(float(np.exp(estimate)), float(np.exp(ci)), null)


class _Curve:
    """How far a bound, or with `tail` a confidence limit, is from the null, by log Λ.

    Each resample's gap falls as Λ grows. So its gaps at neighbouring Λ bracket it, and only the
    resamples that could be next to the quantile need to be run again: few, after a first pass.
    """

    def __init__(
        self,
        engine: Engine,
        lambdas: np.ndarray,
        known: Solution,
        null: float,
        *,
        above: bool,
        tail: float | None,
    ) -> None:
        self.engine, self.null, self.above, self.tail = engine, null, above, tail
        self.numbers = np.flatnonzero(known.status == Status.OK)
        self.points = np.log(lambdas)
        self.each = self._gaps(known)[self.numbers]  # NaN where a resample was not run
        self.gaps = dict(zip(self.points, low_quantile(self.each, tail or 0), strict=True))

    def _gaps(self, bounds: Solution) -> np.ndarray:
        gaps = bounds.lower - self.null if self.above else self.null - bounds.upper
        # A ratio that has become 0/0 has passed every null.
        return np.asarray(np.clip(np.nan_to_num(np.atleast_2d(gaps), nan=-_HUGE), -_HUGE, _HUGE))

    def gap(self, point: float) -> float:
        if point not in self.gaps:
            self.learn(np.array([point]))
        return float(self.gaps[point])

    def learn(self, points: np.ndarray) -> None:
        """Compute the gap at these log Λ, in one pass."""
        question = self.engine.bounds(np.exp(points))
        each = np.full((len(self.numbers), len(points)), np.nan)
        if self.tail is None:
            each = filled = self._gaps(question.answer)
        else:
            most = np.fmin.reduce(self.each[:, self.points <= points.min()], axis=1, initial=_HUGE)
            least = np.fmax.reduce(
                self.each[:, self.points >= points.max()], axis=1, initial=-_HUGE
            )
            least = np.minimum(least, most)
            rank = int(self.tail * (len(most) - 1))
            near = (most >= np.sort(least)[rank]) & (least <= np.sort(most)[: rank + 2][-1])
            near |= self.engine.method.estimator.balanced  # Its Q moves with Λ, and gaps can rise.
            each[near] = self._gaps(self.engine.resample(question, self.numbers[near]))
            filled = np.where(near[:, None], each, most[:, None])
        self.points, self.each = np.append(self.points, points), np.hstack([self.each, each])
        self.gaps |= dict(zip(points, low_quantile(filled, self.tail or 0), strict=True))


def _root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    from scipy.optimize import brentq  # noqa: PLC0415 - slow to import

    return float(brentq(function, low, high, xtol=tolerance, maxiter=200))


def _first_crossing(curve: _Curve, tolerance: float) -> float:
    while True:
        high = min((point for point, gap in curve.gaps.items() if gap <= 0), default=np.inf)
        low = max((point for point in curve.gaps if point < high), default=0.0)
        if high <= _LADDER[-1]:
            return 0.0 if high == 0 else _root(curve.gap, low, high, tolerance)
        steps = _LADDER[low < _LADDER]
        if not len(steps):
            return np.inf
        curve.learn(steps if curve.engine.cheap_lambdas else steps[:1])


def _likely_points(full: _Curve, limit: _Curve, engine: Engine) -> np.ndarray:
    """Guess where the limit crosses: it follows the bound, at about the distance seen so far."""
    nearest = min(limit.gaps, key=lambda point: abs(limit.gaps[point]))
    margin = full.gap(nearest) - limit.gaps[nearest]
    if engine.cheap_lambdas:
        full.learn(np.linspace(0, min(max(full.gaps), 2 * nearest + 4), LAMBDA_GROUP + 1)[1:])
    points = np.array(sorted(full.gaps))
    gaps = np.minimum.accumulate([full.gaps[point] for point in points])
    multiples = np.array([1.4, 1.1, 0.9, 0.65] if engine.cheap_lambdas else [1.0])
    return np.unique(np.interp(-margin * multiples, -gaps, points))
