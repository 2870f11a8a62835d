"""The paper's algorithm: the extremes of a weighted mean whose weights lie between limits.

Zhao, Small and Bhattacharya show that the greatest mean gives the `high` weight to every row above
some threshold, and the `low` weight to the rest. So sort the rows, and try each threshold. The mean
at one threshold differs from that at the next by one row, so cumulative sums give them all.

The tuned forms in `_kernels` are tested against this.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base.numerics import sums
from jaxsens.core._kernels.dinkelbach import without_sorting_under_vmap


def least_and_greatest(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """`core.extremes`, for checked arrays."""
    # A row with no upper limit can take the mean as near to its own outcome as one likes. Short of
    # that it does no good, so any finite limit serves for the search.
    free = high == jnp.inf
    high = jnp.where(free, jnp.where(low > 0, low, 1), high)
    lowest, highest = jnp.min(jnp.where(free, y, jnp.inf)), jnp.max(jnp.where(free, y, -jnp.inf))
    least, greatest = _between_finite_limits(y, low, high)
    return jnp.minimum(least, lowest), jnp.maximum(greatest, highest)


def _between_finite_limits(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    centre = lax.stop_gradient(_mean(y, high))  # Small values keep their digits.
    y = y - centre
    # A small change in the inputs moves no row across a threshold, so they have no derivative.
    below, above = _thresholds(*lax.stop_gradient((y, low, high)))
    least = _mean(y, jnp.where(y <= below, high, low))
    greatest = _mean(y, jnp.where(y >= above, high, low))
    return centre + least, centre + greatest


@without_sorting_under_vmap
def _thresholds(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The least mean of `y` is minus the greatest of `-y`."""
    order = jnp.argsort(y)
    return -_threshold(-y, low, high, order), _threshold(y, low, high, order[::-1])


def _threshold(y: Array, low: Array, high: Array, descending: Array) -> Array:
    # Entry k of these sums has the k + 1 largest outcomes at `high`, and the others at `low`.
    extra = (high - low)[descending]
    top = jnp.sum(low * y) + jnp.cumsum(extra * y[descending])
    bottom = jnp.sum(low) + jnp.cumsum(extra)
    # The greatest mean is its own threshold: more weight helps just in the rows above it.
    best = jnp.max(jnp.where(bottom > 0, top / bottom, -jnp.inf))
    return jnp.minimum(best, jnp.max(jnp.where(high > 0, y, -jnp.inf)))  # despite rounding


def _mean(y: Array, weights: Array) -> Array:
    top, bottom = sums(weights * y, weights)
    return top / bottom
