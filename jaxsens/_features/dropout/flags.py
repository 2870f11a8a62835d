"""The flags of dropout."""

from typing import Annotated, Any

import jaxsens
from jaxsens._features.panel import panel

_flag = panel("Dropout")


def options(
    given: dict[str, Any],
    *,
    dropout: Annotated[
        bool,
        _flag(
            "",
            "Use inverse probability of censoring weights: for missing outcomes, or with --event "
            "for censoring.",
            "--dropout",
        ),
    ] = False,
    dropout_covariates: Annotated[
        str | None,
        _flag(
            "FORMULA",
            "The covariates of the dropout model, if they differ from --covariates. Implies "
            "--dropout.",
        ),
    ] = None,
    dropout_lambda: Annotated[
        float | None, _flag("VALUE", "The dropout's own Λ, 1 by default. Implies --dropout.")
    ] = None,
) -> dict[str, Any]:
    """The options of `analyze` that these flags stand for. `given` has the others."""
    if not dropout and dropout_covariates is None and dropout_lambda is None:
        return {}
    strength = 1 if dropout_lambda is None else dropout_lambda
    return {"dropout": jaxsens.Dropout(dropout_covariates, strength)}
