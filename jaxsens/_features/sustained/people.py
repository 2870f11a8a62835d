"""From a sample with a row for each person and period to one with a row for each person."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import Options, as_resamples
from jaxsens._errors import InputError, listing
from jaxsens._features.dropout.feature import ROLE as DROPOUT
from jaxsens._features.sustained import cohort as cohorts
from jaxsens._features.sustained.cohort import PLANS, Cohort
from jaxsens._features.sustained.histories import Histories, read_histories, read_people
from jaxsens._tables.design.scope import Scope
from jaxsens._tables.design.treatment import Treatment, meaning
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table

TREATMENT = "The treatment"
_MAX_COLUMNS = 5000
_ONE_VALUE = "A person is sampled once, so give all their rows one value."


def plans_of(options: Options) -> dict[str, int | str]:
    """By their arguments' names, the control's first: 0, 1 or a condition."""
    plans: dict[str, int | str] = {}
    for usual, role in enumerate(PLANS):
        given = getattr(options, role)
        value = usual if given is None else meaning(given)
        if value not in (0, 1) and not (isinstance(given, str) and isinstance(value, str)):
            raise InputError(
                f"With Sustained, {role}= is a plan: 1 for always, 0 for never, or a condition "
                f"such as 'cd4 < 350'. It is {given!r}."
            )
        plans[role] = value if isinstance(value, str) else int(value)
    return plans


def narrow(scope: Scope, table: Table, options: Options) -> Scope:
    """Leave out the rows past the horizon. A person outside the subset needs just one."""
    given, outside = options.treatment, scope.outside
    if len(outside):
        codes, ids = read_people(table, given, np.append(scope.inside, outside))
        inner, outer = np.split(codes, [len(scope.inside)])
        if len(both := np.intersect1d(inner, outer)):
            raise InputError(
                f"The subset has some rows of the person {given.person} = {ids[both[0]]}, and not "
                "others. It must take or leave each person whole. For a criterion at baseline, "
                "copy the first period's value to all their rows, as "
                f"data.groupby({given.person!r})[column].transform('first') does once the rows are "
                "in order."
            )
        outside = np.sort(outside[np.unique(outer, return_index=True)[1]])
    histories = read_histories(table, given, scope.inside)
    return scope._replace(inside=np.sort(histories.row), outside=outside, details=histories)


def by_person(sample: Sample, reading: Reading) -> Sample:
    """Each person keeps the weights and the design of their first row."""
    options, histories = reading.options, _complete(sample, reading)
    _check_design(sample, reading, histories)
    cohort, first = _cohort(sample, reading, histories), histories.row[histories.period == 0]
    live = sample.weights[histories.row] > 0
    names = {0: "never", 1: "always"}
    control, treated = (names.get(plan, f"if {plan}") for plan in plans_of(options).values())  # type: ignore[arg-type]
    cohorts.check_followers(cohort, options.treatment, (control, treated), live)
    events = (cohort.follows & cohort.event & live).any(axis=1)
    return dataclasses.replace(
        sample,
        rows=cohort.first_rows,
        arm=np.ones(len(first)),
        y=np.bincount(histories.person, cohort.event),
        weights=sample.weights[first],
        unasked=sample.unasked[first],
        multipliers=None if sample.multipliers is None else sample.multipliers[:, first],
        covariates=DesignMatrix(sample.covariates.text, np.empty((len(first), 0)), (), {}),
        outcome_covariates=sample.outcome_covariates and sample.outcome_covariates.take(first),
        extras={},
        treatment=Treatment(str(options.treatment.column), control, treated),
        by_person=True,
        details={"cohort": cohort, "eventless": None if events.all() else PLANS[events.argmin()]},
        warned_of_repeated_people=True,
    )


def _complete(sample: Sample, reading: Reading) -> Histories:
    """The histories up to each person's first incomplete row, as positions in the sample."""
    histories: Histories = reading.scope.details
    place = np.full(len(sample.index), -1)
    place[sample.rows] = np.arange(len(sample.rows))
    histories = histories._replace(row=place[histories.row])
    if (gone := histories.so_far(1 * (histories.row < 0)) > 0).all():
        raise InputError("Nobody has a complete first row. Fill in the missing values.")
    if (cut := gone & ~histories.earlier(gone, True)).any():
        reading.table.doubts.append(
            f"The follow-up of the person {histories.who(cut)} was ended before their first "
            f"incomplete row, which leaves out {gone.sum():,} rows in all. They count as lost to "
            "follow-up then. If values are missing because of a person's health, that can bias the "
            "estimate: impute them, or give dropout=."
        )
    return histories.take(~gone)


