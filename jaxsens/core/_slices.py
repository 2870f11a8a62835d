"""Resamples are vmapped a slice at a time, which bounds the memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._estimators import Estimator
from jaxsens.core._layout import Layout
from jaxsens.core._numerics import power_of_two
from jaxsens.core._resampling import Units, row_counts

T = TypeVar("T")

# From this many rows, counts are tallied one resample at a time, which keeps them in the cache.
_DRAW_SINGLY = 16_000

CPU_BUDGET = 768 * 2**20
ACCELERATOR_BUDGET = 4 * 2**30


def resample_bytes(n: int, p: int, estimator: Estimator) -> int:
    """A generous estimate of the working memory of one resample, in float64."""
    vectors = 5 + 2 * estimator.augmented + 4 * estimator.balanced
    return 8 * (vectors * n + 2 * min(n, 4096) * (p + 1) + 12 * (p + 1) ** 2)


def slice_size(each: int, budget: int, *, cpu: bool) -> int:
    """How many resamples to run at once. A CPU gains nothing from more than a few dozen."""
    most = (64 if each < 2**20 else 32) if cpu else 1024
    return min(power_of_two(budget // each), most)


def multipliers(key: Array, number: Array, layout: Layout, n: int, units: Units | None) -> Array:
    """The multipliers of one resample, in the order of `layout`."""

    def draw(key: Array, number: Array, layout: Layout, units: Units | None) -> Array:
        counts = row_counts(key, number, n) if units is None else units.multipliers(key, number)
        return layout.take(counts)

    if n < _DRAW_SINGLY or jax.default_backend() != "cpu":
        return draw(key, number, layout, units)
    return jax.custom_batching.sequential_vmap(draw)(key, number, layout, units)


def map_slices(one: Callable[[Array], T], count: int, size: int) -> T:
    """Apply `one` to 0, ..., count - 1. Reverse mode recomputes each slice and stores none."""
    slices = -(-count // size)
    size = -(-count // slices)
    numbers = jnp.minimum(jnp.arange(slices * size, dtype=jnp.int32), count - 1)
    results = lax.map(jax.checkpoint(jax.vmap(one), prevent_cse=False), numbers.reshape(-1, size))
    flat: T = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count], results)
    return flat
