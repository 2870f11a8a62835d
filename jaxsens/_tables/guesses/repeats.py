"""Signs that a table's rows are not one person each."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._tables.formula.sparse import split

_COUNT = re.compile(
    r"_?(n|num|freq|frequency|counts?|cases|fweight)_?|n_\w+|\w+_(count|freq)", re.IGNORECASE
)
_PROBES = 64
_KEY_COLUMNS = 8


def row_keys(x: np.ndarray, a: np.ndarray, y: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
    """A number for each row, which is the same for equal rows and hardly ever for others."""
    keys = np.nan_to_num(y[rows]) + np.pi * a[rows]
    x, _, entries, _ = split(x)
    if entries is not None:
        keys += (entries @ np.sqrt(np.arange(entries.shape[1]) + 0.1))[rows]
    for j in range(0, x.shape[1], -(-x.shape[1] // _KEY_COLUMNS) or 1):
        keys += np.log(j + 2.5) * x[rows, j]
    return keys


def copies(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> int:
    """How often rows are repeated, if many are and all equally often. Chance is not that even."""
    if len(y) < _PROBES:
        return 1
    spread = np.arange(_PROBES) * len(y) // _PROBES
    # Only rows that share an outcome and a first column with a probe can be its copies.
    dense = split(x)[0]
    first = np.where(np.isnan(y), 0, y) + np.e * (dense[:, 0] if dense.shape[1] else 0)
    bits, probed = (first + 0.0).view(np.uint16)[1::4], np.zeros(2**16, bool)
    probed[bits[spread]] = True  # A table of 16 of their bits spares most rows the search.
    near = np.flatnonzero(probed[bits])
    near = near[pd.Series(first[near]).isin(first[spread]).to_numpy()]
    if len(near) == _PROBES:
        return 1
    keys, wanted = (
        np.sort(row_keys(x, a, y, near)),
        row_keys(x, a, y, spread),
    )
    counts = np.searchsorted(keys, wanted, "right") - np.searchsorted(keys, wanted, "left")
    usual = int(np.bincount(counts[counts > 1], minlength=1).argmax())
    even = np.isin(counts, (1, usual)).mean() >= 0.95 and (counts == usual).mean() >= 0.4
    many = len(np.unique(wanted)) > _PROBES / 3
    return usual if usual > 1 and even and many and len(y) % usual == 0 else 1


def are_counts(name: str, weights: np.ndarray, x: np.ndarray, a: np.ndarray, y: np.ndarray) -> bool:
    """Whether weights look like the counts of a table's cells: by name, or by the cells."""
    if weights.max() <= 1 or (weights % 1).any():
        return False
    if _COUNT.fullmatch(name):
        return True
    if len(np.unique(y[:1000])) > 10:
        return False
    # Among people, two rows would often be the same. Here each is there once, in both arms.
    keys = row_keys(x, a, y)
    patterns = len(np.unique(row_keys(x, 0 * a, 0 * y)))
    return len(np.unique(keys)) == len(keys) and 2 * patterns <= len(keys)
