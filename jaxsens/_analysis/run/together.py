"""Outcomes of the same rows: one fit, and one refit in each resample, serve them all."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsens._analysis.run.evidence import Evidence, gather
from jaxsens._analysis.run.fit import check_fit, check_status, fit
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.penalty import with_chosen_penalty
from jaxsens._errors import InputError
from jaxsens._runtime import outcomes
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.engine import Engine, Question
from jaxsens._runtime.outcomes import Asked, Binary, Tallies
from jaxsens._tables.design.completeness import fingerprint
from jaxsens._tables.sample import SampleStep
from jaxsens.core import Bounds
from jaxsens.core import _parts as core
from jaxsens.core._parts import INTERVALS, Means, Runner, Study


class OutcomeError(InputError):
    """One of the outcomes cannot be analysed."""

    def __init__(self, number: int, cause: InputError) -> None:
        super().__init__(str(cause))
        self.number = number


def can_share(job: Job) -> bool:
    """Whether its fits know no outcome, and its resamples are solved on the device."""
    return not (job.method.estimator.learned or job.options.lipschitz or job.own_steps)


class Together:
    """The outcomes go by their positions among the jobs. It holds no device memory.

    Attributes:
        trunk: The study of the steps that all have: every one but a loss.
        weighted: Each outcome's study, with its own loss but still the trunk's statistic.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        first = with_chosen_penalty(jobs[0])
        method = dataclasses.replace(first.method, exact=any(job.method.exact for job in jobs))
        self.jobs = [dataclasses.replace(j, method=method, penalty=first.penalty) for j in jobs]
        first = self.jobs[0]
        shared = tuple(step for step in first.sample.steps if not step.is_loss)
        sample = dataclasses.replace(first.sample, steps=shared)
        self.trunk = fit(dataclasses.replace(first, sample=sample), None).study
        self.weighted: list[Study] = []
        by_loss: dict[object, Study] = {None: self.trunk}
        for number, job in enumerate(self.jobs):
            if (key := _key(job.sample.loss)) not in by_loss:
                by_loss[key] = self._with_loss(number)
            self.weighted.append(by_loss[key])
        self._studies = {0: self.trunk} if first.sample.loss is None else {}
        binary = {k: one for k in range(len(jobs)) if (one := self._as_binary(k)) is not None}
        full = outcomes.full_tallies(self._engine(), list(binary.values())) if binary else []
        self._full = dict(zip(binary, full, strict=True))
        self._tallies: dict[int, Tallies] = {}

    def study(self, number: int) -> Study:
        """With the outcome's own statistic. A binary one needs that only for later questions."""
        if number not in self._studies:
            job, study = self.jobs[number], self.weighted[number]
            own = job.reopen(study).perform(core.another_outcome, self._padded(job, []))
            self._studies[number] = study._replace(statistic=_sharing(own, self.trunk))
        return self._studies[number]

    def described(self, number: int) -> Study:
        """`study`, or one that has the same weights."""
        return self._studies.get(number, self.weighted[number])

    def ask(self, number: int, lambdas: np.ndarray) -> Question:
        """Bound one outcome in the full sample."""
        job = self.jobs[number]
        if number not in self._full:
            return job.bounding().ask(job.reopen(self.study(number)), lambdas)
        means = self._full[number].means(lambdas, job.method.scale)
        return Question(self.contrast(means), means)

    def contrast(self, means: Bounds) -> Bounds:
        """From the arms' bounds to the estimand's."""
        with np.errstate(all="ignore"):
            return core.contrast(means, self.trunk.method.scale)

    def resample(
        self, asked: Mapping[int, tuple[np.ndarray, np.ndarray]], *, first: bool = False
    ) -> dict[int, Bounds]:
        """Each outcome's arms' bounds, at its own Λ and in the resamples with its own numbers."""
        rerun = [k for k, (_, numbers) in asked.items() if k not in self._tallies and len(numbers)]
        longest = max((len(asked[k][0]) for k in rerun), default=0)
        numbers = np.unique(np.concatenate([np.zeros(0, int), *(asked[k][1] for k in rerun)]))
        wanted = [
            self._as_binary(k) or self._asked(k, np.resize(asked[k][0], longest)) for k in rerun
        ]
        found: dict[int, Any] = {}
        if rerun:
            found |= zip(
                rerun, outcomes.resample(self._engine(first), wanted, numbers), strict=True
            )
        self._tallies |= {k: one for k, one in found.items() if isinstance(one, Tallies)}

        def of(k: int, lambdas: np.ndarray, own: np.ndarray) -> Bounds:
            if k in self._tallies:
                some = Tallies(*(part[own] for part in self._tallies[k]))
                return some.means(lambdas, self.trunk.method.scale)
            if not len(own):
                return Bounds(*np.empty((2, 0, len(lambdas), 2)), np.empty(0, np.int32))  # type: ignore
            lower, upper, status = (part[np.searchsorted(numbers, own)] for part in found[k])
            return Bounds(lower[:, : len(lambdas)], upper[:, : len(lambdas)], status)

        return {k: of(k, *one) for k, one in asked.items()}

    def evidence(
        self, chosen: Sequence[int], lambdas: np.ndarray, *, first: bool = False
    ) -> list[Evidence]:
        """The `first` must be of all the outcomes. It gets the mesh and the progress bar."""
        every = np.arange(self.jobs[0].options.n_boot)
        draws, found = self.resample(dict.fromkeys(chosen, (lambdas, every)), first=first), []
        for k in chosen:
            job, question = self.jobs[k], self.ask(k, lambdas)
            try:
                check_status(job, question.answer.status)
                engine = job.reopen(self.described(k))
                found.append(gather(job, engine, job.bounding(), lambdas, question, draws[k]))
            except InputError as error:
                raise OutcomeError(k, error) from None
        return found

    def _engine(self, first: bool = False) -> Engine:
        job = self.jobs[0]
        return (
            Engine(self.trunk, job.resampling, job.resources) if first else job.reopen(self.trunk)
        )

    def _asked(self, number: int, lambdas: np.ndarray) -> Asked:
        question = self.ask(number, lambdas)
        return Asked(self.study(number), question)

    def _as_binary(self, number: int) -> Binary | None:
        job, study, method = self.jobs[number], self.weighted[number], self.trunk.method
        plain = job.options.estimator == "sipw" and not (method.guarded or method.sensitivity)
        plain &= study.power is None and not study.full.further and job.statistic is None
        if not plain or job.sample.span != (0, 1) or INTERVALS[job.options.interval].limits is None:
            return None
        y = job.sample.y  # A null has the weight zero, or is in an arm with no outcomes.
        return None if ((y > 0) & (y < 1)).any() else Binary(study, y == 1)

    def _padded(self, job: Job, steps: list[SampleStep]) -> core.Data:
        part = range(len(job.sample.arm))
        return padding.without_covariates(job.data_with(steps), self.trunk.layout.rows, part)

    def _with_loss(self, number: int) -> Study:
        job, shared = self.jobs[number], self.trunk
        assert job.sample.loss is not None
        data, resampled = self._padded(job, [job.sample.loss]), job.options.n_boot > 0

        def chain(run: Runner, study: Study) -> Any:
            study = core.with_later_steps(run, study, data, resampled=resampled)
            return study.steps[-1], study.step_odds, study.full

        step, odds, full = job.reopen(shared).perform(chain)
        study = shared._replace(steps=(*shared.steps, step), step_odds=odds, full=full)
        try:
            check_fit(job, study)
        except InputError as error:
            raise OutcomeError(number, error) from None
        return study


def _sharing(statistic: Any, trunk: Study) -> Any:
    """A device has given back its own copies of what the trunk has."""
    frame, first = statistic.frame._replace(layout=trunk.layout), trunk.statistic
    if not isinstance(statistic, Means):
        return dataclasses.replace(statistic, frame=frame)
    means = statistic._replace(frame=frame, model_x=getattr(first, "model_x", None))
    if means.regression is None:
        return means
    return means._replace(regression=means.regression._replace(basis=first.regression.basis))  # type: ignore[attr-defined]


def _key(loss: SampleStep | None) -> object:
    """Outcomes that lose the same rows at the same times have the same weights."""
    if loss is None:
        return None
    return loss.name, fingerprint(loss.response, *([] if loss.time is None else [loss.time]))
