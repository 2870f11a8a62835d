"""A result as JSON. Users store it, so keys may be added but never changed or removed."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.source import ResultSource
from jaxsens._presentation.findings import Findings, e_values

FORMAT_VERSION = 1
BOUNDS, ERRORS = ["Lambda", "lower", "upper", "ci_lower", "ci_upper"], ["se_lower", "se_upper"]
# The tables of `Diagnostics`, each with the name of its index if that says something.
TABLES = {
    "arms": "arm",
    "balance": "column",
    "means": "column",
    "population": "column",
    "calibration": None,
    "quantiles": None,
    "steps": None,
    "periods": None,
}
COUNTS = "dropped_rows", "dropped_columns", "failed_resamples", "failures"


def content(
    source: ResultSource, findings: Findings, null: float | None, draws: Draws | None
) -> dict[str, Any]:
    """The result, and what is needed to repeat it. It has nothing of single rows of the data."""
    found, setting, table = findings.diagnostics, findings.setting, source.table
    tables = {name: _rows(getattr(found, name), index) for name, index in TABLES.items()}
    unasked = table.iloc[source.asked :]
    document = {
        "format_version": FORMAT_VERSION,
        "bounds": _rows(findings.table),
        "tipping_point": findings.tipping and dataclasses.asdict(findings.tipping),
        "benchmarks": _rows(findings.benchmarks, "covariate"),
        "warnings": found.warnings,
        "diagnostics": tables | {name: getattr(found, name) for name in COUNTS},
        "input": source.origin,
        "options": source.options
        | ({} if null is None and "null" in source.options else {"null": null}),
        "versions": source.versions,
        "standard_errors": _rows(table.iloc[: source.asked][ERRORS]),
        "unconfounded": _rows(unasked)[0] if len(unasked) else None,
        "arm_means": _rows(source.arms),
        "e_value": e_values(findings),
        "setting": setting.saved(),
        "leave_out": _rows(findings.left_out, "covariate"),
    }
    if draws is not None:
        document["draws"] = {name: values.tolist() for name, values in vars(draws).items()}
        document["checksum"] = checksum(table.to_numpy(), draws.lower, draws.upper, draws.status)
        if source.arms is not None:  # Earlier releases read the first checksum as it was.
            document["arm_checksum"] = checksum(source.arms[BOUNDS + ERRORS].to_numpy())
    return document


def checksum(*arrays: np.ndarray) -> str:
    """Of the numbers, so that it does not matter how the text is laid out."""
    values = np.concatenate([np.ravel(array) for array in arrays]).astype("<f8")
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values + 0.0).tobytes()).hexdigest()


def as_text(document: Mapping[str, Any]) -> str:
    """Strict JSON."""
    return json.dumps(_strict(document), indent=2, allow_nan=False) + "\n"


def _rows(table: pd.DataFrame | None, index: str | None = None) -> Any:
    if table is None:
        return None
    return (table.reset_index(names=index) if index else table).to_dict("records")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity. Write null for the one, and "inf" or "-inf" for the other."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
