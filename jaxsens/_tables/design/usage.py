"""The columns and expressions that an analysis names, and the rows that have them all."""

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables import durations
from jaxsens._tables.columns import Column, is_categorical, plain, without_strays
from jaxsens._tables.design import folds
from jaxsens._tables.design.completeness import (
    any_of,
    borrow,
    complete_rows,
    falls_on,
    select,
    stand_ins,
)
from jaxsens._tables.design.survey import combination
from jaxsens._tables.design.treatment import off_plan, read_treatment
from jaxsens._tables.formula import covariates, expressions, nulls, operators, sparse
from jaxsens._tables.formula.covariates import Covariates
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import imputations
from jaxsens._tables.table import Table

if TYPE_CHECKING:
    from jaxsens._analysis.options.arguments import Options

DESIGN = "cluster", "strata", "frequency"  # A row outside the subset needs these alone.
_DROPOUTS = (
    "If those without an outcome dropped out, dropout=jaxsens.Dropout() (--dropout) corrects for "
    "that by inverse probability of censoring weights."
)


class Usage(NamedTuple):
    """The columns and expressions that the options name, looked up in a table.

    A feature adds its own. Where it supplies the `outcomes` or the `treatments`, the options
    `outcome` or `treatment` are its to read.
    """

    named: dict[str, str]  # by role, the columns that are read as they are and may have no nulls
    combined: dict[str, list[str]]  # the columns behind a name that stands for several
    further: list[tuple[str, Expression]]  # with the option that needs each
    outcomes: tuple[Expression, ...] = ()  # the outcome; or a time, an event and perhaps an entry
    treatments: tuple[str, ...] = ()  # the column of the treatment, or of each period's
    plans: tuple[Sequence[object], ...] = ()  # the compared arms' levels in those, if named
    # The covariates of the treatment's model, and of the outcome's.
    baseline: tuple[Covariates, ...] = ()
    later: tuple[Covariates, ...] = ()  # those of later steps of selection
    outcome_optional: bool = False  # A row with a null outcome is kept, and has no outcome.
    coded: bool = False  # The event holds codes, and not numbers.

    @classmethod
    def of(cls, table: Table, options: "Options", extras: Mapping[str, list[Any]]) -> "Usage":
        if options.outcome is None:
            raise InputError("outcome= is required: a column, or an expression of columns.")
        if isinstance(options.treatment, Mapping | list):
            raise InputError(
                f"treatment must be a column name, not {type(options.treatment).__name__}. For a "
                "column in each period, give jaxsens.Periods({column: covariates, ...})."
            )
        named, combined = dict[str, str](), dict[str, list[str]]()
        for role in (
            "weights",
            "scores",
            *DESIGN,
            *([] if folds.is_count(options.folds) else ["folds"]),
        ):
            name = getattr(options, role)
            if role in ("cluster", "strata") and _is_several(name, table):
                names = list(dict.fromkeys(table.find(one, role) for one in name))
                named[role] = names[0] if len(names) == 1 else str(names)
                combined |= {named[role]: names} if len(names) > 1 else {}
            elif name is not None:
                named[role] = table.find(name, role)
        further = [
            (role, expressions.parse(e, table, role)) for role in extras for e in extras[role]
        ]
        usage = cls(named, combined, further, outcome_optional=options.treatment is None)
        for feature in options.features:
            usage = feature.use(usage, table, options)
        usage = usage._with_the_usual(table, options)
        for expression in usage.outcomes[:2]:  # An entry is known at the start, as an age is.
            _check_roles(usage, expression)
        return usage

    def _with_the_usual(self, table: Table, options: "Options") -> "Usage":
        """The treatment, the outcome and their covariates, where no feature has supplied them."""
        usage, models = self, ["outcome_covariates"] * (options.outcome_covariates is not None)
        if not self.treatments and options.treatment is not None:
            name = table.find(options.treatment, "treatment")
            levels = (options.control, options.treated)
            plans = tuple([level] for level in levels if level is not None)
            usage = self._replace(
                named={"treatment": name, **self.named}, treatments=(name,), plans=plans
            )
        outcomes = self.outcomes or (expressions.parse(options.outcome, table, "outcome"),)
        parsed = [
            covariates.parse_covariates(getattr(options, role), table, role)
            for role in (models if self.baseline else ["covariates", *models])
        ]
        if (further := options.sparse_covariates) is not None:
            further.check_rows(table)
            further.check_names([*usage.treatments, *(n for e in outcomes for n in e.columns)])
            parsed[0] = dataclasses.replace(parsed[0], further=further)
        return usage._replace(outcomes=outcomes, baseline=(*self.baseline, *parsed))

    @property
    def timed(self) -> bool:
        """Whether the outcome is a time to an event."""
        return len(self.outcomes) > 1

    @property
    def models(self) -> list[Covariates]:
        """The treatment's comes first."""
        return [self.baseline[0], *self.later, *self.baseline[1:]]

    @property
    def complete(self) -> list[str]:
        """The columns that must have no nulls. The others matter only in some rows."""
        return [*self.named.values(), *(c for m in self.models for c in m.expression.columns)]

    @property
    def measures(self) -> list[str]:
        return [name for outcome in self.outcomes for name in outcome.columns]

    @property
    def at_baseline(self) -> set[str]:
        """The columns that must have been measured before the first treatment."""
        return {name for model in self.baseline for name in model.expression.columns}

    @property
    def pieces(self) -> list[tuple[str, Expression]]:
        """Each piece of code that is evaluated, with the expression or formula that it is from."""
        found = [(e.code, e) for e in (*self.outcomes, *(e for _, e in self.further))]
        for model in self.models:
            terms = () if model.literal else operators.terms(model.expression, model.role)
            found += [(code, model.expression) for code in dict.fromkeys(sum(terms, ()))]
        return found

    def read(self, table: Table) -> tuple[dict[str, Column], set[str]]:
        """The columns in their plain dtypes, and the names of those that came as text."""
        others = [e for _, e in self.further]
        extra = [name for e in others for name in e.columns]
        uses = collections.Counter([*self.complete, *self.measures, *extra])
        groups = (self.named.get(role) for role in ("cluster", "strata", "folds"))
        labels = {name for name in groups if name is not None and uses[name] == 1}
        everything = [*self.outcomes, *(m.expression for m in self.models), *others]
        measured = {*self.named.values(), *(name for e in everything for name in e.measured)}
        readers = {name: table.column if name in measured else table.levels for name in uses}
        timed = {n for n in self.measures if self.timed and n not in (*self.complete, *extra)}
        spelt = [name for time in self.outcomes[::2] if self.timed for name in time.columns]
        # Of a wide table's rare covariates, only what is not zero is kept.
        wide = len(uses) >= sparse.MANY_COLUMNS and table.peers.count == 1
        rare = uses.keys() - {*self.named.values(), *self.measures, *extra} if wide else set()
        text, zoned = set(), {}

        def convert(name: str) -> tuple[Column, bool]:
            """Also whether it came as text."""
            if name in self.combined:
                return combination([table.labels(n) for n in self.combined[name]], name), False
            if name in labels:
                return table.labels(name), False
            raw = readers[name](name)
            column = sparse.compact(raw) if name in rare else None
            if column is None:
                column = durations.plain_or_time(raw) if name in timed else plain(raw)
            column = durations.from_text(column) if name in timed and name in spelt else column
            if name in spelt and column.dtype.kind == "M":
                zoned[name] = durations.has_zone(raw)
            return column, is_categorical(column) > is_categorical(raw)

        columns, own = {}, set(self.measures)
        for name in uses:
            key, read = ("column", name, name in rare), functools.partial(convert, name)
            columns[name], is_text = read() if name in own else table.remembered(key, read)
            text |= {name} if is_text else set()
        table.doubts.extend(durations.zone_doubts(zoned))
        return columns, text

    def nulls(
        self, columns: Mapping[str, Column], whole: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """Each column's nulls, but for those that every expression that uses it deals with.

        Those that are known to be `whole` share one array.
        """
        none = np.zeros(len(next(iter(columns.values()))), bool)
        null = {
            name: none if name in whole else np.asarray(pd.isna(column.array))
            for name, column in columns.items()
        }
        if not any(nulls.may_handle(expression) for _, expression in self.pieces):
            return null
        bare = {*self.named.values()}
        bare |= {name for m in self.models if m.literal for name in m.expression.columns}
        harmful = {name: flags if name in bare else none for name, flags in null.items()}
        for code, expression in self.pieces:
            if names := [name for name in expression.columns_in(code) if null[name].any()]:
                unknown = nulls.unknown(code, expression, columns)
                harmful |= {name: harmful[name] | (null[name] & unknown) for name in names}
        return harmful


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


def _is_several(names: object, table: Table) -> bool:
    """A tuple can also be the name of one column."""
    return isinstance(names, list | tuple) and bool(names) and str(names) not in table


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


def _check_roles(usage: Usage, outcome: Expression) -> None:
    if not outcome.columns:
        raise InputError(f"The outcome {outcome.text!r} uses no column of the table.")
    for name in usage.treatments:
        if name in outcome.columns:
            raise InputError(f"The treatment {name!r} cannot also be in the outcome.")
    for model in usage.models:
        used, treatment = model.expression.columns, usage.named.get("treatment")
        if treatment in used and all(model is not one for one in usage.later):
            raise InputError(f"The treatment {treatment!r} is among the {model.role}. Remove it.")
        # A change score may be adjusted for its baseline, so only the whole outcome is refused.
        if all(name in used for name in outcome.columns):
            raise InputError(
                f"The outcome {listing(map(repr, outcome.columns))} is among the {model.role}. "
                "Remove it: covariates must be measured before treatment."
            )
