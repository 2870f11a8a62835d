"""`treatment=Periods(...)`: how it is read, checked, saved and worded."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._features.feature import Feature
from jaxsens._features.periods import cautions
from jaxsens._features.periods.long_layout import pivot_advice
from jaxsens._features.periods.plans import Periods, as_plan, read_plans
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.methods import terms_in_words
from jaxsens._presentation.references import STRUCTURAL_MODELS
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula.covariates import parse_covariates
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study


class PeriodsFeature(Feature):
    """The first period is the treatment's step, and each later one a further step."""

    name, option = "periods", "treatment"
    references = (STRUCTURAL_MODELS,)

    def chosen(self, value: Any) -> Periods | None:
        return value if isinstance(value, Periods) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        given, models = options.treatment.covariates, []
        try:
            for name, terms in given.items():
                table.find(name, "Periods")
                models.append(parse_covariates(terms, table, _role(name)))
        except InputError as error:  # A column that is not found may be one that a pivot makes.
            advice = pivot_advice(table, slice(None), options)
            raise InputError(" ".join(filter(None, [str(error), advice]))) from None
        names = tuple(given)
        for number, model in enumerate(models):
            if ahead := [name for name in names[number:] if name in model.expression.columns]:
                raise InputError(
                    f"The treatment {ahead[0]!r} is among the {model.role}. Only earlier periods' "
                    "treatments may be: remove it, or list the periods in the order of time."
                )
        return usage._replace(
            named=usage.named | {f"period {number}": name for number, name in enumerate(names, 1)},
            treatments=names,
            plans=(as_plan(0, options.control, names), as_plan(1, options.treated, names)),
            baseline=(models[0],),
            later=(*usage.later, *models[1:]),
        )

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterator[str]:
        later = {*usage.treatments[1:], *(n for m in usage.later for n in m.expression.columns)}
        if names := [
            name for name in null if name in later - {usage.treatments[0], *usage.at_baseline}
        ]:
            yield (
                f"A later period has nulls, in {listing(map(repr, names))}. Those who lack a later "
                "period's values may have left because of their treatment or their health, so "
                "leaving them out can bias the estimate, and Λ does not allow for that. Impute the "
                "values and pool the results, or end the study at an earlier period."
            )

    def read(self, sample: Sample, reading: Reading) -> Sample:
        table, options, usage, kept, designs, _ = reading
        columns = [kept.columns[name] for name in usage.treatments]
        models = [designs[_role(name)] for name in usage.treatments]
        arm, treatment, (first, *later) = read_plans(
            columns, models, usage.plans, sample.weights > 0
        )
        advice = None if sample.stack else pivot_advice(table, sample.rows, options)
        table.doubts.extend(filter(None, [advice]))
        return dataclasses.replace(
            sample,
            arm=arm,
            treatment=treatment,
            first_step=first,
            steps=(*later, *sample.steps),
            warned_of_repeated_people=bool(advice),
        )

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        yield from cautions.thin_plans(job, found)
        yield from cautions.short_memory(job, found)

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        steps = job.sample.treatments
        return {
            "periods": [[step.name, step.covariates and step.covariates.text] for step in steps]
        }

    def wording(self, setting: Setting) -> Wording:
        assert setting.treatment is not None
        periods = [list(map(setting.name, period)) for period in setting.facts["periods"]]
        each = "; ".join(f"{name} on {terms_in_words(terms)}" for name, terms in periods)
        (column, control, treated, _), count = setting.treatment, len(periods)
        compounds = (
            f"Λ holds for each of the {count} periods, and compounds: a row's weight may change by "
            f"a factor of up to Λ to the power {count}. The bounds are valid, but not sharp."
        )
        return Wording(
            confounding=compounds if count > 1 else "",
            brief="Λ holds for each period",
            treatment=f"the plan {column} = ({treated}) against ({control})",
            arms=f"{setting.n_seen:,} kept to the treated plan, {setting.n_other:,} to the control "
            f"plan and {setting.n_further:,} to neither",
            propensities=f"Each period had its own logistic regression, on all the rows: {each}.",
        )


FEATURE = PeriodsFeature()


def _role(name: str) -> str:
    return f"covariates of {name!r}"
