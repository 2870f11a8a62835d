"""`outcome=Rate(...)`: how it is read, checked, saved and worded."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.labels import Naming
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.feature import Feature
from jaxsens._features.rate import step
from jaxsens._features.rate.option import Rate
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.spans import read_span
from jaxsens._tables.table import Table
from jaxsens.core._parts import StatisticData, Study


class RateFeature(Feature):
    """The sample's outcome is each row's own rate."""

    name, option = "rate", "outcome"

    def chosen(self, value: Any) -> Rate | None:
        return value if isinstance(value, Rate) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        both = (
            expressions.parse(getattr(options.outcome, r), table, r) for r in ("time", "events")
        )
        return usage._replace(outcomes=tuple(both))

    def read(self, sample: Sample, reading: Reading) -> Sample:
        (timed, counted), (columns, rows, *_) = reading.usage.outcomes, reading.kept
        time, in_days = read_span(timed, columns, rows, "The time")
        events = expressions.values(counted, columns, rows, "The events")
        faults = {
            f"The events {counted.text!r} are negative": events < 0,
            f"The time {timed.text!r} is negative": time < 0,
            f"The time {timed.text!r} is zero despite an event": (time == 0) & (events > 0),
        }
        for fault, bad in faults.items():
            if bad.any():
                raise InputError(
                    f"{fault} in {bad.sum():,} rows, first in data row {rows[bad.argmax()] + 1:,}. "
                    "Correct those rows. An event on the first day is often given half a day."
                )
        for arm, name in enumerate(("control", "treated")):
            if not time[(sample.arm == arm) & (sample.weights > 0)].any():
                raise InputError(f"The time {timed.text!r} is zero throughout the {name} arm.")
        details = {"events": events.copy(), "time": time.copy(), "in_days": in_days}
        y = events / np.where(time > 0, time, 1)
        return dataclasses.replace(sample, y=y, outcome=counted.text, details=details)

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        naming.add(str(options.outcome.time))

    def prepare(self, job: Job) -> Job:
        columns: Any = {"time": job.sample.details["time"]}
        return dataclasses.replace(job, statistic=StatisticData(step.lay_out, columns, {}))

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        details, rate = job.sample.details, job.options.outcome
        events, time = (details[name][found.in_population] for name in ("events", "time"))
        if (events % 1).any():
            swapped = " Rate takes the events first, and then the time." * (not (time % 1).any())
            yield (
                f"The events {rate.events!r} are not all whole numbers, so they do not look like "
                f"counts.{swapped}"
            )
        elif set(np.unique(events)) == {1, 2}:
            yield (
                f"The events {rate.events!r} are 1 or 2 in every row, and were counted so. If they "
                f'are codes, give a condition such as "{rate.events} == 2".'
            )

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        time, in_days = str(job.options.outcome.time), job.sample.details["in_days"]
        return {self.name: {"time": time, "in_days": in_days}}

    def follow_up(self, job: Job, live: np.ndarray) -> np.ndarray:
        return np.array(
            [job.sample.by_arm(job.sample.details[k], live) for k in ("events", "time")]
        )

    def wording(self, setting: Setting) -> Wording:
        facts = setting.facts[self.name]
        time = setting.name(facts["time"])
        events, total = (sum(each or ()) for each in (setting.events, setting.person_time))
        unit, units = (
            ("day", "days") if facts["in_days"] else (f"unit of {time}", f"units of {time}")
        )
        return Wording(
            f"The two arms had {events:,.10g} events in {total:,.7g} {units}. "
            "An arm's rate is its weighted events over its weighted time. If the rate changes over "
            "time, that average depends on the length of follow-up.",
            measure=f"the rate of {setting.outcome} per {unit}",
            scale="rate ratio" if setting.ratio else "rate difference",
        )


FEATURE = RateFeature()
