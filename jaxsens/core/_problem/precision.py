"""Resamples whose passes over the rows are float32, with float64 totals.

A resample is a small step from the full sample's fit. Its rows' rounding errors are then about 1e-7
each, and they average out. That fails where a few rows decide a coefficient or a bound. So the
table is tested first, and then each resample; what fails goes through float64.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsens.core._base.numerics import namespace
from jaxsens.core._base.status import Bounds, Status
from jaxsens.core._fitting.outcome import MAX_FLOAT32_CONDITION
from jaxsens.core._fitting.propensity import FittedPropensity
from jaxsens.core._fitting.quasi_newton import WarmStart
from jaxsens.core._problem.means import Means
from jaxsens.core._problem.scales import SCALES
from jaxsens.core._problem.values import Study

_MAX_LEVERAGE = 4  # see `WarmStart`
_LEAST_SUPPORT = 7  # at a leverage of 1; the rise with the leverage was set by trial
_MAX_HEAVY_LOG_ODDS = 1
_FURTHEST = 4  # how many deviations a bound may lie from its arm's plain mean
_RANGE = 1e12  # Products of three numbers within this factor of 1 still fit in float32.


def in_float32(study: Study) -> Study:
    """The same study, for resamples in float32. `Method.float32` says whether it can be."""

    def is_model(node: object) -> bool:
        return isinstance(node, FittedPropensity)

    treatment, steps = jax.tree.map(
        lambda node: node.in_float32() if is_model(node) else node,
        (study.treatment, study.steps),
        is_leaf=is_model,
    )
    return study._replace(treatment=treatment, steps=steps)


def table_suits_float32(study: Study, means: Bounds) -> Array:
    """Whether it has no rare level, poor overlap or extreme scale; in JAX or NumPy.

    `means` are the full sample's bounds on each arm.
    """
    if not isinstance(study.statistic, Means):
        return weights_suit_float32(study)
    frame, regression, *_ = study.statistic
    suits = (frame.deviation > 1 / _RANGE) & (frame.deviation < _RANGE)
    if regression is not None and regression.condition is not None:
        suits &= regression.condition < MAX_FLOAT32_CONDITION / 2
    return suits & is_accurate(study, means) & weights_suit_float32(study)


def weights_suit_float32(study: Study) -> Array:
    """The part of `table_suits_float32` that does not depend on the outcome."""
    means: Any = getattr(study.statistic, "means", study.statistic)
    suits = means.frame.least_weight > 1 / _RANGE
    for warm in jax.tree.leaves(study.models, is_leaf=lambda node: isinstance(node, WarmStart)):
        if isinstance(warm, WarmStart):
            suits &= (warm.leverage < _MAX_LEVERAGE) & (warm.heavy_log_odds < _MAX_HEAVY_LOG_ODDS)
            suits &= warm.support > _LEAST_SUPPORT * warm.leverage**4
    return suits


def is_accurate(study: Study, means: Bounds) -> Array:
    """For each resample, whether the `means_of` its float32 passes are within the stated error.

    Their rounding grows with their distance from the arm's centre, so with heavy tails. A ratio
    also needs each mean to be well away from the ends of its scale. A failure may be float32's.
    """
    if not isinstance(study.statistic, Means):  # Risks are ratios of sums that keep their digits.
        return (means.status == Status.OK) | (means.status == Status.UNDEFINED)
    xp, scale = namespace(means.lower), SCALES[study.method.scale]
    frame, offset = Means.of(study).frame, study.statistic.offset
    centre = (frame.centre if offset is None else offset).reshape(*[1] * (means.lower.ndim - 1), 2)
    reach = _FURTHEST * frame.deviation
    least, most = centre - reach, centre + reach
    if np.isfinite(scale.least):
        least = xp.maximum(least, (7 * scale.least + centre) / 8)
    if np.isfinite(scale.greatest):
        most = xp.minimum(most, (7 * scale.greatest + centre) / 8)
    inside = xp.all((means.lower >= least) & (means.upper <= most), axis=(-2, -1))
    return inside & (means.status == Status.OK)
