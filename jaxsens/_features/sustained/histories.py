"""Put a table's rows in order, by person and then by period, and name any fault in them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._features.sustained.option import Sustained
from jaxsens._tables import durations
from jaxsens._tables.columns import Column, is_categorical, level_name
from jaxsens._tables.table import Table

# Of the usual step from one period to the next. Months and visits are not all equally long.
_SHORTEST, _LONGEST = 0.5, 1.5


class Histories(NamedTuple):
    """Some rows, by person and then by period."""

    row: np.ndarray  # its position in the table, or among the rows that were read
    person: np.ndarray  # numbered from 0
    period: np.ndarray  # from 0 in each person's first row
    ids: "pd.Index[object]"  # of the people
    column: str  # that has those

    def take(self, kept: np.ndarray) -> "Histories":
        """Those of its rows that are `kept`. They must include the earlier ones of each person."""
        period = self.period[kept]
        ids = self.ids[self.person[kept][period == 0]]
        return Histories(self.row[kept], np.cumsum(period == 0) - 1, period, ids, self.column)

    def so_far(self, values: np.ndarray) -> np.ndarray:
        """Each person's sum up to and including each row."""
        totals = np.cumsum(values)
        return totals - (totals - values)[self.period == 0][self.person]

    def earlier(self, values: np.ndarray, first: object) -> np.ndarray:
        """The value of the period before."""
        return np.where(self.period == 0, first, np.roll(values, 1))  # type: ignore[call-overload]

    def who(self, faulty: np.ndarray) -> str:
        """The first person with a faulty row, and how many others there are."""
        people = np.unique(self.person[faulty])
        more = f" (and {len(people) - 1:,} more)" if len(people) > 1 else ""
        return f"{self.column} = {level_name(self.ids[people[0]])}{more}"

    def check_constant(self, name: str, values: np.ndarray, remedy: str) -> None:
        """Refuse values, given in this order along their last axis, that change within a person."""
        changes = (values != np.roll(values, 1, axis=-1)).reshape(-1, len(self.row)).any(axis=0)
        if (faulty := changes & (self.period > 0)).any():
            raise InputError(f"{name} varies within the person {self.who(faulty)}. {remedy}")


def read_people(
    table: Table, given: Sustained, rows: np.ndarray
) -> tuple[np.ndarray, "pd.Index[object]"]:
    """Number the people of these rows, in the order of their identifiers if those have one."""
    column = _whole(table.labels(table.find(given.person, "person")), rows, "person")
    try:
        codes, ids = pd.factorize(
            column.astype(object) if is_categorical(column) else column, sort=True
        )
    except TypeError as error:
        raise InputError(f"person: {column.name!r} cannot identify people: {error}.") from None
    return codes, pd.Index(ids)


def read_histories(table: Table, given: Sustained, rows: np.ndarray) -> Histories:
    """Each person's rows must follow each other at even steps, up to the horizon."""
    (codes, ids), name = read_people(table, given, rows), table.find(given.period, "period")
    column = _whole(table.column(name), rows, "period")
    times = _as_numbers(column)
    order = np.lexsort((times, codes))
    person, steps = codes[order], np.diff(times[order], prepend=0)
    starts = np.flatnonzero(np.diff(person, prepend=-1))
    period = np.arange(len(rows)) - starts[person]
    found = Histories(rows[order], person, period, ids, str(given.person))
    if not period.any():
        raise InputError(
            f"Every {given.person!r} has one row, but Sustained needs a row for each person and "
            "period. For one row a person, see jaxsens.Survival or jaxsens.Periods."
        )
    moved = steps[(period > 0) & (steps > 0)]
    usual = np.quantile(moved, 0.5, method="lower") if len(moved) else 1

    def at(faulty: np.ndarray, back: int = 0) -> str:
        return f"{name} = {level_name(column.iloc[order[faulty.argmax() - back]])}"

    counted = (period > 0) & (period < given.horizon)
    # A row that repeats the last of the horizon would leave it to chance which one is used.
    if (faulty := (period > 0) & (period <= given.horizon) & (steps == 0)).any():
        raise InputError(
            f"The person {found.who(faulty)} has more than one row for {at(faulty)}. Keep one row "
            "for each person and period. If the table stacks imputations or trials, analyse each "
            "imputation by itself, or give each person and trial an identifier of its own."
        )
    if (faulty := counted & (steps > _LONGEST * usual)).any():
        raise InputError(
            f"The person {found.who(faulty)} lacks a period between {at(faulty, 1)} and "
            f"{at(faulty)}. Add the missing rows, as by carrying the last values forward, or end "
            "that person's rows before the gap."
        )
    if (faulty := counted & (steps < _SHORTEST * usual)).any():
        raise InputError(
            f"The periods are uneven: the person {found.who(faulty)} has rows for {at(faulty, 1)} "
            f"and {at(faulty)}, less than half the usual step apart. Put the rows on an even grid."
        )
    first = times[order[starts]]
    if column.dtype.kind in "iuf" and 0.5 < np.mean(first == first.min()) < 1:
        late = (period == 0) & (first > first.min())[person]
        table.doubts.append(
            f"Most people start at {name} = {first.min():g}, but {found.who(late)} starts at "
            f"{at(late)}. Each person's first row was taken as their period 1. If their earlier "
            "rows are missing, add them or leave such people out."
        )
    return found.take(period < given.horizon)


def _whole(column: Column, rows: np.ndarray, role: str) -> Column:
    column = column.iloc[rows]
    if (null := column.isna().to_numpy()).any():
        raise InputError(
            f"{role}: {column.name!r} is missing in {null.sum():,} rows, first in data row "
            f"{rows[null.argmax()] + 1:,}. Fill them in, or remove those people."
        )
    return column


def _as_numbers(column: Column) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(column.array.asi8, float)
    if is_categorical(column) and column.cat.ordered and column.cat.categories.dtype.kind in "OUT":
        return column.cat.codes.to_numpy(float)
    values = durations.from_text(durations.plain_or_time(column))
    if (
        is_categorical(values)
        and values.cat.categories.astype(str).str.fullmatch(r"\d{4}-\d\d").all()
    ):
        values = pd.to_datetime(values.astype(str), format="%Y-%m", errors="coerce")
    if values.dtype.kind in "mM" and values.notna().all():
        return np.asarray((values - values.min()).to_numpy() / durations.DAY)
    if values.dtype.kind in "iufb" and np.isfinite(numbers := values.to_numpy(float)).all():
        return numbers
    raise InputError(
        f"period: {column.name!r} must hold finite numbers, dates such as 2020-12-31, or an "
        f"ordered categorical, but it has values such as {column.iloc[0]!r}."
    )
