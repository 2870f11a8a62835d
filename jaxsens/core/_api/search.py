"""The extremes of any smooth function of weights that lie between limits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._api.arguments import as_outcomes, as_vector, working_type
from jaxsens.core._base import loops
from jaxsens.core._base.entry import compiled
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._base.traced import Traced

_MAX_TRIALS = 500


def search_extremes(
    f: Callable[[Array], ArrayLike], low: ArrayLike, high: ArrayLike
) -> tuple[Array, Array]:
    """The least and greatest `f(weights)`, over all weights between `low` and `high`, by a search.

    Each step moves towards the corner that the signs of the gradient name, and is halved until the
    value improves (Frank and Wolfe). That is exact for a mean or any other ratio of linear
    functions. In general it finds a local extreme, so the range can be too narrow. It starts from
    the middle, and again from a fixed uneven point.

    The derivatives hold each weight's position between its limits fixed, which is right to first
    order. Both results are NaN if `low ≤ high < ∞` fails, if `f` or its gradient is not finite at
    a start, or if `f` is seen to change although its gradient is zero, as a quantile does.

    Args:
        f: From `(n,)` weights to a scalar. It is written in JAX, and is differentiable.
        low: Each row's least weight, `(n,)`.
        high: Each row's greatest weight, `(n,)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsens import core
        >>> y = jnp.array([0.0, 1.0, 5.0])
        >>> least, greatest = core.search_extremes(lambda w: w @ y / w.sum(), [1, 1, 1], [3, 3, 3])
        >>> print(f"{least:.2f} to {greatest:.2f}")
        1.14 to 3.20
    """
    low = as_outcomes("low", low, working_type(low, high))

    def scalar(weights: Array) -> Array:
        value: Any = f(weights)
        kind: Any = jax.typeof(value) if isinstance(value, Array | float) else type(value).__name__
        if isinstance(kind, str) or kind.shape or not jnp.issubdtype(kind.dtype, jnp.floating):
            raise InputError(f"f must return one float, not {kind}.")
        return value

    return _search(Traced.of(scalar, low), low, as_vector("high", high, low))


@compiled
def _search(function: Traced, low: Array, high: Array) -> tuple[Array, Array]:
    ordered = jnp.all(low <= high + 100 * epsilon(low) * jnp.abs(high))

    # By symmetry the middle can be a stationary point. The other start has no symmetry.
    uneven = 0.1 + 0.8 * (np.arange(len(low)) * 0.618034 % 1)
    starts = jnp.asarray(np.stack([np.full(len(low), 0.5), uneven]), low.dtype)

    def extreme(side: int) -> Array:
        climb = functools.partial(_climb, *lax.stop_gradient((function, low, high - low)), side)
        positions, values, slopes = jax.vmap(climb)(starts)
        stepped = jnp.all(slopes == 0) & (
            jnp.ptp(values) > epsilon(low) ** 0.5 * jnp.abs(values[0])
        )
        valid = ordered & jnp.all(jnp.isfinite(values + slopes)) & ~stepped
        best = function(low + positions[jnp.argmax(values)] * (high - low))
        return jnp.where(valid, best, jnp.nan)

    return extreme(-1), extreme(1)


def _climb(
    function: Traced, low: Array, gap: Array, side: int, start: Array
) -> tuple[Array, Array, Array]:
    """Maximise `side * function`. Return the weights' positions, the value and the first slope.

    A position runs from 0 at `low` to 1.
    """
    State = tuple[Array, Array, Array, Array, Array]  # position, value, gradient, step, trials

    def at(position: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda w: side * function(w))(low + position * gap)
        # A weight that is fixed, as at zero, may have no derivative.
        return lax.stop_gradient((value, jnp.where(gap > 0, gradient, jnp.nan_to_num(gradient))))

    def corner(position: Array, gradient: Array) -> Array:
        return jnp.where(gradient == 0, position, (gradient > 0).astype(gap.dtype))

    def slope(position: Array, gradient: Array) -> Array:
        return jnp.sum(gradient * gap * (corner(position, gradient) - position))

    def unfinished(state: State) -> Array:
        position, value, gradient, step, trials = state
        negligible = epsilon(low) ** 0.6 * jnp.minimum(first, jnp.abs(value))
        worthwhile = (step * slope(position, gradient) > negligible) & (step > epsilon(low))
        return worthwhile & (trials < _MAX_TRIALS)

    def advance(state: State) -> State:
        position, value, gradient, step, trials = state
        trial = position + step * (corner(position, gradient) - position)
        new = trial, *at(trial), jnp.minimum(4 * step, 1)
        better = (new[1] > value) & jnp.all(jnp.isfinite(new[2]))
        old = position, value, gradient, step / 2
        return *(jnp.where(better, *pair) for pair in zip(new, old, strict=True)), trials + 1  # type: ignore[return-value]

    value, gradient = at(start)
    first = slope(start, gradient)
    state = start, value, gradient, jnp.ones((), low.dtype), jnp.int32(0)
    position, value, gradient, *_ = loops.while_loop(unfinished, advance, state)
    # Where the limits meet, the position still decides the derivative by them.
    return jnp.where(gap > 0, position, corner(position, gradient)), value, first
