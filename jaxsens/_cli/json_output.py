"""The JSON output. Users store it, so keys may be added but never changed or removed."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsens._analysis import record
from jaxsens._analysis.result import Result

FORMAT_VERSION = 1


def document(result: Result, null: float | None, source: Mapping[str, Any]) -> str:
    """The result, and what is needed to repeat it."""
    findings, found = result._findings(null, explore=True), result.diagnostics
    content = {
        "format_version": FORMAT_VERSION,
        "bounds": result.to_frame().to_dict("records"),
        "tipping_point": findings.tipping and dataclasses.asdict(findings.tipping),
        "benchmarks": None
        if findings.benchmarks is None
        else _rows(findings.benchmarks, "covariate"),
        "warnings": found.warnings,
        "diagnostics": {
            "arms": _rows(found.arms, "arm"),
            "balance": _rows(found.balance, "column"),
            "dropped_rows": found.dropped_rows,
            "dropped_columns": found.dropped_columns,
            "failed_resamples": found.failed_resamples,
            "failures": found.failures,
        },
        "input": source,
        "options": record.options(result._job) | {"null": null},
        "versions": record.versions(),
    }
    return json.dumps(_strict(content), indent=2, allow_nan=False) + "\n"


def _rows(table: pd.DataFrame, index: str) -> Any:
    return table.reset_index(names=index).to_dict("records")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity. Write null for the one, and "inf" or "-inf" for the other."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
