"""Linear models that are fitted on all folds but one. The runner maps them over the folds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, gram, inverse, nonzero, quick_sum, sigmoid
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.likelihood import predictors
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.protocol import Fit, Params
from jaxsens.core._fitting.quantile_regression import quantile_regression
from jaxsens.core._kernels.rows import Rows

_MAX_PILOT_STEPS = 40


class Part(NamedTuple):
    """The rows of one arm and their folds, padded with rows of weight zero."""

    z: Array  # orthonormal over both arms
    hold: Array  # see `Basis`
    weights: Array
    fold: Array
    rows: Rows


def start_of(run: Runner, model: Propensity, design: Design, weights: Array) -> Params:
    """What the folds' fits start from.

    A linear model has one optimum, wherever it starts. Any other would remember the held-out rows.
    """
    if model.foreign:
        return None
    fit = model.fit(run, design, weights)
    return model.start(run, design, weights, fit.params)


def without_folds(
    run: Runner,
    model: Propensity,
    design: Design,
    start: Params,
    weights: Array,
    fold: Array,
    out: Array,
) -> tuple[Array, Params]:
    """Fit without each fold in `out`. Return the log odds of all rows, and which fits converged."""
    training = run.each(_training, (weights, fold), out)
    fit = model.refit(run, design, training, start)
    return run.each(_log_odds, (model, design), fit), fit.converged


def held_out_loss(
    run: Runner, model: Regression, design: Design, weights: Array, out: Array, start: Array
) -> tuple[Fit, Array]:
    """Fit from each `start` without the share `out` of each row, and score what was left out."""
    fit = model.fit_each(run, design, run.each(_rest, (weights,), out), start)
    return fit, run.each(_loss, (model, design, weights), out, fit.params)


def _rest(weights: Array, out: Array) -> Array:
    return weights * (1 - out)


def _loss(model: Regression, design: Design, weights: Array, out: Array, coef: Array) -> Array:
    losses = model.family.losses(predictors(coef, design.features), model.response(design))
    return dot(weights * out, losses)


def _training(weights: Array, fold: Array, out: Array) -> Array:
    return jnp.where(fold == out, 0, weights)


def _log_odds(model: Propensity, design: Design, fit: Fit) -> Array:
    return model.log_odds(fit.params, design.features).astype(design.sign.dtype)


def normal_inverse(part: Part, out: Array) -> Array:
    """A routine: the inverse of the training rows' cross-products."""
    products = part.rows.sum(
        lambda w, fold, z: gram(_training(w, fold, out), z), part.weights, part.fold, part.z
    )
    return inverse(products, part.hold)


def least_squares(part: Part, out: Array, inverted: Array, target: Array) -> Array:
    """A routine: the coefficients of `target`, given `normal_inverse`."""

    def term(weights: Array, fold: Array, z: Array, target: Array) -> Array:
        return dot(_training(weights, fold, out) * target, z)

    return dot(inverted, part.rows.sum(term, part.weights, part.fold, part.z, target))


def near_quantile(
    part: Part, y: Array, tau: Array, width: Array, out: Array, inverted: Array, start: Array
) -> Array:
    """A routine: nearly the τ-quantile regression, from its loss smoothed over `width`.

    It takes Barzilai-Borwein steps, each of two thin products for all the folds.
    """

    def slope(coef: Array) -> tuple[Array, Array]:
        def term(weights: Array, fold: Array, z: Array, y: Array) -> tuple[Array, Array]:
            weights = _training(weights, fold, out)
            return dot(weights * (tau - sigmoid((dot(z, coef) - y) / width)), z), quick_sum(weights)

        return part.rows.sum(term, part.weights, part.fold, part.z, y)

    def advance(state: Any) -> Any:
        coef, old, pace, steps, _ = state
        direction = dot(inverted, old)
        coef = coef + pace * direction
        new, total = slope(coef)
        change = old - new
        bend = dot(direction, change)
        ratio = jnp.where(bend > 0, bend / nonzero(dot(change, dot(inverted, change))), 2)
        size = dot(new, dot(inverted, new)) / total
        return coef, new, pace * jnp.clip(ratio, 0.1, 10), steps + 1, size

    # The first step has no slope yet, and only computes it. It doubles the pace.
    first = start, jnp.zeros_like(start), 10 * width, jnp.int32(0), jnp.ones_like(width)
    settled = 1e-6 * tau * (1 - tau)
    return loops.while_loop(lambda s: (s[4] > settled) & (s[3] < _MAX_PILOT_STEPS), advance, first)[
        0
    ]


def exact_quantile(tau: Array, rows: Rows, z: Array, y: Array, weights: Array) -> Array:
    """A routine: the τ-quantile regression of each fold's own rows."""
    return quantile_regression(z, y, weights, tau, weights, rows)
