"""Which rows are analysed, given the nulls."""

import functools
import hashlib
from collections.abc import Iterable, Mapping

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, is_categorical


def complete_rows(
    null: Mapping[str, np.ndarray], missing: str, advice: Iterable[str] = ()
) -> tuple[np.ndarray, dict[str, int]]:
    """The positions of the rows without a null, and each column's count of the others.

    `advice` is added to the error, and is read only then.
    """
    counts = {name: int(flags.sum()) for name, flags in null.items() if flags.any()}
    shown = listing((f"{name!r} has {count:,}" for name, count in counts.items()), 50)
    if counts and missing == "raise":
        raise InputError(
            f"Some columns have missing values: {shown}. Fill them in, or leave those rows out "
            "with missing='drop' (--missing drop on the command line)."
            + "".join(f" {sentence}" for sentence in advice)
        )
    rows = np.flatnonzero(~any_of(null.values()))
    if not len(rows):
        raise InputError(f"No rows are left once those with missing values are dropped: {shown}.")
    return rows, counts


def any_of(flags: Iterable[np.ndarray]) -> np.ndarray:
    """Their union, with no table of them all. Many may be one and the same array."""
    return functools.reduce(
        np.logical_or, {id(one): one for one in flags}.values(), np.array(False)
    )


def fingerprint(*arrays: np.ndarray) -> bytes:
    """It is the same for equal arrays, and for no others."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(
            np.ascontiguousarray(np.packbits(array) if array.dtype == bool else array).data
        )
    return total.digest()


def rows_key(rows: np.ndarray, *flags: np.ndarray) -> tuple[int, bytes]:
    """The `fingerprint` of some positions in order, with flags on them."""
    whole = rows[-1] == len(rows) - 1
    return len(rows), fingerprint(rows[:0] if whole else rows, *flags)


def falls_on(null: np.ndarray, group: np.ndarray) -> bool:
    """Whether far more of the nulls are in this group of rows than chance would put there."""
    from scipy.special import bdtrc  # noqa: PLC0415 - slow to import

    return bool(bdtrc((null & group).sum() - 1, int(null.sum()), group.mean()) < 1e-4)


def stand_ins(null: Mapping[str, np.ndarray], weights: Column, design: set[str]) -> np.ndarray:
    """For each row, the row whose values it takes in all columns but those of the `design`.

    A row of weight zero is often one that was not asked. It enters no estimate, but its cluster
    must stay in the design. So if it has nulls, a complete row stands in for its values.
    """
    source = np.arange(len(weights))
    incomplete = any_of(flags for name, flags in null.items() if name not in design)
    if incomplete.any() and not is_categorical(weights):
        values = weights.to_numpy()
        donors = np.flatnonzero(~any_of(null.values()) & (values > 0))
        takers = np.flatnonzero(incomplete & (values == 0))
        if len(donors):  # They are spread evenly, so as not to move a spline's knots.
            source[takers] = donors[np.linspace(0, len(donors) - 1, len(takers)).astype(int)]
    return source


def select(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, Column]:
    """The columns at these positions, which are in order. The index is the position."""

    def take(column: Column) -> Column:
        if len(rows) == len(column):
            return column
        column = column.iloc[rows]
        return column.cat.remove_unused_categories() if is_categorical(column) else column

    return {name: take(column) for name, column in columns.items()}


def borrow(column: Column, source: np.ndarray) -> Column:
    """Give each row the value of its stand-in."""
    column = column.iloc[source].set_axis(column.index)
    return column.cat.remove_unused_categories() if is_categorical(column) else column
