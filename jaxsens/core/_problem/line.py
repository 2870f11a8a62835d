"""One resample, from start to finish. It has two halves:

    weights:    counts → fit each step of selection → population → each row's limits
    statistic:  limits and an outcome → extremes → contrast

The first is costly and knows no outcome. The second is cheap, and `Means.limits` is one example of
it. The full sample goes down the same line, so its diagnostics and derivatives are those of the
weights that the estimate used.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxsens.core._base.runner import Runner
from jaxsens.core._base.status import Bounds
from jaxsens.core._base.typing import PyTree
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._inference.resamplers import Resampler, resample_weights
from jaxsens.core._problem.populations import populate
from jaxsens.core._problem.scales import arm_means
from jaxsens.core._problem.values import Limits, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights
from jaxsens.core._selection.treatment import weigh_by_treatment


def resample(
    run: Runner,
    study: Study,
    resampler: Resampler,
    seed: Array,
    solvers: Sequence[PyTree],
    item: Array,
    number: Array,
) -> Limits:
    """Both halves. The `resampler` makes the counts from the `item`."""
    weighted = refit(run, study, resampler, item)._replace(draw=(seed, number))
    return study.statistic.limits(run, study, weighted, solvers)


def refit(run: Runner, study: Study, resampler: Resampler, item: Array) -> Weighted:
    """The first half: draw a resample, fit each step of selection to it, and weigh its rows."""
    layout = study.layout
    shared = resampler, layout.rows, layout.row, study.weights, np.zeros((), study.row_type)
    counted = run.each(resample_weights, shared, item, heavy=layout.rows.many)
    fits = [None if model is None else model.refit(run, counted) for model in study.models]
    return weigh(run, study, counted, fits)


def weigh(run: Runner, study: Study, counted: Array, fits: Sequence[Fit | None]) -> Weighted:
    """Find the population, and take its weights through the steps of selection."""
    method, treatment = study.method, (study.treatment.model, study.design)
    population = counted
    if method.population is not None:
        population = run.each(populate, (*treatment, method.population), counted, fits[0])
    shared = *treatment, study.layout.arm, method.estimand[:2], study.full.status
    rows = RowWeights(population, *run.each(weigh_by_treatment, shared, population, fits[0]))
    for step, fit in zip(study.steps, fits[1:], strict=True):
        rows = step.weigh(run, rows, fit)
    return Weighted(rows, counted, population, fits)


def go_on(run: Runner, study: Study, weighted: Weighted) -> Weighted:
    """Take a resample through the study's later steps, which the one that refitted it lacks."""
    for step in study.steps[len(weighted.fits) - 1 :]:
        fit = None if step.fitted is None else step.fitted.refit(run, weighted.counted)
        rows = step.weigh(run, weighted.rows, fit)
        weighted = weighted._replace(rows=rows, fits=[*weighted.fits, fit])
    return weighted


def means_of(study: Study, found: Array, offset: Array | None, status: Array) -> Bounds:
    """Each arm's bounds, from one solver's part of some `Limits`. In JAX or NumPy."""
    centre = study.statistic.centre
    if offset is None:
        offset = centre.reshape((1,) * status.ndim + (2,))
    return arm_means(found, offset, status, centre, study.method.scale)
