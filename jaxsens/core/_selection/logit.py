"""Steps of selection whose model is a logistic regression."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base.numerics import quick_sum
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design, FittedPropensity
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.rows import take_rows
from jaxsens.core._selection.modelled import ModelledStep
from jaxsens.core._selection.protocol import LaidOut, Refittable, StepData

T = TypeVar("T")


def loss_by_logit(run: Runner, step: StepData, sample: LaidOut) -> ModelledStep:
    """Rows with the response 0 are lost, and like rows with the response 1 stand for them."""
    return loss(run, step, sample, logit_of_staying(run, step, sample), vectors=4)


def logit_of_staying(run: Runner, step: StepData, sample: LaidOut) -> "LossLogit":
    """`fit_logit`, for a response that may be 1 in every row of a resample."""
    logit = fit_logit(run, step, sample)
    return LossLogit(logit, run.once(_unless_all_stayed, logit.design, sample.weights, logit.full))


def loss(
    run: Runner, step: StepData, sample: LaidOut, model: Refittable, vectors: int
) -> ModelledStep:
    """The step in which rows with the response 0 are lost, under any fitted model of that."""
    rows, row, _, arm = sample.layout
    stayed, strength = run.once(take_rows, step.response, row), step.strength
    return ModelledStep(model, rows, arm, stayed, strength, strength is not None, vectors)


def fit_logit(run: Runner, step: StepData, sample: LaidOut) -> FittedPropensity:
    """Regress the step's response on its covariates, over all the rows.

    Where nearly everyone passes a step, a resample's covariates may tell the few others apart. Its
    weights then tend to 1, so unlike the full sample it takes that limit and does not fail.
    """
    assert step.x is not None
    model, (rows, row, *_) = Regression(False, 0.0, "logit"), sample.layout
    features, kept = model.features(run, step.x, sample.table_weights, rows, row)
    design = Design(features, run.once(signs, step.response, row), rows, step.columns)
    fitted = FittedPropensity.of(
        run, model, design, sample.weights, kept, resampled=sample.resampled
    )
    return fitted._replace(model=dataclasses.replace(model, separable=True))


def signs(response: Array, order: Array) -> Array:
    """1 and -1 for a response of 1 and 0, in this order."""
    return 2 * take_rows(lax.stop_gradient(response), order) - 1


class LossLogit(NamedTuple):
    """A `Refittable` logit of staying. Where nobody left it has no optimum, and the odds are 0."""

    logit: FittedPropensity
    full: Fit

    @property
    def kept(self) -> Array | None:
        return self.logit.kept

    def refit(self, run: Runner, weights: Array) -> Fit:
        fit = self.logit.refit(run, weights)
        return run.each(_unless_all_stayed, (self.logit.design,), weights, fit)

    def follow(self, weights: Array) -> Fit:
        return _unless_all_stayed(self.logit.design, weights, self.logit.follow(weights))

    def odds_against(self, fit: Fit, function: Callable[..., T], *arrays: Array) -> T:
        coef, some_left = fit.params

        def blocks(odds: Array, *arrays: Array) -> T:
            return function(jnp.where(some_left, odds, 0), *arrays)

        return self.logit.odds_against(Fit(coef, True), blocks, *arrays)


def _unless_all_stayed(design: Design, weights: Array, fit: Fit) -> Fit:
    def count(sign: Array, weights: Array) -> Array:
        return quick_sum(jnp.where(sign < 0, weights, 0))

    some_left = design.rows.coarse.sum(count, design.sign, weights) > 0
    return Fit((fit.params, some_left), fit.converged | ~some_left)
