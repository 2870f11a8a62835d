"""The dose-response curve, with its bounds and pointwise intervals."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.options.arguments import MAX_DRAWS
from jaxsens._analysis.run.evidence import gather
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.dose import polynomial
from jaxsens._presentation.findings import Figure, Setting
from jaxsens._presentation.panel import Panel
from jaxsens._runtime.engine import Question
from jaxsens.core._parts import Runner, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_DOSES, _MAX_DOSES = 13, 200
_COLUMNS = ["dose", "lower", "upper", "ci_lower", "ci_upper"]


class DoseResponse:
    """The mean outcome at each dose is one more combination of the polynomial's coefficients."""

    def __init__(self, job: Job, study: Study, purpose: str) -> None:
        if job.sample.dose is None:
            raise InputError(f"{purpose} needs an analysis with treatment=jaxsens.Dose(...).")
        self.job, self.engine = job, job.reopen(study)

    def doses(self, given: object) -> np.ndarray:
        """Check the argument `at`."""
        sample = self.job.sample
        if given is None:
            known = {"weights": sample.weights, "method": "inverted_cdf"}
            ends = np.quantile(sample.details["dose"], [0.01, 0.99], **known)  # type: ignore[call-overload]
            ends = ends if ends[0] < ends[1] else polynomial.span(self.job)
            return np.linspace(ends[0], ends[1], _USUAL_DOSES)
        try:
            doses = np.array(given, np.float64, ndmin=1)
        except (TypeError, ValueError):
            doses = np.empty(0)
        most = min(_MAX_DOSES, MAX_DRAWS // max(self.job.options.n_boot, 1))
        if doses.ndim != 1 or not 0 < len(doses) <= most or not np.isfinite(doses).all():
            raise InputError(f"at must be a flat list of 1 to {most} finite doses.")
        cautions.emit(filter(None, [polynomial.outside(self.job, doses)]))
        return doses

    def table(self, strength: np.ndarray, doses: np.ndarray) -> pd.DataFrame:
        """A row for each dose."""
        job, lambdas = self.job, np.repeat(strength, len(doses))
        evidence = gather(job, self.engine, job.bounding(), lambdas, self._ask(strength, doses))
        cautions.emit(cautions.of_search(job, evidence))
        return evidence.table().assign(dose=doses)[_COLUMNS]

    def figure(self, strength: np.ndarray, setting: Setting) -> Figure:
        """The default `table`, around the curve with no hidden confounding."""
        doses = self.doses(None)
        table, plain = self.table(strength, doses), self._ask(np.ones(1), doses).answer.lower
        draw = functools.partial(_plot, table.assign(estimate=plain), strength[0], setting)
        caption = (
            f"The mean of {setting.outcome} had everyone had each dose, at Λ = {strength[0]:.3g}"
        )
        return Figure(draw, caption, table.iloc[::3])

    def _ask(self, strength: np.ndarray, doses: np.ndarray) -> Question:
        assert self.job.statistic is not None
        terms = np.column_stack([np.ones(len(doses)), polynomial.powers(self.job, doses)])
        contrasts = terms @ self.job.statistic.settings["transform"]

        def solvers(run: Runner, study: Study) -> Any:
            solver = study.statistic.solver  # type: ignore[attr-defined]
            return tuple(solver(run, study, strength, contrast=one) for one in contrasts)

        return self.engine.ask(solvers, len(doses))


def _plot(table: pd.DataFrame, strength: float, setting: Setting, ax: "Axes | None") -> "Axes":
    assert setting.treatment is not None
    panel, dose = Panel(ax), table["dose"]
    ax, colours = panel.ax, panel.colours
    if table["ci_lower"].notna().any():
        label = f"{setting.level} confidence interval, pointwise"
        ax.fill_between(
            dose, table["ci_lower"], table["ci_upper"], color=colours.band, lw=0, label=label
        )
    if strength > 1:
        style: dict[str, Any] = {"color": colours.blue, "alpha": 0.45, "linewidth": 0}
        label = f"Range of estimates at Λ = {strength:.3g}"
        ax.fill_between(dose, table["lower"], table["upper"], label=label, **style)
    ax.plot(dose, table["estimate"], color=colours.ink, label="With no hidden confounding")
    ax.set_xlim(dose.min(), dose.max())
    return panel.finish(setting.treatment.column, f"Mean of {setting.outcome}")
