"""Signs that the event of a censored time says something else than it seems to."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, is_categorical, level_name
from jaxsens._tables.design.completeness import select
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import status
from jaxsens._tables.guesses.suspects import NO_ANSWER
from jaxsens._tables.table import Table

BLANKS = (
    "If a blank means that the event has not happened, those rows are censored, and without them "
    "the risk is far too high. Give them the event 0 and the time of their last contact, as "
    '"died.fillna(0)" and "death.fillna(last_seen) - start" do.'
)
_MOST_CODES = 12
_FEWEST_ROWS = 10


def labelled_condition(event: Expression, codes: list[float], table: Table) -> str | None:
    """The condition for the event, if the value labels of its codes tell it."""
    labels = table.value_labels(event.text) if event.is_column else {}
    return status.condition(event.text, ((code, labels.get(code, "")) for code in codes))


class Events(NamedTuple):
    """The two expressions of a censored time, and their values in the analysed rows."""

    time: Expression
    event: Expression
    times: np.ndarray
    happened: np.ndarray
    coded: bool  # see `Survival`

    def doubts(self, table: Table, columns: Mapping[str, Column]) -> Iterator[str]:
        """`columns` are of the analysed rows."""
        if self.coded:  # The options say what each code means.
            pass
        elif reversal := self._reversal(table, columns):
            yield reversal
        else:
            yield from self._competing(table, columns)
        censored = self.times[~self.happened]
        if len(censored) >= _FEWEST_ROWS and not censored.any():
            yield (
                f"The time {self.time.text!r} is 0 in all {len(censored):,} censored rows, so they "
                "add nothing and the risk is far too high. Give the time of their last contact."
            )

    def _reversal(self, table: Table, columns: Mapping[str, Column]) -> str | None:
        """A condition states what is meant, so only a bare column is doubted for its name."""
        event, name = self.event, self.event.columns[0]
        start, code = f"The event {event.text!r} may be reversed:", status.as_code(name)
        if len(event.columns) == 1 and name.upper() == "CNSR" and not is_categorical(columns[name]):
            if not np.array_equal(self.happened, columns[name] != 0) and not event.is_column:
                return None
            return f'{start} in ADaM, 0 is the event and the rest are censored. Give "{code} == 0".'
        if not event.is_column:
            return None
        remedy = f'If 1 means censored, give "{code} == 0"; if not, "{code} == 1" says so.'
        if labelled := labelled_condition(event, [0, 1], table):
            wrong = labelled.endswith(("== 0", "!= 1"))
            return f'{start} by its value labels, give "{labelled}".' if wrong else None
        if status.says_event(name) is False:
            return f"{start} its name suggests a censoring flag, but 1 counts as an event. {remedy}"
        last = self.times == self.times.max()
        if last.sum() >= _FEWEST_ROWS and self.happened[last].all() and not self.happened.all():
            before = np.count_nonzero(self.times == self.times[~last].max(initial=0))
            if last.sum() > 3 * before:
                return (
                    f"{start} it is 1 in all {last.sum():,} rows at the last time, where those "
                    f"still followed are usually censored. {remedy}"
                )
        return None

    def _competing(self, table: Table, columns: Mapping[str, Column]) -> Iterator[str]:
        """A condition that calls two or more codes of a column censored may hide another cause."""
        if self.event.is_column:
            return
        shared = set(self.event.columns) & set(self.time.columns)
        for name in self.event.columns:
            column = columns[name]
            if name in shared or column.dtype.kind in "mM" or status.says_event(name) is False:
                continue
            column = column if is_categorical(column) else column.fillna(0)
            levels = pd.unique(column)
            # A threshold on a measurement defines an event, and picks no cause.
            picked = is_categorical(column) or re.search(r"[=!]=|isin", self.event.code)
            coded = is_categorical(column) or not (levels % 1).any()
            if not coded or (len(levels) > _MOST_CODES and not picked):
                continue
            counts = column[~self.happened].value_counts(dropna=False)
            counts, labels = counts[counts > 0], table.value_labels(name)
            open_ = [level for level in counts.index if not _is_censored(name, level, labels)]
            if open_ and len(counts) > 1 and len(levels) > (2 if shared else 1):
                shown = listing((f"{level_name(v)!r} in {counts[v]:,} rows" for v in open_), 4)
                yield (
                    f"The event {self.event.text!r} counts as censored the rows where {name!r} is "
                    f"{shown}. If that is another kind of event, such as death from another cause, "
                    "it is a competing risk, and censoring it overstates the risk. Give "
                    f"{name!r} itself as the event, with cause= and censored=."
                )
                return

    def dropped_doubts(self, blank: Mapping[str, Column], timeless: np.ndarray) -> Iterator[str]:
        """`blank` has the rows that lack a time or an event. The `timeless` lack only the time."""
        count, share = len(timeless), 1 - self.happened.mean()
        censored = 0
        if timeless.any() and not self.coded:
            rows, quiet = np.flatnonzero(timeless), self.event.quiet
            with contextlib.suppress(InputError):
                censored = int(
                    (expressions.values(quiet, select(blank, rows), rows, "") == 0).sum()
                )
        expected = share * timeless.sum()
        selective = censored > expected + 3 * np.sqrt(expected * (1 - share)) + 1
        unknown = count - timeless.sum()
        if not share or selective or 10 * unknown >= count + len(self.times):
            known = f", {censored:,} of them censored" if censored else ""
            left = "" if share else " No censored row is left."
            yield (
                f"{count:,} rows were dropped for a blank in {self.time.text!r} or "
                f"{self.event.text!r}{known}.{left} {BLANKS}"
            )


def _is_censored(name: str, level: object, labels: Mapping[object, str]) -> bool:
    text = labels.get(level, level)
    if pd.isna(text) or str(text).strip().lower() in ("", "0", "0.0", "none", *NO_ANSWER):
        return True
    return status.level_says_event(name, text) is False
