"""The flags of sustained plans."""

from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import panel

_flag = panel("Sustained plans")


def options(
    given: dict[str, Any],
    *,
    person: Annotated[
        str | None,
        _flag(
            "COL",
            "The column that identifies people, in a table with a row for each person and "
            "period. --treated and --control are then 1, 0 or a condition.",
        ),
    ] = None,
    period_column: Annotated[
        str | None,
        _flag("COL", "The column that orders each person's rows: a count, days or dates."),
    ] = None,
    periods: Annotated[
        int | None, _flag("N", "The horizon: compare the risks over this many periods.")
    ] = None,
    grace: Annotated[
        int | None, _flag("N", "Under the treated plan, allow a start after this many periods.")
    ] = None,
) -> dict[str, Any]:
    """With these flags, `--treatment` is the treatment in each period."""
    needed = person, period_column, periods
    if all(flag is None for flag in (*needed, grace)):
        return {}
    if periods is None or None in needed or not isinstance(given["treatment"], str):
        raise InputError(
            "Sustained plans need --treatment, --person, --period-column and --periods."
        )
    known = {"person": person, "period": period_column}
    plans = jaxsens.Sustained(given["treatment"], **known, horizon=periods, grace=grace or 0)
    return {"treatment": plans}
