"""How many columns each model of an analysis can take."""

from jaxsens._analysis.options.arguments import Options
from jaxsens._errors import InputError
from jaxsens._tables.formula.covariates import MAX_DENSE, DesignMatrix
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import Method

_MAX_UNPENALISED = 5000  # coefficients, whose Hessian is inverted to find the collinear ones


def check_widths(sample: Sample, options: Options, method: Method) -> None:
    """Refuse more columns than one of the models can fit."""
    design, estimator = sample.covariates, method.estimator
    if options.lipschitz is not None or method.sensitivity is not None:
        _check(design, MAX_DENSE, "this model=", "Use the default, jaxsens.Marginal.")
    if estimator.learned:
        _check(design, MAX_DENSE, f"estimator={options.estimator!r}", "Use estimator='sipw'.")
    if estimator.models_outcome:
        remedy = "Give fewer outcome_covariates, or use estimator='sipw'."
        _check(sample.outcome_covariates or design, MAX_DENSE, "an outcome model", remedy)
    if method.propensity.foreign:
        _check(design, MAX_DENSE, "a propensity model of your own", "Use propensity='ridge'.")
    elif not method.penalised and options.scores is None:
        most = _MAX_UNPENALISED // getattr(method.propensity, "size", 1)
        _check(design, most, "a propensity with no penalty", "Use propensity='ridge'.")
    for step in sample.modelled:
        assert step.covariates is not None
        most = _MAX_UNPENALISED if step.time is None else MAX_DENSE
        _check(step.covariates, most, f"the model of {step.name}", "Give it its own covariates.")


def _check(design: DesignMatrix, most: int, model: str, remedy: str) -> None:
    if len(design.names) > most:
        raise InputError(
            f"The covariates make {len(design.names):,} columns. The limit for {model} is "
            f"{most:,}. {remedy} Or drop terms, or merge levels."
        )
