"""Sensitivity analysis for inverse probability weighting, by the percentile bootstrap, in JAX.

`analyze` takes a table. `jaxsens.core` takes arrays, and works under `jit`, `vmap` and `grad`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsens._errors import AnalysisWarning, InputError
from jaxsens._runtime import process as _process  # noqa: F401 - it notes how things stand now

if TYPE_CHECKING:
    from jaxsens import core, datasets
    from jaxsens._analysis.analyze import analyze
    from jaxsens._analysis.analyze_outcomes import analyze_outcomes
    from jaxsens._analysis.diagnostics.tables import Diagnostics
    from jaxsens._analysis.fixed_shift import ShiftResult, fixed_shift
    from jaxsens._analysis.matched_pairs import MatchedPairsResult, matched_pairs
    from jaxsens._analysis.options.lipschitz import Lipschitz
    from jaxsens._analysis.results.comparison import Comparison, compare
    from jaxsens._analysis.results.draws import Draws
    from jaxsens._analysis.results.loading import load
    from jaxsens._analysis.results.outcomes import OutcomeComparison
    from jaxsens._analysis.results.pooling import pool
    from jaxsens._analysis.results.result import Result
    from jaxsens._analysis.run.tipping import TippingPoint
    from jaxsens._features.censoring.survival import Survival
    from jaxsens._features.coefficient.option import Coefficient
    from jaxsens._features.dose.option import Dose
    from jaxsens._features.dropout.option import Dropout
    from jaxsens._features.own_statistic.option import Statistic
    from jaxsens._features.periods.plans import Periods
    from jaxsens._features.quantile.option import Quantile
    from jaxsens._features.rate.option import Rate
    from jaxsens._features.sustained.option import Sustained
    from jaxsens._solvers.learning.learners import Learners
    from jaxsens._tables.design.replicates import Replicates
    from jaxsens.core._parts import Marginal

__version__ = "0.1.0"

__all__ = [
    "AnalysisWarning",
    "Coefficient",
    "Comparison",
    "Diagnostics",
    "Dose",
    "Draws",
    "Dropout",
    "InputError",
    "Learners",
    "Lipschitz",
    "Marginal",
    "MatchedPairsResult",
    "OutcomeComparison",
    "Periods",
    "Quantile",
    "Rate",
    "Replicates",
    "Result",
    "ShiftResult",
    "Statistic",
    "Survival",
    "Sustained",
    "TippingPoint",
    "analyze",
    "analyze_outcomes",
    "compare",
    "core",
    "datasets",
    "fixed_shift",
    "load",
    "matched_pairs",
    "pool",
]

# Names load on first use, so that the core does not import pandas, nor `--help` JAX.
_HOMES = {
    "analyze": "_analysis.analyze",
    "analyze_outcomes": "_analysis.analyze_outcomes",
    "OutcomeComparison": "_analysis.results.outcomes",
    "Coefficient": "_features.coefficient.option",
    "compare": "_analysis.results.comparison",
    "Comparison": "_analysis.results.comparison",
    "Diagnostics": "_analysis.diagnostics.tables",
    "Dose": "_features.dose.option",
    "Draws": "_analysis.results.draws",
    "Dropout": "_features.dropout.option",
    "fixed_shift": "_analysis.fixed_shift",
    "Learners": "_solvers.learning.learners",
    "Lipschitz": "_analysis.options.lipschitz",
    "load": "_analysis.results.loading",
    "Marginal": "core._parts",
    "matched_pairs": "_analysis.matched_pairs",
    "MatchedPairsResult": "_analysis.matched_pairs",
    "Periods": "_features.periods.plans",
    "pool": "_analysis.results.pooling",
    "Quantile": "_features.quantile.option",
    "Rate": "_features.rate.option",
    "Replicates": "_tables.design.replicates",
    "Result": "_analysis.results.result",
    "ShiftResult": "_analysis.fixed_shift",
    "Statistic": "_features.own_statistic.option",
    "Survival": "_features.censoring.survival",
    "Sustained": "_features.sustained.option",
    "TippingPoint": "_analysis.run.tipping",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("core", "datasets"):
            return importlib.import_module(f"jaxsens.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxsens.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxsens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
