"""The worst-case p-value at each Λ: the least α at which its interval would exclude the null."""

import numpy as np

from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.source import ResultSource
from jaxsens._analysis.run.errors import Ends, Link, critical_value


def p_values(source: ResultSource, draws: Draws | None, null: float | None) -> np.ndarray:
    """NaN where there is no null or no interval; or no draws, for an interval of those."""
    table, setting = source.table.iloc[: source.asked], source.setting
    of_draws = setting.by_percentiles
    if null is None or (of_draws and draws is None):
        return np.full(len(table), np.nan)
    if of_draws:
        assert draws is not None
        # The sample itself counts as one more resample, so that no p-value is zero.
        beyond = np.minimum((draws.lower <= null).sum(axis=0), (draws.upper >= null).sum(axis=0))
        tail = (1 + beyond) / (1 + (~np.isnan(draws.lower)).sum(axis=0))
    else:
        link = Link.of_effect(setting.scale)
        bounds, limits = (link(Ends(table[f"{k}lower"], table[f"{k}upper"])) for k in ("", "ci_"))
        errors, outwards = table[["se_lower", "se_upper"]].to_numpy().T, np.array([[1], [-1]])
        with np.errstate(all="ignore"):
            distance = outwards * (bounds - (np.log(null) if setting.ratio else null)) / errors
            tail = _tail(distance, outwards * (bounds - limits) / errors, setting.alpha).min(axis=0)
    return np.where(table["ci_lower"].isna(), np.nan, np.minimum(2 * tail, 1))


def _tail(distance: np.ndarray, critical: np.ndarray, alpha: float) -> np.ndarray:
    """Of Student's t, with the degrees of freedom that gave the interval its critical value."""
    from scipy.special import stdtr, stdtridf  # noqa: PLC0415 - slow to import

    normal = ~(critical > critical_value(alpha, np.inf) * (1 + 1e-7))
    return np.asarray(stdtr(np.where(normal, np.inf, stdtridf(alpha / 2, -critical)), -distance))
