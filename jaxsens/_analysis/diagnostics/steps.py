"""The weights of each step of selection, where the treatment's is not the only one with a model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics.balance import shifts
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.sample import SampleStep

COLUMNS = ["arm", "step", "rows", "weight_min", "weight_mean", "weight_max", "effective_size"]
BY_PERIOD = ["arm", "period", "rows", "effective_size", "before", "after", "column"]


class Passage(NamedTuple):
    """The rows on their way to one arm's mean, at one step of selection."""

    step: SampleStep
    passed: np.ndarray  # the rows that passed it, and every step before
    factor: np.ndarray  # on their weights
    before: np.ndarray  # the weights of the rows that came to it
    after: np.ndarray  # those of the rows that passed it, which stand for them


def passages(job: Job, found: Weighting, arm: int) -> Iterator[Passage]:
    """Each step that has a model, if the treatment's is not the only one."""
    if not found.step_odds:
        return
    steps = job.sample.treatments[0], *job.sample.modelled
    passed, before = found.in_population, found.population_weights * found.target(arm)
    weights, own, other = found.population_weights, found.own[arm], found.other[arm]
    for step, odds in zip(steps, found.step_odds, strict=False):
        passed, factor = passed & step.passes(arm), own + other * odds
        factor = factor * found.capping if step is steps[0] else factor
        weights = np.where(passed, weights * factor, 0)
        yield Passage(step, passed, factor, before, weights)
        before, own, other = weights, 1, 1


def steps_table(job: Job, found: Weighting) -> pd.DataFrame | None:
    """See `Diagnostics.steps`."""
    if not found.step_odds:
        return None
    sample, base, lines = job.sample, found.population_weights, []
    for arm in (1, 0):
        each = [(one.step.name, one.passed, one.factor) for one in passages(job, found, arm)]
        total = np.prod([np.where(rows, factor, 0) for _, rows, factor in each], axis=0)
        for name, rows, factor in [*each, ("total", each[-1][1], total)]:
            own = factor[rows]
            weights = own.min(), np.average(own, weights=base[rows]), own.max()
            size = effective_size(sample, base * np.where(rows, factor, 0), rows)
            lines.append([found.names[arm], name, sample.count(rows), *weights, size])
    return pd.DataFrame(lines, columns=COLUMNS)


def periods_table(job: Job, found: Weighting) -> pd.DataFrame | None:
    """See `Diagnostics.periods`."""
    if not job.sample.has_plans:
        return None
    lines = []
    for arm in (1, 0):
        for step, passed, _, came, kept in passages(job, found, arm):
            assert step.covariates is not None
            sizes = job.sample.count(passed), effective_size(job.sample, kept, passed)
            worst = worst_balance(job, step.covariates, came, kept)
            lines.append([found.names[arm], step.name, *sizes, *worst[:3]])
    return pd.DataFrame(lines, columns=BY_PERIOD)


def worst_balance(
    job: Job, design: DesignMatrix, came: np.ndarray, kept: np.ndarray
) -> tuple[float, float, str, pd.DataFrame]:
    """How far those who kept to a plan in one period are from all who came to it.

    That is the largest standardised difference `before` and `after` the period's own weights, the
    `column` of the latter, and all the `shifts` after.
    """
    with np.errstate(invalid="ignore"):  # The weights may not change at all.
        before, after = (shifts(job, design, came, v) for v in (came * (kept > 0), kept))
    if not len(after):
        return 0.0, 0.0, "", after
    sizes = after["size"].abs()
    return before["size"].abs().max(), sizes.max(), str(sizes.idxmax()), after
