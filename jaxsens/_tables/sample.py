"""The rows to analyse, as arrays."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, check_choice, listing
from jaxsens._tables import design, expressions
from jaxsens._tables.columns import Column, is_categorical, numbers, plain, without_strays
from jaxsens._tables.design import Covariates, Design
from jaxsens._tables.expressions import Expression
from jaxsens._tables.survey import Survey, read_survey, read_weights
from jaxsens._tables.table import Table
from jaxsens._tables.treatment import Treatment, read_treatment


@dataclasses.dataclass(frozen=True)
class Roles:
    """The options of `analyze` that say what the table's columns are."""

    outcome: Any
    treatment: Any = None
    treated: Any = None
    covariates: Any = None
    outcome_covariates: Any = None
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    scores: Any = None
    missing: str = "raise"


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Checked copies of the user's data. `a` is the treatment, or 1 for a respondent."""

    index: "pd.Index[Any]"  # of the whole table
    rows: np.ndarray  # the positions of the analysed rows
    nulls: Mapping[str, int]  # by column, for the rows that were dropped
    a: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    scores: np.ndarray | None
    covariates: Design
    outcome_covariates: Design | None
    survey: Survey | None
    treatment: Treatment | None
    outcome: str
    extras: Mapping[str, np.ndarray]  # further expressions; NaN where the outcome is not seen

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each row of the user's table its value, and a dropped row NaN."""
        placed = np.full(len(self.index), np.nan)
        placed[self.rows] = values
        return placed

    def by_row(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Index values like the user's table."""
        return pd.DataFrame({k: self.spread(v) for k, v in columns.items()}, self.index.copy())


def read_sample(table: Table, roles: Roles, extras: Mapping[str, list[Any]]) -> Sample:
    """Check and convert. `extras` maps an option's name to expressions that it needs."""
    check_choice("missing", roles.missing, ("raise", "drop"))
    if roles.outcome is None:
        raise InputError("outcome= is required: a column, or an expression of columns.")
    named = {
        role: table.find(getattr(roles, role), role)
        for role in ("treatment", "weights", "cluster", "strata", "scores")
        if getattr(roles, role) is not None
    }
    outcome = expressions.parse(roles.outcome, table, "outcome")
    models = [design.parse_covariates(roles.covariates, table, "covariates")]
    if roles.outcome_covariates is not None:
        models.append(
            design.parse_covariates(roles.outcome_covariates, table, "outcome_covariates")
        )
    further = [(role, expressions.parse(e, table, role)) for role in extras for e in extras[role]]
    _check_roles(named.get("treatment"), outcome, models)

    # Columns that must have no nulls, and those that matter only where the outcome is seen.
    complete = [*named.values(), *(name for m in models for name in m.expression.columns)]
    partial = [*outcome.columns, *(name for _, e in further for name in e.columns)]
    uses = collections.Counter(complete + partial)
    labels = {
        named[role]
        for role in ("cluster", "strata")
        if uses[named.get(role, "")] == 1 and role in named
    }
    raw = {name: table.labels(name) if name in labels else table.column(name) for name in uses}
    columns = {name: raw[name] if name in labels else plain(raw[name]) for name in raw}
    text = {name for name in raw if is_categorical(columns[name]) and not is_categorical(raw[name])}

    null = {name: np.asarray(pd.isna(column.array)) for name, column in columns.items()}
    seen = np.ones(len(table.index), bool)
    if "treatment" not in named:
        seen = ~np.any([null[name] for name in outcome.columns], axis=0)
        null = {name: null[name] if name in complete else null[name] & seen for name in null}
    rows, nulls = _complete_rows(null, roles.missing)
    whole, columns = columns, _select(columns, rows)
    for name in text - {named.get("treatment")} if nulls else ():
        columns[name] = without_strays(whole[name], columns[name])
    seen = seen[rows]

    a, treatment = seen.astype(np.float64), None
    if "treatment" in named:
        a, treatment = read_treatment(columns[named["treatment"]], roles.treated)
    elif seen.all() or not seen.any():
        raise InputError(
            f"Without treatment= this is a missing-data problem, but the outcome {outcome.text!r} "
            f"is null in {'no' if seen.all() else 'every'} row. Give treatment=, or keep both "
            "respondents and non-respondents in the table."
        )

    def where_seen(expression: Expression, role: str) -> np.ndarray:
        part = _select({name: columns[name] for name in expression.columns}, np.flatnonzero(seen))
        values = np.full(len(rows), np.nan)
        values[seen] = expressions.values(expression, part, rows[seen], role)
        return values

    def where_known(expression: Expression, role: str) -> np.ndarray:
        if all(name in complete for name in expression.columns):
            return expressions.values(expression, columns, rows, role).copy()
        return where_seen(expression, role)

    y = where_seen(outcome, "The outcome")
    designs = [design.build(model, columns, text, rows) for model in models]
    given = {role: columns[name] for role, name in named.items()}
    weights = np.ones(len(rows))
    if "weights" in given:
        weights = read_weights(given["weights"], rows).copy()
        if not (weights[a == 1].any() and weights[a == 0].any()):
            raise InputError(
                f"The weights column {named['weights']!r} is zero throughout one arm. Both arms "
                "need rows of positive weight."
            )
    return Sample(
        index=table.index,
        rows=rows,
        nulls=nulls,
        a=a,
        y=y,
        weights=weights,
        scores=_read_scores(given["scores"]) if "scores" in given else None,
        covariates=designs[0],
        outcome_covariates=designs[1] if len(designs) > 1 else None,
        survey=read_survey(given.get("cluster"), given.get("strata")),
        treatment=treatment,
        outcome=outcome.text,
        extras={e.text: where_known(e, role) for role, e in further},
    )


def _check_roles(treatment: str | None, outcome: Expression, models: list[Covariates]) -> None:
    if not outcome.columns:
        raise InputError(f"The outcome {outcome.text!r} uses no column of the table.")
    if treatment in outcome.columns:
        raise InputError(f"The treatment {treatment!r} cannot also be in the outcome.")
    for model in models:
        used = model.expression.columns
        if treatment in used:
            raise InputError(f"The treatment {treatment!r} is among the {model.role}. Remove it.")
        # A change score may be adjusted for its baseline, so only the whole outcome is refused.
        if all(name in used for name in outcome.columns):
            raise InputError(
                f"The outcome {listing(map(repr, outcome.columns))} is among the {model.role}. "
                "Remove it: covariates must be measured before treatment."
            )


def _complete_rows(
    null: Mapping[str, np.ndarray], missing: str
) -> tuple[np.ndarray, dict[str, int]]:
    counts = {name: int(flags.sum()) for name, flags in null.items() if flags.any()}
    shown = listing((f"{name!r} has {count:,}" for name, count in counts.items()), 50)
    if counts and missing == "raise":
        raise InputError(
            f"Some columns have missing values: {shown}. Fill them in, or leave those rows out "
            "with missing='drop' (--missing drop on the command line)."
        )
    rows = np.flatnonzero(~np.any(list(null.values()), axis=0))
    if not len(rows):
        raise InputError(f"No rows are left once those with missing values are dropped: {shown}.")
    return rows, counts


def _select(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, Column]:
    def take(column: Column) -> Column:
        if len(rows) == len(column):
            return column
        column = column.iloc[rows]
        return column.cat.remove_unused_categories() if is_categorical(column) else column

    return {name: take(column) for name, column in columns.items()}


def _read_scores(column: Column) -> np.ndarray:
    scores = numbers(column, "The scores column").copy()
    outside = ~((scores > 0) & (scores < 1))
    if outside.any():
        raise InputError(
            f"The scores column {column.name!r} must hold probabilities strictly between 0 and 1, "
            f"but {outside.sum():,} rows do not, such as {scores[outside][0]:g}."
        )
    return scores
