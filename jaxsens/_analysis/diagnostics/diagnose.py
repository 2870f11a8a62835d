"""The diagnostics of a fitted study."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsens._analysis.diagnostics import cautions, model_cautions
from jaxsens._analysis.diagnostics.balance import compare_arms
from jaxsens._analysis.diagnostics.steps import periods_table, steps_table
from jaxsens._analysis.diagnostics.tables import Diagnostics, RowDetail
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.evidence import Evidence
from jaxsens._analysis.run.job import Job
from jaxsens._solvers.bounding import Bounding
from jaxsens._solvers.learning.sharp import Sharp
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._threads import pieces
from jaxsens.core import Status
from jaxsens.core._parts import ModelledStep, Study

_LARGEST = 10
_BINS = 5
_EDGES = np.linspace(0, 1, 1001)  # Processes share their propensities as a histogram.


class Description(NamedTuple):
    """The part of the diagnostics that the weights settle, whatever the outcome."""

    found: Weighting
    cautions: cautions.OfWeights
    fields: dict[str, Any]  # of `Diagnostics`


def diagnose(
    job: Job, study: Study, bounding: Bounding, evidence: Evidence, known: Description | None = None
) -> Diagnostics:
    """Describe a fitted job, whose weights may be `known` from another outcome's."""
    found, of_weights, fields = known or describe_weights(job, study)
    status = np.asarray(evidence.draws.status)
    codes, counts = np.unique(status[status != Status.OK], return_counts=True)
    failures = {_cause(job, Status(code)): int(n) for code, n in zip(codes, counts, strict=True)}
    doubts = list(model_cautions.collect(job, study, evidence))
    calibration = quantiles = None
    if isinstance(bounding, Sharp):
        calibration, quantiles = _calibration(job, found), _quantiles(found, bounding)
        doubts = bounding.doubts
    return Diagnostics(
        **fields,
        calibration=calibration,
        quantiles=quantiles,
        dropped_rows=job.sample.dropped,
        failed_resamples=sum(failures.values()),
        failures=failures,
        warnings=cautions.collect(job, found, of_weights, failures, evidence, doubts),
        _labels=job.labels,
    )


def describe_weights(job: Job, study: Study) -> Description:
    """One pass over the covariates, and a few over the rows."""
    sample, found = job.sample, Weighting.of(job, study)
    for feature in job.options.features:
        if (own := feature.describe(job, study, found)) is not None:
            return own._replace(
                fields=own.fields | {"dropped_columns": _dropped_columns(job, study)}
            )
    arm, many, peers = found.arm, sample.arms > 2, sample.peers
    totals = peers.sum(np.bincount(arm, found.weights, sample.arms))
    share = found.weights / np.where(totals > 0, totals, 1)[arm]
    each = share if sample.frequency is None else share / sample.frequency
    propensity = found.chances(1)
    if job.options.propensity == "calibrated":  # Each arm has its own model.
        propensity = np.where(arm == 1, propensity, 1 - found.chances(0))
    shown = np.choose(arm, [found.chances(i) for i in range(sample.arms)]) if many else propensity
    kept = ~sample.unasked if job.method.population is None else found.in_population

    def describe(rows: np.ndarray) -> dict[str, float]:
        low, high = peers.span(shown.compress(rows & found.in_population))
        return {
            "rows": sample.count(rows & kept),
            "propensity_min": low,
            "propensity_max": high,
            "effective_size": effective_size(sample, found.weights, rows),
            "largest_share": peers.max(each.compress(rows).max(initial=0)),
        }

    arms = {found.names[i]: describe(arm == i) for i in found.order}
    balance = compare_arms(job, found)
    table = pd.DataFrame(list(arms.values()), index=list(arms))

    def histogram(i: int) -> tuple[np.ndarray, np.ndarray | None]:
        rows = (arm == i) & ~sample.unasked
        if peers.count > 1:
            counts = peers.sum(np.histogram(propensity[rows], _EDGES)[0])
            return ((_EDGES[1:] + _EDGES[:-1]) / 2)[counts > 0], counts[counts > 0]
        return propensity.compress(rows), None if sample.frequency is None else sample.frequency[
            rows
        ]

    fields = {
        "arms": table.assign(imbalance=balance.imbalance) if many else table,
        "balance": balance.table,
        "means": balance.means,
        "population": balance.population,
        "steps": steps_table(job, found),
        "periods": periods_table(job, found),
        "dropped_columns": _dropped_columns(job, study),
        "_rows": RowDetail(
            pd.Series(sample.spread(propensity), sample.index.copy(), name="propensity"),
            largest_weights(job, found, shown, each),
            {found.names[i]: histogram(i) for i in found.order},
        ),
    }
    return Description(found, cautions.OfWeights.of(job, found, balance), fields)


