"""The extremes of any smooth function of weights that lie between limits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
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

    From the middle, each step moves towards the corner that the signs of the gradient name, and is
    halved until the value improves (Frank and Wolfe). That is exact for a mean or any other ratio
    of linear functions. In general it finds a local extreme, so the range can be too narrow.

    The derivatives hold each weight's position between its limits fixed. Where `low ≤ high` fails,
    or `f` or its gradient is not finite in the middle, both results are NaN.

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
        value = jnp.asarray(f(weights))
        if value.shape or value.dtype.kind != "f":
            raise InputError(f"f must return one float, not {value.dtype} of shape {value.shape}.")
        return value

    return _search(Traced.of(scalar, low), low, as_vector("high", high, low))


@compiled
def _search(function: Traced, low: Array, high: Array) -> tuple[Array, Array]:
    ordered = jnp.all(low <= high + 100 * epsilon(low) * jnp.abs(high))

    def extreme(side: int) -> Array:
        position, valid = _climb(*lax.stop_gradient((function, low, high - low)), side)
        return jnp.where(ordered & valid, function(low + position * (high - low)), jnp.nan)

    return extreme(-1), extreme(1)


def _climb(function: Traced, low: Array, gap: Array, side: int) -> tuple[Array, Array]:
    """Each weight's position, from 0 at `low` to 1, where `side * function` is greatest."""
    State = tuple[Array, Array, Array, Array, Array]  # position, value, gradient, step, trials

    def at(position: Array) -> tuple[Array, Array]:
        found = jax.value_and_grad(lambda w: side * function(w))(low + position * gap)
        return lax.stop_gradient(found)

    def corner(position: Array, gradient: Array) -> Array:
        return jnp.where(gradient == 0, position, (gradient > 0).astype(gap.dtype))

    def slope(position: Array, gradient: Array) -> Array:
        return jnp.sum(gradient * gap * (corner(position, gradient) - position))

    def unfinished(state: State) -> Array:
        position, _, gradient, step, trials = state
        return (step * slope(position, gradient) > negligible) & (trials < _MAX_TRIALS)

    def advance(state: State) -> State:
        position, value, gradient, step, trials = state
        trial = position + step * (corner(position, gradient) - position)
        new = trial, *at(trial), jnp.minimum(4 * step, 1)
        better = (new[1] > value) & jnp.all(jnp.isfinite(new[2]))
        old = position, value, gradient, step / 2
        return *(jnp.where(better, *pair) for pair in zip(new, old, strict=True)), trials + 1  # type: ignore[return-value]

    middle = jnp.full_like(low, 0.5)
    value, gradient = at(middle)
    negligible = epsilon(low) ** 0.6 * slope(middle, gradient)
    start = middle, value, gradient, jnp.ones((), low.dtype), jnp.int32(0)
    position, _, gradient, *_ = loops.while_loop(unfinished, advance, start)
    # Where the limits meet, the position still decides the derivative by them.
    position = jnp.where(gap > 0, position, corner(position, gradient))
    return position, jnp.isfinite(value + negligible)
