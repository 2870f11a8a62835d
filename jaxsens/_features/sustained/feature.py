"""`treatment=Sustained(...)`: how it is read, checked and saved."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.diagnose import Description
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.labels import Naming
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.dropout import feature as dropout
from jaxsens._features.feature import Feature
from jaxsens._features.sustained import diagnostics, people, step, wording
from jaxsens._features.sustained.cohort import Cohort
from jaxsens._features.sustained.option import Sustained
from jaxsens._tables.design.scope import Scope
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.covariates import parse_covariates
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study


class SustainedFeature(Feature):
    """The sample has a row for each person. Its `details` have their periods, as a `Cohort`."""

    name, option = "sustained", "treatment"
    references = wording.REFERENCES
    wording = staticmethod(wording.wording)

    def chosen(self, value: Any) -> Sustained | None:
        return value if isinstance(value, Sustained) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        treatment = expressions.parse(options.treatment.column, table, "Sustained")
        further = [(people.TREATMENT, treatment)]
        for role, plan in people.plans_of(options).items():
            if isinstance(plan, str):
                further.append((role, rule := expressions.parse(plan, table, role)))
                if not rule.columns or set(rule.columns) & set(treatment.columns):
                    raise InputError(
                        f"{role}={plan!r} must be 1, 0 or a condition on what is known before the "
                        "period's treatment, such as 'cd4 < 350'."
                    )
        loss = dropout.FEATURE.chosen(options.dropout)
        terms = None if loss is None else loss.covariates
        later = () if terms is None else (parse_covariates(terms, table, dropout.ROLE),)
        return usage._replace(
            treatments=treatment.columns, further=[*usage.further, *further], later=later
        )

    def narrow(self, scope: Scope, table: Table, options: Options) -> Scope:
        return people.narrow(scope, table, options)

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterator[str]:
        if null and options.missing == "raise":
            yield (
                "With missing='drop', a person's follow-up ends before their first incomplete row. "
                "A covariate that is not measured in every period is often carried forward: "
                f"data.groupby({options.treatment.person!r}).ffill(), once the rows are in order."
            )

    def read(self, sample: Sample, reading: Reading) -> Sample:
        return people.by_person(sample, reading)

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        cohort: Cohort = sample.details["cohort"]
        for design in filter(None, (cohort.covariates, cohort.dropout_covariates)):
            naming.add_design(design)
        given, plans = options.treatment, people.plans_of(options).values()
        for name in (given.person, given.period, *(one for one in plans if isinstance(one, str))):
            naming.add(str(name))

    def prepare(self, job: Job) -> Job:
        sample, loss = job.sample, job.options.dropout
        cohort: Cohort = sample.details["cohort"]
        if job.ratio and (plan := sample.details["eventless"]):
            raise InputError(
                f"scale={job.options.scale!r} is not informative here: nobody has the event under "
                f"the {plan} plan. Use scale='difference'."
            )
        strength = 1.0 if loss is None else float(loss.Lambda)
        statistic = cohort.statistic(sample, job.options.treatment.horizon, strength)
        method, steps = step.by_person(job.method), cohort.steps(sample)
        return dataclasses.replace(job, statistic=statistic, method=method, own_steps=steps)

    def describe(self, job: Job, study: Study, found: Weighting) -> Description:
        return diagnostics.describe(job, study, found)

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        cohort: Cohort = job.sample.details["cohort"]
        if job.options.dropout is not None and not cohort.lost.any():
            yield "dropout= changes nothing: everyone is followed to the event or to the horizon."

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        sample, given, loss = job.sample, job.options.treatment, job.options.dropout
        cohort: Cohort = sample.details["cohort"]
        each = cohort.counts(sample)
        at_end = cohort.histories.period == given.horizon - 1
        counts = {
            "n_periods": each.sum(),
            "n_lost": each @ cohort.lost,
            "n_finished": (cohort.follows & at_end & ~cohort.event) @ each,
        }
        own = {
            "person": str(given.person),
            "horizon": given.horizon,
            "grace": given.grace,
            "plans": list(people.plans_of(job.options).values()),
            "dropout": cohort.dropout_covariates
            and {"covariates": cohort.dropout_covariates.text, "Lambda": float(loss.Lambda)},
            "n_models": [model.name for model in cohort.models],
        }
        return {self.name: own | {k: np.asarray(v, int).tolist() for k, v in counts.items()}}

    def follow_up(self, job: Job, live: np.ndarray) -> np.ndarray:
        cohort: Cohort = job.sample.details["cohort"]
        return np.array([cohort.follows & cohort.event, cohort.follows]) @ cohort.counts(job.sample)


FEATURE = SustainedFeature()
