"""The thresholds of `extremes` by Dinkelbach's iteration, for many resamples at once.

XLA sorts, gathers and accumulates slowly. Replacing a threshold by the mean that it gives needs
none of these, and ends at the same threshold after about five passes over the rows.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import sums

Thresholds = Callable[[Array, Array, Array], tuple[Array, Array]]


def without_sorting_under_vmap(search: Thresholds) -> Thresholds:
    """Under `vmap`, iterate in place of `search(y, low, high)`. The mean at `high` must be zero."""
    batched = jax.custom_batching.custom_vmap(search)

    @batched.def_vmap
    def _(
        size: int, mapped: Sequence[bool], *arrays: Array
    ) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
        axes = [0 if one else None for one in mapped]
        return jax.vmap(_thresholds, axes)(*arrays), (True, True)

    return batched


def _thresholds(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Rounding can take a threshold past all the weight. Such a one is not kept."""
        kept, trial, _ = state
        least, greatest = jnp.where(y <= trial[0], high, low), jnp.where(y >= trial[1], high, low)
        top, bottom = jnp.stack(sums(least * y, greatest * y, least, greatest)).reshape(2, 2)
        means = top / bottom
        better = jnp.stack([means[0] < trial[0], means[1] > trial[1]])
        return jnp.where(bottom > 0, trial, kept), jnp.where(better, means, trial), jnp.any(better)

    start = jnp.array([jnp.inf, -jnp.inf], y.dtype), jnp.zeros(2, y.dtype), jnp.bool(True)
    below, above = loops.while_loop(lambda state: state[2], advance, start)[0]
    return below, above
