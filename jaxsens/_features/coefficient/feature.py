"""`statistic=Coefficient(...)`: how it is read, checked, saved and worded."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.labels import Naming
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._features.coefficient.columns import least_squares
from jaxsens._features.coefficient.option import Coefficient
from jaxsens._features.feature import Feature
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.references import STRUCTURAL_MODELS
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula import covariates
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study

_ROLE = "terms of Coefficient"
_MAX_COLUMNS = 100


class CoefficientFeature(Feature):
    """The sample's `details` are the regression's columns by name, with the wanted one first."""

    name, option = "coefficient", "statistic"
    references = (STRUCTURAL_MODELS,)

    def chosen(self, value: Any) -> Coefficient | None:
        return value if isinstance(value, Coefficient) else None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        model = covariates.parse_covariates(options.statistic.formula, table, _ROLE)
        return usage._replace(later=(*usage.later, model))

    def read(self, sample: Sample, reading: Reading) -> Sample:
        table, options, usage, kept, *_ = reading
        model = next(one for one in usage.later if one.role == _ROLE)
        treatment, formula = usage.named["treatment"], options.statistic.formula
        if treatment not in model.expression.columns:
            raise InputError(
                f"The formula of Coefficient, {formula!r}, must have the treatment {treatment!r}."
            )
        coded = pd.Series(sample.a, kept.columns[treatment].index, name=treatment)
        design = covariates.build(model, kept.columns | {treatment: coded}, set(), kept.rows)
        if len(design.names) > _MAX_COLUMNS:
            raise InputError(
                f"The formula of Coefficient makes {len(design.names):,} columns, and the limit is "
                f"{_MAX_COLUMNS}. Confounders belong in covariates=, and need not be in it."
            )
        wanted = _find(design, options.statistic.term)
        if treatment not in design.sources[wanted]:
            table.doubts.append(
                f"The term {design.names[wanted]!r} does not have the treatment, so its "
                "coefficient is an association. The weights remove no confounding of it."
            )
        others = set(model.expression.columns) - {treatment} - usage.at_baseline
        if others and options.scores is None:
            table.doubts.append(
                f"Coefficient uses {listing(map(repr, sorted(others)))}, which is not among the "
                "covariates. So the weights need not balance the arms within its levels, and the "
                "coefficient may be confounded. Add it to covariates=, with any interactions."
            )
        order = dict.fromkeys([wanted, *range(len(design.names))])
        details = {design.names[j]: np.array(design.matrix[:, j], float) for j in order}
        return dataclasses.replace(sample, details=details)

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        naming.add(options.statistic.formula)
        naming.add(next(iter(sample.details)))

    def prepare(self, job: Job) -> Job:
        details = job.sample.details
        columns = np.column_stack(list(details.values()))
        statistic = least_squares(job.sample, columns, np.eye(len(details))[0])
        if statistic is None:
            raise InputError(
                f"The coefficient of {next(iter(details))!r} cannot be estimated: in the compared "
                "arms its column is constant, or follows from the other terms. Check that every "
                "group has rows in both arms."
            )
        return dataclasses.replace(job, statistic=statistic)

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        formula, term = job.options.statistic.formula, next(iter(job.sample.details))
        return {self.name: {"formula": formula, "term": term}}

    def wording(self, setting: Setting) -> Wording:
        formula, term = (setting.name(setting.facts[self.name][k]) for k in ("formula", "term"))
        return Wording(
            f"The marginal structural model is a weighted least-squares regression of "
            f"{setting.outcome} on {formula}, in which the treatment is 1 in the treated arm and 0 "
            "among the controls.",
            effect=f"coefficient of {term} in a model for the effect",
            scale="coefficient",
            one_number="statistic=Coefficient(...)",
        )


FEATURE = CoefficientFeature()


def _find(design: DesignMatrix, term: str) -> int:
    """The column of a term. Its parts may be in any order, and a sole level need not be named."""

    def parts(name: str) -> list[str]:
        return sorted(re.sub(r"[\s`]|(?<=\[)T\.", "", name).split(":"))

    for names in (design.names, [re.sub(r"\[[^]]*]", "", name) for name in design.names]):
        found = [j for j, name in enumerate(names) if parts(name) == parts(term)]
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"The term {term!r} is not one coefficient of {design.text!r}. Its coefficients are "
        f"{listing(map(repr, design.names), 20)}."
    )
