"""An approximate inverse of a sparse regression's Hessian, which all resamples share.

A resample changes the curvature of a rare column by much, and the rest of the Hessian by little. So
each resample corrects the shared inverse by its own diagonal, and none gets a square matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, gauss_jordan, nonzero

# A column is collinear if the earlier ones leave less than this share of it.
_COLLINEAR = 1e-9
# Float32 cannot tell such columns from others, so they are all kept, and the matrix is damped.
_FLOAT32_DAMPING = 1e-3
# Rescaling spoils what the inverse knows of a factor's reference level, so a little is let pass.
_SLACK = 1.5


class Preconditioner(NamedTuple):
    """The first columns are inverted together. Each further one is taken apart from those alone."""

    inverse: Array  # (h, h)
    slopes: Array  # (h, t): the regression of each further column on the first ones
    rest: Array  # (t,): the inverse of the curvature that this leaves
    diagonal: Array  # (h + t,): that of the Hessian

    @classmethod
    def of(cls, hessian: Array, order: Array | None = None) -> "Preconditioner":
        """A column that those before it in `order` explain gets zeros."""
        if order is None:
            inverse = _inverse(hessian)
        else:
            back = jnp.zeros_like(order).at[order].set(lax.iota(order.dtype, len(order)))
            inverse = _inverse(hessian[order][:, order])[back][:, back]
        return cls(inverse, hessian[:, :0], hessian[0, :0], jnp.diag(hessian))

    @classmethod
    def of_first_rows(cls, rows: Array, diagonal: Array) -> "Preconditioner":
        """From the first rows of the Hessian, and its whole diagonal."""
        h = len(rows)
        inverse = _inverse(rows[:, :h])
        slopes, own = dot(inverse, rows[:, h:]), diagonal[h:]
        left = jnp.maximum(own - jnp.sum(slopes * rows[:, h:], axis=0), 1e-3 * own)
        return cls(inverse, slopes, jnp.where(own > 0, 1 / nonzero(left), 0), diagonal)

    @property
    def kept(self) -> Array:
        """Which columns are neither zero nor collinear."""
        return jnp.concatenate([jnp.diag(self.inverse), self.rest]) > 0

    def apply(self, score: Array, diagonal: Array | None = None) -> Array:
        """The step for a score with lanes, where the Hessian has this `diagonal`, if not the same.

        With the coefficients of several linear predictors, it may be applied to each in turn.
        """
        if (size := len(score) // len(self.diagonal)) > 1:
            own = [None] * size if diagonal is None else jnp.split(diagonal, size)
            return jnp.concatenate(list(map(self.apply, jnp.split(score, size), own)))
        if diagonal is None:
            return self._shared(score)
        usual = self.diagonal[:, None] * (diagonal[:1] / nonzero(self.diagonal[0]))
        live = (diagonal > 0) & (usual > 0)  # A level that the resample has lost stays where it is.
        shrink = jnp.where(live, jnp.minimum(_SLACK * usual / nonzero(diagonal), 1), 0)
        more = jnp.where(live, jnp.maximum(1 / nonzero(diagonal) - shrink / nonzero(usual), 0), 0)
        root = jnp.sqrt(shrink * self.diagonal[0] / nonzero(diagonal[:1]))
        return root * self._shared(root * score) + more * score

    def _shared(self, score: Array) -> Array:
        first, rest = score[: len(self.inverse)], score[len(self.inverse) :]
        if not len(rest):
            return dot(self.inverse, first)
        rest = self.rest[:, None] * (rest - dot(self.slopes.T, first))
        return jnp.concatenate([dot(self.inverse, first) - dot(self.slopes, rest), rest])


def _inverse(matrix: Array) -> Array:
    """By the sweep operator, a block of columns at a time, so that most of the work is products."""
    q = len(matrix)
    size = min(q, 64 if q < 2000 else 128)
    scale = jnp.where(jnp.diag(matrix) > 0, lax.rsqrt(nonzero(jnp.diag(matrix))), 0)
    matrix = jnp.pad(matrix * scale[None] * scale[:, None], (0, -q % size))
    if matrix.dtype != np.float64:
        matrix += _FLOAT32_DAMPING * jnp.diag(jnp.diag(matrix))

    def sweep(block: Array, matrix: Array) -> Array:
        at = block * size
        rows = lax.dynamic_slice_in_dim(matrix, at, size)
        corner = lax.dynamic_slice_in_dim(rows, at, size, axis=1)
        inverse = gauss_jordan(corner, jnp.eye(size, dtype=matrix.dtype), _COLLINEAR)
        slopes = dot(inverse, rows)
        swept = lax.dynamic_update_slice_in_dim(slopes, -inverse, at, axis=1)
        matrix = lax.dynamic_update_slice_in_dim(matrix - dot(rows.T, slopes), swept, at, axis=0)
        return lax.dynamic_update_slice_in_dim(matrix, swept.T, at, axis=1)

    swept = loops.fori_loop(np.int32(0), np.int32(len(matrix) // size), sweep, matrix)
    return -swept[:q, :q] * scale[None] * scale[:, None]
