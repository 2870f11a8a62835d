"""Confidence limits from standard errors, and standard errors from each row's term."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._base.numerics import namespace, nonzero
from jaxsens.core._inference.percentile import Interval, Pair
from jaxsens.core._inference.units import number_units


def normal_limits(bounds: Pair, errors: Pair, critical: Array | float, *, ratio: bool) -> Interval:
    """Each bound, less or plus `critical` standard errors; in JAX or NumPy.

    The errors of a ratio are those of its logarithm. A ratio of 0 or infinity is its own limit.
    """
    xp = namespace(bounds.lower)
    below, above = -critical * errors.lower, critical * errors.upper
    if not ratio:
        return Interval(bounds.lower + below, bounds.upper + above)

    def moved(bound: Array, step: Array) -> Array:
        inside = (bound > 0) & xp.isfinite(bound)
        return xp.where(inside, bound * xp.exp(xp.where(inside, step, 0)), bound)

    return Interval(moved(bounds.lower, below), moved(bounds.upper, above))


def critical_value(alpha: ArrayLike, like: Array) -> Array:
    """The normal quantile of a two-sided interval."""
    return 2**0.5 * jax.lax.erf_inv(1 - jnp.asarray(alpha, like.dtype))


def standard_error(terms: Array, cluster: Array | None, strata: Array | None) -> Array:
    """Of the sum over the last axis of `terms`, which is zero. The labels are integers.

    A cluster's label is read within its stratum. A stratum of m units has the factor m / (m - 1),
    and one of a single unit makes the result NaN. Clusters without strata are one stratum.
    """
    if cluster is None and strata is None:
        return _root(jnp.sum(terms**2, axis=-1))
    n = terms.shape[-1]
    units, rows = number_units(n, cluster, strata), terms.reshape(-1, n).T
    totals = jax.ops.segment_sum(rows, units.unit, n)[units.unit]  # Each row has its unit's.
    share = 1 / jnp.bincount(units.unit, length=n)[units.unit, None].astype(terms.dtype)
    size = units.sizes[units.stratum, None].astype(terms.dtype)
    totals -= jax.ops.segment_sum(rows, units.stratum, n)[units.stratum] / size
    share *= jnp.where(size > 1, size / nonzero(size - 1), jnp.nan)
    return _root(jnp.sum(share * totals**2, axis=0)).reshape(terms.shape[:-1])


def _root(variance: Array) -> Array:
    """The square root has no derivative at zero."""
    return jnp.where(variance > 0, jnp.sqrt(nonzero(variance)), variance)
