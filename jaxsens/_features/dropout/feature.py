"""`dropout=Dropout(...)`: how it is read, checked and saved."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.arguments import MAX_LAMBDA, Options
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._features.dropout import wording
from jaxsens._features.dropout.option import Dropout
from jaxsens._features.feature import Feature
from jaxsens._tables.design.completeness import falls_on
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.formula.covariates import parse_covariates
from jaxsens._tables.reading import Reading
from jaxsens._tables.sample import Sample, SampleStep
from jaxsens._tables.table import Table
from jaxsens.core._parts import Study, check_lambdas

ROLE = "dropout covariates"
_FEW_STAYED = 10


class DropoutFeature(Feature):
    """A null outcome marks a dropout. With a time to an event, it models the censoring instead."""

    name = "dropout"
    saved = "dropout", "n_lost"
    references = wording.REFERENCES
    wording = staticmethod(wording.wording)

    def chosen(self, value: Any) -> Dropout | None:
        if value is None:
            return None
        if not isinstance(value, Dropout):
            raise InputError(
                f"dropout must be a jaxsens.Dropout(covariates, Lambda=1), not {value!r}. A null "
                "outcome marks a dropout, so no column need say who left."
            )
        strength, terms = value.Lambda, value.covariates
        if not isinstance(strength, numbers.Real) or strength > MAX_LAMBDA:
            raise InputError(
                f"Dropout(Lambda=) must be one number from 1 to {MAX_LAMBDA:g}, not {strength!r}. "
                "For a range of values, see the result's plot_dropout()."
            )
        check_lambdas(np.array([float(strength)]), "Dropout(Lambda=)", "Λ")
        listed = isinstance(terms, Iterable) and not isinstance(terms, str)
        return Dropout(list(terms) if listed else terms, float(strength))

    def applies(self, options: Options) -> bool:
        """On a row for each person and period, the treatment's feature models the loss."""
        return super().applies(options) and not hasattr(options.treatment, "person")

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        terms = options.dropout.covariates
        own = [] if terms is None else [parse_covariates(terms, table, ROLE)]
        return usage._replace(later=(*usage.later, *own), outcome_optional=True)

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterator[str]:
        """Dropping a leaver for a null hides from the model that the row left."""
        if usage.timed:  # Who was censored is not known yet.
            own = {n for m in usage.later if m.role == ROLE for n in m.expression.columns}
            names = [name for name in null if name in own - usage.at_baseline]
            found = "which only the model of censoring uses"
        else:
            names = [name for name in null if falls_on(null[name], ~seen)]
            count = (np.any([null[name] for name in names], axis=0) & ~seen).sum()
            found = f"for {count:,} of the {(~seen).sum():,} rows that dropped out"
        if names:
            yield (
                f"There are nulls in {listing(map(repr, names))}, {found}. If the rows of those "
                "who left are dropped for that, the censoring weights cannot account for them, "
                "and the estimate is biased. Use covariates that were measured before anyone "
                "left, or impute them."
            )

    def read(self, sample: Sample, reading: Reading) -> Sample:
        design, steps = reading.designs.get(ROLE, sample.covariates), sample.steps
        own = SampleStep(self.name, reading.kept.seen, design)
        if reading.usage.timed:
            own = sample.step("censoring")
            steps = tuple(step for step in steps if step is not own)
        own = own._replace(covariates=design, strength=reading.options.dropout.Lambda)
        return dataclasses.replace(sample, steps=(*steps, own))

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        sample, live, own = job.sample, found.in_population, _own_step(job.sample)
        if own.response[live].all():
            none = (
                f"no analysed row has a null in {sample.outcome!r}, which is what marks a dropout"
            )
            if own.time is not None:
                none = "no analysed row is censored before the horizon"
            if sample.dropped:
                none += f". Rows with other nulls were dropped: {listing(map(repr, sample.nulls))}"
            yield f"dropout= changes nothing: {none}."
        for arm in (1, 0) if own.time is None else ():
            rows = live & (found.arm == arm)
            if (count := sample.count(rows & own.response)) < min(_FEW_STAYED, sample.count(rows)):
                yield (
                    f"Few outcomes: only {count} of the {sample.count(rows):,} in the "
                    f"{found.names[arm]} arm have one. Their weights must represent everyone who "
                    "dropped out, so the bounds and the interval are unreliable."
                )

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        own = _own_step(job.sample)
        assert own.covariates is not None
        model = {"covariates": own.covariates.text, "Lambda": own.strength}
        return {"dropout": model, "n_lost": job.sample.count(live & ~own.response)}


FEATURE = DropoutFeature()


def _own_step(sample: Sample) -> SampleStep:
    return sample.step("dropout" if sample.events is None else "censoring")
