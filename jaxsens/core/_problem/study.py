"""Fit each step of selection to the full sample. Nothing here knows of an outcome."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._base.status import Status
from jaxsens.core._base.typing import HostOrDevice
from jaxsens.core._fitting.propensity import Design, FittedPropensity, ModelColumns, Propensity
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.layout import Layout, arrange
from jaxsens.core._kernels.rows import Rows, take_rows
from jaxsens.core._problem.line import weigh
from jaxsens.core._problem.method import Method
from jaxsens.core._problem.values import Data, Study
from jaxsens.core._selection.arms import FurtherArms
from jaxsens.core._selection.cap import Capped
from jaxsens.core._selection.logit import signs
from jaxsens.core._selection.modelled import ModelledStep, full_sample_odds
from jaxsens.core._selection.protocol import LaidOut, RowWeights, Step
from jaxsens.core._selection.treatment import weigh_by_treatment


def lay_out(order: Array, a: Array, weights: Array, rows: Rows) -> tuple[Layout, Array, Array]:
    """The layout of rows in this order, with their weights and their arms' signs in it."""
    layout = arrange(order, lax.stop_gradient(a), rows)
    sign = jnp.repeat(2 * layout.arm - 1, rows.block).astype(weights.dtype)
    return layout, jnp.where(layout.real, layout.take(weights), 0), sign


def in_layout(run: Runner, layout: Layout, values: Array | None) -> Array | None:
    """From the order of the table."""
    return None if values is None else run.once(take_rows, values, layout.row)


def fit_study(
    run: Runner,
    data: Data,
    method: Method,
    sample: LaidOut,
    sign: Array,
    features: ModelColumns | None = None,
    *,
    every_arm: bool = False,
) -> Study:
    """`features` are the treatment's, if they are made already.

    Unless `every_arm` is wanted, the rows of arms beyond the first two end with the weight zero.
    """
    model, layout, weights = method.propensity, sample.layout, sample.weights
    rows = layout.rows
    columns, kept = features or model.features(run, data.x, sample.table_weights, rows, layout.row)
    if data.response is not None:
        sign = run.once(signs, data.response, layout.row)
    design = Design(columns, sign, rows, data.columns, in_layout(run, layout, data.level))
    treatment = FittedPropensity.of(run, model, design, weights, kept, resampled=sample.resampled)
    known = model, design, layout.arm, method.estimand[:2], weights, treatment.full
    log_odds, weighed = run.once(_assess, *known)
    steps: tuple[Step, ...] = ()
    if design.level is not None and not every_arm:
        steps = (FurtherArms(rows, design.level),)
    full, power = RowWeights(weights, *weighed), in_layout(run, layout, data.power)
    study = Study(method, layout, weights, treatment, log_odds, full, steps, power)
    if method.cap is not None:
        capped = Capped(method.cap, layout, method.estimand.own)
        capping = run.once(Capped.factors, capped, *weigh_again(run, study).full[:2])
        study = study._replace(steps=(*steps, capped), capping=capping)
    if not (study.steps or data.steps) and method.population is None:
        return study
    return _with_steps(run, study, data, sample)


def with_later_steps(run: Runner, study: Study, data: Data, *, resampled: bool) -> Study:
    """The same study, with the steps of `data` after those that it has."""
    if not data.steps:
        return study
    table_weights = run.once(_scaled, data.weights)
    sample = LaidOut(
        study.layout, table_weights, study.weights, study.method.estimand.own, resampled
    )
    return _with_steps(run, study, data, sample)


def _scaled(weights: Array) -> Array:
    return weights / lax.stop_gradient(jnp.max(weights))


def _with_steps(run: Runner, study: Study, data: Data, sample: LaidOut) -> Study:
    steps = [step.fit(run, step, sample) for step in data.steps]
    modelled = (step for step in steps if isinstance(step, ModelledStep))
    odds = (run.once(full_sample_odds, step, study.weights) for step in modelled)
    study = study._replace(steps=(*study.steps, *steps), step_odds=(*study.step_odds, *odds))
    return weigh_again(run, study)


def weigh_again(run: Runner, study: Study) -> Study:
    """Weigh the full sample like a resample, with the fits that it has."""
    found = weigh(FullSample(run), study, study.weights, study.weighted.fits)
    population = None if study.method.population is None else found.population
    return study._replace(full=found.rows, population_weights=population)


def with_strength(run: Runner, study: Study, strength: Array, index: int) -> Study:
    """The same fits, under another Λ for one of the steps."""
    steps, step = list(study.steps), study.steps[index]
    assert isinstance(step, ModelledStep)
    steps[index] = dataclasses.replace(step, strength=strength, confounded=True)
    return weigh_again(run, study._replace(steps=tuple(steps)))


def other_covariates(run: Runner, study: Study, x: Array, weights: Array) -> tuple[Array, Array]:
    """Fit the propensity to another `x` of the same shape. Return the log odds and the status.

    `weights` are in the order of the table, and the greatest is 1.
    """
    model, layout = study.method.propensity, study.layout
    features, _ = model.features(run, x, weights, layout.rows, layout.row)
    design = study.design._replace(features=features)
    fit = model.fit(run, design, study.weights)
    known = model, design, layout.arm, study.method.estimand[:2], study.weights, fit
    log_odds, (_, status, _) = run.once(_assess, *known)
    return log_odds, status


def _assess(
    model: Propensity,
    design: Design,
    arm: Array,
    stands_for: tuple[HostOrDevice, HostOrDevice],
    weights: Array,
    fit: Fit,
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The log odds, and `weigh_by_treatment` with a status that tells separation from the rest."""
    design = design._replace(rows=design.rows.single_use)
    known = arm, stands_for, jnp.int32(Status.OK)
    mass, status, target = weigh_by_treatment(model, design, *known, weights, fit)
    log_odds = model.fitted(fit.params, design.features).astype(weights.dtype)
    separated = (status == Status.NOT_CONVERGED) & model.separates(fit.params, design, weights)
    return log_odds, (mass, jnp.where(separated, np.int32(Status.SEPARATED), status), target)
