"""The rows that have all that an analysis needs, and advice about those that do not."""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import listing
from jaxsens._tables.columns import Column, without_strays
from jaxsens._tables.design.completeness import (
    any_of,
    borrow,
    complete_rows,
    falls_on,
    select,
    stand_ins,
)
from jaxsens._tables.design.treatment import off_plan, read_treatment
from jaxsens._tables.design.usage import DESIGN, Usage
from jaxsens._tables.formula import nulls, sparse
from jaxsens._tables.guesses import imputations
from jaxsens._tables.table import Table

if TYPE_CHECKING:
    from jaxsens._analysis.options.arguments import Options

_DROPOUTS = (
    "If those without an outcome dropped out, dropout=jaxsens.Dropout() (--dropout) corrects for "
    "that by inverse probability of censoring weights."
)


class Kept(NamedTuple):
    """The rows that are analysed, with their columns."""

    columns: dict[str, Column]
    rows: np.ndarray  # their positions in the table
    nulls: dict[str, int]
    seen: np.ndarray  # They have an outcome.
    wanted: np.ndarray  # They need the further expressions.
    unasked: np.ndarray  # They have weight zero and nulls, and hold another row's values.
    dropped: dict[str, Column]  # the rows that were left out for a null
    outcome_alone: int  # how many rows were dropped that lack nothing else


def keep_rows(
    table: Table,
    usage: Usage,
    options: "Options",
    whole: dict[str, Column],
    text: set[str],
    inside: np.ndarray,
    arms: Collection[int],
) -> Kept:
    """Deal with the nulls in the rows `inside`. The further expressions are needed in `arms`."""
    named, complete, columns = usage.named, usage.complete, select(whole, inside)

    def is_whole(name: str) -> bool:
        return sparse.is_compact(whole[name]) or not pd.isna(whole[name].array).any()

    known = [
        name
        for name in complete
        if table.remembered(("whole", name), functools.partial(is_whole, name))
    ]
    null = usage.nulls(columns, set(known))
    seen = wanted = np.ones(len(inside), bool)
    if usage.outcome_optional and not usage.timed:
        seen = wanted = ~np.any([null[name] for name in usage.measures], axis=0)
        null = {name: null[name] if name in complete else null[name] & seen for name in null}
    elif not usage.timed and (spare := _spare_outcomes(usage, columns, null)) is not None:
        seen, needed = ~spare, {*complete, *(n for _, e in usage.further for n in e.columns)}
        null = {name: null[name] if name in needed else null[name] & seen for name in null}
    if "treatment" in named and len(arms) < 2 and usage.further:
        always = [*complete, *usage.measures]
        treatment = columns[named["treatment"]]
        wanted = seen & _in_arms(treatment, options, arms, [null[name] for name in always])
        null = {name: null[name] if name in always else null[name] & wanted for name in null}
    source = np.arange(len(seen))
    if "weights" in named:
        kept = {named[role] for role in ("weights", *DESIGN) if role in named}
        source = stand_ins(null, columns[named["weights"]], kept)
    unasked = source != np.arange(len(seen))
    if unasked.any():
        columns |= {name: borrow(columns[name], source) for name in columns if name not in kept}
        null |= {name: null[name][source] for name in null if name not in kept}
        seen, wanted = seen[source], wanted[source]
    holed = [name for name, flags in null.items() if flags.any()]
    advice = [*imputations.side_by_side(table, holed), *_half_filled(usage, holed)]
    if not usage.timed:
        advice += nulls.outcome_doubts(usage.outcomes[0], columns)
    for feature in options.features:
        advice += feature.null_advice(usage, options, {name: null[name] for name in holed}, seen)
    table.doubts.extend(advice)
    alone = 0 if usage.timed else _outcome_alone(usage, null, holed)
    if alone and "treatment" in named:
        advice.append(_DROPOUTS)
    rows, counts = complete_rows(null, options.missing, _advice(table, inside, advice))
    dropped = select(columns, np.delete(np.arange(len(seen)), rows)) if counts else {}
    columns = select(columns, rows)
    for name in text - {named.get("treatment")}:
        if len(rows) < len(whole[name]):
            columns[name] = without_strays(whole[name], columns[name])
    flags = seen[rows], wanted[rows], unasked[rows]
    return Kept(columns, inside[rows], counts, *flags, dropped, alone)


def _spare_outcomes(
    usage: Usage, columns: Mapping[str, Column], null: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """The rows that lack an outcome, but need none because they are in neither compared arm.

    Where all arms lose outcomes alike, all must lose those rows, or the arms' shares would change.
    """
    lacking = np.any([null[name] for name in usage.measures], axis=0)
    if len(usage.plans) < 2 or not lacking.any():
        return None
    neither = off_plan([columns[name] for name in usage.treatments], usage.plans)
    return lacking & neither if neither[lacking].all() or falls_on(lacking, neither) else None


def _outcome_alone(usage: Usage, null: Mapping[str, np.ndarray], holed: list[str]) -> int:
    """How many rows lack the outcome and nothing else."""
    own = [name for name in holed if name in usage.measures and name not in usage.complete]
    if not own:
        return 0
    others = [null[name] for name in holed if name not in own]
    return int((np.any([null[name] for name in own], axis=0) & ~np.any(others, axis=0)).sum())


def _half_filled(usage: Usage, holed: list[str]) -> Iterator[str]:
    """Formulas that deal with a column's nulls in one term, and not in another."""
    for model in usage.models:
        if names := [name for name in model.expression.tested_for_nulls if name in holed]:
            yield (
                f"The {model.role} fill or test for the nulls of {listing(map(repr, names))}, but "
                "another term or option uses them as they are, so those rows count as missing. To "
                "keep them, fill the column in every term, as in I(x.fillna(0)) + I(x.isna())."
            )


def _advice(table: Table, rows: np.ndarray, known: list[str]) -> Iterator[str]:
    """Why it may be wrong to drop the rows with nulls. It is read only for an error."""
    yield from known
    if (stack := imputations.find_stack(table, rows)) and stack.with_original:
        yield stack.doubt


def _in_arms(
    treatment: Column, options: "Options", arms: Collection[int], nulls: list[np.ndarray]
) -> np.ndarray:
    """Which of the rows without nulls are in these arms."""
    wanted = ~any_of(nulls)
    if wanted.any():
        part = select({"": treatment}, np.flatnonzero(wanted))[""]
        wanted[wanted] = np.isin(
            read_treatment(part, options.treated, options.control)[0], list(arms)
        )
    return wanted
