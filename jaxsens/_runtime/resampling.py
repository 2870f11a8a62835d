"""Where the resamples come from."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsens._runtime.arrays.aligned import for_core, pad_vector
from jaxsens.core._parts import Given, Multinomial, Poisson, Resampler, Rows, Units


class Resampling(NamedTuple):
    """The caller's `given` multipliers if there are any. Otherwise they are drawn from the seed."""

    n_boot: int
    seed: int
    unit: np.ndarray | None = None  # of each row, if rows are not drawn one by one
    stratum: np.ndarray | None = None  # of each unit
    given: np.ndarray | None = None
    people: np.ndarray | None = None  # in each row, if they are drawn singly and not by rows
    poisson: bool = False

    @property
    def words(self) -> Array:
        """The seed, as the device takes it."""
        return for_core(np.array(divmod(self.seed, 2**32), np.uint32))

    def resampler(self, rows: Rows) -> Resampler:
        """What the device needs to make a resample from its item."""
        if self.given is not None or self.people is not None:
            return Given()
        if self.poisson:
            units = None if self.unit is None else np.resize(self.unit, rows.places)
            return Poisson(self.words, None if units is None else units.astype(np.int32))
        if self.unit is None:
            return Multinomial.of(self.words, int(np.asarray(rows.count)))
        return Units.of(self.words, self.unit, self.stratum, rows)

    def items(self, numbers: np.ndarray, size: int, rows: Rows) -> tuple[Array, Array]:
        """The items of these resamples and their numbers, repeated to fill a slice."""
        filled = np.resize(numbers, size).astype(np.int32)
        items = filled
        if self.people is not None:
            drawn = _draw_people(self, filled[: len(numbers)], self.people)
            items = pad_vector(np.resize(drawn, (size, len(self.people))), rows, 0)
        elif self.given is not None:
            given = self.given[filled].astype(np.float64)
            largest = given.max(axis=1, keepdims=True)  # Only the ratios matter, and sums must fit.
            items = pad_vector(given / np.where(largest > 0, largest, 1), rows, 0)
        return for_core(items), for_core(filled)


def _draw_people(resampling: Resampling, numbers: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Multipliers for a table of counts, at the cost of a binomial draw for each row.

    Strata are as in `Units`. NumPy promises that `RandomState` keeps its stream.
    """
    groups, spared = [np.arange(len(people))], 0
    if resampling.stratum is not None:
        strata, spared = resampling.stratum[resampling.unit], 1
        groups = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
    parts = [(rows, int(people[rows].sum()), people[rows] / people[rows].sum()) for rows in groups]
    random, drawn = np.random.RandomState(0), np.empty((len(numbers), len(people)))
    for number, shares in zip(numbers, drawn, strict=True):
        random.seed([*resampling.words, number])
        if resampling.poisson:
            shares[:] = random.poisson(people) / people
            continue
        for rows, size, chances in parts:
            shares[rows] = random.multinomial(size - spared, chances) / (size - spared) / chances
    return drawn
