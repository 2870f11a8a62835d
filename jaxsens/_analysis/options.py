"""Checks on options, and the one table of which go together."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsens._errors import InputError, suggestion
from jaxsens.core._arguments import check_lambdas

MAX_RESAMPLES = 10_000_000
MAX_LAMBDAS = 10_000
MAX_DRAWS = 100_000_000
MAX_LAMBDA = 1e9

_MEANS = ("mean", "nonrespondent_mean")
Test = Callable[[Any], bool]


def _given(value: Any) -> bool:
    return value is not None


def _absent(value: Any) -> bool:
    return value is None


def _is(*names: str) -> Test:
    return lambda value: isinstance(value, str) and value in names


def _is_not(name: str) -> Test:
    return lambda value: not _is(name)(value)


_OWN_DESIGN = "your own resamples must already reflect the design"
_CONFLICTS: list[tuple[str, Test, str, Test, str]] = [
    ("estimand", _is("ate", "att", "atc"), "treatment", _absent, "an effect needs a treatment"),
    ("estimand", _is(*_MEANS), "treatment", _given, "the means are for missing outcomes"),
    ("treated", _given, "treatment", _absent, "it names a level of the treatment"),
    ("scale", _is_not("difference"), "treatment", _absent, "a ratio compares two arms"),
    ("resamples", _given, "cluster", _given, _OWN_DESIGN),
    ("resamples", _given, "strata", _given, _OWN_DESIGN),
    ("scores", _given, "propensity", _is_not("logit"), "given scores are not fitted"),
    ("lipschitz", _given, "estimator", _is("quantile_balancing"), "choose one way to narrow"),
    ("lipschitz", _given, "mesh", _given, "its linear programs run on the host"),
    ("shift", _given, "estimator", _is("quantile_balancing"), "use 'sipw' for one fixed shift"),
]


def check_together(options: Mapping[str, Any]) -> None:
    """Refuse, by name, options that cannot go together."""

    def show(name: str) -> str:
        value = options.get(name)
        return f"{name}={value!r}" if isinstance(value, str | None) else f"{name}="

    for first, first_test, second, second_test, reason in _CONFLICTS:
        if first_test(options.get(first)) and second_test(options.get(second)):
            raise InputError(f"{show(first)} cannot go with {show(second)}: {reason}.")


def refuse_unknown(unknown: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """Refuse a misspelt keyword with the nearest real one."""
    for name in unknown:
        raise InputError(f"Unknown option {name!r}. {suggestion(name, list(known))}")


def as_odds_ratios(values: Any, name: str = "lambdas", symbol: str = "Λ") -> np.ndarray:
    """A vector of Λ or Γ, in the order given."""
    try:
        array = np.array(values, np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, not {values!r}.") from None
    if array.ndim != 1 or not 0 < len(array) <= MAX_LAMBDAS:
        raise InputError(f"{name} must be a flat list of 1 to {MAX_LAMBDAS:,} numbers.")
    check_lambdas(array, name, symbol)
    if array.max() > MAX_LAMBDA:
        raise InputError(f"{name} has {array.max():g}. The limit is {MAX_LAMBDA:g}.")
    return array


def as_alpha(alpha: Any) -> float:
    """One minus the confidence level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(
            f"alpha must lie strictly between 0 and 1, not {alpha!r}. For 95%, give 0.05."
        )
    return float(alpha)


def as_resamples(resamples: Any, n: int, rows: np.ndarray) -> np.ndarray:
    """Copy the caller's multipliers, for the analysed rows."""
    try:
        array = np.asarray(resamples)
        array = array if array.dtype.kind in "buif" else array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError("resamples must be a rectangular array of numbers.") from None
    if array.ndim != 2 or array.shape[1] != n or not len(array):
        raise InputError(
            f"resamples must have a row for each resample and a column for each of the table's "
            f"{n:,} rows, not shape {array.shape}."
            + (" Transpose it." if array.ndim == 2 and len(array) == n else "")
        )
    array = array[:, rows]
    if not (np.isfinite(array).all() and (array >= 0).all()):
        raise InputError("resamples must be finite and not negative: they multiply the weights.")
    if n > 50 and array.max() <= n < 4 * array.mean() and not (array[0] % 1).any():
        raise InputError(
            "resamples looks like row numbers. Give how often each row is drawn, as from "
            "numpy.bincount(rows, minlength=n)."
        )
    return array
