"""Every dtype becomes one of two: float64, or a categorical without unused levels."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsens._errors import InputError
from jaxsens._tables.guesses.status import comparison_hint

Column = Any  # a pandas Series

# Text with more distinct numbers than this is a measurement, not a set of codes.
_MAX_NUMERIC_CODES = 20
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_TIME_KINDS = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}
_LOOKS_NUMERIC = re.compile(r"[\s(<>$€£+−-]*[\d.,][\d.,'’\s]*(?:[eE][+-]?\d+)?[\s%$€£)-]*")


def is_categorical(column: Column) -> bool:
    """Whether a column holds levels, not numbers."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def plain(column: Column) -> Column:
    """Convert a column to float64 or to a categorical, keeping its nulls."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        if column.dtype == np.float64:
            return column
        return pd.Series(column.to_numpy(np.float64), name=column.name, copy=False)
    if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
        column = column.astype(object).astype("category")
    if is_categorical(column):
        return column.cat.remove_unused_categories().cat.as_unordered()
    kind = types.infer_dtype(column, skipna=True)
    if kind in _TIME_KINDS or column.dtype.kind in "mM":
        raise InputError(
            f"Column {column.name!r} holds dates or times. Turn it into a number, such as days "
            "since the start of the study."
        )
    if kind == "complex":
        raise InputError(f"Column {column.name!r} holds complex numbers. Give real ones.")
    if kind in _NUMBER_KINDS or types.is_numeric_dtype(column):
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return pd.Series(values, name=column.name, copy=False)
    if kind != "string":
        column = column.map(_as_text, na_action="ignore")
    return column.astype("category")


def as_typed(column: Column, digits: int) -> Column:
    """Undo the rounding of a widened float32, which has 6.0999999 where 6.1 was typed."""
    values = typed = column.to_numpy()
    narrow = np.float32 if digits > 3 else np.float16
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(values)))
        for kept in (digits + 1, digits):
            scale = 10.0 ** (kept - 1 - exponent)
            short = np.rint(values * scale) / scale
            typed = np.where((short.astype(narrow) == values) & (scale > 1), short, typed)
    return pd.Series(typed, column.index, name=column.name, copy=False)


def _as_text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else level_name(cell)


def level_name(level: object) -> str:
    """A level as a person would type it: 2, not 2.0."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level)


def refuse_numbers_as_text(column: Column, remedy: str) -> None:
    """Stop a numeric column that was read as text from becoming a dummy for each value."""
    counts = column.value_counts(sort=False)
    cells = counts.index.astype(str)
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(cell)) and cell != "." for cell in cells])
    if counts[numeric].sum() * 2 <= counts.sum() and numeric.sum() * 2 <= len(cells):
        return
    unreadable = pd.isna(pd.to_numeric(cells, errors="coerce"))
    if unreadable.any() or not numeric.all():
        stray = cells[unreadable] if numeric.all() else cells[~numeric]
        row = int(np.argmax(column.astype(str).isin(stray)))
        cell = str(column.iloc[row])
        raise InputError(
            f"Column {column.name!r} holds numbers, but data row {column.index[row] + 1:,} has "
            f"{cell!r}. Correct such cells or make them null{remedy}."
        )
    if len(cells) > _MAX_NUMERIC_CODES or any("." in cell for cell in cells):
        raise InputError(
            f"Column {column.name!r} holds numbers stored as text, such as {cells[0]!r}. "
            f"Convert it with pandas.to_numeric{remedy}."
        )


def without_strays(before: Column, after: Column) -> Column:
    """A text column is numeric after all if its only words were in rows that were dropped."""
    were, are = (pd.to_numeric(c.cat.categories, errors="coerce") for c in (before, after))
    return after.astype(np.float64) if were.isna().any() and not are.isna().any() else after


def numbers(column: Column, role: str) -> np.ndarray:
    """The values of a column that `plain` has converted, or an error if they are not numbers."""
    if not is_categorical(column):
        return np.asarray(column, np.float64)
    levels = column.cat.categories
    if types.infer_dtype(levels) in _NUMBER_KINDS:
        return np.asarray(column.astype(np.float64))
    refuse_numbers_as_text(column, "")
    raise InputError(
        f"{role} {column.name!r} must be numeric, but it holds text such as {levels[0]!r}. "
        f"Convert it, or {comparison_hint(str(column.name), levels)}."
    )


def check_finite(values: np.ndarray, term: str, rows: np.ndarray) -> None:
    """Refuse infinite or undefined values. `rows` are the values' positions in the table."""
    bad = ~np.isfinite(values)
    if bad.any():
        bad = bad.reshape(len(rows), -1).any(axis=1)
        raise InputError(
            f"{term} is infinite or undefined in {bad.sum():,} of {len(rows):,} rows, first in "
            f"data row {rows[bad.argmax()] + 1:,}. Correct or drop those rows, or change the "
            "expression (the logarithm of 0 is a common cause)."
        )
