"""A result from its JSON. Nothing in the file is run."""

import dataclasses
import itertools
import json
import os
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics.tables import MEANS, Diagnostics
from jaxsens._analysis.results import document, omissions, record
from jaxsens._analysis.results.comparison import compare
from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.joint import FromFile
from jaxsens._analysis.results.outcomes import OutcomeComparison
from jaxsens._analysis.results.result import Result
from jaxsens._analysis.results.source import ResultSource
from jaxsens._analysis.run.evidence import ARMS
from jaxsens._analysis.run.tipping import TippingPoint
from jaxsens._errors import InputError
from jaxsens._files import as_path
from jaxsens._presentation.findings import Setting
from jaxsens._presentation.labels import Labels
from jaxsens.core import Status

_FAULTS = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError
_HEAD_BYTES = 2**22
_MOST_BYTES = 2**33  # The most draws that an analysis allows take less.
# One object, with a key of ours before any other object starts a line. A tool may sort the keys.
_START = re.compile(r'\s*\{(?:(?!\n\{).)*?"(?:format_version|ci_lower)"', re.DOTALL)
_COLUMNS = {"means": MEANS, "balance": ["before", "after"], "population": ["sample", "population"]}


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` or the command wrote, in this release or an earlier one.

    Returns:
        A `Result`; or a `Comparison`, if one was saved or the command had `--by` or several
        outcomes. The file holds no rows of the data, so a method that needs them raises
        `InputError`.

    Examples:
        >>> import pathlib, tempfile, jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> result = jaxsens.analyze(data, **study, n_boot=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(file := pathlib.Path(folder, "result.json"))
        ...     jaxsens.load(file).to_frame().equals(result.to_frame())
        True
    """
    text = _read(path)
    try:
        content = json.loads(text)
        version = content.get("format_version") if isinstance(content, dict) else None
        if type(version) is not int or version < 1:
            raise InputError(f"{path} is not a result of jaxsens: it has no valid format_version.")
        if version > document.FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer jaxsens. This one reads up to "
                f"version {document.FORMAT_VERSION}. Upgrade it."
            )
        if "results" in content:
            results = compare({name: _result(one) for name, one in content["results"].items()})
            return _outcomes(results, content["joint"]) if "joint" in content else results
        return _result(content)
    except _FAULTS as error:
        if isinstance(error, InputError) and str(error).startswith(f"{path} "):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged, or is not a result of jaxsens: {cause}.") from None


def _read(path: str | os.PathLike[str]) -> bytes:
    """A large file is read only if it starts like a result."""
    try:
        with as_path(path).open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if len(head) < _HEAD_BYTES:
                return head
            start = head.decode(json.detect_encoding(head), "replace")
            if not _START.match(start):
                raise InputError(
                    f"{path} is not a result of jaxsens: it does not start like one. load opens "
                    "what save() or --save wrote; a table of data goes to analyze."
                )
            if os.fstat(file.fileno()).st_size > _MOST_BYTES:
                raise InputError(
                    f"{path} is not a result of jaxsens: none is over {_MOST_BYTES >> 30} GiB."
                )
            return head + file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


class Stored(ResultSource):
    """It has the tipping point and the benchmarks that its summary had."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.content, self.origin = content, dict(content["input"])
        bounds = _numbers(content["bounds"], document.BOUNDS)
        self.asked = len(bounds)
        if not (
            self.asked
            and (bounds["Lambda"] >= 1).all()
            and bounds.iloc[:, :3].notna().all(axis=None)
        ):
            raise ValueError("its table of bounds is not whole")
        errors = content.get("standard_errors", [dict.fromkeys(document.ERRORS)] * self.asked)
        self.table = bounds.assign(
            **{k: v.array for k, v in _numbers(errors, document.ERRORS).items()}
        )
        if (first := content.get("unconfounded")) is not None:
            self.table.loc[self.asked] = _numbers([first], list(self.table)).iloc[0]
        if content.get("arm_means") is not None:
            self.arms = _arms(content, bounds["Lambda"].tolist())
        self._tipping = None
        if (point := content["tipping_point"]) is not None:
            self._tipping = TippingPoint(*(_number(point[k]) for k in ("estimate", "ci", "null")))
        self._benchmarks = _by_covariate(content["benchmarks"], ["median", "q95", "max"])
        self._left_out = _by_covariate(content.get("leave_out"), omissions.COLUMNS)

    @property
    def setting(self) -> Setting:
        content = self.content
        if "setting" not in content:
            return record.setting_from_options(self.options, content["diagnostics"]["arms"])
        known = Setting.fields_of(content["setting"])
        if known.get("df") is not None:
            known["df"] = _number(known["df"])
        known["repeat_estimates"] = tuple(map(_number, known.get("repeat_estimates", ())))
        return Setting(**known)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.content["options"])

    @property
    def versions(self) -> dict[str, str]:
        return dict(self.content["versions"])

    @property
    def null(self) -> float | None:
        saved = self.options["null"]
        return super().null if saved is None else _number(saved)

    def tips_readily(self, null: float) -> bool:
        return self._tipping is not None and self._tipping.null == null

    def tipping_point(self, null: float) -> TippingPoint:
        if self._tipping is None or self._tipping.null != null:
            raise self.lacks_data(f"The tipping point for the null {null:g} was not saved. It")
        return self._tipping

    @property
    def benchmarks_readily(self) -> bool:
        return self._benchmarks is not None

    def benchmark(self, groups: object = None) -> pd.DataFrame:
        if self._benchmarks is None or groups is not None:
            raise self.lacks_data("A benchmark that was not saved")
        return self._benchmarks

    @property
    def leaves_out_readily(self) -> bool:
        return self._left_out is not None

    def leave_out(self, groups: object = None) -> pd.DataFrame:
        if self._left_out is None or groups is not None:
            raise self.lacks_data("A row of leave_out() that was not saved")
        return self._left_out


def _by_covariate(rows: Any, columns: list[str]) -> pd.DataFrame | None:
    if rows is None:
        return None
    return _numbers(rows, columns).set_axis(
        pd.Index([row["covariate"] for row in rows], name="covariate")
    )


def _result(content: Mapping[str, Any]) -> Result:
    source, saved = Stored(content), content["diagnostics"]
    tables: dict[str, Any] = {}
    for name, index in document.TABLES.items():
        if (rows := saved[name] if name in ("arms", "balance") else saved.get(name)) is not None:
            tables[name] = _table(rows, index, _COLUMNS.get(name, []))
    diagnostics = Diagnostics(
        dropped_rows=int(saved["dropped_rows"]),
        dropped_columns=_texts(saved["dropped_columns"]),
        failed_resamples=int(saved["failed_resamples"]),
        failures={cause: int(count) for cause, count in saved["failures"].items()},
        warnings=_texts(content["warnings"]),
        _labels=_labels(source.setting),
        **tables,
    )
    saved_draws = "draws" in content or "checksum" in content
    result = Result(
        diagnostics=diagnostics,
        _draws=_draws(content, source) if saved_draws else None,
        _source=source,
    )
    result.summary(), repr(diagnostics), source.versions  # A fault is to show now
    return result


def _outcomes(results: Mapping[Hashable, Result], saved: Mapping[str, Any]) -> OutcomeComparison:
    whole = dict(results)
    for name, owner in saved["balance_of"].items():
        shared = results[owner].diagnostics
        found = dataclasses.replace(
            results[name].diagnostics, balance=shared.balance, means=shared.means
        )
        whole[name] = dataclasses.replace(results[name], diagnostics=found)
    rows = saved["simultaneous"] or []
    table = _numbers(rows, document.BOUNDS)
    table.insert(0, "outcome", [row["outcome"] for row in rows])
    controls, refusal = (
        _texts(saved["negative_controls"]),
        saved["refusal"] and str(saved["refusal"]),
    )
    if not {*controls, *table["outcome"]} <= whole.keys():
        raise ValueError("its joint answers name an outcome that it lacks")
    joint = FromFile(controls, refusal, table, _number(saved["confounding_floor"]))
    outcomes = OutcomeComparison(whole, joint)
    outcomes.summary()  # A fault is to show now.
    return outcomes


def _labels(setting: Setting) -> Labels:
    _texts([*setting.labels.values(), *setting.arm_labels.values()])
    return Labels(setting.labels, setting.arm_labels)


def _draws(content: Mapping[str, Any], source: Stored) -> Draws:
    saved = content["draws"]
    status = np.array([Status(code) for code in saved["status"]], np.int32)
    lower, upper = (
        np.array([list(map(_number, row)) for row in saved[end]]).reshape(len(status), source.asked)
        for end in ("lower", "upper")
    )
    if document.checksum(source.table.to_numpy(), lower, upper, status) != content["checksum"]:
        raise ValueError("its numbers have changed since it was saved")
    return Draws(lower, upper, status)


def _arms(content: Mapping[str, Any], lambdas: list[float]) -> pd.DataFrame:
    rows = content["arm_means"]
    table = _numbers(rows, document.BOUNDS + document.ERRORS)
    if [(row["arm"], row["Lambda"]) for row in rows] != list(itertools.product(ARMS, lambdas)):
        raise ValueError("its table of arm means is not whole")
    if "checksum" in content and document.checksum(table.to_numpy()) != content["arm_checksum"]:
        raise ValueError("its numbers have changed since it was saved")
    table.insert(0, "arm", [row["arm"] for row in rows])
    return table


def _number(value: object) -> float:
    if value is None or value in ("inf", "-inf"):
        return float(value or "nan")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"it has {str(value)[:20]!r} where a number belongs")
    return float(value)


def _numbers(rows: Any, columns: list[str]) -> pd.DataFrame:
    values = [[_number(row[name]) for name in columns] for row in rows]
    return pd.DataFrame(values, columns=columns, dtype=float)


def _table(rows: Any, index: str | None, columns: list[str]) -> pd.DataFrame:
    names = columns or [name for name in rows[0] if name != index]
    as_given = "arm", "step", "rows", "period", "column"
    table = pd.DataFrame(
        {k: [row[k] if k in as_given else _number(row[k]) for row in rows] for k in names}
    )
    return table.set_axis([row[index] for row in rows]) if index else table


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError("it has something else where a list of texts belongs")
    return tuple(values)
