"""Whom each arm stands for, and how the arms' means combine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._numerics import epsilon, nonzero


class Estimand(NamedTuple):
    """Three pairs of flags, each for the controls and then the treated (or the respondents).

    They are data, so that all estimands share one compiled program.
    """

    own: Any  # The target population includes the arm's own rows.
    other: Any  # It includes the other arm's rows, which this arm has to stand for.
    seen: Any  # The arm has outcomes.


def _estimand(own: tuple[int, int], other: tuple[int, int], seen: tuple[int, int]) -> Estimand:
    return Estimand(*(np.array(flags, bool) for flags in (own, other, seen)))


# An arm without outcomes is given the outcome 0, so a mean is a difference like any other.
ESTIMANDS = {
    "ate": _estimand(own=(1, 1), other=(1, 1), seen=(1, 1)),
    "att": _estimand(own=(0, 1), other=(1, 0), seen=(1, 1)),
    "atc": _estimand(own=(1, 0), other=(0, 1), seen=(1, 1)),
    "mean": _estimand(own=(1, 1), other=(0, 1), seen=(0, 1)),
    "nonrespondent_mean": _estimand(own=(1, 0), other=(0, 1), seen=(0, 1)),
}


def _risk(mean: Array) -> Array:
    # An estimate below zero stands for zero, and so does what rounding leaves of one.
    return jnp.where(mean <= 16 * epsilon(mean) * jnp.max(jnp.abs(mean)), 0, mean)


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, keeping the gradient finite where the result is not."""
    limit = jnp.where(top > 0, jnp.inf, jnp.nan).astype(top.dtype)
    return jnp.where(bottom > 0, top / nonzero(bottom), limit)


def _risk_ratio(treated: Array, control: Array) -> Array:
    top, bottom = _risk(jnp.stack([treated, control]))
    return _ratio(top, bottom)


def _odds_ratio(treated: Array, control: Array) -> Array:
    yes, no = jnp.split(_risk(jnp.stack([treated, control, 1 - treated, 1 - control])), 2)
    return _ratio(yes[0] * no[1], no[0] * yes[1])


class Scale(NamedTuple):
    """A contrast that rises with the treated mean and falls with the control mean."""

    contrast: Callable[[Array, Array], Array]
    null: float
    least: float  # the range that outcomes must lie in
    greatest: float


SCALES = {
    "difference": Scale(jnp.subtract, 0.0, -np.inf, np.inf),
    "risk_ratio": Scale(_risk_ratio, 1.0, 0.0, np.inf),
    "odds_ratio": Scale(_odds_ratio, 1.0, 0.0, 1.0),
}


def combine(limits: Array, scale: str) -> tuple[Array, Array]:
    """Turn the arms' `(..., side, arm)` limits into the estimand's lower and upper bounds."""
    contrast = jnp.vectorize(SCALES[scale].contrast)
    both = contrast(limits[..., 1], limits[..., ::-1, 0])
    return both[..., 0], both[..., 1]
