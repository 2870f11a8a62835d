"""Weights, clusters and strata."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, check_finite, level_name, numbers
from jaxsens.core._resampling import Units, survey_units


class Survey(NamedTuple):
    """How the rows were sampled, where not one by one."""

    units: Units
    n_units: int
    n_strata: int


def read_weights(column: Column, rows: np.ndarray) -> np.ndarray:
    """Check the weights. Their scale is left alone."""
    weights = numbers(column, "The weights column")
    check_finite(weights, f"The weights column {column.name!r}", rows)
    if (weights < 0).any():
        first = int(np.argmax(weights < 0))
        raise InputError(
            f"The weights column {column.name!r} is negative in {(weights < 0).sum():,} rows, "
            f"first in data row {rows[first] + 1:,} ({weights[first]:g}). Weights must be ≥ 0."
        )
    return weights


def _codes(column: Column) -> tuple[np.ndarray, "pd.Index[str]"]:
    """Number the labels by first appearance, so that their dtype changes no resample."""
    try:
        return pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {column.name!r} must hold one label in each row.") from None


def read_survey(cluster: Column | None, strata: Column | None) -> Survey | None:
    """Plan the resampling of clusters, within strata."""
    if cluster is None and strata is None:
        return None
    cluster_codes = None if cluster is None else _codes(cluster)[0]
    if strata is None:
        units = survey_units(cluster_codes, None)
        if cluster is not None and len(units.factor) < 2:
            raise InputError(
                f"cluster={cluster.name!r} has a single value, so there is nothing to resample. "
                "Give the column that tells the clusters apart."
            )
        return Survey(units, len(units.factor), 1)
    codes, labels = _codes(strata)
    unit = np.arange(len(codes)) if cluster_codes is None else cluster_codes
    lone = labels[pd.Series(unit).groupby(codes).nunique().to_numpy() < 2]
    if len(lone):
        raise InputError(
            f"strata={strata.name!r} has a single {'row' if cluster is None else 'cluster'} in "
            f"stratum {listing(repr(level_name(label)) for label in lone)}, so the variance there "
            "cannot be estimated. Merge each such stratum with a similar one."
        )
    units = survey_units(cluster_codes, codes)
    return Survey(units, len(units.factor), len(labels))
