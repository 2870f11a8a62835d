"""The treatment's tipping points, as the dropout's Λ grows."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import as_odds_ratios
from jaxsens._errors import InputError
from jaxsens._features.dropout.plot import plot
from jaxsens._features.dropout.wording import step_name
from jaxsens._presentation import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsens._analysis.results.source import ResultSource

_HALVINGS = 5


def plot_frontier(
    source: "ResultSource", given: object, null: float | None, ax: "Axes | None"
) -> "Axes":
    """See `Result.plot_dropout`."""
    setting = source.setting
    if setting.by_person:
        raise InputError(
            "plot_dropout() cannot go with treatment=Sustained(...). Run the analysis at a few "
            "values of Dropout(Lambda=), and compare() the results."
        )
    if "dropout" not in setting.facts or null is None:
        raise InputError("plot_dropout() needs an analysis with dropout=jaxsens.Dropout(...).")
    if setting.model or setting.lipschitz:
        raise InputError(
            f"plot_dropout() cannot go with model={setting.model or 'Lipschitz(...)'}: only the "
            "marginal sensitivity model has a separate Λ for dropout."
        )
    if given is None:
        given = np.geomspace(1, max(5, 2 * setting.facts["dropout"]["Lambda"]), 9)
    strengths = np.unique(as_odds_ratios(given, "dropout_lambdas"))
    if len(strengths) < 2:
        raise InputError("dropout_lambdas needs two or more values, such as [1, 2, 4].")
    canvas.check_available()
    return plot(_frontier(source, strengths, null), setting, null, ax)


def _frontier(source: "ResultSource", strengths: np.ndarray, null: float) -> pd.DataFrame:
    """The `estimate` and `ci` of a `TippingPoint`, at these Λ of the dropout and a few more.

    A tipping point stops at 1 once dropout alone reaches the null. A straight line to that corner
    would show the finding to hold where it does not, so the corner is found by bisection.
    """
    found: dict[float, tuple[float, float]] = {}

    def learn(strength: float) -> None:
        other = source.with_strength(step_name(source.setting), strength, "plot_dropout()")
        point = other.tipping_point(null)
        found[strength] = point.estimate, point.ci

    for strength in strengths.tolist():
        learn(strength)
    for end in (0, 1) * _HALVINGS:
        holds = [strength for strength, points in found.items() if points[end] > 1]
        falls = [strength for strength, points in found.items() if points[end] == 1]
        if holds and falls:
            learn(math.sqrt(max(holds) * min(falls)))
    return pd.DataFrame(list(found.values()), list(found), ["estimate", "ci"]).sort_index()
