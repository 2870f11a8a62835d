"""Where a resample's multipliers come from. They depend on the key and its number alone."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit
def _threefry(seed: Array, left: Array, right: Array) -> Array:
    """Encrypt pairs of 32-bit counters with Threefry-2x32, to shape `(2, pairs)`.

    This is JAX's own generator. Written out, it compiles to one vector loop, where JAX's CPU
    version makes five passes through memory; and no JAX setting can change the stream.
    """
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    left, right = left + keys[0], right + keys[1]
    for stage in range(1, 6):
        for bits in _ROTATIONS[(stage - 1) % 2]:
            left += right
            right = (right << np.uint32(bits) | right >> np.uint32(32 - bits)) ^ left
        left += keys[stage % 3]
        right += keys[(stage + 1) % 3] + np.uint32(stage)
    # A selection stays a vector loop when XLA fuses it, and a concatenation does not.
    return jnp.where(jnp.arange(2)[:, None] == 0, left[None], right[None])


def random_words(key: Array, number: Array, count: int) -> Array:
    """Return `count` uniform 32-bit words. Each resample has its own range of counters."""
    places = lax.iota(jnp.uint32, -(-count // 2))
    numbers = jnp.full_like(places, number)
    return _threefry(jax.random.key_data(key), numbers, places).ravel()[:count]


def _tally(picks: Array, size: int) -> Array:
    """Count the picks below `size`. A count is at most Poisson(1), so one byte holds it."""
    counts = jnp.zeros(size, jnp.uint8)
    return counts.at[picks].add(np.uint8(1), mode="drop", wrap_negative_indices=False)


def row_counts(key: Array, number: Array, n: int) -> Array:
    """How often each of n rows is picked in n draws with replacement.

    32 bits do not divide evenly among n rows: at n = 10⁷ some would be 0.2% more likely than
    others. So a word past the last whole share is rejected, and a spare one takes its place.
    """
    share = (2**32 - 1) // n
    expected = n * (2**32 / (share * n) - 1)
    spare = math.ceil(expected + 12 * math.sqrt(expected)) + 16
    picks = lax.div(random_words(key, number, n + spare), np.uint32(share))
    rejected = jnp.sum(picks[:n] >= n, dtype=jnp.int32)
    needed = jnp.cumsum(picks[n:] < n, dtype=jnp.int32) <= rejected
    return _tally(picks.at[n:].set(jnp.where(needed, picks[n:], n)), n)


class Units(NamedTuple):
    """A survey design. Units (clusters, or rows) are numbered stratum by stratum."""

    of_row: Any  # (n,): each row's unit
    first: Any  # (draws,): the first unit of the stratum that each draw is made from
    size: Any  # (draws,): the number of units in that stratum
    factor: Any  # (units,): what a unit's count is multiplied by

    def strata(self) -> np.ndarray:
        """Each unit's stratum."""
        return np.searchsorted(np.unique(self.first), np.arange(len(self.factor)), "right") - 1

    def multipliers(self, key: Array, number: Array) -> Array:
        """Each row's multiplier in one resample."""
        words = random_words(key, number, 2 * len(self.size)).reshape(2, -1)
        picks = lax.div(words, jnp.broadcast_to(np.uint32(2**32 - 1) // self.size, words.shape))
        # One second chance leaves a unit's probability off by under (size / 2³²)².
        pick = jnp.where(picks[0] < self.size, picks[0], lax.rem(words[1], self.size))
        rows: Array = (_tally(self.first + pick, len(self.factor)) * self.factor)[self.of_row]
        return rows


def survey_units(cluster: Any, strata: Any) -> Units:
    """Plan the resampling from integer labels, of which one may be None.

    Without strata, as many clusters are drawn as there are. With strata, m - 1 of a stratum's m
    units are drawn and scaled by m / (m - 1) (Rao and Wu). Cluster labels are read within strata.
    """
    unit = np.arange(len(strata)) if cluster is None else np.asarray(cluster, np.int64)
    stratum = np.zeros_like(unit) if strata is None else np.asarray(strata, np.int64)
    span = unit.max() + 1
    labels, of_row = np.unique(stratum * span + unit, return_inverse=True)
    _, first, size = np.unique(labels // span, return_index=True, return_counts=True)
    draws = size if strata is None else size - 1
    return Units(
        of_row.astype(np.int32),
        np.repeat(first, draws).astype(np.uint32),
        np.repeat(size, draws).astype(np.uint32),
        np.repeat(size / draws, size),
    )
