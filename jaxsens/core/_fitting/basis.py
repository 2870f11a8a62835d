"""Well-conditioned columns for the regressions."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, epsilon, gram, namespace, nonzero
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.sparse_design import SparseDesign
from jaxsens.core._kernels.rows import Rows, take_rows

# Below this share of a column that the others leave unexplained, one round loses too many digits.
_WELL_CONDITIONED = 1e-3


class Basis(NamedTuple):
    """Orthonormal columns that span an intercept and the covariates.

    Attributes:
        z: `(n, p + 1)`. Column 0 is one. A constant or collinear covariate leaves a zero column.
        hold: Row j, times a change in the coefficients of `z`, is proportional to the change in
            the coefficient of the original column j. It is the `hold` of `inverse`.
        kept: Which columns of `z` are not zero.
    """

    z: Array
    hold: Array
    kept: Array


def with_intercept(x: Array) -> Array:
    """Put a column of ones before `x`."""
    return jnp.pad(x, ((0, 0), (1, 0)), constant_values=1)


def standardise(x: Array, weights: Array) -> Array:
    """Give each column weighted mean 0 and variance 1. A constant column becomes 0."""
    share = weights / jnp.sum(weights)
    mean = dot(share, x)[None]
    centred = x - mean
    centred -= dot(share, centred)[None]
    variance = dot(share, centred**2)[None]
    varies = variance > (4 * epsilon(x) * mean) ** 2
    return jnp.where(varies, centred * lax.rsqrt(jnp.where(varies, variance, 1)), 0)


class Whitening(NamedTuple):
    """From covariates to a `Basis`: standardise them, add an intercept, and multiply."""

    mean: Array
    scale: Array
    transform: Array

    def columns(self, x: Array) -> Array:
        """The columns of the basis for these covariates, in JAX or NumPy."""
        slopes = self.transform[1:] / self.scale[:, None]
        z = dot(x - self.mean[None], slopes)
        z += self.transform[:1]
        return z


class HostCovariates(abc.ABC):
    """Covariates that stay with the caller, who makes their basis with no copy of them."""

    @abc.abstractmethod
    def basis(self, run: Runner, weights: Array, rows: Rows, order: Array | np.ndarray) -> Basis:
        """What `orthonormalise` would give."""


Covariates = Array | HostCovariates | SparseDesign


def make_basis(
    run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array | np.ndarray
) -> Basis:
    """The basis of the rows in `order`. The others are in the order of the table."""
    if isinstance(x, HostCovariates):
        return x.basis(run, weights, rows, order)
    return run.once(orthonormalise, x, weights, rows, order, heavy=True)


@jax.jit
def orthonormalise(x: Array, weights: Array, rows: Rows, order: Array) -> Basis:
    """`whiten`, applied to the rows in `order`."""
    fixed, share = lax.stop_gradient((x, weights / rows.whole.sum(jnp.sum, weights)))
    whitening, hold, kept = whiten(lambda term: rows.sum(term, share, fixed))
    z = rows.map(lambda order: whitening.columns(take_rows(x, order)), order)
    return Basis(z, hold, kept)


def whiten(
    average: Callable[[Callable[[Array, Array], Array]], Array],
) -> tuple[Whitening, Array, Array]:
    """Orthonormalise the columns in order, dropping those that the earlier ones explain.

    `average(term)` adds up `term(shares of the weight, covariates)` over the rows, in JAX or NumPy.
    Fitted values do not depend on the basis, so the change of basis carries no derivative. The
    other results are the `hold` and `kept` of a `Basis`.
    """
    mean = average(dot)
    xp = namespace(mean)

    def centred(share: Array, x: Array) -> Array:
        return gram(share, xp.concat([xp.ones((len(x), 1), x.dtype), x - mean[None]], axis=1))

    products = average(centred)
    scale = nonzero(xp.sqrt(xp.diag(products)))
    # How large each column's rounding is, in units of its spread.
    rounding = 4 * epsilon(mean) * xp.pad(1 + xp.abs(mean) / scale[1:], (1, 0))
    identity = xp.eye(len(scale), dtype=mean.dtype)
    products = products / scale[None] / scale[:, None]
    first = Whitening(mean, scale[1:], _gram_schmidt(products, identity, rounding))
    transform = first.transform
    # Cross-products square the condition number. A second round wins the lost digits back.
    if xp is not np or np.abs(transform).max() ** 2 * _WELL_CONDITIONED > 1:
        products = average(lambda share, x: gram(share, first.columns(x)))
        transform = _gram_schmidt(products, transform, rounding)
    diagonal = xp.diag(transform)[:, None]
    hold = xp.where(diagonal > 0, transform / nonzero(diagonal), identity)
    return first._replace(transform=transform), hold, diagonal[:, 0] > 0


def _gram_schmidt(products: Array, transform: Array, rounding: Array) -> Array:
    """Update a triangular transform, given the cross-products of the columns it now makes."""
    xp = namespace(products)
    position = xp.arange(len(products))

    def step(state: tuple[Array, Array], j: Array) -> tuple[Array, Array]:
        products, transform = state
        column, pivot = transform[:, j], products[j, j]
        noise = dot(xp.abs(column), rounding) ** 2
        kept = pivot > xp.maximum(30 * epsilon(products) * column[j] ** 2, noise)
        norm = xp.where(kept, 1 / xp.sqrt(nonzero(pivot)), 0)
        overlap = xp.where(position > j, products[j] * norm, 0)
        unit = (column * norm)[:, None]
        transform = xp.where(position[None] == j, unit, transform - unit * overlap[None])
        return products - xp.outer(overlap, overlap), transform

    if xp is np:
        return functools.reduce(step, position, (products, transform))[1]
    return loops.small_steps(len(products), lambda j, v: step(v, j), (products, transform))[1]
