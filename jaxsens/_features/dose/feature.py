"""`treatment=Dose(...)`: how it is read, checked, saved and worded."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.diagnose import Description
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._features.coefficient.columns import least_squares
from jaxsens._features.dose import diagnostics, polynomial, step
from jaxsens._features.dose.option import Dose
from jaxsens._features.feature import Feature
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.methods import terms_in_words
from jaxsens._presentation.references import STRUCTURAL_MODELS, Reference
from jaxsens._tables.design.treatment import Treatment
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.covariates import MAX_DENSE
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study

_ROLE = "The dose"


class DoseFeature(Feature):
    """The sample's `dose` is standardised for its model. Its `details` have it as it was given."""

    name, option = "dose", "treatment"
    references = (
        STRUCTURAL_MODELS,
        Reference(
            "Bounds for a dose",
            "Bonvini, M., Kennedy, E., Ventura, V. and Wasserman, L. (2022). Sensitivity analysis "
            "for marginal structural models. arXiv:2210.04681.",
        ),
    )

    def chosen(self, value: Any) -> Dose | None:
        return value if isinstance(value, Dose) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        _compared(options)
        dose = expressions.parse(options.treatment.column, table, "Dose")
        if not dose.columns:
            raise InputError(f"The dose {dose.text!r} uses no column of the table.")
        return usage._replace(treatments=dose.columns, further=[*usage.further, (_ROLE, dose)])

    def read(self, sample: Sample, reading: Reading) -> Sample:
        options, usage = reading.options, reading.usage
        name = next(one.text for role, one in usage.further if role == _ROLE)
        if usage.at_baseline.issuperset(usage.treatments):
            raise InputError(f"The dose {name!r} is among the covariates. Remove it.")
        if len(sample.covariates.names) > MAX_DENSE:
            raise InputError(f"The model of a dose is limited to {MAX_DENSE:,} columns.")
        dose, degree = sample.extras[name], options.treatment.degree
        seen = np.unique(dose[sample.weights > 0])
        if len(seen) <= max(degree, 2):
            raise InputError(
                f"The dose {name!r} takes {len(seen)} values, too few for a normal model and a "
                f"polynomial of degree {degree}. Compare its levels as arms, with "
                f"treatment={name!r}, or lower the degree."
            )
        control, treated = _compared(options)
        mean = np.average(dose, weights=sample.weights)
        return dataclasses.replace(
            sample,
            arm=np.ones(len(dose)),
            treatment=Treatment(name, f"{control:.10g}", f"{treated:.10g}"),
            dose=(dose - mean) / (seen[-1] - seen[0]) + 0.5,
            details={"dose": dose},
        )

    def prepare(self, job: Job) -> Job:
        sample = job.sample
        control, treated = polynomial.powers(job, _compared(job.options))
        columns = polynomial.powers(job, sample.details["dose"])
        if (statistic := least_squares(sample, columns, treated - control)) is None:
            raise InputError(
                "The doses lie too close together for this polynomial. Lower its degree."
            )
        method = step.for_dose(job.method, sample.count(sample.weights > 0))
        return dataclasses.replace(job, statistic=statistic, method=method)

    def describe(self, job: Job, study: Study, found: Weighting) -> Description:
        return diagnostics.describe(job, found)

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        yield from filter(None, [polynomial.outside(job, _compared(job.options))])

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        return {self.name: {"degree": job.options.treatment.degree}}

    def wording(self, setting: Setting) -> Wording:
        assert setting.treatment is not None
        (dose, control, treated, _), degree = setting.treatment, setting.facts[self.name]["degree"]
        curve = "straight line" if degree == 1 else f"polynomial of degree {degree}"
        return Wording(
            f"The dose-response curve is a weighted {curve} in {dose}. The bounds take that shape "
            "to be right.",
            brief="Λ is a ratio of densities",
            meaning="Hidden confounding of strength Λ may raise or lower the density of any row's "
            "dose, given its covariates, by a factor of up to Λ (Bonvini, Kennedy, Ventura and "
            "Wasserman, 2022). So this Λ is a ratio of densities, and cannot be compared with the "
            "odds ratio Λ of two arms.",
            treatment=f"{dose} = {treated} against {control}",
            arms="each with its own dose",
            propensities=f"Each weight is a ratio of two normal densities of {dose}: around its "
            f"mean, and around its linear regression on {terms_in_words(setting.covariates)}.",
            one_number="treatment=Dose(...)",
        )


FEATURE = DoseFeature()


def _compared(options: Options) -> np.ndarray:
    """The doses `control` and `treated`."""
    given = options.control, options.treated
    with contextlib.suppress(TypeError, ValueError):
        control, treated = map(float, given)
        if math.isfinite(treated - control) and treated != control:
            return np.array([control, treated])
    raise InputError(
        "A Dose needs treated= and control=, two different doses to compare, such as 20 and 0. "
        f"They are {given[1]!r} and {given[0]!r}."
    )
