"""The flag of a quantile."""

from typing import Annotated, Any

import jaxsens
from jaxsens._features.panel import panel


def options(
    given: dict[str, Any],
    *,
    quantile: Annotated[
        float | None, panel("Other statistics")("P", "Compare this quantile: 0.5 for the median.")
    ] = None,
) -> dict[str, Any]:
    """It takes the place of each arm's mean."""
    return {} if quantile is None else {"statistic": jaxsens.Quantile(quantile)}
