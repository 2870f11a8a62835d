"""The bounds in each resample."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Draws:
    """Each resample's bounds, as read-only arrays.

    Attributes:
        lower: The lower bounds, of shape `(n_boot, len(lambdas))`. They are NaN where the resample
            failed.
        upper: The upper bounds, with the same shape.
        status: A `core.Status` code for each resample.
    """

    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray

    def __post_init__(self) -> None:
        for array in (self.lower, self.upper, self.status):
            array.setflags(write=False)
