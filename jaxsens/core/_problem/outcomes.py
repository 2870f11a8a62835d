"""Lay a sample out for its statistic: centre its outcomes, sort each arm by them, and fit."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base.numerics import dot, nonzero
from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._fitting.basis import make_basis
from jaxsens.core._fitting.outcome import Outcome, fit_outcome
from jaxsens.core._fitting.propensity import ModelColumns
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows, take_rows
from jaxsens.core._problem.guard import make_guard
from jaxsens.core._problem.means import MeanInputs, Means, SortedSample, predicted_mean
from jaxsens.core._problem.method import Method
from jaxsens.core._problem.statistics import OfWeights
from jaxsens.core._problem.study import fit_study, in_layout, lay_out, with_later_steps
from jaxsens.core._problem.values import Data, Statistic, Study
from jaxsens.core._selection.protocol import LaidOut


def prepare(run: Runner, data: Data, method: Method, *, resampled: bool) -> Study:
    """The study with its statistic. If it will be `resampled`, it is made ready."""
    estimator, rows = method.estimator, data.rows
    if method.outcomes:  # Under their `vmap`, the layout and the fits must not depend on y.
        alone = dataclasses.replace(method, outcomes=0)
        blank = data._replace(y=jnp.zeros(data.y.shape, data.y.dtype), steps=())
        blank = blank._replace(statistic=None)
        study = prepare(run, blank, alone, resampled=resampled)
        study = with_later_steps(run, study._replace(method=method), data, resampled=resampled)
        return study._replace(statistic=another_outcome(run, study, data))
    table_weights, value, centre, read = _centred(run, data, method)

    basis = coef = condition = features = predictions = None
    outcome_x = data.x if data.outcome_x is None else data.outcome_x
    if estimator.augmented:  # The rows are sorted by their residuals.
        in_order = np.arange(data.a.shape[0], dtype=np.int32)
        basis = make_basis(run, outcome_x, table_weights, rows, in_order)
        seen = table_weights
        if data.level is not None:
            seen = run.once(_compared, table_weights, data.level)
        coef, condition, value, predictions = run.once(
            fit_outcome, basis, data.a, value, seen, rows
        )
    order = run.order(data.a, value, rows.count)
    layout, weights, sign, value, *sizes = run.once(
        _lay_out, order, data.a, value, table_weights, read, rows
    )
    if basis is not None:
        basis = basis._replace(z=run.once(take_rows, basis.z, layout.row))
    elif estimator.models_outcome:
        basis = make_basis(run, outcome_x, table_weights, rows, layout.row)
    if basis is not None and data.outcome_x is None and method.propensity.orthonormal:
        features = ModelColumns(basis.z, basis.kept)

    sample = LaidOut(layout, table_weights, weights, method.estimand.own, resampled)
    study = fit_study(run, data, method, sample, sign, features)

    frame = SortedSample(layout, method.estimand, value, centre, *sizes)
    means = Means(
        frame,
        None if basis is None else Outcome(basis, coef, condition),
        fold=in_layout(run, layout, data.fold),
        model_x=in_layout(run, layout, data.model_x),
    )
    return study._replace(statistic=_completed(run, study, data, means, predictions))


def another_outcome(run: Runner, study: Study, data: Data) -> Statistic:
    """The statistic of `data.y`, in a study of the same rows that is laid out for another."""
    first, layout, method = study.statistic, study.layout, study.method
    first = first if isinstance(first, Means) else Means(cast(OfWeights, first).frame, None)
    _, value, centre, read = _centred(run, data, method)
    a, value = run.once(_placed, layout, value)
    regression, predictions = first.regression, None
    if regression is not None and method.estimator.augmented:
        seen, level = study.weights, study.design.level
        seen = seen if level is None else run.once(_compared, seen, level)
        known = regression.basis, a, value, seen, layout.rows
        coef, condition, value, predictions = run.once(fit_outcome, *known)
        regression = Outcome(regression.basis, coef, condition)
    order = run.order(a, value, np.int32(layout.rows.places))
    sizes = run.once(_sizes, layout, value, study.weights, read)
    frame = SortedSample(layout, method.estimand, value, centre, *sizes, order)
    means = Means(frame, regression, fold=first.fold, model_x=first.model_x)
    return _completed(run, study, data, means, predictions)


def _completed(
    run: Runner, study: Study, data: Data, means: Means, predictions: Array | None
) -> Statistic:
    """With what a user's model, an augmented estimator and the guard need of the full sample."""
    if data.statistic is not None:
        return data.statistic.lay_out(run, data.statistic, means.frame)
    frame, method, estimator = means.frame, study.method, study.method.estimator
    layout, _, value, centre, *_ = frame
    if method.sensitivity is not None and not estimator.augmented:
        means = means._replace(model_y=run.once(_finite, data.y, layout.row))
    if study.steps or method.population is not None or method.sensitivity is not None:
        means = means._replace(full=means.refit(FullSample(run), study, study.weighted))
    elif estimator.augmented:
        offset = run.once(predicted_mean, frame, predictions, study.full.target)
        means = means._replace(full=MeanInputs(value, offset))
    if method.guarded:
        value = value if means.full.value is None else means.full.value
        each = study.weights, study.weighted.population, study.full.weights
        given = layout, method.estimand, centre, data.y, data.people, each, value
        means = means._replace(guard=run.once(make_guard, *given))
    return means


