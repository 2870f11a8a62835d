"""A study that has just been analysed. It holds the data, so anything can be asked of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.options import arguments
from jaxsens._analysis.options.lipschitz import MAX_LAMBDA
from jaxsens._analysis.options.models import name_of
from jaxsens._analysis.results import benchmarks, omissions, record
from jaxsens._analysis.results.conditional import conditional_bounds
from jaxsens._analysis.results.omitted import omitted_variable
from jaxsens._analysis.results.source import ResultSource
from jaxsens._analysis.run.evidence import Evidence, gather
from jaxsens._analysis.run.fit import fit
from jaxsens._analysis.run.gaps import Aim, Curve, QuantileCurve
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.tipping import Search, TippingPoint, find_tipping_point
from jaxsens._errors import InputError
from jaxsens._features.censoring.curves import SurvivalCurves
from jaxsens._features.dose.curve import DoseResponse
from jaxsens._features.quantile.option import Quantile
from jaxsens._features.sustained.curves import PlanCurves
from jaxsens._presentation.findings import Figure, Setting
from jaxsens._runtime import rowwise
from jaxsens._solvers.bounding import Bounding
from jaxsens._solvers.learning.sharp import Sharp
from jaxsens.core import Bounds
from jaxsens.core._parts import INTERVALS, Study, with_strength


class Fitted(ResultSource):
    """`study` is on the host. One Λ of the `evidence` is 1."""

    def __init__(self, job: Job, study: Study, evidence: Evidence, asked: int) -> None:
        self.job, self._study, self.evidence, self.asked = job, study, evidence, asked
        self._scored: dict[float, np.ndarray] = {}  # at the last Λ, since learners are slow
        if job.options.partitioned:  # It takes all the processes.
            self.setting = record.setting(job, study)

    @property
    def study(self) -> Study:
        return self._study

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        return self.evidence.table()

    @functools.cached_property
    def arms(self) -> pd.DataFrame | None:  # type: ignore[override]
        if not self.job.by_arm:
            return None
        arms = self.evidence.arms.by_arm("Lambda", self.evidence.lambdas)
        return arms[arms.groupby("arm").cumcount() < self.asked].reset_index(drop=True)

    @functools.cached_property
    def setting(self) -> Setting:
        setting, repeats = record.setting(self.job, self._study), self.evidence.repeats
        if repeats is None:
            return setting
        each = repeats.lower[:, np.argmin(self.evidence.lambdas)]
        return dataclasses.replace(setting, repeat_estimates=tuple(each.tolist()))

    @property
    def options(self) -> dict[str, Any]:
        return record.options(self.job)

    def with_data(self, purpose: str) -> "Fitted":
        return self

    def tips_readily(self, null: float) -> bool:
        return self.job.options.lipschitz is None

    def tipping_point(self, null: float) -> TippingPoint:
        return find_tipping_point(Reopened(self).search(), null)

    @property
    def benchmarks_readily(self) -> bool:
        job = self.job
        return benchmarks.is_quick(job) and not (job.options.partitioned or job.method.sensitivity)

    def benchmark(self, groups: object = None) -> pd.DataFrame:
        job, study = self._whole("benchmark()"), self._study
        if job.options.scores is not None:
            raise InputError("benchmark() refits the propensity, so it cannot go with scores=.")
        if job.method.sensitivity is not None:
            raise InputError(
                f"benchmark() cannot go with model={name_of(job.options.model)}: it measures "
                "changes in odds, and that model's Λ is on a scale of its own."
            )
        named = benchmarks.as_groups(job, groups)
        if job.method.estimator.learned:  # Its propensities are not one fit that could be repeated.
            job = dataclasses.replace(job.plain(), resources=job.resources.for_later)
            try:
                study = fit(job, None).study
            except InputError:
                return benchmarks.failed(named)
        return benchmarks.benchmark(job, study, named)

    @property
    def leaves_out_readily(self) -> bool:
        return omissions.is_quick(self.job)

    def leave_out(self, groups: object = None) -> pd.DataFrame:
        job, at_one = self._whole("leave_out()"), np.argmin(self.evidence.lambdas)
        lower, upper = (float(end[at_one]) for end in self.evidence.bounds)
        return omissions.leave_out(job, lower, upper, benchmarks.as_groups(job, groups))

    def worst_case_weights(self, strength: object) -> pd.DataFrame:
        """See `Result`."""
        if self._whole("worst_case_weights()").sample.by_person:
            raise InputError(
                "worst_case_weights() cannot go with treatment=Sustained(...): one person may have "
                "a weight under both plans."
            )
        again = Reopened(self)
        solvers = again.bounding.attaining(again.engine, float(self.one_lambda(strength)[0]))
        unit = 1 if self.job.statistic is None else self.job.sample.heaviest
        lower, upper = unit * rowwise.worst_case_weights(again.engine, solvers)
        return self.job.sample.by_row({"lower": lower, "upper": upper})

    def influence(self, strength: object) -> pd.DataFrame:
        """See `Result`."""
        if isinstance(self.job.options.statistic, Quantile):
            raise InputError(
                "influence() cannot go with statistic=Quantile(...): a quantile moves in jumps, so "
                "its derivatives by the weights are zero."
            )
        again, lambdas, sample = (
            Reopened(self),
            self.one_lambda(strength),
            self._whole("influence()").sample,
        )
        question = again.bounding.ask(again.engine, lambdas)
        (solvers,) = again.bounding.differentiable(again.engine, lambdas, question)
        slopes = rowwise.influence(again.engine, solvers, self.job.data.x)[:, -1] / sample.heaviest
        return sample.by_row({"lower": slopes[0], "upper": slopes[1]})

    def curves(self, strength: object, times: object) -> pd.DataFrame:
        curves = self._curves("curves()")
        return curves.table(float(self.one_lambda(strength)[0]), curves.times(times))

    def drawn_curves(self, strength: object) -> Figure:
        curves = self._curves("plot_curves()")
        return curves.figure(float(self.one_lambda(strength)[0]), self.setting.labelled())

    def _curves(self, purpose: str) -> PlanCurves | SurvivalCurves:
        if self.job.sample.by_person:
            return PlanCurves(self.job, self.study)
        return SurvivalCurves(self.job, self.study, purpose)

    def dose_response(self, strength: object, at: object) -> pd.DataFrame:
        curve = DoseResponse(self.job, self.study, "dose_response()")
        return curve.table(self.one_lambda(strength), curve.doses(at))

    def drawn_dose_response(self, strength: object) -> Figure:
        curve = DoseResponse(self.job, self.study, "plot_dose_response()")
        return curve.figure(self.one_lambda(strength), self.setting.labelled())

    def with_strength(self, step: str, strength: float, purpose: str) -> "Fitted":
        if strength == self.job.sample.step(step).strength:
            return self
        job, names = self.job.with_strength(step, strength), [s.name for s in self.job.sample.steps]
        change = functools.partial(with_strength, index=names.index(step) - len(names))
        study = self.job.reopen(self.study).perform(change, np.array(strength))
        study, one = study._replace(method=job.method), np.ones(1)
        engine, bounding = job.reopen(study), job.bounding()
        return Fitted(job, study, gather(job, engine, bounding, one, bounding.ask(engine, one)), 1)

    def figure(self, strength: float) -> Figure | None:
        job = self.job
        if job.sample.dose is not None:
            return self.drawn_dose_response(strength)
        has_curves = job.sample.events is not None and job.is_marginal and not job.searched
        return self.drawn_curves(strength) if has_curves or job.sample.by_person else None

    def conditional_bounds(self, formula: object, strength: object, at: object) -> pd.DataFrame:
        scores = functools.partial(self._scores, float(self.one_lambda(strength)[0]))
        return conditional_bounds(self.job, formula, at, scores)

    def omitted_variable(self, outcome: object, treatment: object, null: float) -> pd.DataFrame:
        assert self.evidence.held_out is not None
        return omitted_variable(self.job, self.evidence.held_out, outcome, treatment, null)

    def search(
        self,
        bounds_at: Callable[[np.ndarray], Bounds],
        rerun: Callable[[np.ndarray, np.ndarray], Bounds],
        bounding: Bounding,
    ) -> Search:
        """Over Λ, for an interval of quantiles. `rerun` takes Λ and the resamples' numbers."""
        known, job = self.evidence, self.job

        def limit_curve(aim: Aim) -> Curve:
            tail = job.options.alpha / 2
            return QuantileCurve(
                aim, known.lambdas, known.draws, tail, rerun, widens=bounding.widens
            )

        # A difference below the outcomes' rounding is no difference.
        rounding = 1e-14 * (1 if job.ratio else np.abs(job.sample.span).max())
        fields = known.lambdas, known.bounds, known.limits, bounds_at, limit_curve
        return Search(*fields, bounding.cheap, bounding.precision, rounding)

    def _scores(self, strength: float) -> np.ndarray:
        if (scores := self._scored.get(strength)) is None:
            again = Reopened(self)
            assert isinstance(again.bounding, Sharp)
            scores = again.bounding.effect_scores(again.engine, strength)
            self._scored = {strength: scores}
        return scores

    def _whole(self, purpose: str) -> Job:
        """The job, for a question that reads all its rows."""
        if self.job.options.partitioned:
            raise InputError(f"{purpose} cannot go with partitioned=True: it needs all the rows.")
        self.job.check_unchanged()
        return self.job

    def one_lambda(self, value: object) -> np.ndarray:
        """Check the argument `Lambda`."""
        values = arguments.as_odds_ratios(value, "Lambda")
        if len(values) != 1:
            raise InputError("Lambda must be a single number.")
        if self.job.options.lipschitz and values[0] > MAX_LAMBDA:
            raise InputError(f"With lipschitz=, Lambda is limited to {MAX_LAMBDA:g}.")
        return values


class Reopened:
    """A fitted study back on its device, for one question or one search."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.job = fitted, fitted.job
        if self.job.method.estimator.learned or self.job.method.propensity.weighs_features:
            self.job.check_unchanged()
        self.engine, self.bounding = self.job.reopen(fitted.study), self.job.bounding()

    def bounds(self, lambdas: np.ndarray) -> Bounds:
        return self.bounding.ask(self.engine, lambdas).answer

    def evidence(self, lambdas: np.ndarray) -> Evidence:
        question = self.bounding.ask(self.engine, lambdas)
        return gather(self.job, self.engine, self.bounding, lambdas, question)

    def search(self) -> Search:
        """For a search over Λ."""

        def rerun(lambdas: np.ndarray, numbers: np.ndarray) -> Bounds:
            return self.engine.resample(self.bounding.ask(self.engine, lambdas), numbers)

        def limit_curve(aim: Aim) -> Curve:
            return Curve.of(aim, search.lambdas, search.limits, lambda at: self.evidence(at).limits)

        search = self.fitted.search(self.bounds, rerun, self.bounding)
        quantile = INTERVALS[self.job.options.interval].quantile
        return search if quantile else search._replace(limit_curve=limit_curve)
