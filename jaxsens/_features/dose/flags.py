"""The flags of a dose."""

from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import panel

_flag = panel("Doses")


def options(
    given: dict[str, Any],
    *,
    dose: Annotated[
        str | None,
        _flag("EXPR", "A treatment that is a number. --treated and --control are then two doses."),
    ] = None,
    degree: Annotated[
        int | None, _flag("N", "The degree of the dose-response polynomial, 2 by default.")
    ] = None,
) -> dict[str, Any]:
    """`--dose` takes the place of `--treatment`."""
    if dose is None:
        if degree is not None:
            raise InputError("--degree needs --dose.")
        return {}
    if given["treatment"] is not None:
        raise InputError("--dose cannot go with --treatment or --period: it is the treatment.")
    return {"treatment": jaxsens.Dose(dose) if degree is None else jaxsens.Dose(dose, degree)}