def _centred(run: Runner, data: Data, method: Method) -> tuple[Array, Array, Array, Array]:
    # Plain IPW is the one estimator that changes when a constant is taken off the outcome.
    centred = np.bool(method.estimator.stabilised or method.estimator.augmented)
    centred &= data.statistic is None
    known = data.a, data.y, data.weights, data.level, method.estimand.seen, centred, data.rows
    return run.once(_centre, *known)


def _placed(layout: Layout, value: Array) -> tuple[Array, Array]:
    return jnp.repeat(layout.arm, layout.rows.block).astype(value.dtype), layout.take(value)


def _finite(y: Array, order: Array) -> Array:
    return take_rows(jnp.where(jnp.isfinite(y), y, 0), order)


def _centre(
    a: Array, y: Array, weights: Array, level: Array | None, seen: Array, centred: Array, rows: Rows
) -> tuple[Array, Array, Array, Array]:
    """Scale the weights, and take each arm's mean off. A constant outcome becomes exactly zero.

    An outcome that is not read becomes zero too. The last result is the weight of the others.
    """
    a = lax.stop_gradient(a)
    read = jnp.isfinite(y) | ~jnp.where(a == 1, seen[1], seen[0])
    y = jnp.where(jnp.where(a == 1, seen[1], seen[0]) & read, y, 0)
    read = read if level is None else read & (level < 2)
    weights /= rows.greatest(lax.stop_gradient(jnp.max(weights)))
    counted, fixed = lax.stop_gradient((jnp.where(read, weights, 0), y))
    heaviest = jnp.stack([jnp.argmax(jnp.where(a == arm, counted, -1)) for arm in (0, 1)])
    anchor = fixed[heaviest]
    if rows.axis is not None:
        present = (counted[heaviest] > 0) & (a[heaviest] == np.arange(2))
        anchor = rows.greatest(jnp.where(present, anchor, -jnp.inf))

    def term(a: Array, counted: Array, y: Array) -> Array:
        deviation = y - jnp.where(a == 1, anchor[1], anchor[0])
        own = jnp.stack([counted * (1 - a), counted * a], axis=1)
        return dot(jnp.stack([deviation, jnp.ones_like(y)]), own)

    totals = rows.single_use.coarse.sum(term, a, counted, fixed)
    centre = jnp.where(centred, anchor + totals[0] / nonzero(totals[1]), 0)
    value = jnp.where(read, y - jnp.where(a == 1, centre[1], centre[0]), 0)
    return weights, value, centre, totals[1, 0] + totals[1, 1]


def _compared(weights: Array, level: Array) -> Array:
    return jnp.where(level < 2, weights, 0)


def _lay_out(
    order: Array, a: Array, value: Array, weights: Array, read: Array, rows: Rows
) -> tuple[Layout, Array, Array, Array, Array, Array, Array]:
    """`lay_out`, with the values in the layout too; and the sizes of a `SortedSample`."""
    layout, weights, sign = lay_out(order, a, weights, rows)
    value = layout.take(value)
    return layout, weights, sign, value, *_sizes(layout, value, weights, read)


def _sizes(layout: Layout, value: Array, weights: Array, read: Array) -> tuple[Array, Array, Array]:
    rows = layout.rows
    size, fixed = lax.stop_gradient((jnp.abs(value), weights))
    spread = rows.whole.sum(dot, layout.real.astype(size.dtype) / rows.total(size.dtype), size)
    squares = rows.whole.sum(dot, fixed, size**2)
    least = -rows.greatest(jnp.max(jnp.where(fixed > 0, -fixed, -1)))
    return spread, jnp.sqrt(squares / nonzero(read)), least
