"""Learners, fitted on the host on all folds but one."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._solvers.learning import estimators
from jaxsens._solvers.learning.boosting import NO_SPLIT, Trees
from jaxsens._solvers.learning.covariates import Factor, Predictors
from jaxsens._solvers.learning.estimators import Estimator, name_of
from jaxsens._solvers.learning.learners import Task

Form = Callable[[Predictors, np.ndarray], object]

# A column is this many times off the standard scale before a learner is tried without its unit.
_OFF, _FAR_OFF = 4, 32
# How far the predictions must then move, in standard deviations of the target.
_MATERIAL, _NOTICEABLE = 0.05, 1e-3


class _FittedLearner(NamedTuple):
    """A fitted estimator, with the form of the covariates that it was given."""

    model: Estimator
    form: Form
    covariates: Predictors
    chance: bool  # whether it is a classifier's probability of 1 that is wanted

    def predict(self, rows: np.ndarray) -> np.ndarray:
        x = self.form(self.covariates, rows)
        if not self.chance:
            return np.asarray(self.model.predict(x), np.float64).ravel()
        values = np.asarray(self.model.predict_proba(x), np.float64)
        column = list(getattr(self.model, "classes_", (0, 1))).index(1)
        return values if values.ndim == 1 else values[:, column]

    def ignores(self, factor: Factor, rows: np.ndarray) -> bool:
        """Whether its predictions for these rows stay when the factor's indicators are flipped."""
        matrix, columns = np.array(self.covariates.matrix[rows]), list(factor.indicators)
        matrix[:, columns] = 1 - matrix[:, columns]
        other = self._replace(covariates=dataclasses.replace(self.covariates, matrix=matrix))
        flipped = other.predict(np.arange(len(rows)))
        return bool(columns) and np.allclose(flipped, self.predict(rows), rtol=1e-12, atol=0)


