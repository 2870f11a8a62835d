"""Random 32-bit words. They depend on the seed, the resample's number and their position alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base.typing import HostOrDevice

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit
def random_words(seed: HostOrDevice, number: Array, positions: Array) -> Array:
    """`word_pair` as one array, `(2, len(positions))`."""
    left, right = word_pair(seed, number, positions)
    # A selection stays a vector loop when XLA fuses it, and a concatenation does not.
    return jnp.where(lax.broadcasted_iota(jnp.int32, (2, 1), 0) == 0, left[None], right[None])


def many_words(seed: HostOrDevice, number: Array, positions: Array) -> Array:
    """`random_words` in half a CPU's time, where that computes each pair once for each word.

    A reduction is XLA's only loop with several results, so one over two positions returns all four.
    """
    if len(positions) % 2:
        return random_words(seed, number, positions)
    pair = word_pair(seed, number, positions.reshape(2, -1))
    first = lax.broadcasted_iota(jnp.int32, pair[0].shape, 0) == 0
    parts = tuple(jnp.where(own, words, 0) for words in pair for own in (first, ~first))
    four = lax.reduce(
        parts, (np.uint32(0),) * 4, lambda a, b: tuple(map(lax.bitwise_or, a, b)), (0,)
    )
    return jnp.concatenate(four).reshape(2, -1)


def word_pair(seed: HostOrDevice, number: Array, positions: Array) -> tuple[Array, Array]:
    """Two words for each position, by Threefry-2x32.

    This is JAX's own generator. Written out, it compiles to one vector loop, where JAX's CPU
    version makes five passes through memory; and no JAX setting can change the stream.
    """
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    left = lax.broadcast(number.astype(jnp.uint32) + keys[0], positions.shape)
    right = positions + keys[1]
    for stage in range(1, 6):
        for bits in _ROTATIONS[(stage - 1) % 2]:
            left = lax.add(left, right)
            high = lax.shift_left(right, np.uint32(bits))
            low = lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = lax.add(left, keys[stage % 3])
        right = lax.add(right, lax.add(keys[(stage + 1) % 3], np.uint32(stage)))
    return left, right
