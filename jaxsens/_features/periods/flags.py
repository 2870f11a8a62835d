"""The flags of a treatment over several periods."""

import re
from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import as_code, panel


def options(
    given: dict[str, Any],
    *,
    period: Annotated[
        list[str] | None,
        panel("Periods")(
            "'COL ~ FORMULA'",
            "A period's treatment and covariates. Repeat it, in the order of time. --treated and "
            "--control are then plans, such as 1,1 and 0,0.",
        ),
    ] = None,
) -> dict[str, Any]:
    """Each `--period` takes the place of `--treatment`."""
    if not period:
        return {}
    if given["treatment"] is not None:
        raise InputError("--treatment cannot go with --period: give each period as --period.")
    models: dict[str, str] = {}
    for text in period:
        if not (match := re.fullmatch(r"\s*(?:`([^`]+)`|([^~]+?))\s*~(.*)", text, re.DOTALL)):
            raise InputError(
                f"--period must be a column and its covariates, such as 'a2 ~ age + a1', not "
                f"{text!r}. For no covariates, write 'a1 ~ 1'."
            )
        if (name := match[1] or match[2]) in models:
            raise InputError(f"--period names {name!r} twice. Each period has its own column.")
        models[name] = match[3].strip()
    plans = {
        role: [as_code(level.strip()) for level in given[role].split(",")]
        for role in ("treated", "control")
        if given[role] is not None
    }
    return {"treatment": jaxsens.Periods(models), **plans}
