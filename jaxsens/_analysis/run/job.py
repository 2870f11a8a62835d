"""A checked analysis, ready to run: what `analyze` and `fixed_shift` share."""

import copy
import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from jaxsens._analysis.options.arguments import DEFAULT_RESAMPLES, Options, as_resamples
from jaxsens._analysis.options.lipschitz import reach_function
from jaxsens._analysis.options.models import is_default, model_matrix, named_columns, power_of
from jaxsens._analysis.run.naming import labels_of
from jaxsens._analysis.run.task import task_of
from jaxsens._analysis.run.widths import check_widths
from jaxsens._errors import InputError
from jaxsens._presentation.labels import Labels
from jaxsens._runtime.engine import Engine
from jaxsens._runtime.resampling import Resampling
from jaxsens._runtime.resources import Resources
from jaxsens._solvers.bounding import Bounding, CompiledBounds, OneShift
from jaxsens._solvers.learning.learners import Learners, Task, copy_of
from jaxsens._solvers.learning.sharp import Sharp, Split
from jaxsens._solvers.lipschitz import Smooth
from jaxsens._tables.formula.matrix import Columns
from jaxsens._tables.formula.sparse import split
from jaxsens._tables.reading import read_sample
from jaxsens._tables.sample import Sample, SampleStep
from jaxsens._tables.table import Table
from jaxsens.core._parts import (
    INTERVALS,
    SCALES,
    Data,
    FixedScores,
    Method,
    Regression,
    Rows,
    StatisticData,
    StepData,
    Study,
    as_method,
    loss_by_logit,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The options and the sample. It holds no device memory, so a result can keep it."""

    options: Options  # checked, and with what `resources` holds set to None
    sample: Sample
    method: Method
    resources: Resources
    kept: np.ndarray | None = None  # see `ModelColumns`; of a propensity that was cross-fitted
    labels: Labels = dataclasses.field(default_factory=Labels)
    repeats: tuple[Split, ...] = ()  # the sets of folds after the sample's own
    penalty: float | None = None  # that cross-validation chose
    statistic: StatisticData | None = None  # None: each arm's mean
    own_steps: tuple[StepData, ...] = ()  # those that have rows of their own

    @property
    def data(self) -> Data:
        """The sample as the core takes it, but with no padding yet."""
        sample, outcome = self.sample, self.sample.outcome_covariates
        x = sample.covariates.matrix
        if self.method.takes_sparse(bool(outcome)) and not self.method.penalised:
            x = x if self.options.partitioned else sample.covariates.with_references(x)
        if sample.scores is not None:
            x, outcome = sample.scores[:, None], outcome or sample.covariates
        arrays: dict[str, Any] = {
            "x": x,
            "outcome_x": outcome.matrix if outcome else None,
            "model_x": self.method.sensitivity and model_matrix(self.options.model, sample),
        }
        return self.data_with(sample.steps)._replace(**arrays, columns=x.shape[1])

    def data_with(self, steps: Iterable[SampleStep]) -> Data:
        """The same with only these steps, and with no other covariates than theirs."""
        sample = self.sample
        arrays: dict[str, Any] = {
            "x": None,
            "outcome_x": None,
            "a": sample.a,
            "y": sample.y,
            "weights": sample.scaled_weights,
            "level": sample.arm if sample.has_others else None,
            "response": sample.first_step.response if sample.first_step else sample.dose,
            "people": sample.frequency,
            "fold": sample.folds if self.method.folds else None,
            "power": power_of(self.options.model, sample),
        }
        rows = Rows.single(len(sample.arm), cpu=self.resources.cpu)
        later = (*map(self._step_data, steps), *self.own_steps)
        return Data(**arrays, rows=rows, columns=0, steps=later, statistic=self.statistic)

    def _step_data(self, step: SampleStep) -> StepData:
        strength = None if step.strength == 1 else np.array(step.strength)
        arrays: dict[str, Any] = {"response": step.response, "x": self.sample.model_matrix(step)}
        arrays |= {"strength": strength, "time": step.time}
        return StepData(step.fit or loss_by_logit, **arrays)

    @property
    def resampling(self) -> Resampling:
        options, sample = self.options, self.sample
        unit, stratum, clustered = sample.survey or (None, None, False)
        given = options.resamples if sample.multipliers is None else sample.multipliers
        people = None if clustered else sample.frequency
        return Resampling(
            options.n_boot,
            options.seed,
            unit,
            stratum,
            given,
            people,
            options.resampling == "poisson",
        )

    @property
    def ratio(self) -> bool:
        return SCALES[self.method.scale].is_ratio

    @property
    def null(self) -> float | None:
        """The value that means no effect, unless the user's own statistic has none."""
        return getattr(self.options.statistic, "null", SCALES[self.method.scale].null)

    @property
    def searched(self) -> bool:
        """Whether the bounds come from a local search."""
        return self.statistic is not None and self.statistic.searched

    @property
    def by_arm(self) -> bool:
        """Whether the estimate contrasts a value for each arm."""
        return self.sample.treatment is not None and getattr(self.statistic, "by_arm", True)

    @property
    def is_marginal(self) -> bool:
        """Whether each row's weight may be anywhere between two limits."""
        return self.method.sensitivity is None and self.options.lipschitz is None

    @property
    def task(self) -> Task:
        """For cross-fitting."""
        return task_of(self.sample, self.options)

    def bounding(self) -> Bounding:
        """The sensitivity model."""
        if self.options.shift is not None:
            return OneShift(self.options.shift)
        if self.method.estimator.learned:
            return Sharp(self.task, self.repeats)
        if self.options.lipschitz is None:
            monotone = self.method.estimator.first_stage is None and self.method.sensitivity is None
            # Under any other model, or where Λ compound, each takes its own pass over the rows.
            single = all(step.is_loss and step.strength == 1 for step in self.sample.steps)
            cheap = monotone and single and is_default(self.options.model) and not self.searched
            return CompiledBounds(cheap, monotone)
        return Smooth(reach_function(self.options.lipschitz, self.sample, self.method.estimand))

    def reopen(self, study: Study) -> Engine:
        """Put the fitted study back on the device, for a later question."""
        return Engine(study, self.resampling, self.resources.for_later)

    def check_unchanged(self) -> None:
        """Call it before a later question reads the covariates."""
        for design in self.sample.designs:
            if isinstance(dense := split(design.matrix)[0], Columns):
                dense.check_unchanged()

    def with_strength(self, name: str, strength: float) -> "Job":
        """The same sample and models, under another Λ for one step of selection."""
        steps = (s._replace(strength=strength) if s.name == name else s for s in self.sample.steps)
        return dataclasses.replace(
            self, sample=dataclasses.replace(self.sample, steps=tuple(steps))
        )

    def with_penalty(self, penalty: float) -> "Job":
        """For `propensity="ridge"`."""
        model = dataclasses.replace(cast(Regression, self.method.propensity), penalty=penalty)
        method = dataclasses.replace(self.method, propensity=model)
        return dataclasses.replace(self, method=method, penalty=penalty)

    def leaving_out(self, names: set[str]) -> "Job":
        """The same analysis with no resamples, as if these columns had not been measured."""
        options = dataclasses.replace(self.options, n_boot=0)
        sample = dataclasses.replace(self.sample.leaving_out(names), scores=None)
        method = _method(options, self.method.folds)
        job = Job(options, sample, method, self.resources.for_later, labels=self.labels)
        return _prepared(job if self.penalty is None else job.with_penalty(self.penalty))

    def plain(self) -> "Job":
        """With one fit of the propensity model on all rows, and nothing else."""
        options = dataclasses.replace(
            self.options, estimator="sipw", folds=None, repeats=None, n_boot=0
        )
        sample = dataclasses.replace(self.sample, scores=None, folds=None)
        job = Job(options, sample, _method(options, 0), self.resources, labels=self.labels)
        return job if self.penalty is None else job.with_penalty(self.penalty)


def make_job(data: Any, options: Options, extras: Mapping[str, list[Any]]) -> Job:
    """Read the table as the checked options say."""
    method = _method(options, 0)
    resources = Resources.of(
        options.mesh, options.memory_budget, options.progress, options.partitioned
    )

    table = data if isinstance(data, Table) else Table(data)
    # A shift is read only in an arm that stands for the other.
    arms = (0, 1) if options.shift is None else np.flatnonzero(method.estimand.other).tolist()
    sample = read_sample(table, options, extras, arms, options.seed)
    _check_scale(sample, method.scale)
    settled: dict[str, Any] = {"mesh": None, "memory_budget": None, "progress": None}
    settled |= _resamples(options, sample) | {"arms": sample.arms}
    labels, unlabelled = labels_of(options, sample, table.names)
    doubts = (*options.unused, *unlabelled)
    if options.resamples is not None and options.n_boot not in (None, settled["n_boot"]):
        doubts += (
            f"n_boot={options.n_boot} was not used: resamples= has {settled['n_boot']:,}. Leave "
            "n_boot out.",
        )
    sample = dataclasses.replace(sample, doubts=(*doubts, *sample.doubts))
    for name in ("covariates", "outcome_covariates"):
        if not isinstance(getattr(options, name), str | None):
            built = getattr(sample, name)
            named = itertools.chain(*(names for names in built.sources if len(names) == 1))
            settled[name] = list(dict.fromkeys([*named, *built.constant]))
    if sample.has_plans:  # The caller may edit a list.
        settled |= {name: copy.copy(getattr(options, name)) for name in ("treated", "control")}
    if isinstance(options.learners, Learners):
        settled["learners"] = copy_of(options.learners)
    options = dataclasses.replace(options, **settled)
    options.check_together()
    folds = 0 if sample.folds is None or method.estimator.learned else int(sample.folds.max()) + 1
    check_widths(sample, options, method := _method(options, folds))
    return _prepared(Job(options, sample, method, resources, labels=labels))


def _prepared(job: Job) -> Job:
    for feature in job.options.features:
        job = feature.prepare(job)
    if job.statistic is not None and job.statistic.float64:
        job = dataclasses.replace(job, method=dataclasses.replace(job.method, exact=True))
    return job


def _method(options: Options, folds: int) -> Method:
    method = as_method(
        options.estimand,
        options.estimator,
        options.propensity,
        options.scale,
        trim=options.trim,
        max_weight=options.max_weight,
        guarded=INTERVALS[options.interval].guarded,
        arms=options.arms,
        model=None if options.lipschitz else options.model,
    )
    if method.sensitivity is not None:
        named = dataclasses.replace(method.sensitivity, names=tuple(named_columns(options.model)))
        method = dataclasses.replace(method, sensitivity=named)
    model = method.propensity if options.scores is None else FixedScores()
    return dataclasses.replace(method, propensity=model, folds=folds)


def _resamples(options: Options, sample: Sample) -> dict[str, Any]:
    """Settle `resamples` and `n_boot`."""
    if options.resamples is None:
        usual = DEFAULT_RESAMPLES if options.n_boot is None else options.n_boot
        return {"n_boot": 0 if INTERVALS[options.interval].limits is None else usual}
    given, settled = sample.multipliers, {}
    if given is None:
        given = settled["resamples"] = as_resamples(
            options.resamples, len(sample.index), sample.rows
        )
    return settled | {"n_boot": len(given)}


def _check_scale(sample: Sample, name: str) -> None:
    scale, y = SCALES[name], sample.y
    if not scale.is_ratio:
        return
    low, high = sample.span
    if low < scale.least or high > scale.greatest:
        allowed = "is never negative" if np.isinf(scale.greatest) else "lies between 0 and 1"
        raise InputError(
            f"scale={name!r} needs an outcome that {allowed}, but {sample.outcome!r} runs from "
            f"{low:g} to {high:g}. Use scale='difference', or recode the outcome."
        )
    for arm, rows in enumerate(() if sample.armless else ("control", "treated")):
        low, high = sample.peers.span(y[(sample.arm == arm) & (sample.weights > 0) & ~np.isnan(y)])
        if high == scale.least or low == scale.greatest:
            cause = f"{sample.outcome!r} is {low:g} in every {rows} row"
            if sample.events is not None:
                cause = f"{'every' if low else 'no'} {rows} row has the event by the horizon"
            raise InputError(
                f"scale={name!r} is not informative here: {cause}. Use scale='difference'."
            )
