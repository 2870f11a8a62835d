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
from jaxsens._features.censoring import causes, event_flags, events, spells, step, survival, wording
from jaxsens._features.censoring.survival import FollowUp, Survival
from jaxsens._features.feature import Feature
from jaxsens._tables.columns import level_name
from jaxsens._tables.design.completeness import select
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions, nulls
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample, SampleStep
from jaxsens._tables.table import Table

_FEW_AT_RISK = 10


class Censoring(Feature):
    """Its step has no covariates, and so is Kaplan and Meier's, until it is given some."""

    name, option = "censoring", "outcome"
    saved = "survival", "time_unit", "n_events", "n_competing", "competing", "n_lost"
    references = wording.REFERENCES
    wording = staticmethod(wording.wording)

    def chosen(self, value: Any) -> Survival | None:
        return value if isinstance(value, Survival) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        outcome = options.outcome
        both = (
            expressions.parse(getattr(outcome, role), table, role) for role in ("time", "event")
        )
        return usage._replace(outcomes=tuple(both), coded=outcome.coded)

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterator[str]:
        if options.missing == "raise" and not null.keys().isdisjoint(usage.measures):
            yield event_flags.BLANKS

    def read(self, sample: Sample, reading: Reading) -> Sample:
        table, options, usage, kept, _ = reading
        outcome, live = options.outcome, sample.weights > 0
        follow_up, competing = _read_follow_up(reading)
        arms = {"treated": (sample.arm == 1) & live, "control": (sample.arm == 0) & live}
        try:
            survival.check_horizon(outcome, follow_up, arms)
        except InputError as error:  # A doubt may be what explains it.
            raise InputError(" ".join([str(error), *table.doubts])) from None
        repeated: list[str] = []
        if not (sample.stack or "frequency" in usage.named):
            cluster = kept.columns[usage.named["cluster"]] if "cluster" in usage.named else None
            timed_by = set(usage.outcomes[0].columns)
            repeated += spells.doubts(table, sample, follow_up, cluster, timed_by)
        table.doubts.extend(repeated)
        details = {"event": follow_up.event, "struck": follow_up.struck, "competing": competing}
        uncensored = ~follow_up.lost(outcome.horizon)
        own = SampleStep(
            self.name, uncensored, None, 1.0, step.fit, follow_up.time, details=details
        )
        return dataclasses.replace(
            sample,
            y=follow_up.outcome(outcome),
            events=follow_up.struck & (follow_up.time <= outcome.horizon),
            steps=(*sample.steps, own),
            warned_of_repeated_people=bool(repeated),
        )

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        naming.add(event := str(options.outcome.event))
        if options.outcome.cause is None:
            return
        for cause in (
            level_name(options.outcome.cause),
            *sample.step(self.name).details["competing"],
        ):
            if text := naming.add_level(event, cause):
                naming.names[f"{event}[{cause}]"] = text
        naming.allow_levels(event)

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        sample, horizon = job.sample, job.options.outcome.horizon
        followed = follow_up_of(sample).time >= horizon
        for arm, name in ((1, "treated"), (0, "control")):
            rows = (sample.arm == arm) & found.in_population
            if (left := sample.count(rows & followed)) < _FEW_AT_RISK:
                yield (
                    f"Few rows at risk: only {left} of the {sample.count(rows):,} in the {name} "
                    f"arm reach the horizon, {horizon:g}. They stand for all who were censored, so "
                    "the bounds and the interval are unreliable. Choose an earlier horizon."
                )

    def facts(self, job: Job, live: np.ndarray) -> dict[str, Any]:
        sample, outcome, own = job.sample, job.options.outcome, job.sample.step(self.name)
        time, event, struck = follow_up_of(sample)
        ended = live & event & (time <= outcome.horizon)
        codes = () if outcome.coded else ("cause", "censored")  # as results that were saved have it
        facts = {
            "survival": {key: v for key, v in as_json(outcome).items() if key not in codes},
            "time_unit": outcome.unit,
            "n_events": sample.count(ended & struck),
            "n_lost": sample.count(live & ~own.response),
        }
        if outcome.cause is not None:
            facts["n_competing"] = sample.count(ended & ~struck)
            facts["competing"] = list(own.details["competing"])
        return facts


FEATURE = Censoring()


def follow_up_of(sample: Sample) -> FollowUp:
    """Each row's time and event."""
    own = sample.step(FEATURE.name)
    assert own.time is not None
    return FollowUp(own.time, own.details["event"], own.details["struck"])


def _read_follow_up(reading: Reading) -> tuple[FollowUp, tuple[str, ...]]:
    """Also returns the codes that compete."""
    table, options, usage, kept, _ = reading
    outcome, (time, event), competing = options.outcome, usage.outcomes, tuple[str, ...]()
    times = survival.read_times(outcome, time, kept.columns, kept.rows)
    if outcome.coded:
        happened, struck, competing = causes.read_causes(outcome, event, kept.columns, table)
    else:
        happened = struck = events.read_events(event, kept.columns, kept.rows, table)
    found = event_flags.Events(time, event, times, happened, outcome.coded)
    table.doubts.extend(found.doubts(table, kept.columns))
    if not kept.nulls.keys().isdisjoint(usage.measures):
        no_time, no_event = (nulls.unknown(e.code, e, kept.dropped) for e in usage.outcomes)
        if len(blank := np.flatnonzero(no_time | no_event)):
            table.doubts.extend(found.dropped_doubts(select(kept.dropped, blank), ~no_event[blank]))
    return FollowUp(times.copy(), happened, struck), competing
