"""`statistic=Statistic(...)`: how it is read, checked, saved and worded."""

import dataclasses
from typing import Any

import numpy as np

from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.feature import Feature
from jaxsens._features.own_statistic import step
from jaxsens._features.own_statistic.option import Statistic
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._runtime.settings import float64
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions
from jaxsens._tables.table import Table
from jaxsens.core._parts import StatisticData, Study, UserCode


class OwnStatistic(Feature):
    """The function is tried once before anything is fitted, so that its faults are named."""

    name, option = "own_statistic", "statistic"

    def chosen(self, value: Any) -> Statistic | None:
        return value if isinstance(value, Statistic) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        role = "Statistic(columns=)"
        names = (table.find(name, role) for name in options.statistic.columns)
        further = [(role, expressions.parse(name, table, role)) for name in names]
        return usage._replace(further=[*usage.further, *further])

    def prepare(self, job: Job) -> Job:
        sample, given = job.sample, job.options.statistic
        columns: Any = {name: np.nan_to_num(sample.extras[name]) for name in given.columns}
        code, rows = UserCode.of(given.function), np.flatnonzero(~sample.unasked).astype(np.int32)
        _check(job, code, {name: values[rows] for name, values in columns.items()}, rows)
        settings = {"code": code, "rows": rows, "heaviest": np.array(sample.heaviest)}
        kind = {"by_arm": False, "searched": True, "float64": True}
        return dataclasses.replace(
            job, statistic=StatisticData(step.lay_out, columns, settings, **kind)
        )

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        given = job.options.statistic
        return {self.name: {"name": given.name, "null": given.null, "columns": list(given.columns)}}

    def wording(self, setting: Setting) -> Wording:
        name = setting.facts[self.name]["name"]
        return Wording(
            f"The {name} is the analyst's own function of the weights.",
            effect=f"{name} for the effect",
            scale=name,
            one_number="statistic=Statistic(...)",
        )

    def null(self, setting: Setting, usual: float | None) -> float | None:
        null = setting.facts[self.name]["null"]
        return None if null is None else float(null)


FEATURE = OwnStatistic()


def _check(job: Job, code: Any, columns: dict[str, np.ndarray], rows: np.ndarray) -> None:
    sample, start = job.sample, f"The function of Statistic({job.options.statistic.name!r})"
    weights = (sample.weights * (sample.arm < 2) * ~np.isnan(sample.y))[rows]
    weights *= 1 + np.arange(len(rows)) * 0.618034 % 1  # Even ones could be a stationary point.
    try:
        with float64():
            found = step.try_out(
                code, weights, sample.a[rows], np.nan_to_num(sample.y[rows]), columns
            )
            value, gradient = map(np.asarray, found)
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{start} failed: {cause}. It is called with the weights, a, y and then its columns by "
            "name. It must use jax.numpy, with no NumPy, boolean indexing or `if` on its arguments."
        ) from error
    if not (np.isfinite(value) and np.isfinite(gradient[weights > 0]).all()):
        raise InputError(
            f"{start}, or its gradient, is not finite on the full sample. It must cope with rows "
            "of weight zero, whose missing values are given as 0."
        )
    if not gradient[weights > 0].any():
        raise InputError(
            f"{start} has a gradient of zero by the weights, so a search cannot bound it. It "
            "ignores them, or moves in steps. For a quantile, use jaxsens.Quantile."
        )
