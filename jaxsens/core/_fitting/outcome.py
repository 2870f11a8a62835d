"""The outcome regressions of the augmented estimators: weighted least squares in each arm.

With the residuals, a fit gives its `predictions`: a `(2, 2)` array whose entry (i, j) is the
weighted sum of arm i's predictions over the rows of arm j.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base.numerics import dot, einsum, gram, inverse
from jaxsens.core._fitting.basis import Basis
from jaxsens.core._kernels.rows import Rows, by_arm

# With more columns, forming their pairwise products costs more than a slice of resamples saves.
_MAX_PAIRED = 64
# Beyond this, an arm's predictions for the other magnify the rounding of float32 too much.
MAX_FLOAT32_CONDITION = 30


class Outcome(NamedTuple):
    """The columns of the outcome model, in the order of the layout."""

    basis: Basis
    coef: Array | None  # (2, q) in the full sample, if the model is least squares
    condition: Array | None  # of that fit, see `_condition`


def fit_outcome(
    basis: Basis, a: Array, y: Array, weights: Array, rows: Rows
) -> tuple[Array, Array, Array, Array]:
    """Return each arm's coefficients, their `_condition`, the residuals and the predictions."""
    z = basis.z

    def fit(w: Array) -> tuple[Array, Array, Array]:
        products = rows.whole.sum(gram, w, z)
        inverted = inverse(products, basis.hold)
        coef = dot(inverted, rows.whole.sum(dot, w * y, z))
        return coef, products[0], _condition(products, inverted, basis.kept)

    coef, totals, condition = lax.map(fit, jnp.stack([weights * (1 - a), weights * a]))
    residual = y - jnp.where(a == 1, dot(z, coef[1]), dot(z, coef[0]))
    return coef, jnp.max(condition), residual, dot(coef, totals.T) / z[0, 0]


def _condition(products: Array, inverted: Array, kept: Array) -> Array:
    """How much less an arm tells of some coefficient than of its mean; infinite if nothing."""
    variances = lax.stop_gradient(jnp.diag(inverted) * products[0, 0])
    return jnp.max(jnp.where(kept, jnp.where(variances > 0, variances, jnp.inf), 0))


def refit_outcome(
    outcome: Outcome,
    arm: Array,
    residual: Array,
    weights: Array,
    population_weights: Array | None,
    rows: Rows,
) -> tuple[Array, Array]:
    """Refit both regressions as a change from the full sample's, to new residuals and predictions.

    A coefficient that the resample cannot identify does not change. The predictions are summed
    with the weights `population_weights`, if those are not the fit's.
    """
    assert outcome.coef is not None
    z, residual, weights = (
        v.reshape(len(arm), -1, *v.shape[1:]) for v in (outcome.basis.z, residual, weights)
    )
    products = cross_products(z, residual, arm, weights, rows)

    def solve(products: Array) -> Array:
        inverted = inverse(products[:-1, :-1], outcome.basis.hold)
        change = dot(inverted, products[:-1, -1])
        if weights.dtype == z.dtype:
            return change
        # NaN sends the resample through float64.
        sound = _condition(products, inverted, outcome.basis.kept) < MAX_FLOAT32_CONDITION
        return jnp.where(sound, change, jnp.nan)

    change = jax.vmap(solve)(products)
    totals = products[:, 0, :-1].T / z[0, 0, 0]
    if population_weights is not None:
        totals = rows.sum(
            lambda w, z, arm: by_arm(arm, einsum("gk,gkq->qg", w.reshape(z.shape[:2]), z)),
            population_weights,
            z,
            arm,
        )
    predictions = dot(outcome.coef + change, totals)

    def move(z: Array, residual: Array, arm: Array) -> Array:
        z, residual, step = (v.astype(weights.dtype) for v in (z, residual, change))
        return residual - einsum("gkq,gq->gk", z, step[arm])

    return rows.map(move, z, residual, arm).ravel(), predictions


def cross_products(z: Array, residual: Array, arm: Array, weights: Array, rows: Rows) -> Array:
    """Each arm's weighted cross-products of the columns and the residual, `(2, q + 1, q + 1)`."""
    size = z.shape[-1] + 1
    left, right = np.triu_indices(size)
    paired = size <= _MAX_PAIRED

    def term(z: Array, residual: Array, arm: Array, weights: Array) -> Array:
        columns = jnp.concatenate([z.T, residual[None]]).astype(weights.dtype)
        if paired:  # The pairs are the same in every resample, so a slice is one matrix product.
            products = dot(columns[left] * columns[right], weights)
        else:
            products = gram(weights, columns.T).ravel()
        return jnp.where(jnp.arange(2)[:, None] == arm, products[None].astype(z.dtype), 0)

    zero = jnp.zeros((2, len(left) if paired else size**2), z.dtype)
    totals = rows.sum_blocks(term, zero, z, residual, arm, weights)
    if not paired:
        return totals.reshape(2, size, size)
    place = np.zeros((size, size), np.int32)
    place[left, right] = place[right, left] = np.arange(len(left))
    return totals[:, place]
