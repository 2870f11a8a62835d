"""Weights, clusters and strata."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, check_finite, level_name, numbers


class Survey(NamedTuple):
    """How the rows were sampled, where not one by one."""

    unit: np.ndarray  # of each row; the units are numbered stratum by stratum
    stratum: np.ndarray | None  # of each unit
    clustered: bool = True  # Otherwise each row is a unit.

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def n_strata(self) -> int:
        return 1 if self.stratum is None else int(self.stratum[-1]) + 1

    @property
    def row_strata(self) -> np.ndarray | None:
        return None if self.stratum is None else self.stratum[self.unit]

    def variance(self, terms: np.ndarray) -> float:
        """The variance of a sum of the rows' terms, whose total is zero, under this design."""
        totals = self.deviations(terms)
        return float(totals @ totals)

    def deviations(self, terms: np.ndarray) -> np.ndarray:
        """A number for each unit. Their squares add up to `variance`."""
        totals = np.bincount(self.unit, terms).astype(np.float64)
        if self.stratum is not None:
            size = np.bincount(self.stratum)[self.stratum]
            totals -= np.bincount(self.stratum, totals)[self.stratum] / size
            totals *= np.sqrt(size / (size - 1))
        elif self.clustered:  # They are one stratum, whose total is zero already.
            totals *= np.sqrt(len(totals) / (len(totals) - 1))
        return totals


def people_variance(terms: np.ndarray, people: np.ndarray, strata: np.ndarray | None) -> float:
    """`Survey.variance` where each row's term is shared by some people, who were sampled singly."""
    each = terms / people
    if strata is None:
        return float(each @ terms)
    size = np.bincount(strata, people)[strata]
    each -= np.bincount(strata, terms)[strata] / size
    return float((people * size / (size - 1)) @ each**2)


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
    largest = weights.max()
    if largest and (weights[weights > 0] / largest).min() < 1e-150:
        raise InputError(
            f"The weights column {column.name!r} runs from {weights[weights > 0].min():.3g} to "
            f"{largest:.3g}, too wide a range to compute with. Correct the extreme weights."
        )
    return weights


def label_codes(column: Column) -> tuple[np.ndarray, "pd.Index[str]"]:
    """Number the labels by first appearance, so that their dtype changes no resample."""
    try:
        return pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {column.name!r} must hold one label in each row.") from None


def combination(columns: Sequence[Column], name: str) -> Column:
    """One label for each combination of the columns' labels. It is null where any of them is."""
    codes, names = np.zeros(len(columns[0]), np.int64), np.array([""], object)
    for column in columns:
        own, labels = label_codes(column)
        known = (codes >= 0) & (own >= 0)
        numbered, pairs = pd.factorize(codes[known] * len(labels) + own[known])
        codes = np.full(len(codes), -1)
        codes[known] = numbered
        # The quotes keep ("a, b", "c") and ("a", "b, c") apart, and 1 and "1".
        texts = [repr(v) if isinstance(v, str) else level_name(v) for v in labels]
        names = names[pairs // len(labels)] + ", " + np.array(texts, object)[pairs % len(labels)]
    levels = pd.Index([f"({text[2:]})" for text in names], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=name)


def read_survey(cluster: Column | None, strata: Column | None) -> Survey | None:
    """Number the sampling units. A cluster's label is read within its stratum."""
    if strata is None:
        if cluster is None:
            return None
        unit, labels = label_codes(cluster)
        if len(labels) < 2:
            raise InputError(
                f"cluster={cluster.name!r} has a single value, so there is nothing to resample. "
                "Give the column that tells the clusters apart."
            )
        return Survey(unit, None)
    codes, labels = label_codes(strata)
    unit = np.arange(len(codes)) if cluster is None else label_codes(cluster)[0]
    lone = labels[pd.Series(unit).groupby(codes).nunique().to_numpy() < 2]
    if len(lone):
        raise InputError(
            f"strata={strata.name!r} has a single {'row' if cluster is None else 'cluster'} in "
            f"stratum {listing(repr(level_name(label)) for label in lone)}, so the variance there "
            "cannot be estimated. Merge each such stratum with a similar one."
        )
    span = int(unit.max()) + 1
    pairs, of_row = np.unique(codes.astype(np.int64) * span + unit, return_inverse=True)
    return Survey(of_row, pairs // span, cluster is not None)
