"""Padded arrays on the host, which XLA's programs for a CPU read in place."""

import math
from typing import cast

import numpy as np
from jax import Array

from jaxsens._threads import pieces
from jaxsens.core._parts import Rows

# XLA uses a host array without copying it if it starts at a multiple of this.
_ALIGNMENT = 64


def for_core(values: np.ndarray | np.generic) -> Array:
    """The same array. The core's steps take one on the host as they do one on a device."""
    return cast(Array, values)


def pad_vector(values: np.ndarray, rows: Rows, fill: float) -> np.ndarray:
    """One value for each place. Leading axes are kept."""
    padded = empty((*values.shape[:-1], rows.places))
    padded[..., : values.shape[-1]] = values
    padded[..., values.shape[-1] :] = fill
    return padded


def pad_matrix(x: np.ndarray, shape: tuple[int, ...], part: range | None = None) -> np.ndarray:
    """Covariates, or some rows of them, in a given shape."""
    padded = empty(shape)
    fill_matrix(padded, x, range(len(x)) if part is None else part)
    return padded


def fill_matrix(padded: np.ndarray, x: np.ndarray, part: range) -> None:
    """Copy the rows `part` of `x`, which may be any object that can be indexed, and pad them."""
    p = x.shape[1]
    for at in pieces(len(part), p):
        padded[at, :p], padded[at, p:] = x[part.start + at.start : part.start + at.stop], 0
    padded[len(part) :] = np.pad(x[part.start], (0, padded.shape[1] - p))


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """An uninitialised float64 array that XLA can read in place."""
    size = 8 * math.prod(shape)
    space = np.empty(size + _ALIGNMENT, np.uint8)
    start = -space.ctypes.data % _ALIGNMENT
    return space[start : start + size].view(np.float64).reshape(shape)
