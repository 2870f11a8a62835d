"""Dates and durations, in whatever type they came. Durations are counted in days."""

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, is_categorical, plain

DAY = np.timedelta64(1, "D")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_SPELT_DURATION = re.compile(r"-?\d+ days?( \+?[\d:.]+)?")  # as pandas and R write them


class Days(float):
    """A duration, as its number of days."""


def as_days(value: object) -> Days | None:
    """A duration of Python, pandas, NumPy or Arrow; None for anything else."""
    value = value.as_py() if hasattr(value, "as_py") else value
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"The horizon {value!r} has no fixed length. Give it in days.")
        return Days(value / DAY)
    if isinstance(value, datetime.timedelta):
        return Days(value / datetime.timedelta(days=1))
    return value if isinstance(value, Days) else None


def plain_or_time(column: Column) -> Column:
    """Like `plain`, but dates and durations stay what they are. A time with a zone is in UTC.

    They are held in microseconds, and never pass through nanoseconds, which end in the year 2262.
    """
    if is_categorical(column) and column.cat.categories.dtype.kind in "mM":
        column = column.astype(column.cat.categories.dtype)
    kind = column.dtype.kind
    if column.dtype == object:
        found = types.infer_dtype(column, skipna=True)
        kind = {"date": "M", "datetime": "M", "timedelta": "m"}.get(found.removesuffix("64"), kind)
    if kind not in "mM":
        return plain(column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    elif isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(column.array.__arrow_array__().to_numpy(), name=column.name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == kind:
        return column.astype(f"{kind}8[us]")
    codes, cells = column.array.factorize()
    return _spread(np.array(list(map(_in_utc, cells)), f"{kind}8[us]"), codes, column)


def _in_utc(cell: Any) -> Any:
    if getattr(cell, "tzinfo", None) is not None:
        return np.datetime64(cell.replace(tzinfo=None), "us") - np.timedelta64(cell.utcoffset())
    return cell.to_timedelta64() if isinstance(cell, pd.Timedelta) else cell


def _spread(times: np.ndarray, codes: np.ndarray, column: Column) -> Column:
    """The code -1 is null."""
    with_null = np.append(times, times.dtype.type("NaT", "us"))
    return pd.Series(with_null[codes], column.index, name=column.name)


def has_zone(column: Column) -> bool:
    """Whether a column of dates has a time zone, as it came."""
    return any(getattr(cell, "tzinfo", None) is not None for cell in column.dropna().iloc[:1])


def zone_doubts(zoned: Mapping[str, bool]) -> Iterator[str]:
    """Warn if some of the dates in one expression have a time zone, and others have none."""
    if len(set(zoned.values())) > 1:
        aware, naive = (listing(repr(n) for n in zoned if zoned[n] is has) for has in (True, False))
        yield (
            f"The dates in {aware} have a time zone, and those in {naive} have none, so the latter "
            "were taken as UTC. If they are local, each duration is off by the zone's hours. Give "
            "all a zone, or remove it with .dt.tz_localize(None)."
        )


def from_text(column: Column) -> Column:
    """Convert a plain column if it spells dates or durations in a way that has one reading."""
    if not is_categorical(column) or column.cat.categories.empty:
        return column
    cells = column.cat.categories.astype(str)
    if all(map(_ISO_DATE.fullmatch, cells)):
        times = np.array(list(map(_iso_date, cells)), "M8[us]")
    elif all(map(_SPELT_DURATION.fullmatch, cells)):
        days, _, clock = zip(*(re.split(r"( days? ?\+?)", cell) for cell in cells), strict=True)
        rest = pd.to_timedelta([f"0 days {text}".strip() for text in clock], errors="coerce")
        times = np.array(days, float).clip(-1e7, 1e7).astype(int) * DAY + rest.to_numpy("m8[us]")
    else:
        return column
    if np.isnat(times).any():
        raise InputError(
            f"Column {column.name!r} has {cells[np.isnat(times).argmax()]!r}, which is no valid "
            "date or duration. Correct it."
        )
    return _spread(times, column.cat.codes, column)


def _iso_date(cell: str) -> np.datetime64:
    try:
        return np.datetime64(cell, "us")
    except ValueError:
        return np.datetime64("NaT", "us")
