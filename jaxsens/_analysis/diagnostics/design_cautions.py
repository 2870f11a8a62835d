"""Warnings that the population has too few events or clusters."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import SCALES

_FEW_EVENTS = 5
_FEW_CLUSTERS, _FEW_IN_ARM = 30, 10


def collect(job: Job, found: Weighting) -> Iterator[str]:
    """Some are about the interval, so an analysis without one does not get them."""
    yield from _no_variation(job, found)
    if job.options.has_interval:
        yield from _few_clusters(job, found)
        yield from _few_events(job, found)


def on_coverage(job: Job, doubt: str) -> str:
    """A doubt about the interval, with the option that helps."""
    if job.method.guarded:
        return "The guarded interval is meant for that."
    if job.sample.modelled or job.sample.has_plans or job.statistic or job.method.cap:
        return doubt
    if job.method.estimator.guards:
        return f"{doubt} interval='guarded' is meant for that."
    return f"{doubt} With estimator='sipw', interval='guarded' is meant for that."


def _no_variation(job: Job, found: Weighting) -> Iterator[str]:
    sample, scale = job.sample, SCALES[job.options.scale]
    spans = np.array([sample.peers.span(sample.y.compress(found.averaged(arm))) for arm in (0, 1)])
    least, most = spans[:, 0].min(), spans[:, 1].max()
    if least == most:
        where = "" if sample.span[0] == sample.span[1] else " that the estimate uses"
        yield f"The outcome {sample.outcome!r} is {least:g} in every row{where}."
    elif job.ratio and job.by_arm and not sample.by_person:
        for name, (low, high) in zip(("control", "treated"), spans, strict=True):
            if high == scale.least or low == scale.greatest:
                yield (
                    f"scale={job.options.scale!r} is not informative here: {sample.outcome!r} is "
                    f"{low:g} in every {name} row that the estimate uses. With no "
                    f"{'non-' if low else ''}events in an arm, a ratio is 0 or infinite. Use "
                    "scale='difference'."
                )
    elif arm := constant_arm(sample, found.in_population):
        yield (
            f"The {arm} arm has no events, or the same outcome in every row. No weights can move "
            "its mean, so the bounds and the tipping point overstate how robust the result is."
        )


def constant_arm(sample: Sample, live: np.ndarray) -> str | None:
    """A compared arm in which the `live` rows all have the same outcome."""
    if sample.by_person:
        return cast(str | None, sample.details["eventless"])
    for arm, name in enumerate(("control", "treated") if sample.treatment else ()):
        rows = live & (sample.arm == arm)
        own = sample.y.compress(rows)
        low, high = sample.peers.span(own[~np.isnan(own)])
        events = None if sample.events is None else sample.events[rows]
        if low == high if events is None else not events.any() or (events.all() and low == high):
            return name
    return None


def _few_clusters(job: Job, found: Weighting) -> Iterator[str]:
    """Only clusters with some weight in the population count."""
    survey, live = job.sample.survey, found.in_population
    if survey is None or job.options.cluster is None:
        return
    clusters = np.unique(survey.unit[live])
    strata = 0 if survey.stratum is None else len(np.unique(survey.stratum[clusters]))
    fewest = min(len(np.unique(survey.unit[live & (found.arm == arm)])) for arm in (0, 1))
    if len(clusters) - strata < _FEW_CLUSTERS:
        where = f" in {strata:,} strata" if strata else ""
        yield (
            f"There are only {len(clusters):,} clusters{where}. With fewer than {_FEW_CLUSTERS} "
            "degrees of freedom, the interval tends to be too narrow."
        )
    elif 0 < fewest < _FEW_IN_ARM and job.sample.treatment is not None:
        yield f"One arm lies in only {fewest} clusters, so the interval may be too narrow."


def _few_events(job: Job, found: Weighting) -> Iterator[str]:
    sample = job.sample
    y = sample.y if sample.events is None else 1.0 * sample.events
    live = found.in_population & ~np.isnan(y) & (sample.arm < 2)
    arms = [live & (sample.arm == arm) for arm in (0, 1)]
    sizes = np.array([sample.count(rows) for rows in arms])
    for usual in sample.peers.span(y[live]):
        events = np.array([sample.count(rows & (y != usual)) for rows in arms])
        # A value that most rows of an arm share is "no event".
        thin = (events <= _FEW_EVENTS) & (2 * events < sizes)
        if thin.any() and events.any() and 5 * events.sum() < 4 * sizes.sum():
            names = ["control", "treated"] if sample.treatment else ["", "responding"]
            names = ["", "analysed"] if sample.armless else names
            counts = " and ".join(
                f"{events[i]:,.0f} of {sizes[i]:,.0f} {names[i]} rows" for i in (1, 0) if sizes[i]
            )
            what = "the outcome" if sample.events is None else "the event, by the horizon,"
            kept = "" if job.options.trim is None else " that trimming keeps"
            doubt = (
                "Neither the bootstrap nor a standard error is reliable with so few, so the "
                "interval may be far too narrow."
            )
            yield (
                f"Very few events: {what} is other than {usual:g} in {counts}{kept}. "
                + on_coverage(job, doubt)
            )
            return
