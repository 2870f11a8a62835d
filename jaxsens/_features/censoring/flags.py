"""The flags of a time to an event."""

import contextlib
import datetime
import re
import sys
from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import as_code, panel

_flag = panel("Censored times")


def options(
    given: dict[str, Any],
    *,
    event: Annotated[
        list[str] | None,
        _flag(
            "EXPR",
            "1 for an event, 0 for a censored row; or see --cause. One for each --outcome, and "
            "then each --negative-control.",
        ),
    ] = None,
    cause: Annotated[
        str | None, _flag("CODE", "The event to measure. The other codes compete with it.")
    ] = None,
    censored: Annotated[
        list[str] | None, _flag("CODE", "A code for a censored row, if not 0. Repeatable.")
    ] = None,
    horizon: Annotated[
        str | None, _flag("TIME", "Compare the arms up to this time. For durations: '365 days'.")
    ] = None,
    measure: Annotated[
        str | None,
        _flag("NAME", "rmst (default), the restricted mean; risk; time_lost; or hazard_ratio."),
    ] = None,
    entry: Annotated[
        str | None, _flag("EXPR", "For delayed entry: the time after which a row is at risk.")
    ] = None,
) -> dict[str, Any]:
    """With these flags, each `--outcome` is a time."""
    if all(
        flag is None for flag in (event or None, horizon, measure, cause, censored or None, entry)
    ):
        return {}
    if not event or (horizon is None and measure != "hazard_ratio"):
        raise InputError(
            "A censored time needs both --event and --horizon. Only --measure hazard_ratio can do "
            "without a horizon."
        )
    codes = [None if text == "" else as_code(text) for text in censored or ["0"]]
    times = given["outcome"]
    if min(len(event), len(times)) == 1 < max(len(event), len(times)) and not given["controlled"]:
        # A script may repeat a flag to override its own default.
        times, event = times[-1:], event[-1:]
        print(
            f"Warning: Only the last --outcome and --event, {times[0]} and {event[0]}, are "
            "analysed. For several outcomes, give an --event for each --outcome.",
            file=sys.stderr,
        )
    if len(event) != len(times):
        raise InputError(
            f"There are {len(times)} of --outcome and --negative-control, but {len(event)} of "
            "--event. Give an event for each time, in the same order."
        )
    known: dict[str, Any] = {
        "horizon": None if horizon is None else _horizon(horizon),
        "entry": entry,
        "measure": measure or "rmst",
        "cause": None if cause is None else as_code(cause),
        "censored": codes[0] if len(codes) == 1 else codes,
    }
    return {
        "outcome": [jaxsens.Survival(*pair, **known) for pair in zip(times, event, strict=True)]
    }


def _horizon(text: str) -> float | datetime.timedelta:
    with contextlib.suppress(ValueError):
        return float(text)
    if match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(week|day|hour|minute|second)s?\s*", text):
        with contextlib.suppress(OverflowError):
            return datetime.timedelta(**{f"{match[2]}s": float(match[1])})
    raise InputError(
        f"--horizon must be a number, or a duration such as '365 days' or '48 hours', not {text!r}."
    )
