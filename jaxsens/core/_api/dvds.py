"""Doubly valid, doubly sharp bounds from the caller's own models."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._api.arguments import Lambdas, as_lambdas, as_outcomes, as_vector, working_type
from jaxsens.core._base.derivatives import jacobian
from jaxsens.core._base.entry import compiled, exportable
from jaxsens.core._base.numerics import dot, nonzero
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._inference.normal import standard_error
from jaxsens.core._kernels.arms import sides
from jaxsens.core._problem.conflicts import check_together
from jaxsens.core._problem.estimands import Estimand
from jaxsens.core._problem.method import as_method
from jaxsens.core._problem.scales import arm_means, contrast
from jaxsens.core._sensitivity.scores import arm_scores, transformed


@exportable
class ScoredBounds(NamedTuple):
    """The result of `dvds_bounds`.

    Attributes:
        lower: Shape `(len(lambdas),)`, as in `Bounds`.
        upper: The same shape.
        status: A `Status` code.
        errors: The bounds' standard errors for independent rows, `(len(lambdas), 2)`: lower, upper.
        scores: `(len(lambdas), 2, 2, n)`, by side and arm. An arm's bound is their weighted sum
            over the weight of its target population.
    """

    lower: Array
    upper: Array
    status: Array
    errors: Array
    scores: Array


def dvds_bounds(
    a: ArrayLike,
    y: ArrayLike,
    lambdas: Lambdas,
    *,
    propensity: ArrayLike,
    quantiles: ArrayLike,
    means: ArrayLike,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    scale: str = "difference",
) -> ScoredBounds:
    """The bounds of Dorn, Guo and Kallus, from models that were fitted on other rows.

    Every array may be traced. `quantiles` and `means` have the shape `(len(lambdas), 2, 2, n)`:
    a Λ, the lower and then the upper side, the controls and then the treated, and a row.

    Args:
        propensity: Each row's probability that `a` is 1. A row that has no chance of being in its
            own arm makes the input invalid; nothing is clipped.
        quantiles: q, the arm's quantile of `y` given the covariates, at 1/(Λ + 1) for the lower
            side and Λ/(Λ + 1) for the upper. It is read in the arm's own rows.
        means: The arm's mean of q + z (y - q) given the covariates, where z is Λ beyond q on that
            side and 1/Λ otherwise.

    The other arguments are those of `bounds`, except that the estimand "ato" is refused.

    Examples:
        >>> import numpy as np
        >>> from jaxsens import core
        >>> a, y = np.array([0, 0, 1, 1]), np.array([-1.0, 1.0, 1.0, 3.0])
        >>> zero = np.zeros((1, 2, 2, 4))  # Poor outcome models, but the right propensity
        >>> found = core.dvds_bounds(
        ...     a, y, 2.0, propensity=np.full(4, 0.5), quantiles=zero, means=zero
        ... )
        >>> print(f"{found.lower[0]:.2f} to {found.upper[0]:.2f}")
        1.12 to 3.38
    """
    means = jnp.asarray(means)
    y = as_outcomes("y", y, working_type(y, means))
    weights = jnp.ones(y.shape, y.dtype) if weights is None else as_vector("weights", weights, y)
    method = as_method(estimand, "dvds", "logit", scale)
    chosen = {"estimand": estimand, "estimator": "dvds", "scale": scale}
    check_together(chosen, {"estimator='dvds'": "dvds_bounds"})
    strengths = as_lambdas(lambdas, y)
    fitted = [jnp.asarray(values, y.dtype) for values in (quantiles, means)]
    for name, values in zip(("quantiles", "means"), fitted, strict=True):
        if values.shape != (shape := (len(strengths), 2, 2, len(y))):
            raise InputError(f"{name} must have shape {shape}, not {values.shape}.")
    rows = as_vector("a", a, y), y, weights, as_vector("propensity", propensity, y)
    return _scored(*rows, strengths, fitted[0], fitted[1], method.estimand, scale=scale)


@compiled
def _scored(
    a: Array,
    y: Array,
    weights: Array,
    propensity: Array,
    lambdas: Array,
    quantiles: Array,
    means: Array,
    estimand: Estimand,
    *,
    scale: str,
) -> ScoredBounds:
    own, other, seen = (flags[None, None, :, None] for flags in estimand)
    inside = (a[None] == np.arange(2, dtype=a.dtype)[:, None])[None, None]
    live = (weights != 0)[None, None, None]
    weighed = inside & other & live
    # What is not read may be NaN, and must not reach a gradient.
    y = jnp.where(
        inside & seen & (live | jnp.isfinite(y)[None, None, None]), y[None, None, None], 0
    )
    chance = jnp.where(weighed, jnp.stack([1 - propensity, propensity])[None, None], 1)
    quantiles, means = jnp.where(weighed, quantiles, 0), jnp.where(other, means, 0)
    h = transformed(y, quantiles, lambdas[:, None, None, None], sides(y)[None, :, None, None])
    scores = arm_scores(inside, y, 1 / nonzero(chance) - 1, h, means, own, other)
    target = jnp.where(inside, own, other)[0, 0].astype(y.dtype)

    valid = jnp.all((chance > 0) & (chance <= 1)) & jnp.all(jnp.isfinite(scores))
    valid &= jnp.all((weights >= 0) & jnp.isfinite(weights) & ((a == 0) | (a == 1)))
    empty = jnp.any(dot(inside[0, 0].astype(y.dtype), weights) == 0)
    checks = (~valid | jnp.any(lambdas < 1), Status.INVALID_INPUT), (empty, Status.EMPTY_ARM)
    status, zeros = first_failure(jnp.int32(Status.OK), *checks), jnp.zeros(2, y.dtype)

    def both(weights: Array) -> tuple[Array, tuple[Array, ...]]:
        limits = dot(scores, weights) / nonzero(dot(target, weights))[None, None]
        found = contrast(arm_means(limits, zeros, status, zeros, scale), scale)
        return jnp.stack(found[:2], axis=1), found

    slopes, (lower, upper, final) = jacobian(both, weights)
    errors = standard_error(slopes * weights[None, None], None, None)
    return ScoredBounds(
        lower, upper, final, jnp.where(jnp.isnan(lower)[:, None], jnp.nan, errors), scores
    )
