"""The columns and expressions that an analysis names, and the rows that have them all."""

import collections
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables import durations
from jaxsens._tables.columns import Column, is_categorical, plain, without_strays
from jaxsens._tables.design import folds
from jaxsens._tables.design.completeness import borrow, complete_rows, falls_on, select, stand_ins
from jaxsens._tables.design.periods import LATER_NULLS, Periods, off_plan
from jaxsens._tables.design.roles import Roles
from jaxsens._tables.design.survey import combination
from jaxsens._tables.design.survival import Survival
from jaxsens._tables.design.treatment import read_treatment
from jaxsens._tables.formula import covariates, expressions, nulls, operators
from jaxsens._tables.formula.covariates import Covariates
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import event_flags, imputations, long_layout
from jaxsens._tables.table import Table

DESIGN = "cluster", "strata", "frequency"  # A row outside the subset needs these alone.
DROPOUT = "dropout covariates"  # the role of that model
_DROPOUTS = (
    "If those without an outcome dropped out, dropout=jaxsens.Dropout() (--dropout) lets the "
    "others stand for them."
)


class Usage(NamedTuple):
    """The roles, looked up in a table."""

    named: dict[str, str]  # the roles that are one column each
    outcomes: list[Expression]  # the outcome; or a time and an event
    models: list[Covariates]  # The first is the treatment's, or they are the periods' in order.
    further: list[tuple[str, Expression]]  # with the option that needs each
    combined: dict[str, list[str]]  # the columns behind a name that stands for several
    survival: Survival | None
    periods: tuple[str, ...]  # their treatment columns

    @classmethod
    def of(cls, table: Table, roles: Roles, extras: Mapping[str, list[Any]]) -> "Usage":
        outcome = roles.outcome
        if outcome is None:
            raise InputError("outcome= is required: a column, or an expression of columns.")
        if isinstance(roles.treatment, Mapping | list):
            raise InputError(
                f"treatment must be a column name, not {type(roles.treatment).__name__}. For a "
                "column in each period, give jaxsens.Periods({column: covariates, ...})."
            )
        repeated = isinstance(roles.treatment, Periods)
        single = [*([] if repeated else ["treatment"]), "weights", "scores", *DESIGN]
        single += [] if folds.is_count(roles.folds) else ["folds"]
        given = {role: getattr(roles, role) for role in single}
        named, combined = dict[str, str](), dict[str, list[str]]()
        for role, name in given.items():
            if role in ("cluster", "strata") and _is_several(name, table):
                names = list(dict.fromkeys(table.find(one, role) for one in name))
                named[role] = names[0] if len(names) == 1 else str(names)
                combined |= {named[role]: names} if len(names) > 1 else {}
            elif name is not None:
                named[role] = table.find(name, role)
        timed = isinstance(outcome, Survival)
        texts = {"time": outcome.time, "event": outcome.event} if timed else {"outcome": outcome}
        outcomes = [expressions.parse(text, table, role) for role, text in texts.items()]
        periods = tuple(roles.treatment.covariates) if repeated else ()
        named |= {f"period {number}": name for number, name in enumerate(periods, 1)}
        if repeated:
            models = _period_models(table, roles)
        else:
            models = [covariates.parse_covariates(roles.covariates, table, "covariates")]
        if roles.dropout is not None and roles.dropout.covariates is not None:
            models.append(covariates.parse_covariates(roles.dropout.covariates, table, DROPOUT))
        if roles.outcome_covariates is not None:
            models.append(
                covariates.parse_covariates(roles.outcome_covariates, table, "outcome_covariates")
            )
        further = [
            (role, expressions.parse(e, table, role)) for role in extras for e in extras[role]
        ]
        for expression in outcomes:
            _check_roles(named.get("treatment"), periods, expression, models)
        return cls(named, outcomes, models, further, combined, outcome if timed else None, periods)

    @property
    def later(self) -> set[str]:
        """The columns that only the periods after the first use."""
        models = self.models[: len(self.periods)]
        used = [{n, *m.expression.columns} for n, m in zip(self.periods, models, strict=True)]
        return set().union(*used[1:]) - used[0] if used else set()

    @property
    def complete(self) -> list[str]:
        """The columns that must have no nulls. The others matter only in some rows."""
        return [*self.named.values(), *(c for m in self.models for c in m.expression.columns)]

    @property
    def measures(self) -> list[str]:
        return [name for outcome in self.outcomes for name in outcome.columns]

    @property
    def baseline(self) -> set[str]:
        """The columns that must have been measured before the first treatment."""
        models = [self.models[0], *(m for m in self.models if m.role == "outcome_covariates")]
        return {name for model in models for name in model.expression.columns}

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
        timed = {n for n in self.measures if self.survival and n not in (*self.complete, *extra)}
        spelt = self.outcomes[0].columns if self.survival else ()
        columns, text, zoned = {}, set(), {}
        for name in uses:
            if name in self.combined:
                columns[name] = combination([table.labels(n) for n in self.combined[name]], name)
            elif name in labels:
                columns[name] = table.labels(name)
            else:
                raw = readers[name](name)
                column = durations.plain_or_time(raw) if name in timed else plain(raw)
                columns[name] = (
                    durations.from_text(column) if name in timed and name in spelt else column
                )
                text |= {name} if is_categorical(columns[name]) > is_categorical(raw) else set()
                if name in spelt and columns[name].dtype.kind == "M":
                    zoned[name] = durations.has_zone(raw)
        table.doubts.extend(durations.zone_doubts(zoned))
        return columns, text

    def nulls(self, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
        """Each column's nulls, but for those that every expression that uses it deals with."""
        null = {name: np.asarray(pd.isna(column.array)) for name, column in columns.items()}
        if not any(nulls.may_handle(expression) for _, expression in self.pieces):
            return null
        bare = {*self.named.values()}
        bare |= {name for m in self.models if m.literal for name in m.expression.columns}
        harmful = {name: flags & (name in bare) for name, flags in null.items()}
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
    unasked: np.ndarray
    blank: dict[str, Column]  # the rows that were dropped for a censored time or its event
    timeless: np.ndarray  # Which of those have the event.
    outcome_alone: int  # how many rows were dropped that lack nothing else


def keep_rows(
    table: Table,
    usage: Usage,
    roles: Roles,
    whole: dict[str, Column],
    text: set[str],
    inside: np.ndarray,
    arms: Collection[int],
) -> Kept:
    """Deal with the nulls in the rows `inside`. The further expressions are needed in `arms`."""
    named, complete, columns = usage.named, usage.complete, select(whole, inside)
    null = usage.nulls(columns)
    seen = wanted = np.ones(len(inside), bool)
    if roles.treatment is None or (roles.dropout is not None and not usage.survival):
        seen = wanted = ~np.any([null[name] for name in usage.measures], axis=0)
        null = {name: null[name] if name in complete else null[name] & seen for name in null}
    elif not usage.survival and (spare := _spare_outcomes(usage, roles, columns, null)) is not None:
        seen, needed = ~spare, {*complete, *(n for _, e in usage.further for n in e.columns)}
        null = {name: null[name] if name in needed else null[name] & seen for name in null}
    if "treatment" in named and len(arms) < 2 and usage.further:
        always = [*complete, *usage.measures]
        treatment = columns[named["treatment"]]
        wanted = seen & _in_arms(treatment, roles, arms, [null[name] for name in always])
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
    if later := [name for name in holed if name in usage.later]:
        advice.append(f"A later period has nulls, in {listing(map(repr, later))}. {LATER_NULLS}")
    if not usage.survival:
        advice += nulls.outcome_doubts(usage.outcomes[0], columns)
    if roles.dropout is not None:
        advice += _leavers_lack(usage, {name: null[name] for name in holed}, seen)
    table.doubts.extend(advice)
    alone = 0 if usage.survival else _outcome_alone(usage, null, holed)
    if alone and "treatment" in named:
        advice.append(_DROPOUTS)
    rows, counts = complete_rows(null, roles.missing, _advice(table, usage, inside, holed, advice))
    blank, timeless = {}, np.zeros(0, bool)
    if usage.survival and not set(holed).isdisjoint(usage.measures):
        time, event = (nulls.unknown(e.code, e, columns) for e in usage.outcomes)
        places = np.flatnonzero(time | event)
        blank, timeless = select(columns, places), ~event[places]
    columns = select(columns, rows)
    for name in text - {named.get("treatment")}:
        if len(rows) < len(whole[name]):
            columns[name] = without_strays(whole[name], columns[name])
    flags = seen[rows], wanted[rows], unasked[rows]
    return Kept(columns, inside[rows], counts, *flags, blank, timeless, alone)


def _spare_outcomes(
    usage: Usage, roles: Roles, columns: Mapping[str, Column], null: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """The rows that lack an outcome, but need none because they are in neither compared arm.

    Where all arms lose outcomes alike, all must lose those rows, or the arms' shares would change.
    """
    lacking = np.any([null[name] for name in usage.measures], axis=0)
    if not lacking.any():
        return None
    if usage.periods:
        neither = off_plan([columns[n] for n in usage.periods], (roles.control, roles.treated))
    elif roles.control is not None and roles.treated is not None:
        plans = [roles.control], [roles.treated]
        neither = off_plan([columns[usage.named["treatment"]]], plans)
    else:
        return None
    return lacking & neither if neither[lacking].all() or falls_on(lacking, neither) else None


def _leavers_lack(usage: Usage, null: Mapping[str, np.ndarray], seen: np.ndarray) -> Iterator[str]:
    """Dropping a leaver for a null hides from the model of dropout that the row left."""
    if usage.survival:  # Who was censored is not known yet.
        own = {n for m in usage.models if m.role == DROPOUT for n in m.expression.columns}
        names = [name for name in null if name in own - usage.baseline]
        found = "which only the model of censoring uses"
    else:
        names = [name for name in null if falls_on(null[name], ~seen)]
        count = (np.any([null[name] for name in names], axis=0) & ~seen).sum()
        found = f"for {count:,} of the {(~seen).sum():,} rows that dropped out"
    if names:
        yield (
            f"There are nulls in {listing(map(repr, names))}, {found}. If the rows of those who "
            "left are dropped for that, nobody stands for them, and the estimate is biased. Use "
            "covariates that were measured before anyone left, or impute them."
        )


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


def _advice(
    table: Table, usage: Usage, rows: np.ndarray, holed: list[str], known: list[str]
) -> Iterator[str]:
    """Why it may be wrong to drop the rows in which the `holed` columns are null."""
    yield from known
    if usage.survival and not set(holed).isdisjoint(usage.measures):
        yield event_flags.BLANKS
    if (stack := imputations.find_stack(table, rows)) and stack.with_original:
        yield stack.doubt


def _is_several(names: object, table: Table) -> bool:
    """A tuple can also be the name of one column."""
    return isinstance(names, list | tuple) and bool(names) and str(names) not in table


def _in_arms(
    treatment: Column, roles: Roles, arms: Collection[int], nulls: list[np.ndarray]
) -> np.ndarray:
    """Which of the rows without nulls are in these arms."""
    wanted = ~np.any(nulls, axis=0)
    if wanted.any():
        part = select({"": treatment}, np.flatnonzero(wanted))[""]
        wanted[wanted] = np.isin(read_treatment(part, roles.treated, roles.control)[0], list(arms))
    return wanted


def _period_models(table: Table, roles: Roles) -> list[Covariates]:
    """A column that is not found may be one that a pivot would make."""
    given, models = roles.treatment.covariates, []
    try:
        for name, terms in given.items():
            table.find(name, "Periods")
            models.append(covariates.parse_covariates(terms, table, f"covariates of {name!r}"))
    except InputError as error:
        advice = long_layout.pivot_advice(table, slice(None), roles)
        raise InputError(" ".join(filter(None, [str(error), advice]))) from None
    for number, model in enumerate(models):
        if ahead := [name for name in list(given)[number:] if name in model.expression.columns]:
            raise InputError(
                f"The treatment {ahead[0]!r} is among the {model.role}. Only earlier periods' "
                "treatments may be: remove it, or list the periods in the order of time."
            )
    return models


def _check_roles(
    treatment: str | None, periods: tuple[str, ...], outcome: Expression, models: list[Covariates]
) -> None:
    if not outcome.columns:
        raise InputError(f"The outcome {outcome.text!r} uses no column of the table.")
    for name in (treatment, *periods):
        if name in outcome.columns:
            raise InputError(f"The treatment {name!r} cannot also be in the outcome.")
    for model in models:
        used = model.expression.columns
        if treatment in used and model.role != DROPOUT:
            raise InputError(f"The treatment {treatment!r} is among the {model.role}. Remove it.")
        # A change score may be adjusted for its baseline, so only the whole outcome is refused.
        if all(name in used for name in outcome.columns):
            raise InputError(
                f"The outcome {listing(map(repr, outcome.columns))} is among the {model.role}. "
                "Remove it: covariates must be measured before treatment."
            )
