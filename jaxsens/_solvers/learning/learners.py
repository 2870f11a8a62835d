"""Scikit-learn-style estimators as the models of `dvds`."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsens._errors import InputError, require
from jaxsens._solvers.learning.covariates import Predictors
from jaxsens._solvers.learning.estimators import Estimator, clone, may_have


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learners:
    """Machine-learning models for `estimator="dvds"`. A model that is not given stays linear.

    Each learner follows scikit-learn's interface. It is cloned for each fit, so your own object is
    not changed. An estimator or splitter without a `random_state` gets the analysis's seed. A
    learner is fitted to the design matrix, unscaled: as an array, or as a data frame if it picks
    columns by name or dtype; factors have the dtype "category". Under survey weights, `fit` must
    take `sample_weight`; in a pipeline, the weights go to the last step.

    Attributes:
        propensity: A classifier, with `fit` and `predict_proba`.
        quantile: A function from τ to a regressor of the τ-quantile. A 0/1 outcome needs none.
        regression: A regressor of the mean; for a 0/1 outcome it may also be a classifier.

    Examples:
        >>> import jaxsens
        >>> from sklearn.ensemble import RandomForestRegressor
        >>> learners = jaxsens.Learners(regression=RandomForestRegressor(min_samples_leaf=20))
        >>> learners.propensity is None  # It stays linear.
        True
    """

    propensity: Estimator = None
    quantile: Callable[[float], Estimator] | None = None
    regression: Estimator = None

    def __post_init__(self) -> None:
        _check("propensity", self.propensity, "predict_proba")
        _check("regression", self.regression, "predict", "predict_proba")
        if self.quantile is not None and (
            hasattr(self.quantile, "fit") or not callable(self.quantile)
        ):
            raise InputError(
                "Learners quantile must be a function from τ to an estimator, such as lambda tau: "
                "HistGradientBoostingRegressor(loss='quantile', quantile=tau)."
            )

    def of_quantile(self, tau: float) -> Estimator:
        """The regressor of the τ-quantile."""
        assert self.quantile is not None
        try:
            model = self.quantile(tau)
        except Exception as error:
            raise InputError(f"Learners quantile failed at τ = {tau:.3g}: {error}") from error
        if model is None:
            raise InputError("Learners quantile must return an estimator, but it returned None.")
        _check("quantile(τ)", model, "predict")
        return model

    def __reduce__(self) -> tuple[Callable[[bytes], "Learners"], tuple[bytes]]:
        """`pickle` alone cannot carry a lambda, which is how a quantile learner is written."""
        try:
            return _unpickled, (pickle.dumps(vars(self)),)
        except (pickle.PicklingError, AttributeError):
            purpose = "Pickling a lambda, such as the quantile learner,"
            return _unpickled, (require("cloudpickle", "all", purpose).dumps(vars(self)),)


def _unpickled(models: bytes) -> Learners:
    return Learners(**pickle.loads(models))


def _check(role: str, model: Estimator, *methods: str) -> None:
    if model is not None and (
        isinstance(model, type)
        or not (hasattr(model, "fit") and any(may_have(model, name) for name in methods))
    ):
        raise InputError(
            f"Learners {role} must be an instance of an estimator with fit and {methods[0]}, not "
            f"{model!r}."
        )


def copy_of(learners: Learners) -> Learners:
    """For a result to keep, whatever becomes of the caller's estimators."""
    return dataclasses.replace(
        learners, propensity=clone(learners.propensity), regression=clone(learners.regression)
    )


class Task(NamedTuple):
    """What the models are fitted to, in the order of the table."""

    x: Predictors
    outcome_x: Predictors
    a: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    fold: np.ndarray
    learners: Learners
    seed: int

    @property
    def folds(self) -> range:
        return range(int(self.fold.max()) + 1)

    @property
    def two_values(self) -> tuple[float, float] | None:
        """The two values of the outcome, if it is binary."""
        seen = self.y[(self.weights > 0) & ~np.isnan(self.y)]
        low, high = seen.min(), seen.max()
        return (low, high) if low < high and ((seen == low) | (seen == high)).all() else None

    def arm(self, which: int) -> np.ndarray:
        """The positions of an arm's rows of positive weight."""
        return np.flatnonzero((self.a == which) & (self.weights > 0))


def describe(task: Task) -> dict[str, str]:
    """The models in words. The propensity is there only if it is a learner."""
    given, binary = task.learners, task.two_values is not None
    words = {"regression": "logistic regression" if binary else "linear regression"}
    words |= {} if binary else {"quantile": "linear quantile regression"}
    models = {"propensity": given.propensity, "regression": given.regression}
    if given.quantile is not None and not binary:
        models["quantile"] = given.of_quantile(0.5)
    for role, model in models.items():
        if model is not None:
            words[role] = getattr(model, "title", type(model).__name__)
    return words
