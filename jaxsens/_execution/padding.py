"""Tables are padded to a few sizes, so that similar ones share their compiled programs.

A padded row repeats the first row with weight zero, and a padded column is zero.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsens._execution import memory
from jaxsens._execution.resources import Resources
from jaxsens.core._parts import Data, Method, Rows, power_of_two

# The loops over rows stop at the padding, so the small capacities can be far apart.
_SMALL_CAPACITIES = 512, 2048, 4096, 8192, 16384, 32768, 65536, 131072
# Up to this many rows, a few more columns cost less than compiling would.
_FEW_ROWS = 32768
# XLA uses a host array without copying it if it starts at a multiple of this.
_ALIGNMENT = 64


class Arrays(NamedTuple):
    """A sample as it is, with no padding."""

    x: np.ndarray
    a: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    outcome_x: np.ndarray | None  # None: the same as x
    more: Mapping[str, np.ndarray]  # the optional fields of `Data`


def capacity(n: int, *, skips: bool) -> int:
    """The most rows of the tables that share programs with one of `n` rows."""
    if skips and n <= _SMALL_CAPACITIES[-1]:
        return next(size for size in _SMALL_CAPACITIES if n <= size)
    return _round_up(n, max(power_of_two(n) // (8 if skips else 4), 64))


def width(p: int, n: int) -> int:
    """The same for the covariate columns. With the intercept they fill whole vector registers."""
    if n <= _FEW_ROWS:
        return max(_round_up(p + 1, max(power_of_two(p + 1) // 8, 8)), 16) - 1
    return _round_up(p + 1, max(power_of_two(p + 1) // 8, 4)) - 1


def pad(arrays: Arrays, method: Method, resources: Resources, extra: int = 0) -> Data:
    """Pad a sample, as far as memory allows, or refuse one that is too large.

    `extra` is the other memory that the job will use.
    """
    x, a, y, weights, outcome_x, more = arrays
    model, estimator, cpu = method.model, method.estimator, resources.device.platform == "cpu"
    if not estimator.models_outcome:
        outcome_x = None
    elif outcome_x is None and model.foreign:
        outcome_x = x
    n, p, k = len(a), x.shape[1], 0 if outcome_x is None else outcome_x.shape[1]
    memory.check(n, max(p, k), estimator, resources, extra)
    rows = Rows.padded(n, capacity(n, skips=cpu and not model.foreign), cpu=cpu)
    widths = p if model.foreign else width(p, n), width(k, n)
    widest = widths[0] if outcome_x is None else max(widths)
    if sum(memory.Need.of(rows.places, widest, estimator, extra)) > memory.available(resources):
        rows, widths = Rows.exact(n, cpu=cpu), (p, k)
    return Data(
        pad_matrix(x, (n if model.exact_rows else rows.places, widths[0])),
        pad_vector(a, rows, a[0]),
        pad_vector(y, rows, y[0]),
        pad_vector(weights, rows, 0),
        None if outcome_x is None else pad_matrix(outcome_x, (rows.places, widths[1])),
        rows,
        np.int32(p),
        **{name: pad_vector(values, rows, values[0]) for name, values in more.items()},
    )


def pad_vector(values: np.ndarray, rows: Rows, fill: float) -> np.ndarray:
    """One value for each place. Leading axes are kept."""
    padded = _empty((*values.shape[:-1], rows.places))
    padded[..., : values.shape[-1]] = values
    padded[..., values.shape[-1] :] = fill
    return padded


def pad_matrix(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Covariates in a given shape."""
    (n, p), padded = x.shape, _empty(shape)
    padded[:n, :p], padded[n:, :p], padded[:, p:] = x, x[0], 0
    return padded


def _empty(shape: tuple[int, ...]) -> np.ndarray:
    size = 8 * math.prod(shape)
    space = np.empty(size + _ALIGNMENT, np.uint8)
    start = -space.ctypes.data % _ALIGNMENT
    return space[start : start + size].view(np.float64).reshape(shape)


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step
