"""The outcome regressions of the augmented estimators: weighted least squares in each arm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._basis import Basis
from jaxsens.core._numerics import dot, einsum, gram, inverse

# With more columns, forming their pairwise products costs more than a slice of resamples saves.
_MAX_PAIRED = 64


class Outcome(NamedTuple):
    """The full-sample regressions."""

    z: Array  # (blocks, size, q)
    hold: Array  # (q, q), see `Basis`
    coef: Array  # (2, q)


def fit_outcome(basis: Basis, a: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return each arm's coefficients, and the residuals."""
    z = basis.z

    def fit(w: Array) -> Array:
        return dot(inverse(gram(w, z), basis.hold), dot(w * y, z))

    coef = lax.map(fit, jnp.stack([weights * (1 - a), weights * a]))
    return coef, y - jnp.where(a == 1, dot(z, coef[1]), dot(z, coef[0]))


def refit_outcome(
    outcome: Outcome, arm: Array, residual: Array, weights: Array
) -> tuple[Array, Array]:
    """Refit both regressions, as a change from the full-sample coefficients.

    A coefficient that the resample cannot identify does not change.

    Returns:
        The new residuals, and a `(2, 2)` array whose entry (i, j) is the weighted sum of arm i's
        predictions over the rows of arm j.
    """
    products = _cross_products(outcome.z, residual, arm, weights)
    solve = jax.vmap(lambda p: dot(inverse(p[:-1, :-1], outcome.hold), p[:-1, -1]))
    change = solve(products)
    predictions = dot(outcome.coef + change, products[:, 0, :-1].T) / outcome.z[0, 0, 0]
    return residual - einsum("gkq,gq->gk", outcome.z, change[arm]), predictions


def _cross_products(z: Array, residual: Array, arm: Array, weights: Array) -> Array:
    """Each arm's weighted cross-products of the columns and the residual, `(2, q + 1, q + 1)`."""
    size = z.shape[-1] + 1
    left, right = np.triu_indices(size)
    paired = size <= _MAX_PAIRED

    def add(totals: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        z, residual, arm, weights = block
        columns = jnp.concatenate([z.T, residual[None]])
        if paired:  # The pairs are the same in every resample, so a slice is one matrix product.
            term = dot(columns[left] * columns[right], weights)
        else:
            term = gram(weights, columns.T).ravel()
        return totals + jnp.where(jnp.arange(2)[:, None] == arm, term[None], 0), None

    zero = jnp.zeros((2, len(left) if paired else size**2), z.dtype)
    totals = lax.scan(jax.checkpoint(add, prevent_cse=False), zero, (z, residual, arm, weights))[0]
    if not paired:
        return totals.reshape(2, size, size)
    place = np.zeros((size, size), np.int32)
    place[left, right] = place[right, left] = np.arange(len(left))
    return totals[:, place]
