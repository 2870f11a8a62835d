"""Where a gap that falls as Λ grows reaches zero, inside a trace and with its derivative."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.derivatives import at_root, without_closure
from jaxsens.core._base.numerics import epsilon

# The search goes no further. Beyond it, the null counts as never reached.
MAX_TIPPING_POINT = 1e6
_FIRST_STEP, _MAX_STEPS = 0.125, 200

Gap = Callable[[Array], Array]


class _Bracket(NamedTuple):
    low: Array  # The gap is positive here,
    high: Array  # and not here; or infinity, until such a point is found.
    at_low: Array
    at_high: Array
    moved_low: Array  # in the last step
    steps: Array


def first_crossing(gap: Gap, start: Array) -> Array:
    """The least Λ at which `gap(log Λ)` is not positive. `start` is the gap at Λ = 1.

    Its derivative by anything that `gap` reads is minus the gap's, over the gap's slope.
    """
    start, last = lax.stop_gradient(start), math.log(MAX_TIPPING_POINT)
    run, arrays = without_closure(gap, start)
    fixed = functools.partial(run, lax.stop_gradient(arrays))
    found = _search(fixed, start)
    # A gap that only tends to zero reaches it by rounding. It is flat before, and never goes below.
    around = lax.map(fixed, jnp.clip(jnp.stack([found - 0.05, found + last]), 0, last))
    found = jnp.where(jnp.all(jnp.abs(around) < epsilon(start) ** 0.55 * start), jnp.inf, found)

    def score(point: Array, arrays: list[Array]) -> Array:
        return run(arrays, point[0])[None]

    def curvature(point: Array, arrays: list[Array]) -> Array:
        return -jax.jvp(lambda at: score(at, arrays), (point,), (jnp.ones_like(point),))[1][None]

    # Unlike `lax.custom_root`, this takes no derivative until one is asked for.
    (point,) = at_root(score, curvature, jnp.where(jnp.isfinite(found), found, 0)[None], arrays)
    return jnp.where((found > 0) & jnp.isfinite(found), jnp.exp(point), jnp.exp(found))


def _search(gap: Gap, start: Array) -> Array:
    """Double log Λ until the gap closes, and then narrow the bracket by the Illinois rule."""
    last, tolerance = math.log(MAX_TIPPING_POINT), 20 * epsilon(start)

    def unfinished(state: _Bracket) -> Array:
        wide = state.high - state.low > tolerance * (1 + state.low)
        return wide & (state.low < last) & (state.at_high != 0) & (state.steps < _MAX_STEPS)

    def advance(state: _Bracket) -> _Bracket:
        low, high, at_low, at_high, moved_low, steps = state
        point = low + (high - low) * at_low / (at_low - at_high)
        point = jnp.where((point > low) & (point < high), point, (low + high) / 2)
        point = jnp.where(jnp.isfinite(high), point, jnp.clip(2 * low, _FIRST_STEP, last))
        value = gap(point)
        # An end that stays twice counts half, so that the next point falls beyond the root.
        at_low, at_high = (
            jnp.where(moved_low, at_low, at_low / 2),
            jnp.where(moved_low, at_high / 2, at_high),
        )
        still = value > 0
        return _Bracket(
            jnp.where(still, point, low),
            jnp.where(still, high, point),
            jnp.where(still, value, at_low),
            jnp.where(still, at_high, value),
            still,
            steps + 1,
        )

    zero = jnp.zeros_like(start)
    high = jnp.where(start > 0, jnp.inf, zero)
    end = loops.while_loop(
        unfinished, advance, _Bracket(zero, high, start, zero - 1, start > 0, jnp.int32(0))
    )
    return end.high
