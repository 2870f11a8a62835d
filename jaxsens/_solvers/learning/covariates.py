"""The covariates, in each of the forms that a learner may want."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Factor(NamedTuple):
    """A categorical term."""

    name: str  # of its column in the table, if it has just one
    codes: np.ndarray
    levels: tuple[object, ...]
    indicators: tuple[int, ...]  # the columns of the design matrix that are its main effect


class Coded(NamedTuple):
    """A matrix whose `categorical` columns hold the numbers of levels."""

    values: np.ndarray
    categorical: list[int]


@dataclasses.dataclass(frozen=True, eq=False)
class Predictors:
    """The covariates of a learner. Each form is a method, which takes the positions of some rows.

    `table` makes a data frame of columns, and of factors where it is given codes and levels.
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    factors: tuple[Factor, ...]
    table: Callable[[Mapping[str, np.ndarray | Factor]], object]

    def array(self, rows: np.ndarray) -> np.ndarray:
        """The design matrix."""
        return self.matrix[rows]

    def named(self, rows: np.ndarray) -> object:
        """The design matrix, as a data frame."""
        return self.table(dict(zip(self.names, self.matrix[rows].T, strict=True)))

    def with_factors(self, rows: np.ndarray) -> object:
        """A data frame with a categorical column in place of each factor's indicators."""
        gone, values = {j for one in self.factors for j in one.indicators}, self.matrix[rows]
        numbers = {name: values[:, j] for j, name in enumerate(self.names) if j not in gone}
        factors = {one.name: one._replace(codes=one.codes[rows]) for one in self.factors}
        return self.table(numbers | factors)

    def coded(self, rows: np.ndarray) -> Coded:
        """For trees. One split can then part many small levels, none of which could fill a leaf."""
        gone, codes = self._coding[0], self.categories.values()
        values = self.matrix[rows]
        if not codes:
            return Coded(values, [])
        values = np.column_stack([np.delete(values, gone, axis=1), *(one[rows] for one in codes)])
        return Coded(values, list(range(values.shape[1]))[-len(codes) :])

    @property
    def categories(self) -> dict[str, np.ndarray]:
        """The codes of `coded`, by name."""
        return self._coding[1]

    @functools.cached_property
    def _coding(self) -> tuple[list[int], dict[str, np.ndarray]]:
        """The columns that codes replace, and those codes.

        Neighbouring 0/1 columns of which no row has two are a factor that the user has spelt out.
        """
        factors = [one for one in self.factors if len(one.levels) > 2]
        gone = [j for one in factors for j in one.indicators]
        codes = {one.name: one.codes for one in factors}
        runs: list[tuple[list[int], np.ndarray]] = []
        for j in np.setdiff1d(np.arange(len(self.names)), gone).tolist():
            column = self.matrix[:, j]
            ones = column == 1
            if not (ones | (column == 0)).all():
                continue
            if not runs or runs[-1][0][-1] != j - 1 or runs[-1][1][ones].any():
                runs.append(([], np.zeros(len(column), np.int16)))
            runs[-1][0].append(j)
            runs[-1][1][ones] = len(runs[-1][0])
        for columns, levels in runs:
            if len(columns) > 1:
                gone += columns
                codes[f"{self.names[columns[0]]} to {self.names[columns[-1]]}"] = levels
        return gone, codes

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """`(2, columns)`: about the mean and the deviation of each; 0 and 1 for an indicator.

        They are round in binary, so that rescaling makes and breaks no ties.
        """
        units = np.tile([[0.0], [1.0]], len(self.names))
        for j in range(len(self.names)):
            column = self.matrix[:, j]
            if np.ptp(column) > 0 and not ((column == 0) | (column == 1)).all():
                scale = np.exp2(np.round(np.log2(max(column.std(), 1e-300))))
                units[:, j] = np.round(column.mean() / scale) * scale, scale
        return units

    def far_from_standard(self, times: float) -> list[str]:
        """The columns whose deviation is off 1, or whose mean is off 0, by more than that."""
        centre, scale = self._units
        far = (scale > times) | (scale < 1 / times) | (np.abs(centre) > times * scale)
        return [self.names[j] for j in np.flatnonzero(far)]

    def standardised(self) -> "Predictors":
        """With each number's mean near 0 and its deviation near 1."""
        centre, scale = self._units
        return dataclasses.replace(self, matrix=(np.asarray(self.matrix) - centre) / scale)
