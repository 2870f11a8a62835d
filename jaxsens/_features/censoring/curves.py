"""Each arm's curve up to the horizon, with its bounds and pointwise intervals."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import MAX_DRAWS, MAX_LAMBDAS
from jaxsens._analysis.options.models import name_of
from jaxsens._analysis.run.errors import Ends
from jaxsens._analysis.run.evidence import Inference, along_curves, is_analytic
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.censoring.feature import follow_up_of
from jaxsens._features.censoring.plot import figure, marked_times
from jaxsens._features.censoring.risks import Risks, Timeline, Times
from jaxsens._presentation.findings import Figure, Setting
from jaxsens._runtime.engine import Question
from jaxsens.core._parts import ModelledStep, Study

# The most steps in a default curve; and the most if each takes its own pass over the rows.
_MOST_STEPS, _MOST_PASSES = 500, 120


class SurvivalCurves:
    """The chance of being free of the event; or with competing risks, the cumulative incidence."""

    def __init__(self, job: Job, study: Study, purpose: str) -> None:
        if job.sample.events is None:
            raise InputError(
                f"{purpose} needs an analysis with outcome=jaxsens.Survival(...), or with "
                "treatment=jaxsens.Sustained(...)."
            )
        if job.searched:
            given = "measure='hazard_ratio'" if job.options.outcome.entry is None else "entry="
            raise InputError(
                f"{purpose} cannot go with {given}: the curves are those of measure='risk' with no "
                "delayed entry. For the risk at one time, give it as the horizon with "
                "measure='risk', and call arm_means()."
            )
        if not job.is_marginal:
            model = name_of(job.options.model or job.options.lipschitz)
            raise InputError(
                f"{purpose} cannot go with model={model}: the curves are "
                "those of jaxsens.Marginal. For one time, give it as the horizon with "
                "measure='risk', and call arm_means()."
            )
        job.check_unchanged()
        self.job, self.study, self.outcome = job, study, job.options.outcome
        self.timeline = Timeline.of(study, *follow_up_of(job.sample), self.outcome.horizon)
        engine = job.reopen(study)
        self.engine = job.reopen(engine.perform(Risks.replacing, self.timeline.slots))

    def times(self, given: object) -> np.ndarray:
        """Check the argument `times`. The default is wherever a curve may step."""
        horizon, n_boot = self.outcome.horizon, max(self.job.options.n_boot, 1)
        if given is None:
            passes = is_analytic(self.job) or isinstance(self.study.steps[-1], ModelledStep)
            most = min(_MOST_PASSES if passes else _MOST_STEPS, MAX_DRAWS // n_boot // 2)
            steps = self.timeline.distinct[self.timeline.distinct <= horizon]
            marks = np.append(0, marked_times(horizon))
            if len(steps) > most:
                steps = np.linspace(marks[:-1], marks[1:], most // 5, endpoint=False).ravel()
            return np.union1d(steps, marks)
        times = _as_times(given, self.outcome.unit)
        if not ((times >= 0) & (times <= horizon)).all():
            raise InputError(
                f"times must lie from 0 to the horizon, {horizon:g}. For later ones, run the "
                "analysis with a later horizon."
            )
        if len(times) * n_boot > MAX_DRAWS:
            raise InputError(f"n_boot times the number of times is limited to {MAX_DRAWS:,}.")
        return times

    def table(self, strength: float, times: np.ndarray) -> pd.DataFrame:
        """A row for each arm and time."""
        each = (self._solver(strength, time) for time in times[:, None])
        risks = along_curves(self.job, self.engine, self._ask(strength, times), each)
        bounds, limits = (self._shown(np.array(ends)) for ends in risks[:2])
        table = Inference(bounds, limits, risks.errors).by_arm("time", times)
        return table.drop(columns=["se_lower", "se_upper"])

    def figure(self, strength: float, setting: Setting) -> Figure:
        """The default `table`, around the curves with no hidden confounding."""
        times = self.times(None)
        plain, _ = self._shown(np.array(self._ask(1.0, times, plain=True).means[:2]))
        table = self.table(strength, times).assign(estimate=plain.T[::-1].ravel())
        return figure(table, strength, setting)

    def _shown(self, risks: np.ndarray) -> Ends:
        risks = np.clip(risks, 0, 1) + 0.0  # No negative zero
        return Ends(*(1 - risks[::-1] if self.outcome.cause is None else risks))

    def _solver(self, strength: float, times: np.ndarray, *, plain: bool = False) -> Times:
        """With `plain`, the censoring is not confounded either."""
        strengths = np.array([strength, 1.0 if plain else self.job.sample.steps[-1].strength])
        return Times(strengths[0, ...], strengths[1, ...], self.timeline.cuts(times))

    def _ask(self, strength: float, times: np.ndarray, *, plain: bool = False) -> Question:
        solvers: Any = (self._solver(strength, times, plain=plain),)
        return self.engine.ask(lambda *_: solvers, len(times))


def _as_times(given: object, unit: str | None) -> np.ndarray:
    """Numbers in the unit of the horizon; or durations, if that was one."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    spans = [isinstance(value, datetime.timedelta | np.timedelta64) for value in values]
    if any(spans) and not unit:
        raise InputError("times cannot be durations, since the horizon is a number. Give numbers.")
    try:
        days = [
            pd.Timedelta(v) / pd.Timedelta(days=1) if s else v
            for v, s in zip(values, spans, strict=True)
        ]
        times = np.array(days, np.float64)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not 0 < len(times) <= MAX_LAMBDAS:
        raise InputError(f"times must be a flat list of 1 to {MAX_LAMBDAS:,} numbers.")
    return times
