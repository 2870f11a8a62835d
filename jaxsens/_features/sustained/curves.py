"""Each plan's risk by the end of each period, with the numbers at risk."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsens._analysis.run.evidence import ARMS, along_curves
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.censoring.plot import draw_arms
from jaxsens._features.sustained.step import Asked
from jaxsens._presentation.findings import Figure, Setting
from jaxsens._presentation.panel import Panel
from jaxsens._runtime.engine import Question
from jaxsens.core._parts import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = 6


class PlanCurves:
    """The models stay those that were fitted up to the analysis's horizon."""

    def __init__(self, job: Job, study: Study) -> None:
        self.job, self.engine, self.horizon = job, job.reopen(study), job.options.treatment.horizon

    def times(self, given: object) -> np.ndarray:
        """Check the argument `times`."""
        every = np.arange(1, self.horizon + 1)
        times = every if given is None else np.atleast_1d(np.asarray(given, object))
        if times.ndim != 1 or not len(times) or not all(time in every for time in times):
            raise InputError(
                f"times must be a list of periods, from 1 to the horizon, {self.horizon}."
            )
        return times.astype(int)

    def table(self, strength: float, times: np.ndarray) -> pd.DataFrame:
        """A row for each plan and period."""
        each = (self._solver(strength, time) for time in times[:, None])
        risks = along_curves(self.job, self.engine, self._ask(strength, times), each)
        table = risks.by_arm("time", times).drop(columns=["se_lower", "se_upper"])
        limits = table[["ci_lower", "ci_upper"]].clip(0, 1) + 0.0  # No negative zero
        return table.assign(
            **limits, at_risk=self._at_risk()[list(ARMS.values())][:, times - 1].ravel()
        )

    def figure(self, strength: float, setting: Setting) -> Figure:
        """The default `table`, around the curves with no hidden confounding."""
        times = self.times(None)
        plain = self._ask(1.0, times, plain=True).means.lower
        table = self.table(strength, times).assign(estimate=plain.T[::-1].ravel())
        marks = times[::-1][:: -(-len(times) // _MARKS)]
        draw = functools.partial(_plot, table, marks, strength, setting)
        caption = f"The risk of {setting.outcome} by the end of some periods, at Λ = {strength:.3g}"
        return Figure(draw, caption, table[table["time"].isin(marks)])

    def _at_risk(self) -> np.ndarray:
        cohort = self.job.sample.details["cohort"]
        each = cohort.follows * cohort.counts(self.job.sample)
        return np.array([np.bincount(cohort.histories.period, v, self.horizon) for v in each], int)

    def _solver(self, strength: float, times: np.ndarray, *, plain: bool = False) -> Any:
        """With `plain`, the dropout is not confounded either."""
        assert self.job.statistic is not None
        dropout = np.array(1.0) if plain else self.job.statistic.settings["strength"]
        return Asked(np.array([strength]), (times - 1).astype(np.int32), dropout)  # type: ignore[arg-type]

    def _ask(self, strength: float, times: np.ndarray, *, plain: bool = False) -> Question:
        solver = self._solver(strength, np.resize(times, -(-len(times) // 16) * 16), plain=plain)
        return self.engine.ask(lambda *_: (solver,), len(times))


def _plot(
    table: pd.DataFrame, marks: np.ndarray, strength: float, setting: Setting, ax: "Axes | None"
) -> "Axes":
    """The numbers at risk are the second and third lines of the axis's labels."""
    assert setting.treatment is not None
    panel, plans = Panel(ax), setting.treatment
    start = table[table["time"] == 1].assign(time=0)
    start.loc[:, ["lower", "upper", "ci_lower", "ci_upper", "estimate"]] *= 0
    end = table[table["time"] == marks[0]].assign(time=1.04 * marks[0])  # The last step shows.
    names = {"treated": plans.treated, "control": plans.control}
    draw_arms(panel, pd.concat([start, table, end]), strength, names, setting.level)
    counts = table.pivot(index="time", columns="arm", values="at_risk")
    ticks = ["{}\n{treated:,}\n{control:,}".format(t, **counts.loc[t]) for t in marks]
    panel.ax.set_xticks(marks, ticks)
    panel.ax.set(xlim=(0, 1.04 * marks[0]), ylim=(0, min(panel.ax.get_ylim()[1], 1.01)))
    below = "Period, then the numbers at risk: treated plan, control plan"
    return panel.finish(below, f"Risk of {setting.outcome}", columns=2)
