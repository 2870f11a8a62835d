"""The flags of a marginal structural model."""

from typing import Annotated, Any

import jaxsens
from jaxsens._errors import InputError
from jaxsens._features.panel import panel

_flag = panel("Other statistics")


def options(
    given: dict[str, Any],
    *,
    structural_model: Annotated[
        str | None, _flag("FORMULA", "A weighted regression of the outcome, such as 'quit * sex'.")
    ] = None,
    coefficient: Annotated[
        str | None, _flag("TERM", "The term of that regression to bound, such as 'quit:sex'.")
    ] = None,
) -> dict[str, Any]:
    """The two go together."""
    if structural_model is None and coefficient is None:
        return {}
    if structural_model is None or coefficient is None:
        raise InputError("A coefficient needs both --structural-model and --coefficient.")
    if given.get("statistic") is not None:
        raise InputError("--coefficient cannot go with --quantile: choose one statistic.")
    return {"statistic": jaxsens.Coefficient(structural_model, coefficient)}
