"""The order in which rows are kept: by arm, then by outcome, in equal blocks.

Padding makes every block belong to one arm. One pass over the blocks then serves both arms, and
no shape depends on the number treated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._numerics import chunk_rows, dot, power_of_two


class Layout(NamedTuple):
    """Where each row of the sample is."""

    row: Array  # (blocks, size): the row in each place; padding repeats the arm's last row
    real: Array  # (blocks, size): False for padding
    arm: Array  # (blocks,): 0 for the controls, who come first, and 1 for the treated

    def take(self, values: Array) -> Array:
        """Arrange `(n, ...)` values as `(blocks, size, ...)`."""
        return values.at[self.row].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def restore(self, values: Array, n: int) -> Array:
        """Undo `take` for one value a row."""
        places = jnp.where(self.real, self.row, n)
        return jnp.zeros(n, values.dtype).at[places].set(values, mode="drop")


@jax.jit
def arrange(a: Array, key: Array) -> Layout:
    """Sort the rows by arm and then by `key`."""
    n = len(a)
    size = max(32, power_of_two(min(n // 32, chunk_rows())))
    blocks = -(-n // size) + 1
    order = lax.sort((a, key, jnp.arange(n, dtype=jnp.int32)), num_keys=2)[2]
    controls = jnp.sum(a == 0, dtype=jnp.int32)
    boundary = -(-controls // size) * size
    place = jnp.arange(blocks * size, dtype=jnp.int32).reshape(blocks, size)
    treated = place >= boundary
    rank = jnp.where(treated, place - boundary + controls, place)
    end = jnp.where(treated, n, controls)
    return Layout(order[jnp.minimum(rank, end - 1)], rank < end, treated[:, 0].astype(jnp.int32))


def by_arm(arm: Array, block_totals: Array) -> Array:
    """Add `(..., blocks)` totals up to `(..., 2)`: controls, then treated."""
    return dot(block_totals, (arm[:, None] == jnp.arange(2)[None]).astype(block_totals.dtype))
