"""The table of estimators."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsens.core._kernels.arms import Arms, Solver
from jaxsens.core._sensitivity.balancing import Balanced
from jaxsens.core._sensitivity.marginal import Residuals, SortedOutcomes
from jaxsens.core._sensitivity.quantiles import fit_quantiles
from jaxsens.core._sensitivity.scores import Scores
from jaxsens.core._sensitivity.unstabilised import Unstabilised


class Estimator(NamedTuple):
    """All that the rest of the library knows of an estimator."""

    title: str
    # Made from the vector of Λ, and from the result of `first_stage` or the power of `Marginal`.
    solver: Callable[..., Solver]
    augmented: bool = False  # It bounds the residuals of an outcome regression.
    stabilised: bool = True  # It divides by the sum of its own weights.
    # Its bounds are not the extremes of the mean over all z, so no other model of z goes with it.
    narrows: bool = False
    # Runs once, on the full sample's arms, the outcome model's columns and Λ. It has no derivative,
    # and is taken to be slow and to move with Λ, so that the bounds need not widen.
    first_stage: Callable[[Arms, Array, Array], Array] | None = None
    learned: bool = False  # Its models are cross-fitted before the study, and give it `Scores`.
    guards: bool = False  # Its solver counts `Arms.phantom`.
    # It is a weighted mean of its values, so any `SensitivityModel` can bound it.
    any_model: bool = False
    vectors: int = 5  # the working memory of a resample, in numbers a row
    outcome_model: str | None = None  # what is fitted to `outcome_covariates`, in words

    @property
    def models_outcome(self) -> bool:
        return self.outcome_model is not None


ESTIMATORS = {
    "sipw": Estimator(
        "stabilised (Hájek) inverse probability weighting",
        SortedOutcomes,
        guards=True,
        any_model=True,
    ),
    "saipw": Estimator(
        "stabilised augmented inverse probability weighting",
        Residuals,
        augmented=True,
        guards=True,
        any_model=True,
        vectors=7,
        outcome_model="linear regression",
    ),
    "ipw": Estimator("inverse probability weighting", Unstabilised, stabilised=False),
    "aipw": Estimator(
        "augmented inverse probability weighting",
        Unstabilised,
        augmented=True,
        stabilised=False,
        vectors=7,
        outcome_model="linear regression",
    ),
    "quantile_balancing": Estimator(
        "inverse probability weighting with quantile balancing",
        Balanced,
        narrows=True,
        first_stage=fit_quantiles,
        guards=True,
        vectors=9,
        outcome_model="quantile regression",
    ),
    "dvds": Estimator(
        "doubly valid, doubly sharp weighting",
        Scores,
        narrows=True,
        learned=True,
        outcome_model="linear regression",
    ),
}
