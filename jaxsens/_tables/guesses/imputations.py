"""Multiple imputations in one table, in the layouts of Stata, mice, SPSS and SAS."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.guesses.names import columns_like
from jaxsens._tables.table import Table

# As written by mice, SAS, SPSS, Stata, ice and IVEware, and as R renames them.
_NUMBER = re.compile(
    r"x?([._]imp|_?imputation(_|[._]?(num(ber)?|id|no|nr))?|_?mi_m|_mj|_mult_)|imp_?(num|no|id)"
    r"|implicate",
    re.IGNORECASE,
)
_ROW = re.compile(r"x?(_?mi_id|\.id|_mi)", re.IGNORECASE)
_ANY_ROW = re.compile(r"_?id", re.IGNORECASE)
_INCOMPLETE = re.compile(r"x?_?mi_miss", re.IGNORECASE)
_ORIGINAL = re.compile(r"0|original.*", re.IGNORECASE)
COMBINE = "each imputation by itself and combine them with jaxsens.pool (--imputation)"
_TO_FLONG = "In Stata, `mi convert flong` writes each imputation whole."


def is_original(level: object) -> bool:
    """Whether an imputation's number is the one that the incomplete data get."""
    return bool(_ORIGINAL.fullmatch(level_name(level)))


class Stack(NamedTuple):
    """A column that seems to number the imputations, and what was analysed of them."""

    column: str
    with_original: bool
    partial: bool  # one imputation, of only the incomplete rows

    @property
    def doubt(self) -> str:
        if self.partial:
            return (
                f"By the column {self.column!r}, this imputation has fewer rows than the original, "
                f"as in Stata's mlong style, which leaves out the complete rows. {_TO_FLONG}"
            )
        original = ", with the original data as number 0" if self.with_original else ""
        return (
            f"The column {self.column!r} suggests stacked imputations{original}. Taken as one "
            f"study, they give an interval that is too narrow. Analyse {COMBINE}."
        )


def find_stack(table: Table, rows: np.ndarray) -> Stack | None:
    """Look at these rows, before any is dropped for its nulls."""
    for name, column in columns_like(table, _NUMBER, slice(None)):
        everywhere, here = (part.value_counts() for part in (column, column.iloc[rows]))
        everywhere, here = everywhere[everywhere > 0], here[here > 0]
        if not 1 < len(everywhere) <= len(column) / 4:
            continue
        original = np.array([is_original(level) for level in everywhere.index])
        copies = everywhere[~original]
        alike = len(copies) > 1 and copies.max() == copies.min()
        even = len(here) > 1 and here.max() <= 1.25 * here.min()
        if even or (alike and len(here) > 1):
            return Stack(name, any(map(is_original, here.index)), partial=False)
        smaller = alike and copies.max() < everywhere[original].sum()
        if smaller and len(here) == 1 and not is_original(here.index[0]):
            return Stack(name, with_original=False, partial=True)
    return None


def side_by_side(table: Table, names: Iterable[str]) -> Iterator[str]:
    """Say so if one of these columns has imputations beside it, as in Stata's wide style."""
    for name in names:
        copies = [f"_{m}_{name}" for m in (1, 2)]
        for found in (copies, [f"X{copy}" for copy in copies]):
            if all(copy in table for copy in found):
                yield (
                    f"The columns {listing(map(repr, found))} look like imputations of {name!r} in "
                    f"Stata's wide style, which is not read. {_TO_FLONG} Then analyse {COMBINE}."
                )
                return


def left_out_rows(
    table: Table, columns: Mapping[str, Column], original: np.ndarray, copies: list[np.ndarray]
) -> np.ndarray | None:
    """The original's complete rows, if the imputations hold only the others: Stata's mlong style.

    `columns` are those in use. `original` and each of `copies` are positions in the table.
    """
    if max(map(len, copies)) >= len(original):
        return None
    complete = ~np.any([column.iloc[original].isna() for column in columns.values()], axis=0)
    labels = [*columns_like(table, _ROW, slice(None))]
    labels += columns_like(table, _ANY_ROW, slice(None))
    ids = next((column for _, column in labels if column.iloc[original].is_unique), None)
    if ids is not None:
        imputed = [ids.iloc[original].isin(ids.iloc[rows]).to_numpy() for rows in copies]
        if any((flags != imputed[0]).any() for flags in imputed):
            return None  # Rows were removed by their imputed values.
        for _, flags in columns_like(table, _INCOMPLETE, original):
            incomplete = pd.to_numeric(flags, errors="coerce").to_numpy(float, na_value=np.nan) == 1
            return original[~imputed[0]] if incomplete[imputed[0]].all() else None
        return original[~imputed[0]] if imputed[0][~complete].all() else None
    if all(len(rows) == (~complete).sum() for rows in copies):
        return original[complete]
    keys = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False)
    if 2 * keys.iloc[original[complete]].isin(keys.iloc[copies[0]]).sum() < complete.sum():
        raise InputError(
            "The imputations lack the original's complete rows, as in Stata's mlong style, and no "
            f"column such as _mi_id tells which those are. {_TO_FLONG}"
        )
    return None
