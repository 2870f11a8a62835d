"""Sensitivity analysis for inverse probability weighting, by the percentile bootstrap, in JAX.

`analyze` takes a table. `jaxsens.core` takes arrays, and works under `jit`, `vmap` and `grad`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsens._errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from jaxsens import core, datasets
    from jaxsens._analysis.analyze import analyze
    from jaxsens._analysis.diagnostics import Diagnostics
    from jaxsens._analysis.fixed_shift import ShiftResult, fixed_shift
    from jaxsens._analysis.lipschitz import Lipschitz
    from jaxsens._analysis.matched_pairs import MatchedPairsResult, matched_pairs
    from jaxsens._analysis.result import Draws, Result
    from jaxsens._analysis.tipping import TippingPoint

__version__ = "0.1.0"

__all__ = [
    "AnalysisWarning",
    "Diagnostics",
    "Draws",
    "InputError",
    "Lipschitz",
    "MatchedPairsResult",
    "Result",
    "ShiftResult",
    "TippingPoint",
    "analyze",
    "core",
    "datasets",
    "fixed_shift",
    "matched_pairs",
]

# Names load on first use, so that the core does not import pandas, nor `--help` JAX.
_HOMES = {
    "analyze": "analyze",
    "Diagnostics": "diagnostics",
    "Draws": "result",
    "fixed_shift": "fixed_shift",
    "Lipschitz": "lipschitz",
    "matched_pairs": "matched_pairs",
    "MatchedPairsResult": "matched_pairs",
    "Result": "result",
    "ShiftResult": "fixed_shift",
    "TippingPoint": "tipping",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("core", "datasets"):
            return importlib.import_module(f"jaxsens.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxsens._analysis.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxsens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
