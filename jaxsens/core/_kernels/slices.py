"""Resamples are vmapped a slice at a time, which bounds the memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base.numerics import power_of_two
from jaxsens.core._kernels.lanes import LANES

T = TypeVar("T")

CPU_BUDGET = 768 * 2**20
_SPARSE_VECTORS = 40  # that the steps of a refit keep, each with a number for every column
_ACCELERATOR_BUDGET = 16 * 2**30  # if it does not say how much it has, or says 0


def accelerator_budget(device: jax.Device) -> int:
    """The memory for a slice. Each slice costs launches and waits, so there should be few."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(limit) // 3 if limit else _ACCELERATOR_BUDGET


def resample_bytes(
    n: int,
    p: int,
    vectors: int,
    *,
    cpu: bool,
    products: bool = True,
    float32: bool = False,
    sparse: int = 0,
) -> int:
    """A generous estimate of the working memory of one resample.

    `products` is whether all resamples of a slice form cross-products of the columns. Beside
    those `p`, there may be some `sparse` ones.
    """
    if sparse:
        more = (4 if float32 else 8) * (n + _SPARSE_VECTORS * sparse)
        return more + resample_bytes(n, p, vectors, cpu=cpu, products=products, float32=float32)
    q = p + 1
    if cpu and float32:
        return (4 * vectors - 9) * n + 4 * (2 * min(n, 1024) * q + 24 * q**2)
    if cpu:
        return 8 * (vectors * n + 2 * min(n, 4096) * q + 12 * q**2)
    # A GPU keeps no arrays for the next slice, and takes about a 32nd of the rows in a product.
    size = 5 if float32 else 8
    return size * (vectors - 2) * n + 8 * (4 * q**2 + products * (n * q // 25 + 8 * q**2))


def slice_size(
    n: int, each: int, budget: int, *, cpu: bool, float32: bool = False, sparse: bool = False
) -> int:
    """How many resamples to run at once. A CPU gains nothing once a slice outgrows its cache."""
    most = (128 if n <= 3000 else 64 if n <= 10_000 else 32) * (1 + float32) if cpu else 1024
    return min(power_of_two(budget // each), max(most, LANES * sparse))


def map_slices(one: Callable[[Array], T], count: int, size: int) -> T:
    """Apply `one` to 0, ..., count - 1. Reverse mode recomputes each slice and stores none."""
    slices = -(-count // size)
    numbers = jnp.minimum(jnp.arange(slices * size, dtype=jnp.int32), count - 1)
    results = lax.map(jax.checkpoint(jax.vmap(one), prevent_cse=False), numbers.reshape(-1, size))
    flat: T = jax.tree.map(lambda v: v.reshape(slices * size, *v.shape[2:])[:count], results)
    return flat
