"""A linear combination of the coefficients of a weighted least-squares fit."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._base.numerics import dot, epsilon, gauss_jordan, gram, inverse, sums
from jaxsens.core._base.runner import Runner
from jaxsens.core._kernels.rows import take_rows
from jaxsens.core._problem.means import SortedSample
from jaxsens.core._problem.statistics import Searched
from jaxsens.core._problem.values import StatisticData

# With up to this many columns, sums of their products outrun a matrix product.
_FEW_COLUMNS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LeastSquares(Searched):
    """Each fit is a change from a first one, whose residuals it regresses on the columns."""

    z: Array  # (columns, places), orthonormal in the sample
    residual: Array
    coef: Array  # of the first fit
    contrast: Array

    @property
    def vectors(self) -> int:
        return super().vectors + (0 if self.frame.layout.rows.skips else len(self.z))

    def value(self, weights: Array) -> Array:
        return self._fit(weights)[0]

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        values, change, direction = self._fit(weights)
        z, residual, both = (
            v.astype(weights.dtype) for v in (self.z, self.residual, jnp.stack([change, direction]))
        )
        if len(z) > _FEW_COLUMNS:
            moved, leverage = dot(both, z)
        else:
            moved, leverage = (
                functools.reduce(operator.add, map(jnp.multiply, v, z)) for v in both
            )
        return values, leverage * (residual - moved)

    def _fit(self, weights: Array) -> tuple[Array, Array, Array]:
        """The value, the change in the coefficients, and the contrast over the cross-products."""
        products, count = self._products(weights), len(self.z)
        square, identity = products[:count, :count], jnp.eye(count, dtype=products.dtype)
        if weights.dtype == products.dtype:
            inverted = inverse(square, identity)
        else:
            inverted = gauss_jordan(square, identity, epsilon(weights) ** 0.4 * square[0, 0])
        change, direction = dot(inverted, products[:count, count]), dot(inverted, self.contrast)
        # A resample may lack the rows that tell this combination of the coefficients.
        missed = jnp.max(jnp.abs(dot(square, direction) - self.contrast))
        known = missed <= epsilon(products) ** 0.35 * jnp.max(jnp.abs(self.contrast))
        value = jnp.where(known, dot(self.contrast, self.coef + change), jnp.nan)
        return jnp.stack([jnp.zeros_like(value), value]), change, direction

    def _products(self, weights: Array) -> Array:
        """Of the columns, and last the residual."""
        if len(self.z) > _FEW_COLUMNS:
            columns = jnp.concatenate([self.z, self.residual[None]]).astype(weights.dtype)
            return gram(weights, columns.T).astype(self.z.dtype)
        left, right = (v[:-1] for v in np.triu_indices(len(self.z) + 1))
        place = np.zeros((len(self.z) + 1,) * 2, np.int32)
        place[left, right] = place[right, left] = np.arange(len(left))
        shape = -1, self.frame.layout.rows.block  # Only short sums are in float32.
        *each, weights = (
            v.astype(weights.dtype).reshape(shape) for v in (*self.z, self.residual, weights)
        )
        blocks = sums(*(weights * each[i] * each[j] for i, j in zip(left, right, strict=True)))
        return jnp.sum(jnp.stack(blocks).astype(self.z.dtype), axis=1)[place]


def lay_out(run: Runner, given: StatisticData, frame: SortedSample) -> LeastSquares:
    """See `StatisticData`. The columns are named by their numbers."""
    columns = [given.columns[str(number)] for number in range(len(given.columns))]
    coef, contrast = given.settings["coef"], given.settings["contrast"]
    z, residual = run.once(_arrange, frame.layout.row, frame.value, columns, coef)
    return LeastSquares(frame, z, residual, coef, contrast)


def _arrange(row: Array, y: Array, columns: list[Array], coef: Array) -> tuple[Array, Array]:
    z = jnp.stack([take_rows(column, row) for column in columns])
    return z, y - dot(coef, z)
