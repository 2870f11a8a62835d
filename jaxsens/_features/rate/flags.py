"""The flag of a rate."""

from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import panel


def options(
    given: dict[str, Any],
    *,
    person_time: Annotated[
        list[str] | None,
        panel("Other statistics")(
            "EXPR",
            "Compare rates: --outcome counts the events in this time at risk. Give one for all the "
            "outcomes, or one for each.",
        ),
    ] = None,
) -> dict[str, Any]:
    """With this flag, each `--outcome` is a number of events."""
    if not person_time:
        return {}
    events = given["outcome"]
    if not all(isinstance(one, str) for one in events):
        raise InputError("--person-time cannot go with --event: choose a rate or a censored time.")
    if len(person_time) not in (1, len(events)):
        raise InputError(
            f"There are {len(events)} of --outcome and --negative-control, but {len(person_time)} "
            "of --person-time. Give one for all, or one for each in the same order."
        )
    times = person_time * (len(events) // len(person_time))
    return {"outcome": list(map(jaxsens.Rate, events, times))}
