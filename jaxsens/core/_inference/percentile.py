"""The percentile interval."""

import numbers
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._base.entry import compiled, exportable
from jaxsens.core._base.numerics import namespace
from jaxsens.core._base.typing import Values

# Past this share of failed resamples, the rest are too selected to give an interval.
MAX_FAILED_SHARE = 0.1


@exportable
class Interval(NamedTuple):
    """Confidence limits, one pair for each Λ."""

    lower: Array
    upper: Array


class Pair(Protocol):
    """Anything with lower and upper ends, such as `Bounds` or an `Interval`."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...


def percentile_interval(draws: Pair, alpha: ArrayLike = 0.05) -> Interval:
    """The α/2 quantile of the lower bounds and the 1 - α/2 quantile of the upper bounds.

    Quantiles interpolate linearly, as in R and NumPy. Failed (NaN) resamples are left out; if they
    are more than a tenth of all, the limits are NaN. The derivative is that of the two resamples
    on either side of the quantile.

    Args:
        draws: The result of `bootstrap`, or anything with `lower` and `upper` arrays whose first
            axis is the resample.
        alpha: One minus the confidence level.

    Examples:
        >>> import numpy as np
        >>> from jaxsens import core
        >>> lower = np.arange(101.0)[:, None]
        >>> draws = core.Bounds(lower, lower + 10, status=np.zeros(101, int))
        >>> interval = core.percentile_interval(draws, alpha=0.1)
        >>> print(f"{interval.lower[0]:.2f} to {interval.upper[0]:.2f}")
        5.00 to 105.00
    """
    check_alpha(alpha)
    lower, upper = (1.0 * jnp.asarray(end) for end in (draws.lower, draws.upper))
    if lower.ndim == 0 or len(lower) == 0:
        raise InputError("An interval needs at least one resample.")
    interval: Interval = _compiled(Interval(lower, upper), alpha)
    return interval


def check_alpha(alpha: object) -> None:
    """Refuse a level that is out of range, unless it is traced."""
    if isinstance(alpha, numbers.Real) and not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie strictly between 0 and 1, not {alpha}.")


def percentile_limits(draws: Pair, alpha: ArrayLike) -> Interval:
    """`percentile_interval`, in the library that the draws are of."""
    tail = namespace(draws.lower).asarray(alpha, draws.lower.dtype) / 2
    return Interval(low_quantile(draws.lower, tail), -low_quantile(-draws.upper, tail))


_compiled = compiled(percentile_limits)


def low_quantile(draws: Values, tail: Array | float) -> Values:
    """The `tail` quantile along the first axis, without NaN and right for infinite draws too."""
    xp = namespace(draws)
    good = xp.sum(~xp.isnan(draws), axis=0, keepdims=True)
    ordered = xp.sort(draws, axis=0)  # NaN goes last.
    position = tail * (good - 1).astype(draws.dtype)
    rank = xp.floor(position).astype(xp.int32)
    below = xp.take_along_axis(ordered, rank, axis=0)
    above = xp.take_along_axis(ordered, xp.minimum(rank + 1, good - 1), axis=0)
    # A ratio can be infinite, and infinity less infinity is not zero.
    between = (position > rank) & xp.isfinite(below)
    value = below + (position - rank) * (xp.where(between, above, 0) - xp.where(between, below, 0))
    usable = (len(draws) - good <= MAX_FAILED_SHARE * len(draws)) & (tail > 0) & (tail < 0.5)
    return xp.where(usable, value, xp.nan)[0]
