"""Bounds by the variance that a confounder explains (Chernozhukov, Cinelli, Newey and others).

With α the weight that gives the effect and r the outcome's residual, the bias is at most k S:

    S = sqrt(mean(r²) mean(ν))    ν = 2/(e (1 - e)) - α²
    k = sqrt(outcome treatment / (1 - treatment))
"""

import numbers

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.run.errors import design_critical_value, deviations
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._solvers.learning.sharp import HeldOut

_SIGNS = np.array([-1, 1])


def omitted_variable(
    job: Job, held_out: HeldOut, outcome: object, treatment: object, null: float
) -> pd.DataFrame:
    """Bound the effect under a confounder that explains these shares of the residual variances."""
    outcome, treatment = _as_share("outcome", outcome), _as_share("treatment", treatment)
    if treatment == 1:
        raise InputError("treatment must be below 1: at 1 the bounds are infinite.")
    strength = np.sqrt(outcome * treatment / (1 - treatment))
    weights = job.sample.scaled_weights / job.sample.scaled_weights.sum()
    each = _scores(job, held_out, weights)
    scores = each.mean(axis=0)

    def bounds(weights: np.ndarray) -> np.ndarray:
        effect, noise, size = scores @ weights / weights.sum()
        return effect + _SIGNS * strength * np.sqrt(noise * max(size, 0))

    effect, noise, size = means = scores @ weights
    scale = np.sqrt(noise * size)
    of_scale = np.array([0, size, noise]) / (2 * scale) if scale else np.zeros(3)
    slopes = np.array([1, 0, 0])[:, None] + strength * np.outer(of_scale, _SIGNS)
    terms = ((scores - means[:, None]) * weights).T @ slopes
    errors = np.linalg.norm(deviations(job, terms, bounds, each @ weights @ slopes), axis=0)
    ends = bounds(weights)
    limits = ends + _SIGNS * design_critical_value(job) * errors
    # The root of v² / (1 - v) = (gap / S)², in a form that holds when S is 0.
    gap = abs(effect - null)
    robustness = 2 * gap / (gap + np.sqrt(gap**2 + 4 * scale**2)) if gap else 0.0
    names = ["lower", "upper", "ci_lower", "ci_upper", "robustness_value"]
    return pd.DataFrame([[*ends, *limits, robustness]], columns=names)


def _scores(job: Job, held_out: HeldOut, weights: np.ndarray) -> np.ndarray:
    """Each row's ψ, r² and ν: `(repeats, 3, n)`."""
    live = weights > 0
    a, y = job.sample.a[live], job.sample.y[live]
    log_odds, (control, treated) = (
        held_out.log_odds[:, live],
        held_out.means.swapaxes(0, 1)[..., live],
    )
    alpha = (2 * a - 1) * (1 + np.exp((1 - 2 * a) * log_odds))
    residuals = y - np.where(a == 1, treated, control)
    with np.errstate(over="ignore"):
        size = 4 + 4 * np.cosh(log_odds) - alpha**2
    if not np.isfinite(size).all():
        raise InputError(
            "omitted_variable() divides by e (1 − e), and some held-out propensities e are 0 or 1. "
            "Use a smoother propensity model, such as one with larger leaves or a penalty."
        )
    if not size.mean(axis=0) @ weights[live] > 0:
        size = alpha**2
        cautions.emit(
            [
                "The debiased estimate of the weights' mean square is not positive, a sign of a "
                "poor propensity model. omitted_variable() used their plain mean square instead."
            ]
        )
    scores = np.zeros((len(alpha), 3, len(live)))
    scores[..., live] = np.stack([treated - control + alpha * residuals, residuals**2, size], 1)
    return scores


def _as_share(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(
            f"{name} must be the share of variance that the confounder explains, from 0 to 1, not "
            f"{value!r}. For 3%, give 0.03."
        )
    return float(value)
