"""Which rows of a table an analysis is about, before any is dropped for its nulls."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, is_categorical, level_name, numbers, plain
from jaxsens._tables.design.completeness import complete_rows, select
from jaxsens._tables.design.treatment import odd_arms, read_treatment
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.nulls import unknown
from jaxsens._tables.formula.parts import check_row_by_row
from jaxsens._tables.table import Table

if TYPE_CHECKING:
    from jaxsens._analysis.options.arguments import Options

_MAX_PEOPLE = 1e15


class Level(NamedTuple):
    """The rows in which a column has one value."""

    column: str
    name: str


class Scope(NamedTuple):
    """Positions in the table. A row that is in neither list is no part of the study."""

    inside: np.ndarray
    outside: np.ndarray  # They stay in the survey design, with weight zero.
    nulls: dict[str, int]  # by column, for the rows that could not be placed
    dropped: int
    other_arms: int  # how many rows were left out for being in neither of the compared arms
    details: Any = None  # for the feature that narrowed it


def read_scope(table: Table, options: "Options") -> Scope:
    """Apply the imputation, the frequencies of zero, the subset and the choice of two arms."""
    study = np.arange(len(table.index))
    if options.imputation is not None:
        study = study[has_level(table, options.imputation)]
        study = study if table.shared_rows is None else np.union1d(study, table.shared_rows)
    if options.frequency is not None:
        column = _column(table, table.find(options.frequency, "frequency"), study)
        study = study[numbers(column, "The frequency column") != 0]
        if not len(study):
            raise InputError(f"The frequency column {column.name!r} is zero in every row.")
    inside = study if options.group is None else study[has_level(table, options.group)[study]]
    nulls: dict[str, int] = {}
    unplaced = study[:0]
    if options.subset is not None:
        inside, unplaced, nulls = _in_subset(table, options, inside)
    if not len(inside):
        raise InputError("No row is in the subset.")
    others = study[:0]
    if options.control is not None and options.estimand in ("att", "atc"):
        column = _column(table, table.find(options.treatment, "treatment"), inside)
        table.doubts.extend(odd_arms(column))
        known = np.flatnonzero(column.notna())
        if len(known):
            arm, _ = read_treatment(
                select({"": column}, known)[""], options.treated, options.control, table.peers
            )
            others = inside[known[arm > 1]]
            inside = np.delete(inside, known[arm > 1])
    outside = study[:0]
    if len(inside) < len(study):
        designed = options.cluster is not None or options.strata is not None
        taken = np.concatenate([inside, unplaced, others[:0] if designed else others])
        outside = np.setdiff1d(study, taken, assume_unique=True)
    return Scope(inside, outside, nulls, len(unplaced), len(others))


def levels_of(table: Table, name: object, role: str, most: int) -> list[Level]:
    """The values of a column that splits the table, in order. Every row must have one."""
    column = plain(table.levels(table.find(name, role)))
    if column.isna().any():
        raise InputError(
            f"{role}: column {column.name!r} is missing in {column.isna().sum():,} rows. Fill "
            "them in, or remove those rows."
        )
    values = column.cat.categories if is_categorical(column) else np.unique(column)
    if not 2 <= len(values) <= most:
        raise InputError(
            f"{role} needs a column with 2 to {most} values, but {column.name!r} has "
            f"{len(values):,}."
        )
    return [Level(column.name, level_name(value)) for value in values]


def has_level(table: Table, level: Level) -> np.ndarray:
    """Which rows have this level."""
    codes, values = pd.factorize(plain(table.levels(level.column)))
    return codes == [level_name(value) for value in values].index(level.name)


def _column(table: Table, name: str, rows: np.ndarray) -> Column:
    return select({name: plain(table.column(name))}, rows)[name]


def _in_subset(
    table: Table, options: "Options", rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """A comparison with a null is false, which would leave its row out in silence."""
    if not isinstance(options.subset, str) and np.ndim(options.subset):
        raise InputError('subset must be a column, or a condition such as "age >= 65".')
    condition = expressions.parse(options.subset, table, "subset")
    if not condition.columns:
        raise InputError(f"subset={condition.text!r} uses no column of the table.")
    check_row_by_row(condition.code, condition, table.peers)
    columns = {name: _column(table, name, rows) for name in condition.columns}
    tested = condition.tested_for_nulls
    gaps = unknown(condition.code, condition, columns)
    null = {name: gaps & columns[name].isna().to_numpy() & (name not in tested) for name in columns}
    known, nulls = complete_rows(null, options.missing)
    values = expressions.values(condition, select(columns, known), rows[known], "subset")
    if not np.isin(values, (0, 1)).all():
        found = listing((f"{value:g}" for value in np.unique(values)), 4)
        raise InputError(
            f"subset={condition.text!r} must be true or false in each row, but it takes the values "
            f'{found}. Write a condition such as "age >= 65".'
        )
    if not values.any() and table.peers.count > 1:
        raise InputError(f"subset={condition.text!r} leaves a part with no rows. Each needs one.")
    if not values.any():
        raise InputError(" ".join([f"No row is in subset={condition.text!r}.", *table.doubts]))
    return rows[known[values == 1]], np.delete(rows, known), nulls


def read_frequency(column: Column, rows: np.ndarray) -> np.ndarray:
    """Check that the counts are counts."""
    counts = numbers(column, "The frequency column")
    with np.errstate(invalid="ignore"):
        bad = ~((counts >= 0) & (counts % 1 == 0))
    if bad.any():
        raise InputError(
            f"The frequency column {column.name!r} must hold whole numbers ≥ 0, but data row "
            f"{rows[bad.argmax()] + 1:,} has {counts[bad][0]:g}. Sampling weights go in weights=."
        )
    if counts.sum() > _MAX_PEOPLE:
        raise InputError(
            f"The frequencies add up to {counts.sum():g}. The limit is {_MAX_PEOPLE:g}."
        )
    return counts.copy()
