"""Warnings about the periods of a treatment."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._features.periods.plans import attrition

_FEW_KEPT = 30  # people, or their effective size
_UNEVEN = 1 / 4  # of a plan's effective size is left by its weights
_BEYOND_CHANCE = 4  # standard errors


def thin_plans(job: Job, found: Weighting) -> Iterator[str]:
    """Few kept to a plan, or their weights are very uneven."""
    sample = job.sample
    assert sample.treatment is not None
    for arm in (1, 0):
        rows = (found.arm == arm) & found.in_population
        plan = f"the plan {found.names[arm]}=({sample.treatment.levels[arm]})"
        count = sample.count(rows)
        size, plain = (effective_size(sample, each, rows) for each in (found.weights, found.base))
        if count < _FEW_KEPT:
            left = attrition(sample.treatments, arm, sample.people * found.in_population)
            yield (
                f"Few kept to {plan}: {left}. Their weights must represent the whole population, "
                "so the bounds and the interval are unreliable. Choose a commoner plan, or fewer "
                "periods."
            )
        elif size < _UNEVEN * plain or size < min(_FEW_KEPT, plain / 2):
            least = found.chances(arm)[rows].min()
            yield (
                f"Poor overlap: the {count:,} who kept to {plan} have an effective sample size of "
                f"{size:,.0f}, and some had a chance as low as {least:.2g} of doing so. Nothing "
                "was clipped. The interval may cover the truth less often than stated. "
                "diagnostics.steps has each period's weights."
            )


def short_memory(job: Job, found: Weighting) -> Iterator[str]:
    """A period's residuals should not follow the last treatment. With it as a term, they cannot."""
    sample = job.sample
    for (last, step), odds in zip(pairwise(sample.treatments), found.step_odds[1:], strict=False):
        if step.covariates and any(last.name in names for names in step.covariates.sources):
            continue
        residuals = found.base * np.where(step.response, 1, -1) * odds / (1 + odds)
        terms = residuals * (last.response - np.average(last.response, weights=found.base))
        variance = sample.variance(terms - found.base * terms.sum() / found.base.sum())
        if terms.sum() ** 2 > _BEYOND_CHANCE**2 * variance:
            yield (
                f"The treatment {step.name!r} depends on {last.name!r}, which is not among its "
                "covariates, so the weights are wrong. A period's covariates are only those that "
                "it names: add the earlier treatments and covariates."
            )