def _cause(job: Job, status: Status) -> str:
    """Why a resample failed. The core's words are for one usual model of the treatment."""
    given, later = job.options, " or ".join(step.name for step in job.sample.modelled)
    if status == Status.SEPARATED and given.propensity == "calibrated":
        return "no weights balance the covariates"
    if status == Status.NOT_CONVERGED and later:
        return f"the propensity or the {later} fit did not converge"
    if status == Status.NOT_CONVERGED and given.propensity == "calibrated":
        return "no weights that balance the covariates were found"
    if status == Status.EMPTY_ARM and job.sample.has_plans:
        return "no row kept to one of the plans"
    if status == Status.EMPTY_ARM and job.sample.by_person:
        return "nobody kept to one of the plans up to the horizon"
    if status == Status.EMPTY_ARM and later:
        return "one arm has no rows that stayed"
    return status.message


def largest_weights(
    job: Job, found: Weighting, propensity: np.ndarray, share: np.ndarray
) -> pd.DataFrame:
    """See `Diagnostics`."""
    counted = found.seen[found.arm] & (found.arm < 2) & (share > 0)
    top = np.empty(0, int)
    for rows in pieces(len(share)):
        least = share[top[-1]] if len(top) == _LARGEST else 0
        top = np.append(top, rows.start + np.flatnonzero(counted[rows] & (share[rows] > least)))
        if len(top) > _LARGEST:
            top = top[share[top] >= np.partition(share[top], -_LARGEST)[-_LARGEST]]
        top = top[np.argsort(-share[top], kind="stable")[:_LARGEST]]
    names = [found.names[i] for i in found.arm[top]]
    return pd.DataFrame(
        {"arm": names, "propensity": propensity[top], "share": share[top]},
        index=job.sample.index[job.sample.rows[top]],
    )


def _calibration(job: Job, found: Weighting) -> pd.DataFrame:
    live = np.flatnonzero(found.in_population)
    propensity, weights = found.chances(1)[live], found.population_weights[live]
    edges = np.quantile(propensity, np.arange(1, _BINS) / _BINS)
    _, group = np.unique(np.searchsorted(edges, propensity), return_inverse=True)
    totals = np.bincount(group, weights)
    calibration = {
        "rows": np.bincount(group),
        "fitted": np.bincount(group, weights * propensity) / totals,
        "observed": np.bincount(group, weights * job.sample.a[live]) / totals,
    }
    return pd.DataFrame(calibration)


def _quantiles(found: Weighting, bounding: Sharp) -> pd.DataFrame | None:
    shares = [
        (strength, found.names[arm], tau, share)
        for (strength, arm, tau), share in bounding.shares.items()
    ]
    return pd.DataFrame(shares, columns=["Lambda", "arm", "tau", "share"]) if shares else None


def _dropped_columns(job: Job, study: Study) -> tuple[str, ...]:
    sample = job.sample
    fitted: list[tuple[DesignMatrix, ArrayLike]] = []
    if (kept := job.kept if study.treatment.kept is None else study.treatment.kept) is not None:
        fitted.append((sample.covariates, kept))
    if (regression := getattr(study.statistic, "regression", None)) is not None:
        fitted.append((sample.outcome_covariates or sample.covariates, regression.basis.kept))
    later = [step.fitted for step in study.steps if isinstance(step, ModelledStep)]
    for step, model in zip(sample.modelled, later, strict=True):
        own = sample.model_columns(step)
        flags = np.ones(1 + len(own), bool)
        flags[1:][own] = np.asarray(model.kept)[1 : 1 + own.sum()]
        fitted.append((cast(DesignMatrix, step.covariates), flags))
    names: list[str] = []
    for design, chosen in fitted:
        names += design.constant
        names += [
            n for n, used in zip(design.names, np.asarray(chosen)[1:], strict=False) if not used
        ]
    return tuple(dict.fromkeys(names))