def _check_design(sample: Sample, reading: Reading, histories: Histories) -> None:
    usage, columns, given = reading.usage, reading.kept.columns, reading.options.resamples
    for role in ("weights", "frequency", "cluster", "strata"):
        if role in usage.named:
            values = pd.factorize(columns[name := usage.named[role]])[0][histories.row]
            more = " The weights for each period's treatment are fitted here." * (role == "weights")
            histories.check_constant(f"{role}={name!r}", values, _ONE_VALUE + more)
    if given is not None:
        each = sample.multipliers
        each = as_resamples(given, len(sample.index), sample.rows) if each is None else each
        histories.check_constant("resamples=", each[:, histories.row], _ONE_VALUE)
    if usage.at_baseline & set(usage.treatments):
        raise InputError(
            f"The treatment {reading.options.treatment.column!r} is among the covariates. Remove "
            "it: the models allow for the last period's treatment already."
        )
    if (widest := max(len(design.names) for design in reading.designs.values())) > _MAX_COLUMNS:
        raise InputError(
            f"The covariates make {widest:,} columns. The limit for Sustained is {_MAX_COLUMNS:,}. "
            "Drop terms, or merge levels."
        )


def _cohort(sample: Sample, reading: Reading, histories: Histories) -> Cohort:
    options, given = reading.options, reading.options.treatment

    def flags(values: np.ndarray, name: str) -> np.ndarray:
        values = values[histories.row]
        if (faulty := (values != 0) & (values != 1)).any():
            raise InputError(
                f"{name} must be 0 or 1 in each row, but the person {histories.who(faulty)} has "
                f"{listing((f'{v:g}' for v in np.unique(values[faulty])), 3)}. Give a condition, "
                'such as "dose > 0".'
            )
        return np.asarray(values == 1)

    read = {
        role: flags(sample.extras[one.text], f"{role} {one.text!r}")
        for role, one in reading.usage.further
    }
    treatment, event = read[TREATMENT], flags(sample.y, f"The outcome {sample.outcome!r}")
    if (faulty := histories.earlier(event, False)).any():
        raise InputError(
            f"The person {histories.who(faulty)} has rows after the event, which is in their "
            f"period {histories.period[faulty.argmax()]}. The outcome {sample.outcome!r} must be 1 "
            "only in the period of the event, and that row must be the person's last. If it says "
            "who ever had the event, set it to 0 in the earlier rows; otherwise remove the later "
            "rows."
        )
    plans = [read.get(role, np.array(plan == 1)) for role, plan in plans_of(options).items()]
    live = sample.weights[histories.row] > 0
    open_ended = ~event & (histories.period < given.horizon - 1)
    lost = open_ended & (np.roll(histories.period, -1) == 0)
    modelled = options.dropout is not None
    return Cohort(
        histories,
        sample.rows[histories.row[histories.period == 0]],
        sample.covariates,
        reading.designs.get(DROPOUT, sample.covariates) if modelled else None,
        treatment,
        event,
        *cohorts.follow(given, histories, treatment, plans),
        lost,
        cohorts.models_of(histories, treatment, live),
        cohorts.model_of("dropout", histories, open_ended, lost, live) if modelled else None,
    )
