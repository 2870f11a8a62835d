"""A sample, fitted once and laid out so that each resample is cheap."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens._errors import InputError
from jaxsens.core._arms import Arms, Query
from jaxsens.core._balancing import Balanced, fit_quantiles
from jaxsens.core._basis import orthonormalise
from jaxsens.core._derivatives import no_derivative
from jaxsens.core._estimands import SCALES, Estimand, combine
from jaxsens.core._estimators import (
    Estimator,
    StabilisedOutcomes,
    StabilisedResiduals,
    StabilisedShift,
    Unstabilised,
    UnstabilisedShift,
)
from jaxsens.core._layout import Layout, arrange
from jaxsens.core._numerics import dot, nonzero
from jaxsens.core._outcome import Outcome, fit_outcome, refit_outcome
from jaxsens.core._protocol import PropensityModel
from jaxsens.core._status import Bounds, Status


class Data(NamedTuple):
    """The caller's arrays, in one floating-point type."""

    x: Any
    a: Any
    y: Any
    weights: Any
    outcome_x: Any  # None: the same as x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """What to estimate, and how."""

    estimand: Estimand
    model: PropensityModel
    estimator: Estimator = dataclasses.field(metadata={"static": True})
    scale: str = dataclasses.field(metadata={"static": True})


class Study(NamedTuple):
    """Everything that the resamples share. Rows are in the order of `layout`."""

    method: Method
    layout: Layout
    features: Array  # (blocks * size, k)
    weights: Array  # (blocks, size)
    value: Array  # (blocks, size): the centred outcome, or its full-sample residual
    centre: Array  # (2,)
    outcome: Outcome | None
    params: Any  # of the full-sample propensity fit
    status: Array

    @property
    def a(self) -> Array:
        return jnp.repeat(self.layout.arm, self.weights.shape[1]).astype(self.weights.dtype)

    def log_odds(self, params: Any) -> Array:
        """Each row's log odds of being in its own arm."""
        values = self.method.model.log_odds(params, self.features)
        if values.shape != (self.weights.size,):
            raise InputError(
                f"A propensity model must give one log odds a row, not shape {values.shape}."
            )
        return ((2 * self.a - 1) * values.astype(self.weights.dtype)).reshape(self.weights.shape)


def prepare(data: Data, method: Method) -> Study:
    """Check, centre, sort and fit the full sample."""
    # If a caller's `jit` closes over the data, XLA would sort and fit it while compiling, slowly.
    data = jax.tree.map(lax.optimization_barrier, data)
    estimator = method.estimator
    a = lax.stop_gradient(data.a)
    seen = jnp.where(a == 1, method.estimand.seen[1], method.estimand.seen[0])
    valid = _is_valid(data, seen, method.scale)
    y = jnp.where(seen & jnp.isfinite(data.y), data.y, 0)
    weights = data.weights / lax.stop_gradient(jnp.max(data.weights))
    outcome_x = data.x if data.outcome_x is None else data.outcome_x
    if estimator.balanced:
        y, outcome_x = no_derivative(
            "quantile_balancing has no derivative by y or by the outcome covariates.",
            (y, outcome_x),
        )

    # Plain IPW is the one estimator that changes when a constant is taken off the outcome.
    centre = jnp.zeros(2, y.dtype)
    if estimator.stabilised or estimator.augmented:
        centre = _centres(a, *lax.stop_gradient((y, weights)))
    value = y - jnp.where(a == 1, centre[1], centre[0])

    outcome = None
    if estimator.models_outcome:
        basis = orthonormalise(outcome_x, weights)
        coef = jnp.zeros((2, len(basis.hold)), y.dtype)
        if estimator.augmented:
            coef, value = fit_outcome(basis, a, value, weights)
        outcome = Outcome(basis.z, basis.hold, coef)

    layout = arrange(a, lax.stop_gradient(value))
    features = layout.take(method.model.transform(data.x, weights))
    study = Study(
        method,
        layout,
        features.reshape(layout.row.size, *features.shape[2:]),
        jnp.where(layout.real, layout.take(weights), 0),
        layout.take(value),
        centre,
        None if outcome is None else outcome._replace(z=layout.take(outcome.z)),
        None,
        jnp.int32(Status.OK),
    )
    fit = method.model.fit(study.features, study.a, study.weights.ravel(), None)
    separated = jnp.all((study.log_odds(fit.params) > 0) | (study.weights == 0))
    status = _first_failure(
        (~valid, Status.INVALID_INPUT),
        (~jnp.all(_arm_totals(study, study.weights) > 0), Status.EMPTY_ARM),
        (jnp.logical_not(fit.converged) & separated, Status.SEPARATED),
        (jnp.logical_not(fit.converged), Status.NOT_CONVERGED),
    )
    return study._replace(params=fit.params, status=status)


