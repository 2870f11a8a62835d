"""The columns and expressions that an analysis names."""

import collections
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables import durations
from jaxsens._tables.columns import Column, is_categorical, plain
from jaxsens._tables.design import folds
from jaxsens._tables.design.survey import combination
from jaxsens._tables.formula import covariates, expressions, nulls, operators, sparse
from jaxsens._tables.formula.covariates import Covariates
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.table import Table

if TYPE_CHECKING:
    from jaxsens._analysis.options.arguments import Options

DESIGN = "cluster", "strata", "frequency"  # A row outside the subset needs these alone.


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


def _is_several(names: object, table: Table) -> bool:
    """A tuple can also be the name of one column."""
    return isinstance(names, list | tuple) and bool(names) and str(names) not in table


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
