"""Running sums within each arm. XLA's cumulative sum is slow, so it gets only totals of strips."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot

# A sum of more, term by term, would drift in float32.
_FEW_STRIPS = 600
_STRIP = 16
_Pair = tuple[Array, Array]


def beyond_strips(arm: Array, strips: Array, *, cpu: bool) -> Array:
    """For each strip, the sum of its arm's strips below it; and then, for each, of those above.

    Each side counts from its own extreme, so that no small sum is a difference of large ones.
    """
    if cpu and (strips.dtype == np.float64 or len(arm) <= _FEW_STRIPS):
        return _in_a_loop(arm, strips)
    own = jnp.where(arm[None, None] == jnp.arange(2)[:, None, None], strips[None], 0)
    own = jnp.pad(own, ((0, 0), (0, 0), (1, 1)))
    both = jnp.concatenate([lax.cumsum(own[..., :-2], 2), lax.cumsum(own[..., 2:], 2, True)], 2)
    return jnp.where(jnp.tile(arm, 2)[None] == 0, both[0], both[1])


def _in_a_loop(arm: Array, strips: Array) -> Array:
    """Each step serves both directions and a whole slice, which on a CPU outruns `cumsum`."""
    upwards = np.array([True, False])[:, None]

    def both_ways(values: Array) -> Array:
        return jnp.where(upwards[None], values[:, None], values[::-1, None])

    def add(state: _Pair, strip: _Pair) -> tuple[_Pair, Array]:
        (last_arm, total), (arm, values) = state, strip
        total = jnp.where(arm == last_arm, total, 0)
        return (arm, total + values), total

    arms = both_ways(arm[:, None])
    start = arms[0], jnp.zeros((2, len(strips)), strips.dtype)
    totals = loops.scan(add, start, (arms, both_ways(strips.T)))[1]
    return jnp.concatenate([totals[:, 0], totals[::-1, 1]]).T


def sums_in_strips(values: Array, *, reverse: bool = False) -> Array:
    """`cumsum` along the last axis, which is short, as one product."""
    triangle = np.triu(np.ones((values.shape[-1],) * 2, values.dtype))
    return dot(values, triangle.T if reverse else triangle)


def sums_before(values: Array, *, reverse: bool = False) -> Array:
    """The sum of the earlier values on a long last axis: within short strips, then over those."""
    *leading, size = values.shape
    earlier = np.triu(np.ones((min(size, _STRIP),) * 2, values.dtype), 1)
    earlier = earlier.T if reverse else earlier
    if size <= _STRIP:
        return dot(values, earlier)
    padding = [(0, 0)] * len(leading) + [(0, -size % _STRIP)]
    strips = jnp.pad(values, padding).reshape(*leading, -1, _STRIP)
    inside, last = dot(strips, earlier), 0 if reverse else -1
    outside = sums_before(inside[..., last] + strips[..., last], reverse=reverse)
    return (inside + outside[..., None]).reshape(*leading, -1)[..., :size]


def sums_after(values: Array) -> Array:
    """The sum of the later values on a long last axis."""
    return sums_before(values, reverse=True)
