"""When a result needs a warning, and what it says."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsens._analysis.diagnostics import (
    design_cautions,
    option_cautions,
    overlap_cautions,
    propensity_cautions,
    sampling_cautions,
    step_cautions,
    width_cautions,
)
from jaxsens._analysis.diagnostics.balance import Balance
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.models import is_custom, is_default, name_of
from jaxsens._analysis.run.evidence import Evidence
from jaxsens._analysis.run.job import Job
from jaxsens._errors import AnalysisWarning, listing, printable
from jaxsens.core import Status
from jaxsens.core._parts import MAX_FAILED_SHARE

_DISAGREEMENT = 0.01
_FEW_LOST = 20  # A resample may leave a model too few of them to fit.


class OfWeights(NamedTuple):
    """The warnings that do not depend on the outcome."""

    treatment: tuple[str, ...]
    steps: tuple[str, ...]
    options: tuple[str, ...]

    @classmethod
    def of(cls, job: Job, found: Weighting, balance: Balance) -> "OfWeights":
        return cls(
            (
                *propensity_cautions.collect(job, found, balance),
                *overlap_cautions.collect(job, found),
                *width_cautions.collect(job, found),
            ),
            tuple(step_cautions.collect(job, found, balance)),
            tuple(option_cautions.collect(job, found, balance)),
        )


def collect(
    job: Job,
    found: Weighting,
    of_weights: OfWeights,
    failures: Mapping[str, int],
    evidence: Evidence,
    doubts: Iterable[str],
) -> tuple[str, ...]:
    """All the warnings about one analysis. `doubts` are those of its models."""
    messages = (
        *job.sample.doubts,
        *doubts,
        *_failures(job, failures, evidence),
        *of_weights.treatment,
        *(text for feature in job.options.features for text in feature.cautions(job, found)),
        *of_weights.steps,
        *sampling_cautions.collect(job),
        *design_cautions.collect(job, found),
        *_overfitting(job, found),
        *_several_extremes(evidence),
        *_not_nested(job, evidence),
        *_not_widening(job, evidence),
        *of_weights.options,
    )
    return tuple(printable(job.labels.in_warning(message)) for message in dict.fromkeys(messages))


def emit(messages: Iterable[str]) -> None:
    """Warn, pointing at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxsens."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(printable(message), AnalysisWarning, stacklevel=level)


def _failures(job: Job, failures: Mapping[str, int], evidence: Evidence) -> Iterator[str]:
    """A resample may fail at some Λ only, and then it counts at the others."""
    failed, total = sum(failures.values()), job.options.n_boot
    if not failed:
        return
    causes = "; ".join(f"in {count:,}, {cause}" for cause, count in failures.items())
    lambdas, first = np.unique(evidence.lambdas, return_index=True)
    counts = (np.isnan(evidence.draws.lower) | np.isnan(evidence.draws.upper)).sum(axis=0)[first]
    lost, start = counts > MAX_FAILED_SHARE * total, f"{failed:,} of {total:,} resamples failed"
    if (counts < failed).any():
        each = (f"{n:,} at Λ = {value:g}" for n, value in zip(counts, lambdas, strict=True) if n)
        start += f", though not at every Λ: {listing(each)}"
    consequence = "They are NaN in the draws, and the interval uses the others."
    if lost.any():
        remedy = "A simpler model or more rows in the smaller arm would help."
        if Status.SHORT_FOLLOW_UP.message in failures:
            remedy = "An earlier horizon would help."
        elif set(failures) == {Status.UNDEFINED.message} and job.ratio and job.by_arm:
            remedy = "scale='difference' would help."
        loss = job.sample.loss
        if loss and loss.covariates and (count := job.sample.count(~loss.response)) < _FEW_LOST:
            remedy = f"Only {count} of the rows had {loss.name}: give its model fewer terms."
        where = "" if lost.all() else f" at Λ = {listing(f'{v:g}' for v in lambdas[lost])}"
        consequence = (
            f"That is more than {MAX_FAILED_SHARE:.0%}, so there is no confidence interval{where}. "
            + remedy
        )
    yield f"{start} ({causes}). {consequence}"


def _overfitting(job: Job, found: Weighting) -> Iterator[str]:
    sample = job.sample
    if job.method.estimator.first_stage is None or job.method.folds:
        return
    columns = len((sample.outcome_covariates or sample.covariates).names)
    sizes = {i: sample.count(found.averaged(i)) for i in found.weighted_arms}
    arm = min(sizes, key=sizes.__getitem__)
    if 10 * columns > sizes[arm]:
        yield (
            f"The quantile regression has {columns:,} columns for the {sizes[arm]:,} rows of the "
            f"{found.names[arm]} arm, so it overfits and the bounds may be too narrow. Cross-fit "
            "it with folds=5, or give fewer outcome_covariates."
        )


def of_search(job: Job, evidence: Evidence) -> Iterator[str]:
    """For a later question, whose searches are its own."""
    codes, counts = np.unique(evidence.draws.status, return_counts=True)
    failures = {Status(code).message: int(n) for code, n in zip(codes, counts, strict=True) if code}
    yield from _failures(job, failures, evidence)
    yield from _several_extremes(evidence)


def _several_extremes(evidence: Evidence) -> Iterator[str]:
    shares = evidence.disagreement
    if shares is not None and (apart := shares > _DISAGREEMENT).any():
        yield (
            f"At Λ = {listing(f'{value:g}' for value in np.unique(evidence.lambdas[apart]))}, "
            f"searches from different starts disagree by up to {shares.max():.0%} of a bound's "
            "distance from the estimate. The widest is shown, but the statistic has several local "
            "extremes, so the bounds and the interval may be too narrow."
        )


def _not_nested(job: Job, evidence: Evidence) -> Iterator[str]:
    if job.method.estimator.learned:
        cause = (
            "Each Λ has its own fits, and their noise exceeds the step between the two. The true "
            "bounds widen, so read the wider ones."
        )
    elif is_custom(job.options.model):
        cause = (
            f"The range of {name_of(job.options.model)} should widen as Λ grows. Otherwise the "
            "tipping point that is found need not be the smallest Λ that reaches the null."
        )
    else:
        return
    order = np.argsort(evidence.lambdas)
    lambdas, lower, upper = (np.asarray(v)[order] for v in (evidence.lambdas, *evidence.bounds[:2]))
    slack = _rounding(job)
    narrower = (lower > np.minimum.accumulate(lower) + slack) | (
        upper < np.maximum.accumulate(upper) - slack
    )
    if narrower.any():
        yield (
            f"The bounds at Λ = {listing(f'{value:g}' for value in lambdas[narrower])} do not "
            f"contain those at a smaller Λ. {cause}"
        )


def _not_widening(job: Job, evidence: Evidence) -> Iterator[str]:
    """A model that reaches no row makes any finding look robust."""
    model, ends = job.options.model, np.array(evidence.bounds)
    if is_default(model) or job.options.lipschitz or evidence.lambdas.max() == 1:
        return
    if np.allclose(ends, ends[:, :1], rtol=0, atol=_rounding(job)):
        hint = "Check that the power is above 0 in some rows."
        if is_custom(model):
            hint = f"The columns of arm.x are {listing(map(repr, job.sample.covariates.names))}."
        yield (
            f"Under {name_of(model)}, the bounds are the same at every Λ up to "
            f"{evidence.lambdas.max():g}, so they show nothing about hidden confounding. {hint}"
        )


def _rounding(job: Job) -> float:
    return 1e-9 * (1 if job.ratio else float(np.nanstd(job.sample.y)))
