"""The public functions of the core."""

import functools

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core import _slices
from jaxsens.core._arguments import as_count, as_data, as_lambdas, as_method, as_vector
from jaxsens.core._protocol import PropensityModel
from jaxsens.core._status import Bounds
from jaxsens.core._study import Data, Method, bounds_query, evaluate, prepare, shift_query

Lambdas = ArrayLike | list[float] | tuple[float, ...]


def bounds(
    x: ArrayLike,
    a: ArrayLike,
    y: ArrayLike,
    lambdas: Lambdas,
    *,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    estimator: str = "sipw",
    propensity: str | PropensityModel = "logit",
    outcome_x: ArrayLike | None = None,
    scale: str = "difference",
) -> Bounds:
    """The least and greatest estimate under hidden confounding of each strength Λ.

    Every array may be traced. A sample that cannot be analysed gives NaN and a `Status`.

    Args:
        x: Covariates, `(n, p)`, without an intercept. Collinear columns are dropped.
        a: 1 for the treated, or the respondents, and 0 for the rest; `(n,)`.
        y: Outcomes, `(n,)`. For the two means, a non-respondent's is not read and may be NaN.
        lambdas: Odds ratios Λ ≥ 1.
        weights: Non-negative row weights, of any overall scale.
        estimand: "ate", "att", "atc", "mean" or "nonrespondent_mean".
        estimator: "sipw", "saipw", "ipw", "aipw" or "quantile_balancing".
        propensity: "logit", "probit", "cloglog" or a `PropensityModel`.
        outcome_x: Covariates of the outcome or quantile regression, if not `x`.
        scale: "difference", "risk_ratio" or "odds_ratio".

    Returns:
        `lower` and `upper` of shape `(len(lambdas),)`, and `status`.
    """
    data = as_data(x, a, y, weights, outcome_x)
    method = as_method(estimand, estimator, propensity, scale)
    result: Bounds = _bounds(data, method, as_lambdas(lambdas, data.y))
    return result


def bootstrap(
    key: Array,
    x: ArrayLike,
    a: ArrayLike,
    y: ArrayLike,
    lambdas: Lambdas,
    *,
    n_boot: int,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    estimator: str = "sipw",
    propensity: str | PropensityModel = "logit",
    outcome_x: ArrayLike | None = None,
    scale: str = "difference",
    slice_size: int | None = None,
) -> Bounds:
    """`bounds` in each of `n_boot` resamples of the rows, as one compiled program.

    Resample b depends on `key` and b alone. All Λ share the resamples and their fits.

    Args:
        key: A JAX random key. `jax.random.key(s)` gives the resamples of `analyze(seed=s)`.
        n_boot: The number of resamples, a Python integer.
        slice_size: The most resamples to run at once. It changes memory and speed, not the draws.
            The default suits the backend. Lower it when you `vmap` over many data sets.

    The other arguments are those of `bounds`.

    Returns:
        `lower` and `upper` of shape `(n_boot, len(lambdas))`, and a `status` for each resample.
    """
    data = as_data(x, a, y, weights, outcome_x)
    method = as_method(estimand, estimator, propensity, scale)
    if slice_size is None:
        cpu = jax.default_backend() == "cpu"
        each = _slices.resample_bytes(len(data.x), data.x.shape[1], method.estimator)
        budget = _slices.CPU_BUDGET if cpu else _slices.ACCELERATOR_BUDGET
        slice_size = _slices.slice_size(each, budget, cpu=cpu)
    sizes = as_count("n_boot", n_boot, 1), as_count("slice_size", slice_size, 1)
    result: Bounds = _bootstrap(key, data, method, as_lambdas(lambdas, data.y), *sizes)
    return result


def shifted_estimate(
    x: ArrayLike,
    a: ArrayLike,
    y: ArrayLike,
    h: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    estimator: str = "sipw",
    propensity: str | PropensityModel = "logit",
    outcome_x: ArrayLike | None = None,
    scale: str = "difference",
) -> Array:
    """The estimate if each row's true log odds of treatment are the fitted ones less `h`.

    A treated row's odds against treatment are multiplied by `exp(h)`, and a control's odds for it
    by `exp(-h)`. Over all `h` with `|h| ≤ log Λ`, the estimate ranges over `bounds`.

    Args:
        h: The shifts, `(n,)`. A non-respondent's is not read and may be NaN.

    The other arguments are those of `bounds`, but for the estimator "quantile_balancing".

    Returns:
        A scalar, which is NaN if the sample cannot be analysed.
    """
    data = as_data(x, a, y, weights, outcome_x)
    method = as_method(estimand, estimator, propensity, scale)
    if method.estimator.balanced:
        raise InputError(
            "A fixed shift cannot go with estimator='quantile_balancing', which only narrows the "
            "set of shifts. Use estimator='sipw'."
        )
    result: Array = _shifted(data, method, as_vector("h", h, data.y))
    return result


@jax.jit
def _bounds(data: Data, method: Method, lambdas: Array) -> Bounds:
    study = prepare(data, method)
    return evaluate(study, bounds_query(study, lambdas), None)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _bootstrap(
    key: Array, data: Data, method: Method, lambdas: Array, n_boot: int, size: int
) -> Bounds:
    study = prepare(data, method)
    query = bounds_query(study, lambdas)

    def resample(number: Array) -> Bounds:
        counts = _slices.multipliers(key, number, study.layout, len(data.y), None)
        return evaluate(study, query, counts)

    return _slices.map_slices(resample, n_boot, size)


@jax.jit
def _shifted(data: Data, method: Method, h: Array) -> Array:
    study = prepare(data, method)
    return evaluate(study, shift_query(study, h), None).lower[0]
