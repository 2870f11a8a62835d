"""The flags of a time to an event."""

import contextlib
import datetime
import re
from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import as_code, panel

_flag = panel("Censored times")


def options(
    given: dict[str, Any],
    *,
    event: Annotated[
        str | None, _flag("EXPR", "1 for an event, 0 for a censored row; or see --cause.")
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
        str | None, _flag("NAME", "rmst (default), the restricted mean; risk; or time_lost.")
    ] = None,
) -> dict[str, Any]:
    """With these flags, `--outcome` is a time."""
    if all(flag is None for flag in (event, horizon, measure, cause, censored or None)):
        return {}
    if event is None or horizon is None:
        raise InputError("A censored time needs both --event and --horizon.")
    codes = [None if text == "" else as_code(text) for text in censored or ["0"]]
    outcome = jaxsens.Survival(
        given["outcome"],
        event,
        horizon=_horizon(horizon),
        measure=measure or "rmst",
        cause=None if cause is None else as_code(cause),
        censored=codes[0] if len(codes) == 1 else codes,
    )
    return {"outcome": outcome}


def _horizon(text: str) -> float | datetime.timedelta:
    with contextlib.suppress(ValueError):
        return float(text)
    if match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(week|day|hour|minute|second)s?\s*", text):
        with contextlib.suppress(OverflowError):
            return datetime.timedelta(**{f"{match[2]}s": float(match[1])})
    raise InputError(
        f"--horizon must be a number, or a duration such as '365 days' or '48 hours', not {text!r}."
    )
