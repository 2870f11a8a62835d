"""Populations that the fitted propensity defines: a factor on each row's weight."""

import math
import numbers
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsens._errors import InputError
from jaxsens.core._base.numerics import namespace
from jaxsens.core._base.typing import Values
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.protocol import Fit


class Population(NamedTuple):
    """Both fields are data, so that all such populations share their programs."""

    overlap: Array | bool  # Weigh each row by e (1 - e).
    limit: Array | float  # Keep the rows whose log odds are within this of zero.

    def factor(self, log_odds: Values) -> Values:
        """What to multiply each row's weight by, in JAX or NumPy."""
        xp = namespace(log_odds)
        odds = xp.exp(xp.where(log_odds > 0, -log_odds, log_odds))
        tilt = xp.where(self.overlap, 4 * odds / (1 + odds) ** 2, 1)
        return xp.where(xp.abs(log_odds) <= self.limit, tilt, 0)


def as_population(estimand: str, trim: object) -> Population | None:
    """None stands for all the rows that the estimand names."""
    if trim is None:
        return Population(True, math.inf) if estimand == "ato" else None
    if isinstance(trim, bool) or not isinstance(trim, numbers.Real) or not 0 <= float(trim) < 0.5:
        raise InputError(
            f"trim must be a propensity from 0 to below 0.5, not {trim!r}. With 0.1, the rows "
            "with fitted propensities from 0.1 to 0.9 are kept."
        )
    with np.errstate(divide="ignore"):
        limit = float(np.log1p(-float(trim)) - np.log(float(trim)))
    return Population(estimand == "ato", limit * (1 + 1e-12))  # A row on the edge stays.


def populate(
    model: Propensity, design: Design, population: Population, weights: Array, fit: Fit
) -> Array:
    """A routine: the weights of a resample's population, under its own fit."""

    def blocks(features: Array, weights: Array) -> Array:
        log_odds = model.log_odds(fit.params, features).astype(weights.dtype)
        return weights * population.factor(log_odds)

    rows = design.rows.whole if model.foreign else design.rows
    return rows.map(blocks, design.features, weights)
