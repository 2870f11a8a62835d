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
from jaxsens.core._base.entry import compiled
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._base.traced import Traced
from jaxsens.core._kernels.search import climb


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
    fixed, start, gap = lax.stop_gradient((function, low, high - low))

    def extreme(side: int) -> Array:
        def at(position: Array) -> tuple[Array, None, Array]:
            height, gradient = jax.value_and_grad(lambda w: side * fixed(w))(start + position * gap)
            return height, None, gradient

        found = jax.vmap(functools.partial(climb, at, gap))(starts)
        heights = found.height
        stepped = jnp.all(found.scale == 0) & (
            jnp.ptp(heights) > epsilon(low) ** 0.5 * jnp.abs(heights[0])
        )
        valid = ordered & jnp.all(jnp.isfinite(heights + found.slope)) & ~stepped
        best = function(low + found.position[jnp.argmax(heights)] * (high - low))
        return jnp.where(valid, best, jnp.nan)

    return extreme(-1), extreme(1)
