"""Intervals that hold for several outcomes at once, and the floor that negative controls give Λ."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens._analysis.run.errors import Ends, Link
from jaxsens._analysis.run.evidence import Evidence
from jaxsens._analysis.run.gaps import Curve
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.tipping import first_crossing

FEW_EVENTS = 25


class Events(NamedTuple):
    """The rows whose outcome is not the one that most have. Each array is for the two arms."""

    counts: np.ndarray  # effective ones; infinite if the arm is not rare
    sizes: np.ndarray  # the arms' effective ones
    jump: float  # how far an event lies from the usual outcome, and to which side

    @classmethod
    def of(cls, job: Job, sizes: np.ndarray) -> "Events":
        sample = job.sample
        if job.statistic is not None:
            return cls._of_statistic(job, sizes)
        live = ~np.isnan(sample.y) & (sample.weights > 0)
        live &= True if sample.loss is None else sample.loss.response
        arms = [live & (sample.arm == arm) for arm in (0, 1)]
        rows, best = np.array(list(map(sample.count, arms))), cls(np.full(2, np.inf), sizes, 0.0)
        for usual in sample.span:
            unusual = sample.y != usual
            counts = np.array([sample.count(own & unusual) for own in arms])
            rare = (2 * counts < rows) & (counts * sizes < FEW_EVENTS * rows)
            if rare.any() and (some := unusual & (arms[0] | arms[1])).any():
                effective = np.where(rare, counts * sizes / np.maximum(rows, 1), np.inf)
                best = cls(effective, sizes, float(np.mean(sample.y[some]) - usual))
        return best

    @classmethod
    def _of_statistic(cls, job: Job, sizes: np.ndarray) -> "Events":
        """Only a hazard, a rate or a risk counts events."""
        assert job.statistic is not None
        sample = job.sample
        events = (
            sample.details["events"] if hasattr(job.options.outcome, "events") else sample.events
        )
        if events is None:
            return cls(np.full(2, np.inf), sizes, 0.0)
        arms = (
            np.array([(sample.arm == arm) & (sample.weights > 0) for arm in (0, 1)]) * sample.people
        )
        counts = arms @ events * sizes / arms.sum(axis=1)
        if sample.events is None:
            jump = 1 / np.mean(sample.details["time"])
        else:
            jump = np.mean(sample.y[events]) - job.statistic.settings.get("spared", 0)
        return cls(np.where(counts < FEW_EVENTS, counts, np.inf), sizes, float(jump))


def simultaneous_limits(
    job: Job, evidence: Sequence[Evidence], events: Sequence[Events]
) -> list[Ends]:
    """Each bound less or plus k standard deviations of its draws, with one k at each Λ.

    It is the 1 - α quantile, over the resamples, of the greatest standardised deviation of any end.
    """
    link, lambdas = Link.of_effect(job.method.scale), evidence[0].lambdas
    greatest, spreads = np.full(evidence[0].draws.lower.shape, -np.inf), []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for one in evidence:
            outwards = (link(one.draws) - link(one.bounds)[:, None]) * [[[-1]], [[1]]]
            outwards[~np.isfinite(outwards)] = np.nan  # A failure, or a ratio with no events
            spreads.append(np.nanstd(outwards, axis=1, ddof=1))
            greatest = np.fmax(greatest, np.fmax(*(outwards / spreads[-1][:, None])))
        greatest[np.isinf(greatest)] = np.nan
        critical = np.nan_to_num(np.nanquantile(greatest, 1 - job.options.alpha, axis=0))
        found = []
        for one, spread, own in zip(evidence, spreads, events, strict=True):
            margin = _margin(critical * spread, critical, own, lambdas, ratio=job.ratio)
            limits = link.limits(one.bounds, margin, 1.0)
            # An outcome that never varies would get an interval of no width.
            unknown = np.isnan(one.limits) | (margin == 0).all(axis=0)
            found.append(Ends(*np.where(unknown, np.nan, limits)))
    return found


def _margin(
    usual: np.ndarray, critical: np.ndarray, events: Events, lambdas: np.ndarray, *, ratio: bool
) -> np.ndarray:
    """Resamples cannot show events that the sample lacks, so few of those widen the margin.

    The logarithm of a ratio gets at least its Poisson variance. A difference gets, as in Wilson's
    interval, the variance that it would have at the limit, after further events in a rare arm.
    """
    rare = np.isfinite(events.counts)
    if not rare.any():
        return usual
    if ratio:
        return np.fmax(usual, critical * np.sqrt(np.sum(1 / np.maximum(events.counts, 0.5))))
    steps = np.where(rare, abs(events.jump) / events.sizes, 0)[:: 1 if events.jump > 0 else -1]
    half = critical**2 * lambdas * steps[:, None] / 2
    return half + np.sqrt(half**2 + usual**2)


def confounding_floor(
    job: Job,
    known: Sequence[Evidence],
    events: Sequence[Events],
    evidence_at: Callable[[np.ndarray], Sequence[Evidence]],
) -> float:
    """The least Λ at which the simultaneous intervals of these outcomes all contain no effect."""
    link, null = Link.of_effect(job.method.scale), job.null
    assert null is not None
    target = np.log(null) if job.ratio else null
    first = np.array([link(one) for one in simultaneous_limits(job, known, events)])
    widths = np.diff(first[..., np.argmin(known[0].lambdas)])
    if np.isnan(widths).all():
        return np.nan
    unit = np.where((widths > 0) & np.isfinite(widths), widths, 1)

    def gaps(evidence: Sequence[Evidence]) -> np.ndarray:
        ends = np.array([link(one) for one in simultaneous_limits(job, evidence, events)])
        each = np.fmax(ends[:, 0] - target, target - ends[:, 1]) / unit
        return np.clip(np.fmax.reduce(each, axis=0, initial=-1), -1, 1e300)

    curve = Curve(known[0].lambdas, gaps(known), lambda points: gaps(evidence_at(np.exp(points))))
    return float(np.exp(first_crossing(curve, 1e-5, cheap=job.bounding().cheap)))
