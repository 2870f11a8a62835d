"""What a dose's weights look like, and when they need a warning."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import option_cautions
from jaxsens._analysis.diagnostics.balance import correlations
from jaxsens._analysis.diagnostics.cautions import OfWeights
from jaxsens._analysis.diagnostics.diagnose import Description, largest_weights
from jaxsens._analysis.diagnostics.tables import RowDetail
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing
from jaxsens._features.dose.polynomial import span

_LITTLE_LEFT = 0.5  # of the effective size
# The weights of a normal dose have no finite third moment once the covariates explain a third of
# its variance, and no variance from a half. The warning comes a little sooner.
_EXPLAINED = 0.25
_CORRELATION, _BEYOND_CHANCE = 0.1, 3
_HEAP = 0.3  # of the rows, at one dose


def describe(job: Job, found: Weighting) -> Description:
    """The effective size of the weights, and each covariate's correlation with the dose."""
    sample, live = job.sample, found.in_population
    dose, share = sample.details["dose"], found.weights / found.weights.sum() / sample.people
    size = effective_size(sample, found.weights, live)
    row = sample.count(~sample.unasked), *span(job), size, share.max()
    names = ["rows", "dose_min", "dose_max", "effective_size", "largest_share"]
    balance = correlations(job, dose, found.base, found.weights)
    largest = largest_weights(job, found, dose, share).rename(columns={"propensity": "dose"})
    each = {"Before weighting": found.base, "After weighting": found.weights}
    histograms = {name: (dose[live], weights[live]) for name, weights in each.items()}
    fields = {
        "arms": pd.DataFrame([row], ["all"], names),
        "balance": balance,
        "_rows": RowDetail(None, largest.drop(columns="arm"), histograms),
    }
    doubts = *_wild(job, found, size, share.max()), *_unbalanced(job, found, balance), *_heaped(job)
    return Description(
        found, OfWeights(doubts, (), tuple(option_cautions.of_any_design(job))), fields
    )


def _wild(job: Job, found: Weighting, size: float, share: float) -> Iterator[str]:
    sample = job.sample
    assert sample.dose is not None
    before = effective_size(sample, found.base, found.in_population)
    fitted, dose = (
        np.cov(v, aweights=found.base, ddof=0) for v in (found.log_odds[1] / 2, sample.dose)
    )
    explained = float(fitted / dose)
    if size < _LITTLE_LEFT * before or explained > _EXPLAINED:
        cap = "" if job.method.cap else " max_weight= steadies them, at the price of some bias."
        yield (
            f"Unstable weights: the covariates explain {explained:.0%} of the dose's variance, "
            f"the effective sample size falls from {before:,.0f} to {size:,.0f}, and one row has "
            f"{share:.1%} of the weight. The estimate may be biased and the interval too narrow, "
            f"whatever Λ is.{cap} A few groups of doses, as arms, may serve better."
        )


def _unbalanced(job: Job, found: Weighting, balance: pd.DataFrame) -> Iterator[str]:
    size = effective_size(job.sample, found.base, found.in_population)
    sizes = balance["after"].abs().sort_values(ascending=False)
    if len(worst := sizes[sizes > max(_CORRELATION, _BEYOND_CHANCE / np.sqrt(size))]):
        shown = listing((f"{name!r} by {value:.2f}" for name, value in worst.items()), 5)
        yield (
            f"Imbalance: after weighting, the dose is still correlated with {shown}. So the "
            "estimate may be biased, whatever Λ is. Add squares or interactions to the covariates, "
            "or transform the dose so that it is nearer to normal."
        )


def _heaped(job: Job) -> Iterator[str]:
    sample = job.sample
    doses, group = np.unique(sample.details["dose"], return_inverse=True)
    shares = np.bincount(group, sample.weights) / sample.weights.sum()
    if shares[most := np.argmax(shares)] > _HEAP:
        yield (
            f"{shares[most]:.0%} of the rows have the dose {doses[most]:g}, so it is far from "
            "normal, as its weights assume. If those are the untreated, leave them out with "
            "subset=. If there are few doses, compare them as arms, without Dose."
        )