def _is_valid(data: Data, seen: Array, scale: str) -> Array:
    limits = SCALES[scale]
    y_fits = jnp.isfinite(data.y) & (data.y >= limits.least) & (data.y <= limits.greatest)
    rows = (y_fits | ~seen | (data.weights == 0)) & ((data.a == 0) | (data.a == 1))
    rows &= jnp.isfinite(data.weights) & (data.weights >= 0)
    valid = jnp.all(rows) & jnp.all(jnp.isfinite(data.x))
    return valid if data.outcome_x is None else valid & jnp.all(jnp.isfinite(data.outcome_x))


def _centres(a: Array, y: Array, weights: Array) -> Array:
    """Each arm's mean. It is exact for a constant outcome, which then centres to zero."""
    own = jnp.stack([weights * (1 - a), weights * a])
    anchor = y[jnp.argmax(own, axis=1)]
    total = jnp.sum(own, axis=1)
    deviation = y - jnp.where(a == 1, anchor[1], anchor[0])
    return anchor + dot(own, deviation) / nonzero(total)


def _first_failure(*checks: tuple[Array, Any]) -> Array:
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return jnp.asarray(status)


def _arm_totals(study: Study, weights: Array) -> Array:
    return dot(jnp.stack([1 - study.a, study.a]), weights.ravel())


def bounds_query(study: Study, lambdas: Array) -> Query:
    """The query for the study's estimator. An invalid Λ gives NaN."""
    estimator = study.method.estimator
    lambdas = jnp.where((lambdas >= 1) & jnp.isfinite(lambdas), lambdas, jnp.nan)
    if estimator.balanced:
        assert study.outcome is not None
        arms, _ = fitted_arms(study, None)
        return Balanced(lambdas, fit_quantiles(study.outcome.z, study.weights, arms, lambdas))
    if not estimator.stabilised:
        return Unstabilised(lambdas)
    return StabilisedResiduals(lambdas) if estimator.augmented else StabilisedOutcomes(lambdas)


def shift_query(study: Study, h: Array) -> Query:
    """The query for one fixed shift. It is not read where the outcome is not seen."""
    arm = study.layout.arm[:, None]
    used = study.method.estimand.other[arm] & study.layout.real
    z = jnp.exp((2 * arm - 1) * jnp.where(used, study.layout.take(h), 0))
    return StabilisedShift(z) if study.method.estimator.stabilised else UnstabilisedShift(z)


def fitted_arms(study: Study, multipliers: Array | None) -> tuple[Arms, Array]:
    """Refit the models with `(blocks, size)` multipliers, or take the full sample's fits."""
    weights, params, status = study.weights, study.params, study.status
    arm = study.layout.arm
    if multipliers is not None:
        weights *= multipliers.astype(weights.dtype)
    totals = _arm_totals(study, weights)
    if multipliers is not None:
        params, converged = study.method.model.fit(study.features, study.a, weights.ravel(), params)
        status = _first_failure(
            (status != Status.OK, status),
            (~jnp.all(totals > 0), Status.EMPTY_ARM),
            (jnp.logical_not(converged), Status.NOT_CONVERGED),
        )

    own, other, _ = (flags.astype(weights.dtype) for flags in study.method.estimand)
    target = nonzero(own * totals + other * totals[::-1])
    value, offset = study.value, study.centre
    if study.outcome is not None and study.method.estimator.augmented:
        value, predictions = refit_outcome(study.outcome, arm, value, weights)
        offset += (own * jnp.diag(predictions) + other * jnp.diag(predictions[:, ::-1])) / target

    # The cap only keeps the odds of a row of weight zero from overflowing.
    cap = float(jnp.finfo(weights.dtype).maxexp) / 3
    odds = jnp.exp(jnp.minimum(-study.log_odds(params), cap))
    known, mass = own[arm, None] * weights, other[arm, None] * weights * odds
    return Arms(arm, known, mass, value, study.value, offset, target), status


def evaluate(study: Study, query: Query, multipliers: Array | None) -> Bounds:
    """Answer a query in one resample."""
    arms, status = fitted_arms(study, multipliers)
    return finish(query.limits(arms) + arms.offset[None, None], status, study.method.scale)


def finish(limits: Array, status: Array, scale: str) -> Bounds:
    """Combine the arms' limits, and blank them if the resample failed."""
    lower, upper = combine(jnp.where(status == Status.OK, limits, 0.5), scale)
    status = _first_failure(
        (status != Status.OK, status),
        (jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), Status.UNDEFINED),
    )
    good = status == Status.OK
    return Bounds(jnp.where(good, lower, jnp.nan), jnp.where(good, upper, jnp.nan), status)
