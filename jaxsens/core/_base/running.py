"""Running sums within each arm. XLA's cumulative sum is slow, so it gets only totals of strips."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base.numerics import dot

# Up to this many strips, a product gives their running sums faster than `cumsum` does.
_FEW_STRIPS = 600
_WIDTH = 32  # It divides every block.


def beyond_strips(arm: Array, strips: Array) -> Array:
    """For each strip, the sum of its arm's strips below it; and then, for each, of those above.

    Each side counts from its own extreme, so that no small sum is a difference of large ones.
    """
    count = len(arm)
    if count <= _FEW_STRIPS:
        source, place = (lax.broadcasted_iota(jnp.int32, (count, 2 * count), d) for d in (0, 1))
        further = jnp.where(place < count, source < place, source > place - count)
        return dot(
            strips, (further & (arm[:, None] == jnp.tile(arm, 2)[None])).astype(strips.dtype)
        )
    own = jnp.where(arm[None, None] == jnp.arange(2)[:, None, None], strips[None], 0)
    own = jnp.pad(own, ((0, 0), (0, 0), (1, 1)))
    both = jnp.concatenate([lax.cumsum(own[..., :-2], 2), lax.cumsum(own[..., 2:], 2, True)], 2)
    return jnp.where(jnp.tile(arm, 2)[None] == 0, both[0], both[1])


def beyond(arm: Array, values: Array, *, after: bool) -> Array:
    """For each place, the sum over its arm's places before it, or after. `arm` is by block."""
    strips = values.reshape(-1, _WIDTH)
    before = np.triu(np.ones((_WIDTH, _WIDTH), values.dtype), 1)
    inside = dot(strips, before.T if after else before)
    end = 0 if after else -1
    totals = (inside[:, end] + strips[:, end])[None]
    outside = beyond_strips(jnp.repeat(arm, len(strips) // len(arm)), totals).reshape(2, -1, 1)
    return (inside + outside[int(after)]).ravel()