class Hosted:
    """One role's learner, trained on `rows`. Warnings are added to `doubts`."""

    def __init__(self, task: Task, role: str, rows: np.ndarray, doubts: list[str]) -> None:
        self.task, self.role, self.rows, self.doubts = task, role, rows, doubts
        self.covariates = task.x if role == "propensity" else task.outcome_x
        self._form: Form | None = None  # the one that the learner took in its first fit

    def held_out(
        self,
        targets: np.ndarray,
        *,
        chance: bool,
        advance: Callable[[int], object] = lambda _: None,
    ) -> np.ndarray:
        """Each row's prediction from the other folds. `targets` is `(folds, len(rows))`."""
        model, found = getattr(self.task.learners, self.role), np.empty(len(self.task.fold))
        for fold, target in zip(self.task.folds, targets, strict=True):
            here = np.flatnonzero(self.task.fold == fold)
            found[here] = self._without(fold, model, target, here, chance=chance)
            advance(1)
        return found

    def quantiles(self, tau: float) -> np.ndarray:
        """Each fold's fit, in all the rows that it is trained on: `(folds, len(rows))`."""
        model, y = self.task.learners.of_quantile(tau), self.task.y[self.rows]
        return np.stack([self._without(k, model, y, self.rows, tau=tau) for k in self.task.folds])

    def _without(
        self,
        fold: int,
        model: Estimator,
        target: np.ndarray,
        asked: np.ndarray,
        *,
        chance: bool = False,
        tau: float | None = None,
    ) -> np.ndarray:
        """Fit without the fold, and predict for the `asked` rows."""
        training = self.task.fold[self.rows] != fold
        if np.ptp(target[training]) == 0:  # A classifier would refuse.
            return np.full(len(asked), target[training][0])
        if not self.covariates.names:
            raise InputError("learners= needs covariates to learn from.")
        first, who = self._form is None, f"The {self.role} learner {name_of(model)}"

        def train(covariates: Predictors, form: Form) -> _FittedLearner:
            return self._train(model, covariates, form, training, target, chance=chance)

        fit = self._in_some_form(train, model, f"{who} failed to fit without fold {fold + 1}")
        if first and fit.form is Predictors.named:
            fit = self._with_overlooked_factors(who, fit, train)
        if isinstance(fit.model, Trees) and fit.model.is_constant:
            self._doubt(NO_SPLIT)
        if not fit.chance and (self.role == "propensity" or hasattr(fit.model, "classes_")):
            remedy = "Give a regressor."
            if chance:
                remedy = "It needs predict_proba, which CalibratedClassifierCV can add."
            raise InputError(f"{who} predicts labels, which cannot stand for means. {remedy}")
        try:
            values = fit.predict(asked)
        except MemoryError:
            raise
        except Exception as error:
            failed = f"{who} failed to predict for fold {fold + 1}"
            raise InputError(f"{failed}: {_cause(error)}") from error
        if values.shape != asked.shape or not np.isfinite(values).all():
            raise InputError(f"{who} must predict one finite number for each row.")
        if fit.chance and not ((values >= 0) & (values <= 1)).all():
            raise InputError(f"{who} must give probabilities between 0 and 1.")
        if first and not isinstance(model, Trees):
            self._check_units(who, fit, train, self.rows[~training], target[~training], tau)
        return values

    def _train(
        self,
        model: Estimator,
        covariates: Predictors,
        form: Form,
        training: np.ndarray,
        target: np.ndarray,
        *,
        chance: bool,
    ) -> _FittedLearner:
        rows, target = self.rows[training], target[training]
        weights = self.task.weights[rows]
        if chance and estimators.may_have(model, "predict_proba"):
            target = target.astype(int)
        given = weights / weights.mean() if np.ptp(weights) else None

        def unweighted(name: str) -> None:
            self._doubt(
                f"The {self.role} learner's {name} was fitted without the weights: its metadata "
                "routing gives it no sample_weight. Use an estimator that takes them, with "
                "set_fit_request(sample_weight=True)."
            )

        x = form(covariates, rows)
        model = estimators.fitted(model, x, target, given, self.task.seed, unweighted)
        return _FittedLearner(model, form, covariates, chance and hasattr(model, "predict_proba"))

    def _in_some_form(
        self, train: Callable[[Predictors, Form], _FittedLearner], model: Estimator, failed: str
    ) -> _FittedLearner:
        """An array suits most learners. One that picks columns by name gets a data frame."""
        covariates = self.covariates
        forms: list[Form] = [Predictors.array, Predictors.named]
        forms += [Predictors.with_factors] if covariates.factors else []
        if self._form or isinstance(model, Trees):
            forms = [self._form or Predictors.coded]
        errors: list[Exception] = []
        for form in forms:
            try:
                fit = train(covariates, form)
            except (ImportError, MemoryError):
                raise
            except Exception as error:
                errors.append(error)
            else:
                self._form = form
                return fit
        causes = [_cause(error) for error in errors]
        message = f"{failed}: {causes[0]}"
        if len(causes) > 1 and causes[1] != causes[0]:
            message += (
                f" That was on an array. On a data frame with the columns "
                f"{listing(map(repr, covariates.names))}: {causes[1]}"
            )
        if "sample_weight" in message:
            message += " With weights=, its fit must take sample_weight."
        raise InputError(message) from errors[0]

    def _with_overlooked_factors(
        self, who: str, fit: _FittedLearner, train: Callable[[Predictors, Form], _FittedLearner]
    ) -> _FittedLearner:
        """A learner that picks categorical columns finds none among indicators, and yet fits.

        If it then ignores a factor, it gets the factors whole.
        """
        covariates, rows, overlooked = self.covariates, self.rows[:100], []
        with contextlib.suppress(Exception):  # A learner that cannot predict is reported later.
            if idle := estimators.idle_selectors(fit.model, covariates.named(rows)):
                overlooked = [one.name for one in covariates.factors if fit.ignores(one, rows)]
            if overlooked:
                whole = train(covariates, Predictors.with_factors)
                if estimators.idle_selectors(whole.model, covariates.with_factors(rows)) < idle:
                    self._form = whole.form
                    return whole
        if overlooked:
            self._doubt(
                f"{who} takes no account of {listing(map(repr, overlooked))}, and one of its "
                "selectors picks no column. Select factors by name, or by the dtype 'category'."
            )
        return fit

    def _doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    def _check_units(
        self,
        who: str,
        fit: _FittedLearner,
        train: Callable[[Predictors, Form], _FittedLearner],
        rows: np.ndarray,
        target: np.ndarray,
        tau: float | None,
    ) -> None:
        """Warn if standardised columns would give these held-out rows other, no worse predictions.

        The learner is not simply given them, since a pipeline may mean the columns as they are.
        """
        off, far_off = map(self.covariates.far_from_standard, (_OFF, _FAR_OFF))
        if not off or not len(rows):
            return

        def loss(values: np.ndarray) -> float:
            error = target - values
            return float(np.mean(error**2 if tau is None else error * (tau - (error < 0))))

        # A learner that needs the columns as they are may fail, and that is no fault.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            given = fit.predict(rows)
            standard = train(self.covariates.standardised(), fit.form).predict(rows)
            change = np.linalg.norm(standard - given)
            least = (_NOTICEABLE if far_off else _MATERIAL) * np.linalg.norm(target - target.mean())
            if not (change > least and loss(standard) < (1.1 if far_off else 1) * loss(given)):
                return
            noise = np.linalg.norm(train(self.covariates, fit.form).predict(rows) - given)
            doubt = (
                f"{who} depends on the unit of {listing(map(repr, far_off or off))}: it predicts "
                "otherwise from standardised columns. Unless that is meant, give it as "
                "make_pipeline(StandardScaler(), learner)."
            )
            if change > 2 * noise:
                self._doubt(doubt)


def _cause(error: Exception) -> str:
    return f"{str(error).strip().rstrip('.') or type(error).__name__}."
