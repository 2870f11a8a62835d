"""A local search for the greatest value of a smooth function, over weights between limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import sums
from jaxsens.core._base.typing import PyTree

_MAX_TRIALS = 500
# The gain, as a share of the function's range, below which a search stops: a first one, one that
# starts from its result, and one in float32. Below the last, running out of trials is no failure.
_FIRST, _LATER, _COARSE = 1e-10, 1e-7, 1e-6


class Climb(NamedTuple):
    """The best point so far. A position runs from 0 at a weight's lower limit to 1 at its upper."""

    position: Array
    move: Array  # to try next
    height: Array
    found: PyTree  # what the function returned beside its height
    slope: Array  # along the move
    overshot: Array  # Some move has failed to raise the height.
    scale: Array  # about the range of the function
    trials: Array

    @property
    def settled(self) -> Array:
        """False also if the function or its gradient is not finite."""
        return self.slope <= _COARSE * self.scale


def climb(
    at: Callable[[Array], tuple[Array, PyTree, Array]],
    gap: Array,
    start: Array,
    scale: Array | None = None,
) -> Climb:
    """Move towards a corner, and halve the step until the height rises (Frank and Wolfe).

    `at(position)` gives the height, anything else, and the gradient by the weights, whose limits
    are `gap` apart. `scale` is the function's range, as an earlier search found it.

    A move fails if some weights belong between their limits. One step for all would then zigzag
    for thousands of trials, so each weight gets its own, which shrinks when its gradient turns.
    """
    negligible = _COARSE if gap.dtype != jnp.float64 else _FIRST if scale is None else _LATER

    def unfinished(last: Climb) -> Array:
        # The first slope may be far beyond the range, where the function is steep.
        size = jnp.minimum(last.scale, jnp.abs(last.height)) if scale is None else last.scale
        worthwhile = last.slope > negligible * size
        return (last.trials == 0) | (worthwhile & (last.trials < _MAX_TRIALS))

    def advance(last: Climb) -> Climb:
        position, first = last.position + last.move, last.trials == 0
        height, found, gradient = lax.stop_gradient(at(position))
        gradient = gradient.astype(gap.dtype)
        stride = jnp.abs(last.move) * jnp.where(gradient * last.move < 0, 0.5, 2)
        stride = jnp.where(last.overshot & (stride > 0), stride, 1)
        up, down = jnp.minimum(stride, 1 - position), jnp.minimum(stride, position)
        move = jnp.where(gradient > 0, up, jnp.where(gradient < 0, -down, 0))
        # A weight that is fixed, as at zero, may have no derivative.
        gains = jnp.where(gap > 0, gradient * gap, 0)
        (slope,) = sums(gains * move)
        reach = jnp.where(first, jnp.maximum(last.scale, slope), last.scale)
        new = Climb(position, move, height, found, slope, last.overshot, reach, last.trials + 1)
        old = last._replace(
            move=last.move / 2, slope=last.slope / 2, overshot=~first, trials=new.trials
        )
        better = first | ((height > last.height) & jnp.isfinite(slope))
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), new, old)

    height, found, _ = jax.tree.map(
        lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(at, start)
    )
    zero = jnp.zeros((), gap.dtype)
    known = zero if scale is None else scale.astype(gap.dtype)
    blank = Climb(start, jnp.zeros_like(start), height, found, zero, zero > 0, known, jnp.int32(0))
    last = loops.while_loop(unfinished, advance, blank)
    # Where the limits meet, the position still decides the derivative by them.
    corner = jnp.where(last.move > 0, 1, jnp.where(last.move < 0, 0, last.position))
    return last._replace(position=jnp.where(gap > 0, last.position, corner))
