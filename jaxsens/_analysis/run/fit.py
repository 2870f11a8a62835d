"""From a job to its fitted study, or to the reason why there is none."""

from typing import Any

import numpy as np

from jaxsens._analysis.run.calibration import no_balance
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._runtime import engine
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.engine import Engine, SolverFactory
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.formula.sparse import split
from jaxsens._tables.sample import Sample
from jaxsens.core import Status
from jaxsens.core._parts import ModelledStep, Study


def fit(job: Job, solver_factory: SolverFactory | None) -> Engine:
    """Fit the full sample, or say why not. `solver_factory` is what will be asked first."""
    resources, resampling = job.resources, job.resampling
    draws = resampling.n_boot * np.size(job.options.lambdas)
    parts = padding.pad(job.data, job.method, resources, 48 * draws, job.sample.peers)
    study = engine.fit(parts, job.method, resampling, resources, solver_factory)
    check_fit(job, study)
    return Engine(study, resampling, resources)


def check_fit(job: Job, study: Study) -> None:
    """Say why the full sample's fit failed, if it did."""
    if Status(int(study.full.status)) in (Status.SEPARATED, Status.NOT_CONVERGED):
        _check_models(job, study)
    check_status(job, study.full.status)


def _check_models(job: Job, study: Study) -> None:
    """Name the model that failed, unless it is the usual one of a single treatment."""
    sample, first = job.sample, bool(study.treatment.full.converged)
    if not first and job.options.propensity == "calibrated":
        raise no_balance(job)
    fitted = (step.fitted for step in study.steps if isinstance(step, ModelledStep))
    converged = [first, *(bool(model.full.converged) for model in fitted)]
    if all(converged) or not (first or sample.has_plans):
        return
    step = [sample.treatments[0], *sample.modelled][converged.index(False)]
    assert step.covariates is not None
    names = _telling(sample, step.covariates, [step.response])
    cause = f": {names} predicts it perfectly" if names else ", as when it is predicted perfectly"
    if step.is_loss:
        raise InputError(
            f"The model of {step.name} did not converge{cause}. Give it fewer covariates, and none "
            "that records the leaving itself."
        )
    raise InputError(
        f"The model of the period {step.name!r} did not converge{cause}. Each period's treatment "
        "must be left to chance for some people. Use fewer terms, or leave out a period that only "
        "repeats the last."
    )


def check_status(job: Job, code: Any) -> None:
    """Turn a failure of the full sample into an error."""
    status, sample = Status(int(code)), job.sample
    if status == Status.EMPTY_ARM and job.options.trim is not None:
        raise InputError(
            f"trim={job.options.trim:g} leaves one arm with no rows: none of its fitted "
            "propensities is in that range. Trim less, or use estimand='ato'."
        )
    if status == Status.SEPARATED and sample.dose is not None:
        raise InputError(
            "The covariates determine the dose, so it has no density given them and the weights do "
            "not exist. Remove covariates that are set by the dose, or use fewer terms."
        )
    if status == Status.SEPARATED:
        raise InputError(
            f"Complete separation: {_separators(sample)} the arms apart perfectly, so no "
            "row has a counterpart in the other arm and the weights do not exist. Remove "
            "covariates that are set by the treatment, or use fewer terms or propensity='ridge'."
        )
    if status == Status.NOT_CONVERGED and sample.by_person:
        raise InputError(
            "A pooled model of the treatment, or of dropout, did not converge. As a rule the "
            "covariates then predict it perfectly, in the first period or after one treatment. "
            "Everyone's treatment must be left partly to chance: use fewer terms, and none that "
            "records the same period's treatment."
        )
    if status == Status.NOT_CONVERGED:
        raise InputError(
            "The propensity fit did not converge on the full sample. Look for extreme "
            "covariate values or near-complete separation; for an OptaxModel, allow more "
            "steps, loosen its tolerance or add a penalty."
        )
    if status == Status.CROSSED and job.method.sensitivity is not None:
        raise InputError(job.method.sensitivity.crossed_message())
    if status == Status.UNDEFINED and job.method.sensitivity is not None and not job.ratio:
        raise InputError(
            f"{type(job.options.model).__name__}.extremes gave NaN or an infinite mean on the full "
            "sample. It must cope with Λ = 1 and with rows of weight zero, and core.extremes needs "
            "0 ≤ low ≤ high."
        )
    if status == Status.UNDEFINED and job.searched:
        raise InputError(
            "The full sample cannot be analysed: at some Λ the statistic is not defined for the "
            "rows that have weight, or the search for its bounds did not settle. Check that it "
            "exists in the population, and try smaller values of Λ."
        )
    if status != Status.OK:
        raise InputError(f"The full sample cannot be analysed: {status.message}.")


def _separators(sample: Sample) -> str:
    design = sample.covariates
    names = _telling(sample, design, [sample.arm == arm for arm in range(sample.arms)])
    if names:
        return f"{names} tells"
    return f"together, the {len(design.names):,} covariate columns tell"


def _telling(sample: Sample, design: DesignMatrix, groups: list[np.ndarray]) -> str:
    """The columns that each by itself tell one of these groups of rows from the rest."""
    live, alone = sample.weights > 0, np.zeros(len(design.names), bool)
    matrix, dense, entries, rare = split(design.matrix)

    def span(rows: np.ndarray) -> np.ndarray:
        ends = np.empty((2, len(alone)))
        ends[:, dense] = sample.peers.span(matrix[rows])
        if entries is not None:
            part = entries[rows]
            own = [v(axis=0).toarray().ravel() for v in (part.min, part.max)] if rows.any() else []
            ends[:, rare] = sample.peers.span(np.reshape(own, (-1, len(rare))))
        return ends

    for inside in groups:
        own, rest = span(live & inside), span(live & ~inside)
        alone |= (own[0] > rest[1]) | (own[1] < rest[0])
    return listing(repr(design.names[j]) for j in np.flatnonzero(alone))
