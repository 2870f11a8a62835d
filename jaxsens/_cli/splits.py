"""One file that holds several analyses: `--by` and `--imputation`."""

import dataclasses

import numpy as np

from jaxsens._analysis.analyze import analyze_with
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.labels import level_label
from jaxsens._analysis.results.pooling import pool
from jaxsens._analysis.results.result import Result
from jaxsens._errors import InputError
from jaxsens._tables.design.scope import Level, has_level, levels_of
from jaxsens._tables.design.usage import Usage
from jaxsens._tables.files.reader import FileTable
from jaxsens._tables.guesses.imputations import is_original, left_out_rows, side_by_side

_MOST_GROUPS, _MOST_IMPUTATIONS = 200, 1000


def analyse_parts(
    table: FileTable, options: Options, by: str | None, imputation: str | None
) -> dict[str, Result]:
    """Each subgroup's result by its name. Without subgroups, the one name is empty."""
    imputations = None if imputation is None else _imputations(table, options, imputation)
    if by is None:
        return {"": _pooled(table, options, imputations)}
    if by in (*getattr(options.treatment, "covariates", [options.treatment]), imputation):
        raise InputError(f"--by {by} must be another column than the treatment and the imputation.")
    results, labels = {}, options.labels or {}
    for group in levels_of(table, by, "--by", _MOST_GROUPS):
        level = level_label(labels, by, group.name) or table.level_label(group)
        name = f"{labels.get(by, by)} = {level}"
        # A spreadsheet would run a cell that starts as a formula does.
        name = f"'{name}" if name[0] in "=+-@" else name
        if name in results:
            raise InputError(f"--label gives two levels of {by!r} the text {level!r}. Change one.")
        try:
            results[name] = _pooled(table, dataclasses.replace(options, group=group), imputations)
        except InputError as error:
            raise InputError(f"For {name}: {error}") from None
    return results


def _pooled(table: FileTable, options: Options, imputations: list[Level] | None) -> Result:
    if imputations is None:
        return analyze_with(table, options)
    results = []
    for level in imputations:
        try:
            results.append(analyze_with(table, dataclasses.replace(options, imputation=level)))
        except InputError as error:
            raise InputError(f"In imputation {level.name}: {error}") from None
    return pool(results)


def _imputations(table: FileTable, options: Options, column: str) -> list[Level]:
    """mice, Stata and SPSS stack the incomplete data with the imputations, as number 0."""
    if options.interval == "guarded":
        raise InputError("--imputation cannot go with --interval guarded: pooling would undo it.")
    if column not in table or column.endswith("mi_miss"):
        for layout in side_by_side(table, table.names):
            raise InputError(f"--imputation {column}: {layout}")
    levels = levels_of(table, column, "--imputation", _MOST_IMPUTATIONS)
    first, *rest = sorted(levels, key=lambda level: not is_original(level.name))
    if not is_original(first.name):
        return levels
    columns = Usage.of(table, options, {}).read(table)[0]
    original, *copies = (np.flatnonzero(has_level(table, level)) for level in (first, *rest))
    table.shared_rows = left_out_rows(table, columns, original, copies)
    if table.shared_rows is not None:
        table.notes.append(
            f"The imputations hold only the incomplete rows, as in Stata's mlong style. Each was "
            f"joined with the other {len(table.shared_rows):,} rows of {column} = {first.name}."
        )
        return rest
    if max(map(len, copies)) < len(original):
        table.notes.append(
            f"The imputations have fewer rows than {column} = {first.name}, and each was taken as "
            "a whole table. If they are in Stata's mlong style, `mi convert flong` first."
        )
    nulls = [
        sum(int(values.iloc[rows].isna().sum()) for values in columns.values())
        for rows in (original, copies[0])
    ]
    if nulls[0] <= nulls[1] and first.name == "0":
        table.notes.append(
            f"{column} = 0 has no more missing values in the used columns than the next, so it was "
            "taken as an imputation. If it is the original data, remove it."
        )
        return levels
    table.notes.append(
        f"{column} = {first.name} has the missing values: it is the original, and was left out."
    )
    return rest
