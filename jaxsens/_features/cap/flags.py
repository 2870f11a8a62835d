"""The flag of capped weights."""

import contextlib
from typing import Annotated, Any

from jaxsens._features.panel import panel


def options(
    given: dict[str, Any],
    *,
    max_weight: Annotated[
        str | None,
        panel("Method")("K", "Cap the weights at a number, or a percentile such as 99%."),
    ] = None,
) -> dict[str, Any]:
    """A number, if the text is one."""
    with contextlib.suppress(TypeError, ValueError):
        return {"max_weight": float(max_weight)}  # type: ignore[arg-type]
    return {"max_weight": max_weight}
