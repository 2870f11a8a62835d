"""How the arms' means combine. It works on JAX and on NumPy arrays, with any leading axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsens.core._base.numerics import epsilon, namespace, nonzero
from jaxsens.core._base.status import Bounds, Status, first_failure


def _risks(*means: Array) -> Array:
    """An estimate below zero stands for zero."""
    xp = namespace(means[0])
    mean = xp.stack(means)
    return xp.where(mean <= 0, 0, mean)


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, keeping the gradient finite where the result is not."""
    where = namespace(top).where
    limit = where(top > 0, np.inf, np.nan).astype(top.dtype)
    return where(bottom > 0, top / nonzero(bottom), limit)


def _difference(treated: Array, control: Array) -> Array:
    return treated - control


def _risk_ratio(treated: Array, control: Array) -> Array:
    return _ratio(*_risks(treated, control))


def _odds_ratio(treated: Array, control: Array) -> Array:
    risks = _risks(treated, control, 1 - treated, 1 - control)
    return _ratio(risks[0] * risks[3], risks[2] * risks[1])


class Scale(NamedTuple):
    """A contrast that rises with the treated mean and falls with the control mean."""

    contrast: Callable[[Array, Array], Array]
    null: float
    least: float  # the range that outcomes must lie in
    greatest: float

    @property
    def is_ratio(self) -> bool:
        """Whether its standard errors are those of its logarithm."""
        return self.null == 1


SCALES = {
    "difference": Scale(_difference, 0.0, -np.inf, np.inf),
    "risk_ratio": Scale(_risk_ratio, 1.0, 0.0, np.inf),
    "odds_ratio": Scale(_odds_ratio, 1.0, 0.0, 1.0),
    "ratio": Scale(_risk_ratio, 1.0, 0.0, np.inf),
}


def arm_means(limits: Array, offset: Array, status: Array, centre: Array, scale: str) -> Bounds:
    """Turn `(..., question, side, arm)` limits into each arm's bounds, `(..., question, arm)`.

    `centre` is what was taken off each arm's outcomes. A question that failed gets NaN.
    """
    xp = namespace(limits)
    crossed = xp.any(limits[..., 0, :] - limits[..., 1, :] == np.inf, axis=-1)
    undefined = xp.any(xp.isnan(limits), axis=(-2, -1))
    good = ((status == Status.OK)[..., None] & ~crossed & ~undefined)[..., None, None]
    means = xp.where(good, limits + offset[..., None, None, :], 0.5)
    # Where an arm has no events, rounding leaves a trace of its centre. A ratio would divide that.
    noise = epsilon(means) ** 0.8 * xp.max(xp.abs(centre))
    for end in (SCALES[scale].least, SCALES[scale].greatest):
        if np.isfinite(end):
            means = xp.where(xp.abs(means - end) <= noise + 4 * epsilon(means) * end, end, means)
    checks = (crossed, Status.CROSSED), (undefined, Status.UNDEFINED)
    status = first_failure(status, *((xp.any(failed, axis=-1), code) for failed, code in checks))
    means = xp.where(good, means, np.nan)
    return Bounds(means[..., 0, :], means[..., 1, :], status)


def contrast(means: Bounds, scale: str) -> Bounds:
    """From `arm_means` to the effect. It is least where the controls' mean is greatest."""
    xp = namespace(means.lower)
    failed = xp.any(xp.isnan(means.lower), axis=-1)
    # A NaN would reach the gradient, even from a question whose answer goes unused.
    lower, upper = (xp.where(failed[..., None], 0.5, end) for end in means[:2])
    both = SCALES[scale].contrast(
        xp.stack([lower[..., 1], upper[..., 1]]), xp.stack([upper[..., 0], lower[..., 0]])
    )
    failed = failed | xp.any(xp.isnan(both), axis=0)
    both = xp.where(failed[None], np.nan, both)
    status = first_failure(means.status, (xp.any(failed, axis=-1), Status.UNDEFINED))
    return Bounds(both[0], both[1], status)


def usual_scale(outcome: object) -> str:
    """The default of `scale`."""
    return "ratio" if getattr(outcome, "measure", None) == "hazard_ratio" else "difference"
