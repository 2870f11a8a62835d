"""From the columns of a regression to its statistic, which is fitted on orthonormal ones."""

from typing import Any

import numpy as np

from jaxsens._features.coefficient import step
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import StatisticData

_COLLINEAR = 1e-7


def least_squares(sample: Sample, columns: np.ndarray, wanted: np.ndarray) -> StatisticData | None:
    """The `wanted` combination of the slopes; None if the compared arms' rows do not tell it.

    Its setting `transform` takes the columns, after a 1 for the intercept, to the orthonormal ones.
    """
    weights = sample.scaled_weights * (sample.arm < 2) * ~np.isnan(sample.y)
    weights = weights / weights.sum()
    anchor = columns[np.argmax(weights)]
    centred = columns - anchor  # A constant column becomes exactly zero.
    mean = weights @ centred
    centred -= mean
    spread = np.sqrt(weights @ centred**2)
    spread[spread == 0] = 1
    _, sizes, axes = np.linalg.svd(np.linalg.qr(np.sqrt(weights)[:, None] * centred / spread, "r"))
    rank = np.count_nonzero(sizes > _COLLINEAR)
    sizes, axes, scaled = sizes[:rank], axes[:rank], wanted / spread
    if np.linalg.norm(scaled - scaled @ axes.T @ axes) > 10 * _COLLINEAR * np.linalg.norm(scaled):
        return None
    slopes = axes.T / sizes / spread[:, None]
    z = [np.ones(len(weights)), *(slopes.T @ centred.T)]
    transform = np.block([[np.ones(1), -(anchor + mean) @ slopes], [0 * spread[:, None], slopes]])
    weighted = weights * np.nan_to_num(sample.y)
    settings = {
        "coef": np.array([weighted @ column for column in z]),
        "contrast": np.append(0, wanted @ slopes),
        "transform": transform,
    }
    numbered: Any = {str(number): column for number, column in enumerate(z)}
    return StatisticData(step.lay_out, numbered, settings, by_arm=False, searched=True)
