"""The table of confidence intervals."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsens.core._base.status import Bounds
from jaxsens.core._inference.percentile import Interval, percentile_limits


class IntervalMethod(NamedTuple):
    """One way to confidence limits."""

    title: str  # as in "confidence intervals are ... over 1,000 resamples"
    # Of the full sample's bounds, the draws and α, all in NumPy. A failed draw is NaN.
    # None: the limits come from standard errors.
    limits: Callable[[Bounds, Bounds, float], Interval] | None
    # Each limit is the α/2 quantile of its draws, so a search over Λ can skip most resamples.
    quantile: bool = False
    guarded: bool = False  # Each resample gets phantom rows.


def _percentiles(bounds: Bounds, draws: Bounds, alpha: float) -> Interval:
    return percentile_limits(draws, alpha)


INTERVALS = {
    "percentile": IntervalMethod("percentiles", _percentiles, quantile=True),
    "guarded": IntervalMethod("guarded percentiles", _percentiles, quantile=True, guarded=True),
    "analytic": IntervalMethod("analytic", None),
    "replicate": IntervalMethod("replicate", None),
}
