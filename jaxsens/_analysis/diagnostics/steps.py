"""The weights of each step of selection, where the treatment's is not the only one with a model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._tables.sample import SampleStep

COLUMNS = ["arm", "step", "rows", "weight_min", "weight_mean", "weight_max", "effective_size"]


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
