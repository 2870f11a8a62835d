"""Functions that hold the resamples of a slice in a last axis, their *lanes*.

`vmap` puts the resamples first. A gather or scatter then moves single numbers, where with lanes it
moves whole vectors, ten times as fast.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._base.loops import apart, with_batch_axis

T = TypeVar("T")

# LLVM unrolls a loop over fewer, and then vectorises the wrong one.
LANES = 64


@dataclasses.dataclass(frozen=True)
class Lanes:
    """A vector for each lane. It is turned a piece at a time, so that no whole copy is made."""

    values: Array  # (resamples, length)

    @property
    def count(self) -> int:
        return len(self.values)

    def __len__(self) -> int:
        return self.values.shape[1]

    def piece(self, start: ArrayLike, size: int) -> Array:
        """`(size, lanes)`."""
        if size == len(self):
            return self.values.T
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return apart(lambda: cut(self.values, start, size, 1), jnp.greater_equal(start, 0)).T


def in_lanes(function: Callable[[Any, Lanes], T], shared: Any, vector: Array) -> T:
    """Call `function(shared, lanes)`, whose results have a last axis for the lanes.

    Under `vmap`, one call serves all the vectors. There is no reverse mode.
    """
    leaves, structure = jax.tree.flatten(shared)

    def plain(leaves: list[Array], values: Array) -> T:
        found = function(jax.tree.unflatten(structure, leaves), Lanes(values))
        return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), found)

    call = jax.custom_batching.custom_vmap(plain)

    @call.def_vmap
    def _(size: int, mapped: Any, leaves: list[Array], values: Array) -> tuple[T, Any]:
        (values,) = with_batch_axis(size, mapped[1:], [values])
        if any(mapped[0]):
            found = jax.vmap(plain, ([0 if one else None for one in mapped[0]], 0))(leaves, values)
        else:
            found = call(leaves, values.reshape(-1, values.shape[-1]))
            found = jax.tree.map(lambda v: v.reshape(*values.shape[:2], *v.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return jax.tree.map(lambda v: v[0], call(leaves, vector[None]))
