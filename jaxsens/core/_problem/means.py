"""Each arm's weighted mean: the `Statistic` of `analyze`, and of the core's `bounds`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.outcome import Outcome, refit_outcome
from jaxsens.core._kernels.arms import Arms, Phantom, Solver
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._problem.estimands import Estimand
from jaxsens.core._problem.guard import Guard, draw_phantom
from jaxsens.core._problem.values import Limits, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights
from jaxsens.core._selection.treatment import odds_against_arms


class SortedSample(NamedTuple):
    """The outcomes, by which each arm is sorted. With no covariates, they suit any model."""

    layout: Layout
    estimand: Estimand
    value: Array  # (places,): the centred outcome, or its full-sample residual
    centre: Array  # (2,)
    spread: Array  # the mean size of a value
    deviation: Array  # their root mean square, in the rows whose outcomes are read
    least_weight: Array  # of those that are not zero; the greatest is 1
    order: Array | None = None  # see `Arms`

    def arms(self, rows: RowWeights, inputs: "MeanInputs") -> Arms:
        """The problem that a solver gets."""
        layout = self.layout

        def blocks(values: Array) -> Array:
            return values.reshape(len(layout.arm), -1)

        return Arms(
            layout.rows,
            layout.arm,
            self.estimand.own[layout.arm].astype(rows.weights.dtype),
            blocks(rows.weights),
            blocks(rows.mass),
            blocks(self.value if inputs.value is None else inputs.value),
            blocks(self.value),
            spread=self.spread,
            target=rows.target,
            phantom=inputs.phantom,
            further=tuple(odds._replace(against=blocks(odds.against)) for odds in rows.further),
            odds=inputs.odds,
            order=self.order,
        )

    def solve(self, solver: Solver, rows: RowWeights, inputs: "MeanInputs") -> Array:
        """Each arm's least and greatest mean of its values."""
        return solver.limits(self.arms(rows, inputs))


class MeanInputs(NamedTuple):
    """What some estimators, intervals and models need of a resample, beside its weights."""

    value: Array | None = None  # its own residuals
    offset: Array | None = None  # see `Limits`
    phantom: Phantom | None = None
    odds: tuple[Array, Array] | None = None  # see `Arms`


class Means(NamedTuple):
    """A `Statistic`. Its solvers are those of the estimators and the sensitivity models."""

    frame: SortedSample
    regression: Outcome | None
    full: MeanInputs = MeanInputs()
    guard: Guard | None = None
    fold: Array | None = None
    model_x: Array | None = None
    model_y: Array | None = None  # the outcomes as they were given, for a user's model

    @classmethod
    def of(cls, study: Study) -> "Means":
        """The study's statistic, for a question that only means can answer."""
        assert isinstance(study.statistic, cls)
        return study.statistic

    @property
    def centre(self) -> Array:
        return self.frame.centre

    @property
    def offset(self) -> Array | None:
        return self.full.offset

    @property
    def vectors(self) -> int:
        """Beyond the estimator's own."""
        return 0 if self.model_x is None else 12

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Solver]
    ) -> Limits:
        """The second half of a resample: refit what needs the outcomes, and find the extremes."""
        rows, inputs = weighted.rows, self.refit(run, study, weighted)
        found = [run.each(SortedSample.solve, (self.frame, one), rows, inputs) for one in solvers]
        return Limits(found, inputs.offset, rows.status)

    def full_limits(self, run: Runner, study: Study, solver: Solver) -> Array:
        return run.once(SortedSample.solve, self.frame, solver, study.full, self.full)

    def refit(self, run: Runner, study: Study, weighted: Weighted) -> MeanInputs:
        """The outcome regressions, the guard's phantoms and a user's model's odds, as needed."""
        method, rows, fit = study.method, weighted.rows, weighted.fits[0]
        treatment = study.treatment.model, study.design
        value = offset = phantom = odds = None
        if method.estimator.augmented:
            apart = weighted.population if study.steps else None
            shared = self.frame, self.regression
            value, offset = run.each(_augment, shared, rows.weights, rows.target, apart)
        if self.guard is not None and weighted.draw is not None:
            seed, number = weighted.draw
            known = *treatment, method.estimand, method.population, self.guard, seed
            phantom = run.each(draw_phantom, known, number, fit)
        if method.sensitivity is not None:
            odds = run.each(odds_against_arms, treatment, fit)
        return MeanInputs(value, offset, phantom, odds)


def _augment(
    frame: SortedSample, outcome: Outcome, weights: Array, target: Array, population: Array | None
) -> tuple[Array, Array]:
    """Refit the outcome regressions, to the `value` and `offset` of `MeanInputs`.

    `population` has the weights of the rows to predict for, if not those of the rows to fit.
    """
    rows, _, _, arm = frame.layout
    value, predictions = refit_outcome(outcome, arm, frame.value, weights, population, rows)
    return value, predicted_mean(frame, predictions, target)


def predicted_mean(frame: SortedSample, predictions: Array, target: Array) -> Array:
    """The mean of each arm's predictions over its target rows."""
    own, other, _ = (flags.astype(target.dtype) for flags in frame.estimand)
    total = own * jnp.diag(predictions) + other * jnp.diag(predictions[:, ::-1])
    return frame.centre + total / target
