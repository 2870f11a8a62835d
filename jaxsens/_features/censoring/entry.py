"""Delayed entry: its faults in a table, and the risk sets that are too small."""

from collections.abc import Iterator

import numpy as np

from jaxsens._errors import InputError
from jaxsens._features.censoring.survival import FollowUp, Survival
from jaxsens._tables.sample import Sample

_FEW_AT_RISK = 10
_LATE = 0.1  # of the horizon


def check(survival: Survival, follow_up: FollowUp, entry: np.ndarray, rows: np.ndarray) -> None:
    """Every event must come after its row's entry."""
    faults = {
        "is after the time": entry > follow_up.time,
        "is at the time of the event": (entry == follow_up.time) & follow_up.event,
    }
    for fault, bad in faults.items():
        if bad.any():
            raise InputError(
                f"The entry {survival.entry!r} {fault} in {bad.sum():,} rows, first in data row "
                f"{rows[bad.argmax()] + 1:,}. A row is at risk after its entry and up to "
                f"{survival.time!r}, so count both from the same origin. An event on the day of "
                "entry is often put half a day later."
            )


def cautions(survival: Survival, sample: Sample, live: np.ndarray) -> Iterator[str]:
    """A curve that starts from a few rows carries their chance to every later time."""
    time, entry = sample.details["time"], sample.details["entry"]
    live = live & (sample.arm < 2)
    if (first := entry[live].min()) > _LATE * survival.horizon:
        yield (
            f"Nobody is at risk before {survival.time} = {first:g}, so the result is for those who "
            "have had no event by then, and the time before counts as free of it. To make that "
            "plain, count the time, the entry and the horizon from a later origin."
        )
    times = np.unique(time[live & sample.details["event"] & (time <= survival.horizon)])
    for arm, name in ((1, "treated"), (0, "control")):
        rows = live & (sample.arm == arm)
        at_risk = _before(entry[rows], sample.people[rows], times)
        at_risk -= _before(time[rows], sample.people[rows], times)
        if len(times) and at_risk.min() < _FEW_AT_RISK:
            yield (
                f"Few rows at risk: the {name} arm has only {at_risk.min():.0f} at the time "
                f"{times[at_risk.argmin()]:g}, when there is an event. One event among so few "
                "moves the whole later curve, and with none the arm is taken to have no risk. "
                "Start from a later origin, among those who are still free of the event then."
            )


def _before(values: np.ndarray, people: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many people have a value below each of these sorted times."""
    return np.cumsum(np.bincount(np.searchsorted(times, values, "right"), people, len(times) + 1))[
        :-1
    ]
