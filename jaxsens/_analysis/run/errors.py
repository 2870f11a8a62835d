"""Standard errors, and the limits that they give.

Each is taken on the link of the analysis's scale: the one on which its contrast is a difference.
"""

import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._runtime import rowwise
from jaxsens._runtime.engine import Engine
from jaxsens.core._parts import SCALES, Solver, for_standard_errors


class Ends(NamedTuple):
    """Something of the lower and of the upper bound, at each Λ."""

    lower: np.ndarray
    upper: np.ndarray


class HasEnds(Protocol):
    """`Ends`, or the core's `Bounds` or `Interval`."""

    @property
    def lower(self) -> ArrayLike: ...

    @property
    def upper(self) -> ArrayLike: ...


class Link(NamedTuple):
    """The identity; or for values in a range that starts at 0, the logarithm or the logit."""

    least: float = -np.inf
    greatest: float = np.inf

    @classmethod
    def of_effect(cls, scale: str) -> "Link":
        return cls(0) if SCALES[scale].is_ratio else cls()

    @classmethod
    def of_arms(cls, scale: str) -> "Link":
        return cls(SCALES[scale].least, SCALES[scale].greatest)

    def within(self, ends: HasEnds) -> np.ndarray:
        """Both ends in one array. A value outside the range stands for its edge."""
        return np.clip(np.stack([ends.lower, ends.upper]), *self)

    def __call__(self, ends: HasEnds) -> np.ndarray:
        values = self.within(ends)
        with np.errstate(divide="ignore"):
            if self.greatest == 1:
                return np.log(values) - np.log1p(-values)
            return np.log(values) if self.least == 0 else values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self.greatest == 1:
                return 1 / (1 + np.exp(-values))
            return np.exp(values) if self.least == 0 else values

    def errors(self, bounds: HasEnds, plain: np.ndarray) -> np.ndarray:
        """From standard errors of the values themselves, by the delta method."""
        values = self.within(bounds)
        with np.errstate(all="ignore"):
            return plain / (values * (1 - values / self.greatest)) if self.least == 0 else plain

    def limits(self, bounds: HasEnds, errors: np.ndarray, critical: ArrayLike) -> Ends:
        """The confidence limits. A bound at the edge of the range is its own limit."""
        linked, (below, above) = self(bounds), errors * critical
        with np.errstate(invalid="ignore"):
            moved = self.inverse(np.stack([linked[0] - below, linked[1] + above]))
        return Ends(*np.where(np.isinf(linked), self.within(bounds), moved))


def critical_value(alpha: float, df: ArrayLike) -> np.ndarray:
    """The two-sided quantile of Student's t."""
    if np.isinf(df).all():
        return -statistics.NormalDist().inv_cdf(alpha / 2) + np.zeros_like(df)
    from scipy.special import stdtrit  # noqa: PLC0415 - slow to import

    return -stdtrit(df, alpha / 2)


def design_critical_value(job: Job) -> float:
    """That of the analysis: normal, unless replicates have their own degrees of freedom."""
    design = job.sample.replicates
    return float(critical_value(job.options.alpha, np.inf if design is None else design.df))


def deviations(
    job: Job, terms: np.ndarray, again: Callable[[np.ndarray], np.ndarray], repeats: np.ndarray
) -> np.ndarray:
    """A matrix D such that DᵀD is the covariance of k statistics of the scores of "dvds".

    Args:
        job: It has the design.
        terms: `(n, k)`: each row's weight times the derivatives by that weight.
        again: The statistics under other weights, for a design that is given as those.
        repeats: `(repeats, k)`: the statistics under each set of folds.
    """
    sample, given, weights = job.sample, job.resampling.given, job.sample.scaled_weights
    if given is not None:
        each = np.array([again(weights * factors) for factors in given])
        if sample.replicates is not None:
            terms = np.sqrt(sample.replicates.factors)[:, None] * (each - again(weights))
        else:
            terms = (each - each.mean(axis=0)) / (np.sqrt(len(each) - 1) or np.nan)
    elif sample.survey is not None:
        terms = np.column_stack([sample.survey.deviations(column) for column in terms.T])
    return np.concatenate([terms, between_repeats(repeats)])


def between_repeats(estimates: np.ndarray) -> np.ndarray:
    """Their squares, summed over the first axis, are what the folds add to the mean's variance."""
    count = len(estimates)
    return (estimates - estimates.mean(axis=0)) / np.sqrt(count * max(count - 1, 1))


class NoDerivativeError(InputError):
    """One of the user's models cannot be differentiated."""


def sandwich_errors(
    job: Job, engine: Engine, questions: Iterable[tuple[Solver, ...]]
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the effect, `(side, question)`, and of the arms, `(side, question, arm)`; no link.

    Differentiating stacked estimating equations by a row's weight gives -J⁻¹ ψ for that row, so the
    sandwich J⁻¹ Σ J⁻ᵀ is the sum of squares of those derivatives, totalled by sampling unit.
    """
    x, _, _, weights, *_ = job.data
    variances, custom = [], job.method.sensitivity is not None
    if custom:
        questions = (tuple(map(for_standard_errors, solvers)) for solvers in questions)
    try:
        for solvers in questions:
            slopes = rowwise.influence(engine, solvers, x)
            variances.append([[job.sample.variance(v * weights) for v in side] for side in slopes])
    except InputError:
        raise
    except (NotImplementedError, ValueError) as error:
        culprit = "propensity=: its fit"
        if custom:
            culprit = (
                "model= or propensity=: one" if job.method.propensity.foreign else "model=: it"
            )
        raise NoDerivativeError(
            f"interval='analytic' cannot go with this {culprit} has no derivative. {error}"
        ) from error
    errors = np.sqrt(variances).swapaxes(0, 1)
    if custom and np.ptp(job.sample.span):  # A model that moves in steps leaves no derivative.
        errors[errors[..., 2] == 0] = np.nan
    return errors[..., 2], errors[..., :2]
