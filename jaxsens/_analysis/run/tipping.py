"""The least Λ at which the bounds, or the confidence interval, reach the null."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsens._analysis.run.gaps import Aim, Curve
from jaxsens._analysis.run.roots import root
from jaxsens._solvers.bounding import LAMBDA_GROUP
from jaxsens.core._parts import MAX_TIPPING_POINT

_LADDER = np.append([0.125, 0.25, 0.5, 1, 2, 4, 8], np.log(MAX_TIPPING_POINT))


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


class Search(NamedTuple):
    """What a search knows already, and how it learns more. One Λ is 1."""

    lambdas: np.ndarray
    bounds: Any  # with `lower` and `upper`
    limits: Any
    bounds_at: Callable[[np.ndarray], Any]
    limit_curve: Callable[[Aim], Curve]
    cheap: bool  # see `Bounding`
    precision: float
    rounding: float  # A gap below this is none.


def find_tipping_point(search: Search, null: float) -> TippingPoint:
    """Search over log Λ, starting from what is known."""
    lambdas, bounds, limits, bounds_at, limit_curve, cheap, precision, rounding = search
    start = int(np.argmin(lambdas))
    ci_lower, ci_upper = limits.lower[start], limits.upper[start]
    aim = Aim(null, bool(bounds.lower[start] > null))
    full = Curve.of(aim, lambdas, bounds, bounds_at)
    estimate = 0.0
    if full.gap(0.0) > rounding:
        estimate = first_crossing(full, max(precision, 1e-11), cheap=cheap)
    if np.isnan(ci_lower):
        ci = np.nan
    elif ci_lower - rounding <= null <= ci_upper + rounding:
        ci = 0.0
    else:
        if aim.above != (ci_lower > null):
            aim = aim._replace(above=not aim.above)
            full = Curve.of(aim, lambdas, bounds, bounds_at)
        limit = limit_curve(aim)
        limit.learn(_likely_points(full, limit, cheap=cheap))
        ci = first_crossing(limit, max(precision, 1e-5), cheap=cheap)
    return TippingPoint(float(np.exp(estimate)), float(np.exp(ci)), null)


def first_crossing(curve: Curve, tolerance: float, *, cheap: bool) -> float:
    """The least log Λ at which the gap closes; infinite if none up to the limit does."""
    while True:
        high = min((point for point, gap in curve.gaps.items() if gap <= 0), default=np.inf)
        low = max((point for point in curve.gaps if point < high), default=0.0)
        if high <= _LADDER[-1]:
            point = 0.0 if high == 0 else root(curve.gap, low, high, tolerance)
            return np.inf if _only_tends_to_zero(curve, point, tolerance) else point
        steps = _LADDER[low < _LADDER]
        if not len(steps):
            return np.inf
        curve.learn(steps if cheap else steps[:1])


def _only_tends_to_zero(curve: Curve, crossing: float, tolerance: float) -> bool:
    """Such a gap reaches zero by rounding. It is flat before that, and never goes below."""
    noise = min(100 * tolerance, 1e-4) * curve.gap(0.0)
    if min(curve.gaps.values()) <= -noise:
        return False
    return max(abs(curve.gap(max(crossing - 0.05, 0))), abs(curve.gap(_LADDER[-1]))) < noise


def _likely_points(full: Curve, limit: Curve, *, cheap: bool) -> np.ndarray:
    """Guess where the limit crosses: it follows the bound, at about the distance seen so far."""
    nearest = min(limit.gaps, key=lambda point: abs(limit.gaps[point]))
    margin = full.gap(nearest) - limit.gaps[nearest]
    if cheap:
        full.learn(np.linspace(0, min(max(full.gaps), 2 * nearest + 4), LAMBDA_GROUP + 1)[1:])
    points = np.array(sorted(full.gaps))
    gaps = np.minimum.accumulate([full.gaps[point] for point in points])
    multiples = np.array([1.4, 1.1, 0.9, 0.65] if cheap else [1.0])
    return np.unique(np.interp(-margin * multiples, -gaps, points))
