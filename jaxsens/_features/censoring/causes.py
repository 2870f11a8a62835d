"""A status with several codes: censored, the measured cause, and the causes that compete."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._features.censoring.survival import Survival
from jaxsens._tables.columns import Column, level_name, plain
from jaxsens._tables.design.treatment import meaning
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import status
from jaxsens._tables.guesses.suspects import NO_ANSWER, is_missing_code
from jaxsens._tables.table import Table

_MOST_CODES = 100


def read_causes(
    survival: Survival, event: Expression, columns: Mapping[str, Column], table: Table
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Which rows have any event, which have the measured cause, and the codes that compete."""
    codes = _Codes(event, expressions.run(event.code, event, columns), table)
    censored = np.zeros(len(codes.levels), bool)
    for code in survival.censoring_codes:
        if code == 0 and codes.numeric and not codes.occurs(code):
            table.doubts.append(
                f"No row of {event.text!r} has the code 0, so none counts as censored. If one of "
                f"{codes.shown()} means censored, give it as censored=; if none does, "
                "censored=None says so."
            )
        else:
            censored |= codes.find("censored", code)
    if survival.cause is None:
        if (~censored).sum() > 1:
            raise InputError(
                f"The event {event.text!r} has several codes that are not censored: "
                f"{codes.shown(~censored)}. Name the one to measure as cause=, and the others "
                "compete with it. For the first event of any kind, give a condition as the event."
            )
        return ~censored[codes.of_rows], ~censored[codes.of_rows], ()
    struck = codes.find("cause", survival.cause)
    if (struck & censored).any():
        raise InputError(
            f"cause={survival.cause!r} is also the code of a censored row of {event.text!r}. Give "
            "the code that means censored as censored=."
        )
    competing = ~struck & ~censored
    if (doubtful := competing & codes.doubtful(~competing)).any():
        table.doubts.append(
            f"The event {event.text!r} is {codes.shown(doubtful)}, which counts as a competing "
            "event. If that means censored, list it in censored=; if it is the cause or is "
            "missing, recode it."
        )
    names = tuple(itertools.compress(codes.words, competing))
    return ~censored[codes.of_rows], struck[codes.of_rows], names


class _Codes:
    """The levels of a status. One is named by its value, or by the label that a file gives it."""

    def __init__(self, event: Expression, values: object, table: Table) -> None:
        self.event, self.table = event, table
        if np.ndim(values) != 1:  # type: ignore[arg-type]
            raise InputError(f"The event {event.text!r} must give one value for each row.")
        column = plain(pd.Series(values, name=event.text))
        self.of_rows, levels = pd.factorize(column, sort=True)
        self.levels, self.numeric = list(levels), column.dtype.kind == "f"
        self.labels = table.value_labels(event.columns[0]) if event.is_column else {}
        if (self.of_rows < 0).any():
            raise InputError(
                f"The event {event.text!r} is undefined in {(self.of_rows < 0).sum():,} rows."
            )
        if len(self.levels) > _MOST_CODES:
            raise InputError(
                f"The event {event.text!r} has {len(self.levels):,} values, like a measurement. It "
                "must hold a few codes. Check that the time and the event are not exchanged."
            )

    def find(self, role: str, code: Hashable) -> np.ndarray:
        """Which levels are this code. A subset may lack one that the table has."""
        if not self.occurs(code):
            hint = " If no row is censored, give censored=None." * (role == "censored")
            raise InputError(
                f"{role}={code!r} is not a code of {self.event.text!r}, which has {self.shown()}. "
                f"Give one of those as {role}=.{hint}"
            )
        return np.array([self._is(level, code) for level in self.levels])

    def occurs(self, code: Hashable) -> bool:
        if any(self._is(level, code) for level in self.levels):
            return True
        if not self.event.is_column:
            return False
        everywhere = plain(self.table.levels(self.event.columns[0])).dropna().unique()
        return any(self._is(level, code) for level in everywhere)

    @property
    def words(self) -> list[str]:
        """Each level as it is shown: by its label, if it has one."""
        return [level_name(self.labels.get(level, level)) for level in self.levels]

    def doubtful(self, named: np.ndarray) -> np.ndarray:
        """Which levels read as censored, as missing, or as a `named` one in another spelling."""
        known, numbers = list(itertools.compress(self.words, named)), set(map(meaning, self.levels))

        def odd(word: str) -> bool:
            if isinstance(code := meaning(word), float) and np.isfinite(code):
                return is_missing_code(code, numbers)
            return (
                word.strip().casefold() in {"", "none", *NO_ANSWER}
                or status.says_event(word) is False
                or any(status.spelt_alike(word, other) for other in known)
            )

        return np.array(list(map(odd, self.words)))

    def shown(self, chosen: np.ndarray | None = None) -> str:
        counts = np.bincount(self.of_rows)
        places = range(len(counts)) if chosen is None else np.flatnonzero(chosen)
        return listing((f"{level_name(self.levels[i])!r} ({counts[i]:,} rows)" for i in places), 8)

    def _is(self, level: Hashable, code: Hashable) -> bool:
        return meaning(code) in (meaning(level), meaning(self.labels.get(level, level)))
