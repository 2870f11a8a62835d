"""The levels of all a design's factors, in one list. A two-valued number is a factor too."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsens._peers import Peers
from jaxsens._tables.columns import level_name
from jaxsens._tables.formula.sparse import constant, split

if TYPE_CHECKING:
    from jaxsens._tables.formula.covariates import DesignMatrix


class Levels:
    """A sparse column has one level here, for the rows that are not zero.

    Attributes:
        terms: The name of each level's factor.
        siblings: How many levels are tried with it: its factor's, or all the sparse columns.
    """

    def __init__(self, design: "DesignMatrix", peers: Peers) -> None:
        found = {name: (factor.codes, factor.categories) for name, factor in design.factors.items()}
        dense, in_dense, self._sparse, in_sparse = split(design.matrix)
        few = peers.min(np.array([len(set(column)) <= 2 for column in dense[:20].T]))
        for i, j in enumerate(in_dense):
            if few[i] and design.is_plain(j):
                values = dense[:, i]
                low, high = peers.span(values)
                if low < high and peers.min(((values == low) | (values == high)).all()):
                    found[design.names[j]] = (values == high).astype(np.int8), [low, high]
        self._factors = [(codes, len(levels)) for codes, levels in found.values()]
        self.terms = [name for name, (_, levels) in found.items() for _ in levels]
        self._values: list[Any] = [level for _, levels in found.values() for level in levels]
        sizes = [count for _, count in self._factors]
        self._flags = np.zeros(0, int)
        if self._sparse is not None:
            plain = np.array([design.is_plain(j) for j in in_sparse])
            self._flags = np.flatnonzero(plain & constant(self._sparse, peers))
            self.terms += [design.names[j] for j in in_sparse[self._flags]]
            value = np.zeros(len(in_sparse))
            value[self._sparse.indices] = self._sparse.data
            self._values += value[self._flags].tolist()
        self.siblings = np.repeat(sizes := [*sizes, len(self._flags)], sizes)

    def name(self, level: int | np.integer[Any]) -> str:
        """As in "sex = 1"."""
        return f"{self.terms[level]} = {level_name(self._values[level])}"

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """Of each level's rows in this part of the table. Booleans are counted."""
        parts = [np.bincount(codes, weights, count) for codes, count in self._factors]
        if count := len(self._flags):
            values = np.array(self._values[-count:])
            parts.append((weights @ self._sparse)[self._flags] / np.where(values, values, 1))
        return np.concatenate([np.zeros(0), *parts])

    def rows(self, chosen: np.ndarray, n: int) -> np.ndarray:
        """Which rows have any of these levels."""
        found, start = np.zeros(n, bool), 0
        for codes, count in self._factors:
            if (own := chosen[start : start + count]).any():
                found |= own[codes]
            start += count
        if chosen[start:].any():
            found |= np.diff(self._sparse[:, self._flags[chosen[start:]]].indptr) > 0
        return found
