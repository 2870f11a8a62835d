"""`outcome=Survival(...)`: how it is read, checked and saved."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import Options, as_json
from jaxsens._analysis.options.labels import Naming
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.censoring import (
    causes,
    entry,
    event_flags,
    events,
    risk_sets,
    spells,
    step,
    survival,
    wording,
)
from jaxsens._features.censoring.survival import FollowUp, Survival
from jaxsens._features.feature import Feature
from jaxsens._tables.columns import level_name
from jaxsens._tables.design.completeness import select
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions, nulls
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample, SampleStep
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study

_FEW_AT_RISK = 10


class Censoring(Feature):
    """Its step has no covariates, and so is Kaplan and Meier's, until it is given some.

    A measure of the risk sets has no step, but a statistic. The sample's `details` then hold the
    follow-up.
    """

    name, option = "censoring", "outcome"
    saved = "survival", "time_unit", "n_events", "n_competing", "competing", "n_lost"
    references = wording.REFERENCES
    wording = staticmethod(wording.wording)

    def chosen(self, value: Any) -> Survival | None:
        return value if isinstance(value, Survival) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        outcome = options.outcome
        roles = ("time", "event", "entry")[: 2 + (outcome.entry is not None)]
        parsed = (expressions.parse(getattr(outcome, role), table, role) for role in roles)
        return usage._replace(outcomes=tuple(parsed), coded=outcome.coded)

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterator[str]:
        if options.missing == "raise" and not null.keys().isdisjoint(usage.measures):
            yield event_flags.BLANKS

    def read(self, sample: Sample, reading: Reading) -> Sample:
        table, options, usage, kept, *_ = reading
        outcome, live = options.outcome, sample.weights > 0
        follow_up, competing, entries = _read_follow_up(reading)
        arms = {"treated": (sample.arm == 1) & live, "control": (sample.arm == 0) & live}
        try:
            survival.check_horizon(outcome, follow_up, arms)
        except InputError as error:  # A doubt may be what explains it.
            raise InputError(" ".join([str(error), *table.doubts])) from None
        repeated: list[str] = []
        if not (sample.stack or "frequency" in usage.named):
            cluster = kept.columns[usage.named["cluster"]] if "cluster" in usage.named else None
            timed_by = None if entries else set(usage.outcomes[0].columns)
            repeated += spells.doubts(table, sample, follow_up, cluster, timed_by)
        table.doubts.extend(repeated)
        steps, uncensored = sample.steps, ~follow_up.lost(outcome.horizon)
        if not outcome._of_risk_sets:
            steps = *steps, SampleStep(self.name, uncensored, None, 1.0, step.fit, follow_up.time)
        return dataclasses.replace(
            sample,
            y=follow_up.outcome(outcome),
            events=follow_up.struck & (follow_up.time <= outcome.horizon),
            steps=steps,
            details={**follow_up._asdict(), **entries, "competing": competing},
            warned_of_repeated_people=bool(repeated),
        )

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        naming.add(event := str(options.outcome.event))
        if options.outcome.entry is not None:
            naming.add(str(options.outcome.entry))
        if options.outcome.cause is None:
            return
        for cause in (level_name(options.outcome.cause), *sample.details["competing"]):
            if text := naming.add_level(event, cause):
                naming.names[f"{event}[{cause}]"] = text
        naming.allow_levels(event)

    def prepare(self, job: Job) -> Job:
        outcome, details = job.options.outcome, job.sample.details
        if not outcome._of_risk_sets:
            return job
        columns = {name: details[name] for name in ("time", "event", "entry") if name in details}
        horizon: Any = np.array(outcome.horizon)
        statistic = risk_sets.statistic(outcome.measure, columns, details["struck"], horizon)
        return dataclasses.replace(job, statistic=statistic)

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        sample, outcome, horizon = job.sample, job.options.outcome, job.options.outcome.horizon
        if outcome.measure == "hazard_ratio":
            return
        if outcome.entry is not None:
            yield from entry.cautions(outcome, sample, found.in_population)
        followed = follow_up_of(sample).time >= horizon
        for arm, name in ((1, "treated"), (0, "control")):
            rows = (sample.arm == arm) & found.in_population
            if (left := sample.count(rows & followed)) < _FEW_AT_RISK:
                yield (
                    f"Few rows at risk: only {left} of the {sample.count(rows):,} in the {name} "
                    f"arm reach the horizon, {horizon:g}. Their weights must represent everyone "
                    "who was censored, so the bounds and the interval are unreliable. Choose an "
                    "earlier horizon."
                )

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        sample, outcome = job.sample, job.options.outcome
        time, event, struck = follow_up = follow_up_of(sample)
        ended = live & event & (time <= outcome.horizon)
        # What an analysis does not use is left out, as results that were saved have it.
        unused = ["cause", "censored"] * (not outcome.coded) + ["entry"] * (outcome.entry is None)
        unused += ["horizon"] * (outcome.horizon == np.inf)
        facts = {
            "survival": {key: v for key, v in as_json(outcome).items() if key not in unused},
            "time_unit": outcome.unit,
            "n_events": sample.count(ended & struck),
            "n_lost": sample.count(live & follow_up.lost(outcome.horizon)),
        }
        if outcome.cause is not None:
            facts["n_competing"] = sample.count(ended & ~struck)
            facts["competing"] = list(sample.details["competing"])
        return facts

    def follow_up(self, job: Job, live: np.ndarray) -> np.ndarray:
        sample, details = job.sample, job.sample.details
        time = np.minimum(details["time"], job.options.outcome.horizon) - details.get("entry", 0)
        assert sample.events is not None
        return np.array([sample.by_arm(v, live) for v in (sample.events, np.maximum(time, 0))])


FEATURE = Censoring()


def follow_up_of(sample: Sample) -> FollowUp:
    """Each row's time and event."""
    return FollowUp(*(sample.details[name] for name in FollowUp._fields))


def _read_follow_up(reading: Reading) -> tuple[FollowUp, tuple[str, ...], dict[str, np.ndarray]]:
    """Also returns the codes that compete, and any `entry`."""
    table, options, usage, kept, *_ = reading
    outcome, (time, event), competing = options.outcome, usage.outcomes[:2], tuple[str, ...]()
    times, *entries = survival.read_times(outcome, usage.outcomes[::2], kept.columns, kept.rows)
    if outcome.coded:
        happened, struck, competing = causes.read_causes(outcome, event, kept.columns, table)
    else:
        happened = struck = events.read_events(event, kept.columns, kept.rows, table)
    found = event_flags.Events(time, event, times, happened, outcome.coded)
    table.doubts.extend(found.doubts(table, kept.columns))
    if not kept.nulls.keys().isdisjoint(usage.measures):
        no_time, no_event = (nulls.unknown(e.code, e, kept.dropped) for e in (time, event))
        if len(blank := np.flatnonzero(no_time | no_event)):
            table.doubts.extend(found.dropped_doubts(select(kept.dropped, blank), ~no_event[blank]))
    follow_up = FollowUp(times, happened, struck)
    if entries:
        entry.check(outcome, follow_up, entries[0], kept.rows)
    return follow_up, competing, {"entry": entries[0]} if entries else {}
